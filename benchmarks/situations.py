"""Schedules, and dispatches that have to survive scenarios."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import simbench

import pp_opfbounds as ob
from benchmarks import feeders
from benchmarks.common import Row, Selection, gap_to, in_fresh_process, warm_up
from pp_opfbounds.adapters.matpower.files import read_fields

LOAD = np.array([62, 58, 56, 55, 56, 60, 70, 82, 88, 88, 86, 85, 84, 82, 81, 83, 89, 97, 100, 98, 92, 84, 75, 67]) / 100
PRICE = np.array(
    [62, 55, 50, 48, 51, 60, 85, 110, 104, 82, 65, 52, 44, 41, 46, 63, 88, 125, 160, 148, 112, 92, 78, 68.0]
)
_JUNE = 96 * 170
_MV_GRIDS = [f"1-MV-{kind}--2-sw" for kind in ("semiurb", "rural", "urban", "comm")]


def battery_day() -> tuple[Any, Row]:
    """A battery at the far end of case33bw, where the voltage limit restricts its charging."""
    net = pn.case33bw()
    limits = {"min_p_mw": -1, "max_p_mw": 1, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_storage(net, 17, 0.0, max_e_mwh=3.0, min_e_mwh=0.3, soc_percent=50.0, controllable=True, **limits)
    profiles = {("load", column): pd.DataFrame(np.outer(LOAD, net.load[column])) for column in ("p_mw", "q_mvar")}
    return net, {"profiles": profiles | {("poly_cost", "cp1_eur_per_mw"): pd.DataFrame({0: PRICE})}, "efficiency": 0.95}


def with_ramps(path: Any, shape: Any, share: float) -> tuple[Any, Row]:
    """All loads follow the shape, and each generator may move by a share of its size."""
    case = read_fields(path)
    bus, size = case["bus"], case["gen"][:, 8]
    profiles = {
        ("bus", name): pd.DataFrame(np.outer(shape, bus[:, column]), columns=bus[:, 0].astype(int))
        for name, column in (("PD", 2), ("QD", 3))
    }
    return path, {"profiles": profiles, "ramps": {("gen", "PG"): pd.Series(share * size, range(1, len(size) + 1))}}


def simbench_days(code: str, days: int, vm_range: tuple[float, float] | None = None) -> tuple[Any, Row]:
    """A year, or some days from 19 June, with all batteries half full and free, and the power from above at `PRICE`."""
    net = simbench.get_simbench_net(code)
    given = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    first = _JUNE if days < 100 else 0
    profiles = {key: given[key].iloc[first : first + 96 * days].copy() for key in given if key[0] in ("load", "sgen")}
    net.profiles = {}
    if vm_range:
        net.bus["min_vm_pu"], net.bus["max_vm_pu"] = vm_range
    for table in ("ext_grid", "sgen", "load"):
        net[table]["controllable"] = False
    size = net.storage.sn_mva
    net.storage = net.storage.assign(
        controllable=True, min_p_mw=-size, max_p_mw=size, min_q_mvar=0.0, max_q_mvar=0.0, soc_percent=50.0
    )
    pp.create_poly_cost(net, 0, "ext_grid", 1.0)
    price = pd.DataFrame({0: np.tile(PRICE.repeat(4), days)}, profiles["load", "p_mw"].index)
    return net, {
        "profiles": profiles | {("poly_cost", "cp1_eur_per_mw"): price},
        "step_hours": 0.25,
        "efficiency": 0.95,
    }


def switching_day() -> tuple[Any, Row]:
    net = pn.case33bw()
    net.bus.loc[1:, "min_vm_pu"] = 0.93
    profiles = {("load", "scaling"): pd.DataFrame(np.outer(LOAD.repeat(4), np.ones(len(net.load))))}
    return net, {"profiles": profiles, "minimize": "losses", "decide": [("line", "in_service")], "radial": True}


def tap_day() -> tuple[Any, Row]:
    """The least losses, with both parallel transformers on one tap and the batteries idle."""
    net, arguments = simbench_days("1-MV-rural--2-sw", 1)
    net.storage["in_service"], net.trafo["tap_changer_type"] = False, "Ratio"
    del arguments["profiles"]["poly_cost", "cp1_eur_per_mw"]
    return net, arguments | {"minimize": "losses", "decide": {("trafo", "tap_pos"): [(0, 1)]}}


def schedules(selection: Selection) -> Iterator[Row]:
    """Storages and ramps over time, by the default call."""
    problems: dict[str, tuple[Callable[[], tuple[Any, Row]], str]] = {
        "case33bw, a battery, 24 steps": (battery_day, "5736.361"),
        "5_pjm, ramps, 5 steps": (
            partial(with_ramps, selection.path("pglib_opf_case5_pjm"), [1, 0.9, 0.8, 0.95, 1], 0.1),
            "78491.04",
        ),
        "118_ieee, ramps, 24 steps": (partial(with_ramps, selection.path("pglib_opf_case118_ieee"), LOAD, 0.2), ""),
        "1-LV-semiurb4--2-sw, 96 steps": (partial(simbench_days, "1-LV-semiurb4--2-sw", 1), ""),
        **{
            f"{code}, {96 * days:,} steps": (partial(simbench_days, code, days, (0.9, 1.1)), "")
            for code, days in (*((each, 1) for each in _MV_GRIDS), (_MV_GRIDS[0], 30), ("1-LV-rural1--2-sw", 366))
        },
        "case33bw, radial switching, 96 steps": (switching_day, ""),
        "1-MV-rural--2-sw, taps, 96 steps": (tap_day, ""),
    }
    for name, (make, best) in problems.items():
        if selection.wants(name):
            result = in_fresh_process(_timed, ob.certify_schedule, make, target_gap_percent=0.01 if best else 0.1)
            if best:
                gap_to(best, result["lower_bound"], name)
            yield {"case": name, "best_known": best} | result


def cigre_rings() -> tuple[Any, Row]:
    """Each plant may give up to ten times its power, and reactive power up to a third of that."""
    net = pn.create_cigre_network_mv("pv_wind")
    net.switch["closed"], size = True, 10 * net.sgen.p_mw
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.1
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    net.sgen = net.sgen.assign(
        controllable=True, min_p_mw=0.0, max_p_mw=size, min_q_mvar=-size / 3, max_q_mvar=size / 3
    )
    pp.create_poly_costs(net, net.sgen.index, "sgen", -1)
    return net, {"secure": ob.single_outages(net, "line")}


def hv_mixed() -> tuple[Any, Row]:
    net = feeders.curtailment("1-HV-mixed--0-no_sw")
    return net, {"secure": ob.single_outages(net, "line"), "target_gap_percent": 1.0}


def load_samples() -> tuple[Any, Row]:
    """The most feed-in of a new plant, with each load up to 30 % off."""
    net = feeders.hosting("1-MV-rural--0-sw")
    return net, {"secure": ob.sample_loads(net, 0.3, 200, seed=0)}


def curtailment_samples() -> tuple[Any, Row]:
    net = feeders.curtailment("1-MV-rural--0-sw")
    return net, {"secure": ob.sample_loads(net, 0.3, 200, seed=0)}


def secure(selection: Selection) -> Iterator[Row]:
    """The most feed-in that survives every line outage or load sample, by the default call."""
    problems = {
        "CIGRE MV, rings closed, 15 outages": cigre_rings,
        "1-HV-mixed--0-no_sw, 95 outages": hv_mixed,
        "1-MV-rural--0-sw, one plant, 200 load samples": load_samples,
        "1-MV-rural--0-sw, all plants, 200 load samples": curtailment_samples,
    }
    for name, make in problems.items():
        if selection.wants(name):
            yield {"case": name} | _timed(ob.certify, make)


def _timed(function: Callable[..., ob.Certificate], make: Callable[[], tuple[Any, Row]], **options: Any) -> Row:
    net, arguments = make()
    warm_up()
    started = time.monotonic()
    certificate = function(net, nlp_solver="casadi", progress=False, **arguments | options)
    result = {name: getattr(certificate, name) for name in ("status", "lower_bound", "upper_bound", "gap_percent")}
    return result | {"seconds": time.monotonic() - started}
