"""The default search: gap per second."""

import statistics
import time
import warnings
from collections.abc import Iterator

import pandapower as pp
import pandapower.networks as pn

import pp_opfbounds as ob
from benchmarks.common import Row, Selection, certified, gap_to, in_fresh_process, pglib_baseline, reference

GAPS = (1.0, 0.1, 0.01)


def _summary(result: Row) -> Row:
    history = result.pop("history")
    return result | {f"seconds_to_{gap:g}": history.seconds[history.gap_percent <= gap].min() for gap in GAPS}


def auto_small(selection: Selection) -> Iterator[Row]:
    """The 54 PGLib cases up to 300 buses: 120 s each, target 0.01 %."""
    for row in reference("pglib-small"):
        if selection.wants(name := row["case"]):
            result = _summary(certified(selection.path(name), target_gap_percent=0.01, time_limit=120))
            gap_to(row["ac_cost"], result["lower_bound"], name)
            yield {"case": name} | result


def auto_local_optima(selection: Selection) -> Iterator[Row]:
    """Cases with several local optima: 120 s each, target 0.1 %."""
    for row in reference("local-optima"):
        if selection.wants(name := row["case"]):
            result = _summary(certified(selection.path(name), time_limit=120))
            gap_to(row["ac_cost"], result["lower_bound"], name)
            found = result["upper_bound"] <= float(row["ac_cost"]) + 0.01
            yield (
                {"case": name, "best_known": row["ac_cost"]} | result | {"met": found and result["status"] == "optimal"}
            )


def auto_large(selection: Selection) -> Iterator[Row]:
    """Large cases, against Kocuk et al.'s best gaps and, stopping there, the QC gaps of PGLib's baseline."""
    baseline = pglib_baseline()
    costs = {row["case"]: row["ac_cost"] for row in reference("published-gaps")}
    costs |= {name: row["ac_cost"] for name, row in baseline.items()}
    runs = [
        ("pglib_opf_case1354_pegase", 60, 0.6),
        ("matpower/case2383wp", 120, 0.54),
        ("matpower/case3375wp", 120, 0.13),
    ]
    runs += [
        (name, 600, float(baseline[name]["qc_gap"]))
        for name in ("pglib_opf_case9241_pegase", "pglib_opf_case13659_pegase")
    ]
    for name, seconds, to_beat in runs:
        if selection.wants(name):
            target = to_beat if seconds == 600 else 0.1
            result = in_fresh_process(certified, selection.path(name), target_gap_percent=target, time_limit=seconds)
            history = result.pop("history")
            gap_to(costs[name], result["lower_bound"], name)
            met = result["gap_percent"] < to_beat and result["peak_mb"] < 8000 and result["seconds"] <= 1.1 * seconds
            beaten = history.seconds[history.gap_percent < to_beat].min()
            yield (
                {"case": name, "time_limit": seconds, "gap_to_beat": to_beat, "seconds_to_beat": beaten}
                | result
                | {"met": met}
            )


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
            met = certificate.status == "optimal" and seconds <= 3 * runopp
            yield {
                "case": name,
                "status": certificate.status,
                "seconds": seconds,
                "runopp_seconds": runopp,
                "conflicts": "",
                "met": met,
            }
    for name in ("case57", "case89pegase", "case145", "case_illinois200", "case300"):
        if selection.wants(name):
            certificate = ob.certify(getattr(pn, name)(), nlp_solver="casadi")
            met = certificate.status == "infeasible" and certificate.seconds < 10
            yield {
                "case": name,
                "status": certificate.status,
                "seconds": certificate.seconds,
                "runopp_seconds": "",
                "conflicts": len(certificate.conflicts),
                "met": met,
            }
