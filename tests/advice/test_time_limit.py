"""What counts towards the time limit, and the advice when it ends a search."""

import subprocess
import sys

import pytest

import pp_opfbounds as ob
from tests.manual import ROOT

EXAMPLES = ROOT / "data" / "examples"
UNTIL_THE_CLOCK_STARTS = """
import sys
import pp_opfbounds as ob
from pp_opfbounds.runtime.budget import Budget

def report(*_):
    print("pandapower" in sys.modules)
    sys.exit()

Budget.__init__, path = report, sys.argv[1]
"""


@pytest.mark.parametrize(
    ("call", "file", "is_imported"),
    [
        ("certify(path)", "valley_ring.json", True),
        ("tighten(path)", "valley_ring.json", True),
        ("certify_schedule(path, {})", "valley_ring.json", True),
        ("certify(path)", "five_towns.m", False),
    ],
)
def test_pandapower_is_imported_before_the_clock_starts_and_only_for_a_net(call, file, is_imported):
    command = [sys.executable, "-c", f"{UNTIL_THE_CLOCK_STARTS}ob.{call}", EXAMPLES / file]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip() == str(is_imported)


@pytest.mark.parametrize(("time_limit", "wants_time"), [(0, True), (600, False), (None, False)])
def test_a_named_relaxation_that_ran_out_of_time_is_advised_more_of_it(time_limit, wants_time):
    text = str(ob.certify(EXAMPLES / "valley_ring.json", "soc", n_jobs=1, time_limit=time_limit))
    advice = " ".join(text.partition("Next")[2].split())
    assert ("a time_limit above" in advice, 'relaxation="auto"' in advice) == (wants_time, not wants_time)
