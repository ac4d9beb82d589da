"""Reports in Chromium, on a screen and on paper. It opens files, and can look up no host."""

import base64
import io
import os
import shutil

import pypdf
import pytest
from selenium import webdriver
from selenium.webdriver.common.print_page_options import PrintOptions

import pp_opfbounds as ob
from tests.reports.examples import KINDS, MARKUP, example

BROWSER, DRIVER = shutil.which("chromium"), shutil.which("chromedriver")
pytestmark = pytest.mark.skipif(not (BROWSER and DRIVER), reason="needs chromium and chromedriver on the PATH")
A4_PIXELS = int((210 - 2 * 16) / 25.4 * 96)


@pytest.fixture(scope="module")
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = BROWSER
    flags = "headless disable-gpu disable-quic disable-background-networking disable-component-update disable-sync"
    for flag in [*flags.split(), "disable-dev-shm-usage", "no-proxy-server", "host-resolver-rules=MAP * ~NOTFOUND"]:
        options.add_argument(f"--{flag}")
    if hasattr(os, "geteuid") and os.geteuid() == 0:  # Chromium's sandbox refuses to run as root.
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(DRIVER)) as browser:
        yield browser


def overhang(browser, media, width):
    """Return by how many pixels the page is wider than its window."""
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": media})
    metrics = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    return browser.execute_script("const page = document.documentElement; return page.scrollWidth - page.clientWidth")


@pytest.mark.parametrize("kind", KINDS)
def test_a_report_stands_alone_and_fits_a_phone_a_screen_and_paper(browser, tmp_path, kind):
    result, net = example(kind)
    ob.write_report(result, path := tmp_path / "report.html", net)
    browser.get(path.as_uri())

    def of_all(selector, member):
        return browser.execute_script(f"return [...document.querySelectorAll('{selector}')].map(e => e.{member})")

    assert of_all("h2", "innerText")[:3] == ["Question", "Answer", "What is proved"]
    assert min(of_all("img", "naturalWidth")) > 1000
    assert of_all("script, b, link, a", "tagName") == []
    assert (MARKUP in of_all("body", "innerText")[0]) == (net is not None)
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []
    assert browser.get_log("browser") == []  # It would hold whatever the page's policy has blocked.
    for media, width in (("screen", 380), ("screen", 1400), ("print", A4_PIXELS)):
        assert overhang(browser, media, width) == 0, (media, width)

    paper = PrintOptions()
    paper.page_width, paper.page_height = 21.0, 29.7
    pages = pypdf.PdfReader(io.BytesIO(base64.b64decode(browser.print_page(paper)))).pages
    printed = "".join("".join(page.extract_text().split()) for page in pages)
    assert sum(len(page.images) for page in pages) >= len(of_all("img", "alt"))
    assert [number for number in of_all("td.number", "innerText") if number not in printed] == []
