"""The samples of the manual. `python -m tests.manual PAGE...` replaces the outputs shown by those printed now.

A sample is a `python` block, or a `console` block that runs `pp-opfbounds` on a file under data/. A page's samples
share their names, and run in order in an empty folder with a copy of data/examples. A `text` block right after a
`python` block is its output.
"""

import io
import os
import re
import shutil
import sys
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest

from pp_opfbounds.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
WIDTH = 100
"""The site shows this many characters in a line of code or output. docs/_site/static/manual.css makes the room."""
SAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```(?:\s*```text\n(?P<shown>.*?)```)?"
    r"|```console\n\$ pp-opfbounds (?P<arguments>data/[^\n]*)\n(?P<answer>[^`]*)```",
    re.DOTALL,
)


def patient_runopp():
    """Lift runopp's default time limits, so that a slow machine prints the same."""
    module = sys.modules["pp_opfbounds.pipeline.time_limits"]
    return mock.patch.multiple(module, _BOUND_SECONDS=600.0, _DECISION_SECONDS=600.0, _FAILURE_SECONDS=600.0)


def run_samples(text):
    """Return, for each sample that shows its output, where in the text that stands and what was printed."""
    namespace, outputs = {}, []
    with (
        tempfile.TemporaryDirectory() as folder,
        chdir(folder),
        patient_runopp(),
        pd.option_context("display.width", WIDTH, "display.max_columns", 20),
    ):
        shutil.copytree(ROOT / "data" / "examples", "data/examples")
        for sample in SAMPLE.finditer(text):
            with redirect_stdout(io.StringIO()) as printed:
                if sample["code"] is None:
                    main(sample["arguments"].split())
                else:
                    exec(compile(sample["code"], "<sample>", "exec"), namespace)
            if sample.lastgroup != "code":
                outputs.append((slice(*sample.span(sample.lastgroup)), printed.getvalue()))
    return outputs


def is_as_shown(printed, shown):
    """Seconds may differ. Other numbers must agree to a millionth, or to one in the last digit after the point."""
    texts = (re.sub(r"[\d.]+ s\b", "s", " ".join(text.split())) for text in (printed, shown))
    ours, theirs = (re.split(r"(-?\d+(?:\.\d+)?)", text) for text in texts)
    return ours[::2] == theirs[::2] and all(
        float(our) == pytest.approx(float(their), 1e-6, 1.5 * 0.1 ** len(their.partition(".")[2]) * ("." in their))
        for our, their in zip(ours[1::2], theirs[1::2], strict=True)
    )


def renew(page):
    text = page.read_text(encoding="utf-8")
    for place, printed in reversed(run_samples(text)):
        if not is_as_shown(printed, text[place]):
            lines = "".join(f"{line.rstrip()}\n" for line in printed.splitlines())
            text = text[: place.start] + lines + text[place.stop :]
    page.write_text(text, encoding="utf-8", newline="\n")


if __name__ == "__main__":
    os.environ.setdefault("MPLBACKEND", "Agg")
    for name in sys.argv[1:]:
        renew(Path(name))
