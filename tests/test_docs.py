"""The manual: its samples run and print what it shows, and it leaves nothing out."""

import doctest
import inspect
import io
import json
import re

import powerio
import pytest

import pp_opfbounds as ob
from tests.manual import PAGES, ROOT, SAMPLE, WIDTH, is_as_shown, patient_runopp, run_samples
from tests.relaxations.test_validity import EXACT, SEEDS, violation

TUTORIALS = sorted((ROOT / "tutorials").glob("*.ipynb"))


def text_of(page):
    return page.read_text(encoding="utf-8")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks_of(page):
    """Return a page's code and outputs, or a tutorial's code. The site wraps a tutorial's outputs."""
    if page.suffix == ".md":
        return re.findall(r"^```.*?\n(.*?)^```", text_of(page), re.DOTALL | re.MULTILINE)
    return ["".join(cell["source"]) for cell in json.loads(text_of(page))["cells"] if cell["cell_type"] == "code"]


def linked_files(page):
    return [(page.parent / target).resolve() for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", text_of(page))]


@pytest.mark.parametrize("page", [page for page in PAGES if SAMPLE.search(text_of(page))], ids=name_of)
def test_the_samples_run_and_print_what_is_shown(page):
    text = text_of(page)
    for place, printed in run_samples(text):
        assert is_as_shown(printed, text[place]), printed


@pytest.mark.parametrize(("factor", "is_true"), [("", True), (" * 1.001", False)])
def test_the_sample_cut_is_true_and_its_false_version_is_caught(factor, is_true):
    code, names = SAMPLE.search(text_of(ROOT / "docs" / "architecture.md"))["code"], {}
    exec(code.replace(".cos()", f".cos(){factor}"), names)
    assert all(violation(seed, [names["add_arc"]]) < EXACT for seed in SEEDS[:30]) == is_true


def test_each_sample_is_paired_with_its_own_output():
    text = (
        "```python\nx = 2\nprint('not shown')\n```\nWords.\n```python\nprint(x + 1)\n```\n\n```text\n4\n```\n"
        "```console\n$ pp-opfbounds data/examples/five_towns.m\nInfeasible\n```\n"
    )
    outputs = [(text[place], printed[:7]) for place, printed in run_samples(text)]
    assert outputs == [("4\n", "3\n"), ("Infeasible\n", "Optimal")]


@pytest.mark.parametrize(
    ("printed", "agrees"),
    [
        ("gap 0.0001 % of 578.4857 at bus 28, in 3.5 s", True),
        ("gap 0.0096 % of 578.4858 at bus 28, in 0.1 s", False),
        ("gap 0.0001 % of 578.4307 at bus 28, in 0.1 s", False),
        ("gap 0.0001 % of 578.4858 at bus 29, in 0.1 s", False),
        ("gap 0.0001 % of 578.4858 at gen 28, in 0.1 s", False),
    ],
)
def test_a_sample_that_drifts_is_noticed(printed, agrees):
    assert is_as_shown(printed, "gap 0.0001 % of 578.4858 at bus 28, in 0.1 s") == agrees


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    assert [file for file in linked_files(page) if not file.exists()] == []


@pytest.mark.parametrize("page", PAGES + TUTORIALS, ids=name_of)
def test_code_and_output_fit_the_width_of_the_site(page):
    assert [line for block in blocks_of(page) for line in block.splitlines() if len(line) > WIDTH] == []


def test_the_contents_list_every_page_and_tutorial():
    contents = ROOT / "docs" / "README.md"
    files = {*(ROOT / "docs").rglob("*.md"), *TUTORIALS} - {contents}
    assert {file.resolve() for file in files} - {*linked_files(contents)} == set()


def test_the_reference_has_every_public_name():
    assert sorted(re.findall(r"\.\. auto\w+:: (\w+)", text_of(ROOT / "docs" / "reference" / "api.md"))) == ob.__all__


def test_the_help_of_runopp_names_every_argument():
    words = set(re.findall(r"\w+", ob.runopp.__doc__))
    assert inspect.signature(ob.runopp).parameters.keys() - words == set()


def test_the_help_of_runopp_has_examples_that_run():
    (examples,) = doctest.DocTestFinder().find(ob.runopp, globs={})
    with patient_runopp():
        failed, attempted = doctest.DocTestRunner(verbose=False).run(examples)
    assert attempted
    assert not failed


def test_powerio_drops_a_three_winding_transformer_and_says_so():
    """The how-to on PSS/E warns of this. Once powerio keeps them, that page must change."""
    winding = "1.0, 0.0, 0.0, 100.0, 0.0, 0.0, 0, 0, 1.1, 0.9, 1.1, 0.9, 33, 0, 0.0, 0.0, 0.0\n"
    record = "1, 3, 4, '1', 1, 1, 1, 0.0, 0.0, 2, 'T2', 1, 1, 1.0\n" + "0.002, 0.06, 100.0, " * 3 + "1.0, 0.0\n"
    plain, end = text_of(ROOT / "data" / "examples" / "river_port.raw"), "0 / END OF TRANSFORMER"
    without, with_one = (
        powerio.emit(powerio.parse(io.StringIO(text), format="psse"), "matpower")
        for text in (plain, plain.replace(end, record + 3 * winding + end))
    )
    assert with_one.text == without.text
    assert any("3-winding transformer(s) dropped" in finding.message for finding in with_one.diagnostics)
