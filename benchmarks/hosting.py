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
_ROOM = [
    ("bus", "min_vm_pu", -0.01),
    ("bus", "max_vm_pu", 0.01),
    ("line", "max_loading_percent", 10.0),
    ("trafo", "max_loading_percent", 10.0),
]
"""A limit that the grid breaks by itself is moved this far beyond the grid's value."""
_BISECTED = 3
"""Bisection is timed on this many buses of a grid."""


def _run(net: Any, cases: Any, case: str) -> None:
    for (element, column), frame in cases.items():
        net[element].loc[frame.columns, column] = frame.loc[case]
    pp.runpp(net, run_control=bool(len(net.controller)), numba=False)


def _fits(net: Any, cases: Any, bus: int, p_mw: float) -> bool:
    net.sgen.loc[net.sgen.index[-1], ["bus", "p_mw"]] = bus, p_mw
    for case in _CASES:
        try:
            _run(net, cases, case)
        except pp.LoadflowNotConverged:
            return False
        if any(is_broken.any() for *_, is_broken in _broken_limits(net)):
            return False
    return True


def _broken_limits(net: Any) -> Iterator[tuple[str, str, Any, Any]]:
    """Yield each table and column of limits, values that would leave some room, and which of its limits are broken."""
    for element, column, room in _ROOM:
        result = net[f"res_{element}"][column[4:]]
        yield element, column, result + room, np.sign(room) * (result - net[element][column]) > 1e-9


def _move_broken_limits(net: Any, cases: Any) -> int:
    """Move the limits that the grid breaks without a new plant, since no bus could take any, and count them."""
    moved = set()
    for case in _CASES:
        _run(solved := copy.deepcopy(net), cases, case)
        for element, column, values, is_broken in _broken_limits(solved):
            net[element].loc[is_broken, column] = values[is_broken]
            moved |= {(element, column, label) for label in values.index[is_broken]}
    return len(moved)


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
    if has_controllers:
        net.trafo["tap_changer_type"] = "Ratio"
        DiscreteTapControl(net, net.trafo.index, 1.0, 1.03)
        DERController(net, net.sgen.index, q_model=QModelQVCurve(_DROOP))
    moved, gap = _move_broken_limits(net, cases), 1 if has_controllers else 0.1
    buses, started = net.bus.index[:: len(net.bus) // (most_buses or len(net.bus))][:most_buses], time.perf_counter()
    table = ob.hosting_capacity(net, buses, scenarios=cases, target_gap_percent=gap, progress=False)
    seconds = time.perf_counter() - started
    row = {
        "case": grid,
        "moved_limits": moved,
        "buses": len(table),
        "optimal": (table.status == "optimal").sum(),
        "largest_gap": 100 * (table.p_mw_upper / table.p_mw - 1).max(),
        "seconds": seconds,
    }
    if most_buses:
        return row | {"worker_peak_mb": resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss // 1024}
    return row if has_controllers else row | {"bisection_seconds": len(table) * _bisection_seconds(net, cases, table)}


def _area(grid: str) -> Row:
    net = simbench.get_simbench_net(grid)
    reach, plants = net.sgen.sn_mva / 3, net.sgen
    net.sgen = plants.assign(controllable=True, min_p_mw=0.0, max_p_mw=plants.p_mw, min_q_mvar=-reach, max_q_mvar=reach)
    started = time.perf_counter()
    area = ob.flexibility_area(net, progress=False)
    seconds = time.perf_counter() - started
    return {"case": grid, "points": len(area.points), "gap": area.gap_percent, "seconds": seconds}


def hosting_maps(selection: Selection) -> Iterator[Row]:
    """Each MV and LV grid in two study cases, against bisection with runpp."""
    return (in_fresh_process(_map, grid) for grid in (*_MV, *_LV) if selection.wants(grid))


def hosting_controllers(selection: Selection) -> Iterator[Row]:
    """The same with Q(U) on all plants and a tap controller, to 1 %."""
    return (in_fresh_process(_map, grid, True) for grid in (*_MV, *_LV) if selection.wants(grid))


def hosting_large(selection: Selection) -> Iterator[Row]:
    """1,000 of the buses of an MV grid with all its LV grids."""
    if selection.wants(grid := "1-MVLV-urban-all-0-sw"):
        yield in_fresh_process(_map, grid, False, 1000)


def flexibility_areas(selection: Selection) -> Iterator[Row]:
    """The area of each MV grid, with all plants flexible."""
    return (in_fresh_process(_area, grid) for grid in _MV if selection.wants(grid))
