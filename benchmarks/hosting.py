"""Hosting maps and flexibility areas of SimBench's grids."""

import copy
import resource
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower as pp
import simbench
from pandapower.control import DiscreteTapControl
from pandapower.control.controller.DERController import DERController, QModelQVCurve

import pp_opfbounds as ob
from benchmarks.common import FalseBound, Row, Selection, in_fresh_process

_MV = [f"1-MV-{name}--0-sw" for name in ("rural", "semiurb", "urban", "comm")]
_LV = [f"1-LV-{name}--0-sw" for name in ("rural1", "rural2", "rural3", "semiurb4", "semiurb5", "urban6")]
_CASES = ["hL", "lW"]
_DROOP = {"vm_points_pu": [0.93, 0.97, 1.03, 1.07], "q_points_pu": [0.325, 0, 0, -0.325]}
_BISECTED = 3
"""Bisection is timed on this many buses of a grid."""


def _fits(net: Any, cases: Any, bus: int, p_mw: float) -> bool:
    for case in _CASES:
        for (element, column), frame in cases.items():
            net[element].loc[frame.columns, column] = frame.loc[case]
        net.sgen.loc[net.sgen.index[-1], ["bus", "p_mw"]] = bus, p_mw
        try:
            pp.runpp(net)
        except pp.LoadflowNotConverged:
            return False
        vm, loading = net.res_bus.vm_pu, max(net[f"res_{each}"].loading_percent.max() for each in ("line", "trafo"))
        if loading > 100 or ((vm > net.bus.max_vm_pu + 1e-9) | (vm < net.bus.min_vm_pu - 1e-9)).any():
            return False
    return True


def _bisection_seconds(net: Any, cases: Any, table: Any) -> float:
    """Return the time for each bus of a bisection to 0.1 %, which also tests the bounds."""
    net, rows = copy.deepcopy(net), table[np.isfinite(table.p_mw)].tail(_BISECTED)
    pp.create_sgen(net, net.bus.index[0], 0.0)
    _fits(net, cases, net.bus.index[0], 0.0)
    started = time.perf_counter()
    for bus, upper in rows.p_mw_upper.items():
        ends = [0.0, net.trafo.sn_mva.sum()]
        while ends[1] - ends[0] > 1e-3 * ends[1] > 1e-9:
            ends[not _fits(net, cases, bus, sum(ends) / 2)] = sum(ends) / 2
        if ends[0] > upper * (1 + 1e-6):
            raise FalseBound(f"bus {bus} takes {ends[0]} MW, beyond {upper}")
    return (time.perf_counter() - started) / max(len(rows), 1)


def _map(grid: str, has_controllers: bool = False, most_buses: int | None = None) -> Row:
    net = simbench.get_simbench_net(grid)
    cases = simbench.get_absolute_values(net, profiles_instead_of_study_cases=False)
    cases = {key: frame.loc[_CASES] for key, frame in cases.items() if frame.size}
    if most_buses:  # as it comes, that grid breaks limits in both cases
        net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.8, 1.15
        net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 150.0
    if has_controllers:
        net.trafo["tap_changer_type"] = "Ratio"
        DiscreteTapControl(net, net.trafo.index, 1.0, 1.03)
        DERController(net, net.sgen.index, q_model=QModelQVCurve(_DROOP))
    buses, started = net.bus.index[:: len(net.bus) // (most_buses or len(net.bus))][:most_buses], time.perf_counter()
    table = ob.hosting_capacity(net, buses, scenarios=cases, target_gap_percent=1 if has_controllers else 0.1)
    seconds, is_plain = time.perf_counter() - started, not (has_controllers or most_buses)
    return {
        "case": grid,
        "buses": len(table),
        "optimal": (table.status == "optimal").sum(),
        "infeasible": (table.status == "infeasible").sum(),
        "largest_gap_percent": 100 * (table.p_mw_upper / table.p_mw - 1).max(),
        "seconds": seconds,
        "bisection_seconds": len(table) * _bisection_seconds(net, cases, table) if is_plain else np.nan,
        "main_process_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
    }


def _area(grid: str) -> Row:
    net = simbench.get_simbench_net(grid)
    reach, plants = net.sgen.sn_mva / 3, net.sgen
    net.sgen = plants.assign(controllable=True, min_p_mw=0.0, max_p_mw=plants.p_mw, min_q_mvar=-reach, max_q_mvar=reach)
    started = time.perf_counter()
    area = ob.flexibility_area(net)
    seconds = time.perf_counter() - started
    return {"case": grid, "points": len(area.points), "gap_percent": area.gap_percent, "seconds": seconds}


def hosting_maps(selection: Selection) -> Iterator[Row]:
    """Each MV and LV grid in two study cases, against bisection with runpp."""
    return (in_fresh_process(_map, grid) for grid in (*_MV, *_LV) if selection.wants(grid))


def hosting_controllers(selection: Selection) -> Iterator[Row]:
    """The same with Q(U) on all plants and a tap controller, to 1 %."""
    return (in_fresh_process(_map, grid, True) for grid in (*_MV, *_LV) if selection.wants(grid))


def hosting_large(selection: Selection) -> Iterator[Row]:
    """1,000 of the buses of an MV grid with all its LV grids, under wider limits."""
    if selection.wants(grid := "1-MVLV-urban-all-0-sw"):
        yield in_fresh_process(_map, grid, False, 1000)


def flexibility_areas(selection: Selection) -> Iterator[Row]:
    """The area of each MV grid, with all plants flexible."""
    return (in_fresh_process(_area, grid) for grid in _MV if selection.wants(grid))
