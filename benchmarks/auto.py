"""The default search: gap per second."""

import statistics
import time
import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from unittest import mock

import pandapower as pp
import pandapower.networks as pn

import pp_opfbounds as ob
from benchmarks import feeders
from benchmarks.common import Row, Selection, certified, gap_to, in_fresh_process, pglib_baseline, reference

GAPS = (1.0, 0.1)
PGLIB_SECONDS = {300: 120, 3375: 60, 30000: 120, 78484: 1200}
"""The time limit for the cases of up to so many buses."""
INFEASIBLE_NETS = ("case57", "case89pegase", "case145", "case_illinois200", "case300")


def _summary(result: Row) -> Row:
    history = result.pop("history")
    return result | {f"seconds_to_{gap:g}": history.seconds[history.gap_percent <= gap].min() for gap in GAPS}


def auto_pglib(selection: Selection) -> Iterator[Row]:
    """All 198 PGLib cases, smallest first, with a time limit by size."""
    for name, baseline in sorted(pglib_baseline().items(), key=lambda item: item[1]["buses"]):
        if selection.wants(name):
            seconds = next(seconds for most, seconds in PGLIB_SECONDS.items() if baseline["buses"] <= most)
            result = _summary(in_fresh_process(certified, selection.path(name), time_limit=seconds))
            yield {
                "case": name,
                "buses": baseline["buses"],
                "time_limit": seconds,
                "gap": _gap(baseline, result, name),
            } | result


def auto_local_optima(selection: Selection) -> Iterator[Row]:
    """Cases with several local optima: 120 s each, target 0.1 %."""
    for row in reference("local-optima"):
        if selection.wants(name := row["case"]):
            result = _summary(certified(selection.path(name), time_limit=120))
            gap_to(row["ac_cost"], result["lower_bound"], name)
            yield {"case": name, "best_known": row["ac_cost"]} | result


def auto_feeders(selection: Selection) -> Iterator[Row]:
    """Four planners' questions on seven SimBench grids, 20 s each; then one on 5,479 buses, to 0.5 % in 60 s."""
    runs = [(code, question, 20, 0.1) for code in feeders.GRIDS for question in feeders.QUESTIONS]
    for code, question, seconds, target in [*runs, ("1-MVLV-rural-all-0-sw", feeders.curtailment, 60, 0.5)]:
        if selection.wants(name := f"{code} {question.__name__}"):
            result = certified(question(code), target_gap_percent=target, time_limit=seconds)
            yield {"case": name, "time_limit": seconds} | _summary(result)


def _gap(baseline: Row, result: Row, name: str) -> float:
    """Return the gap to the best known cost: ours, unless it is clearly worse than the baseline's five digits."""
    to_baseline = gap_to(baseline["ac_cost"], result["lower_bound"], name)
    return result["gap_percent"] if result["upper_bound"] <= 1.0001 * float(baseline["ac_cost"]) else to_baseline


def auto_ablation(selection: Selection) -> Iterator[Row]:
    """The gap after at most 8 s, with each step left out in turn."""
    steps = "pp_opfbounds.search.auto"
    left_out = {
        "nothing": nullcontext,
        "propagation": lambda: mock.patch("pp_opfbounds.problem.flow_propagation._MOST_PASSES", 0),
        "strengthening": lambda: mock.patch(f"{steps}.strengthening.Strengthening._affordable", 0.0),
        "tightening": lambda: mock.patch(f"{steps}.narrowing.Tightening.is_open", False),
        "branching": lambda: mock.patch(f"{steps}.branching.Branching.is_open", False),
        "prices": lambda: mock.patch(f"{steps}.blame._PRICED", 0.0),
        "new starts": lambda: mock.patch(f"{steps}.state._LOCAL_SHARE", 0.0),
    }
    for code, question in (
        ("1-LV-rural3--2-sw", feeders.curtailment),
        ("1-MV-rural--2-sw", feeders.curtailment),
        ("1-HV-mixed--0-sw", feeders.flexibility),
    ):
        if selection.wants(name := f"{code} {question.__name__}"):
            net = question(code)
            for step, patch in left_out.items():
                with patch():
                    result = certified(net, time_limit=8)
                yield {"case": name, "left_out": step, "gap": result["gap_percent"], "seconds": result["seconds"]}


def default_call(selection: Selection) -> Iterator[Row]:
    """certify(net) against runopp(net), medians of five; then the nets that are infeasible as shipped."""
    for name in ("case9", "case14", "case30", "case39", "case118"):
        if selection.wants(name):
            theirs, ours = [], []
            for _ in range(5):
                net, other = getattr(pn, name)(), getattr(pn, name)()
                started = time.perf_counter()
                with warnings.catch_warnings(action="ignore"):
                    pp.runopp(other, numba=False)
                theirs.append((middle := time.perf_counter()) - started)
                certificate = ob.certify(net, nlp_solver="casadi")
                ours.append(time.perf_counter() - middle)
            gap_to(f"{other.res_cost:.5g}", certificate.lower_bound, name)
            seconds, runopp = statistics.median(ours), statistics.median(theirs)
            yield {
                "case": name,
                "status": certificate.status,
                "seconds": seconds,
                "runopp_seconds": runopp,
                "conflicts": "",
            }
    for name in INFEASIBLE_NETS:
        if selection.wants(name):
            certificate = ob.certify(getattr(pn, name)(), nlp_solver="casadi")
            yield {
                "case": name,
                "status": certificate.status,
                "seconds": certificate.seconds,
                "runopp_seconds": "",
                "conflicts": len(certificate.conflicts),
            }
