"""Proof files: what they cost the search, how large they are, and how long they take to check."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandapower.networks as pn

from benchmarks import feeders, questions
from benchmarks.auto import INFEASIBLE_NETS
from benchmarks.common import ROOT, FalseBound, Row, Selection, certified, gap_to, pglib_baseline, reference

_CHECK = """
import json, sys
sys.path.append(sys.argv[1])
from checker import check
proved = check(sys.argv[2])[1]
peak = int(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0])
print(json.dumps([proved.lower_bound, proved.upper_bound, peak]))
"""


def _proved(name: str, net: Any, **options: Any) -> Row:
    """The check runs in a bare Python."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "proof.jsonl.gz")
        row, started = certified(net, proof=path, **options), time.perf_counter()
        command = [sys.executable, "-I", "-S", "-c", _CHECK, ROOT / "pp_opfbounds", path]
        lower, upper, peak = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        seconds, megabytes = time.perf_counter() - started, path.stat().st_size / 1e6
    if lower < row["lower_bound"]:
        raise FalseBound(f"{name}: the certificate claims more than the file proves")
    history = row.pop("history")
    return {"case": name, **row} | {
        "search_seconds": history.seconds[history.stage != "proof"].max(),
        "upper_excess": (upper - row["upper_bound"]) / abs(row["upper_bound"]),
        "file_mb": megabytes,
        "check_seconds": seconds,
        "check_peak_mb": peak // 1024,
    }


def proof_small(selection: Selection) -> Iterator[Row]:
    """The 54 PGLib cases up to 300 buses, with proofs: 120 s each, target 0.01 %."""
    for known in reference("pglib-small"):
        if selection.wants(name := known["case"]):
            yield (row := _proved(name, selection.path(name), target_gap_percent=0.01, time_limit=120))
            gap_to(known["ac_cost"], row["lower_bound"], name)


def proof_others(selection: Selection) -> Iterator[Row]:
    """The default call with proofs on large cases, feeder questions, objectives of one's own and infeasible nets."""
    for name in ("pglib_opf_case1354_pegase", "pglib_opf_case2869_pegase"):
        if selection.wants(name):
            yield (row := _proved(name, selection.path(name)))
            gap_to(pglib_baseline()[name]["ac_cost"], row["lower_bound"], name)
    for code, question in (
        ("1-LV-rural3--2-sw", feeders.curtailment),
        ("1-MV-rural--2-sw", feeders.hosting),
        ("1-HV-mixed--0-sw", feeders.flexibility),
    ):
        if selection.wants(name := f"{code} {question.__name__}"):
            yield _proved(name, question(code))
    for code, own in (
        ("1-MV-rural--2-sw", questions.least_losses),
        ("1-MV-rural--2-sw", questions.flat_voltage),
        ("1-HV-mixed--0-sw", questions.flat_voltage),
        ("1-HV-mixed--0-sw", questions.least_curtailment),
    ):
        if selection.wants(name := f"{code} {own.__name__}"):
            net, arguments = own(code)
            yield _proved(name, net, **arguments)
    if selection.wants(name := "pglib_opf_case118_ieee least_losses"):
        yield _proved(name, selection.path(name.split()[0]), minimize="losses")
    for name in INFEASIBLE_NETS:
        if selection.wants(name):
            yield _proved(name, getattr(pn, name)())


def proof_depth(selection: Selection) -> Iterator[Row]:
    """Proofs of one long feeder, with 250 to 4,000 buses."""
    for bus_count in (250, 500, 1000, 2000, 4000):
        if selection.wants(name := f"chain of {bus_count}"):
            yield _proved(name, feeders.chain(bus_count), n_jobs=1)
