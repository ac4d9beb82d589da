"""Taps, shunts and switches as decisions."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd

import pp_opfbounds as ob
from benchmarks import feeders
from benchmarks.common import Row, Selection, certified, gap_to, reference
from pp_opfbounds.adapters.matpower.files import read_fields

TAP, STATUS = ("branch", "TAP"), ("branch", "BR_STATUS")
RADIAL = {"minimize": "losses", "radial": True}


def _limited(net: Any) -> Any:
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.95, 1.05
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    return net


def _cigre() -> tuple[Any, Row]:
    """CIGRE's MV grid with a tap changer and a capacitor bank."""
    net = _limited(pn.create_cigre_network_mv("pv_wind"))
    power = net.sgen.p_mw
    net.sgen = net.sgen.assign(
        controllable=True, min_p_mw=power, max_p_mw=power, min_q_mvar=-0.3287 * power, max_q_mvar=0.3287 * power
    )
    steps = {"tap_neutral": 0.0, "tap_min": -9.0, "tap_max": 9.0, "tap_step_percent": 1.5, "tap_pos": [-1.0, 0.0]}
    net.trafo = net.trafo.assign(tap_side="hv", tap_changer_type="Ratio", **steps)
    pp.create_shunt(net, 8, q_mvar=-0.6, step=0, max_step=5)
    return net, {"minimize": "losses", "decide": {("trafo", "tap_pos"): [0], ("shunt", "step"): [0]}}


def _feeder(selection: Selection, name: str) -> tuple[Any, Row]:
    """As shipped it is infeasible. Here the slack is at 1 pu and has no limits, and the rest may be 10 % off."""
    case = read_fields(selection.path(f"matpower/{name}"))
    is_slack = case["bus"][:, 1] == 3
    case["bus"][:, 11], case["bus"][:, 12] = np.where(is_slack, 1.0, 1.1), np.where(is_slack, 1.0, 0.9)
    case["gen"][:, [3, 8]], case["gen"][:, [4, 9]] = 1e3, -1e3
    return case, RADIAL | {"decide": [STATUS]}


def _oberrhein() -> tuple[Any, Row]:
    return _limited(pn.mv_oberrhein()), RADIAL | {"decide": [("switch", "closed")]}


def _all_taps(selection: Selection, name: str) -> tuple[Any, Row]:
    path = selection.path(f"pglib_opf_case{name}")
    rows = 1 + np.flatnonzero(~np.isin(read_fields(path)["branch"][:, 8], (0, 1)))
    return path, {"decide": {TAP: dict.fromkeys(rows.tolist(), np.linspace(0.9, 1.1, 17))}}


def _outcome(net: Any, **arguments: Any) -> Row:
    result = certified(net, **arguments)
    history = result.pop("history")
    found = history.seconds[history.upper_bound <= result["upper_bound"] + 1e-6 * abs(result["upper_bound"])]
    return result | {"seconds_to_best": found.min() if np.isfinite(result["upper_bound"]) else np.nan}


def decide_known(selection: Selection) -> Iterator[Row]:
    """Taps and radial switching, 60 s each. The best known costs are by enumeration, or as published."""
    problems = {
        "CIGRE MV, a tap and a shunt": (_cigre, "0.132992"),
        "case33bw, radial": (lambda: (pn.case33bw(), RADIAL | {"decide": [("line", "in_service")]}), "0.139551"),
        "case118zh, radial": (lambda: _feeder(selection, "case118zh"), "0.869730"),
        "case136ma, radial": (lambda: _feeder(selection, "case136ma"), "0.280193"),
        "mv_oberrhein, radial": (_oberrhein, ""),
    }
    for name, best in (("14_ieee", "2177.275"), ("30_ieee", ""), ("57_ieee", ""), ("118_ieee", ""), ("300_ieee", "")):
        problems[f"{name}, all taps"] = (lambda name=name: _all_taps(selection, name)), best
    for name, (make, best) in problems.items():
        if selection.wants(name):
            net, arguments = make()
            result = _outcome(net, **arguments)
            if best:
                gap_to(best, result["lower_bound"], name)
            yield {"case": name, "best_known": best} | result


def decide_switching(selection: Selection) -> Iterator[Row]:
    """Every branch in or out, on PGLib's typical cases up to 118 buses: 120 s each."""
    for row in reference("switching"):
        if int(row["case"].partition("_")[0]) <= 118 and selection.wants(row["case"]):
            result = _outcome(selection.path(f"pglib_opf_case{row['case']}"), decide=[STATUS], time_limit=120)
            yield {"case": row["case"], "best_published": row["best_cost"], "published_gap": row["gap"]} | result


def decide_resupply(selection: Selection) -> Iterator[Row]:
    """The best radial setting of mv_oberrhein after a fault on each line, 5 s each."""
    net, arguments = _oberrhein()
    for line in net.line.index:
        if selection.wants(name := f"line {line}"):
            net.line["in_service"] = net.line.index != line
            yield {"case": name} | _outcome(net, time_limit=5, **arguments)


def decide_hosting(selection: Selection) -> Iterator[Row]:
    """The most that a new plant can feed in at each bus of a SimBench MV grid, with the taps free."""
    net = feeders.hosting("1-MV-rural--2-sw")
    net.trafo["tap_changer_type"] = "Ratio"
    places, started = (
        {("sgen", "bus"): pd.DataFrame({net.sgen.index[-1]: net.bus.index[net.bus.vn_kv == 20]})},
        time.monotonic(),
    )
    study = ob.certify_scenarios(
        net, places, decide={("trafo", "tap_pos"): [(0, 1)]}, nlp_solver="casadi", progress=False
    )
    counts = {"buses": len(study), "optimal": int((study.status == "optimal").sum())}
    yield {"case": "1-MV-rural--2-sw"} | counts | {"seconds": time.monotonic() - started}
