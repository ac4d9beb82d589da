"""Studies that planners run: curtailment over SimBench's profiles, and outages."""

import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
import simbench
from pandapower.control import ConstControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import pp_opfbounds as ob
from benchmarks import feeders
from benchmarks.common import FalseBound, Row, Selection, certified, in_fresh_process
from pp_opfbounds.adapters.matpower.columns import Branch
from pp_opfbounds.adapters.matpower.files import read_fields
from pp_opfbounds.arrays import Ints

_GRID = "1-MV-rural--2-sw"
_GROWTH = 2.0
_WEEK = slice(20 * 672, 21 * 672)
_SAMPLE = np.add.outer(np.linspace(0, 35136 - 12, 56, dtype=int), np.arange(12)).ravel()
"""As many steps as a week has, in runs of three hours spread evenly over the year."""
_STEP_SECONDS = 5.0
_AVAILABLE = "sgen", "max_p_mw"


def _profiles(steps: slice | Ints) -> tuple[Any, dict[tuple[str, str], pd.DataFrame]]:
    net = feeders.curtailment(_GRID, _GROWTH)
    profiles = simbench.get_absolute_values(simbench.get_simbench_net(_GRID), profiles_instead_of_study_cases=True)
    frames = {key: profiles[key] for key in (("load", "p_mw"), ("load", "q_mvar"))}
    frames[_AVAILABLE] = _GROWTH * profiles["sgen", "p_mw"].clip(lower=0.0)
    return net, {key: frame.iloc[steps] for key, frame in frames.items()}


def _curtailment(steps: slice | Ints) -> Row:
    (net, frames), started = _profiles(steps), time.perf_counter()
    rows = ob.certify_scenarios(
        net, frames, outputs=[("res_sgen", "p_mw")], time_limit=_STEP_SECONDS, nlp_solver="casadi", progress=False
    )
    seconds, fed_in = time.perf_counter() - started, rows.filter(like="res_sgen").sum(axis=1)
    return {
        "steps": len(rows),
        "curtailed_percent": 100 * (fed_in < 0.999 * frames[_AVAILABLE].sum(axis=1)).mean(),
        "settled_percent": 100 * rows.status.isin(["optimal", "infeasible"]).mean(),
        "seconds": seconds,
        "ms_per_step": 1e3 * seconds / len(rows),
        "bounds": rows.lower_bound,
    }


def study_week(selection: Selection) -> Iterator[Row]:
    """A week of curtailment in May, against run_timeseries with pandapower's runopp."""
    row, (net, frames) = in_fresh_process(_curtailment, _WEEK), _profiles(_WEEK)
    for (element, column), frame in frames.items():
        ConstControl(net, element, column, frame.columns, profile_name=frame.columns, data_source=DFData(frame))
    writer = OutputWriter(net, frame.index, output_path=None, log_variables=[("res_sgen", "p_mw")])

    def runopp(net: Any, **_: Any) -> None:
        pp.runopp(net, calculate_voltage_angles=False, numba=False)

    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        run_timeseries(net, frame.index, continue_on_divergence=True, verbose=False, run=runopp)
    theirs = time.perf_counter() - started
    has_failed = writer.output["Parameters"]["powerflow_failed"].astype(bool)
    costs = -writer.output["res_sgen.p_mw"].sum(axis=1).mask(has_failed)
    if (row.pop("bounds") > costs + 1e-4 * (1 + costs.abs())).any():
        raise FalseBound("runopp has a cheaper solution than a step's bound")
    yield row | {
        "runopp_solves": costs.count(),
        "runopp_seconds": theirs,
        "speedup": theirs / row["seconds"],
    }


def study_year(selection: Selection) -> Iterator[Row]:
    """The same for the whole year, beside the pace of the week and of a sample of steps."""
    week, sample, row = (in_fresh_process(_curtailment, steps) for steps in (_WEEK, _SAMPLE, slice(None)))
    del row["bounds"]
    yield row | {"week_ms_per_step": week["ms_per_step"], "sample_ms_per_step": sample["ms_per_step"]}


def study_outages(selection: Selection) -> Iterator[Row]:
    """All single outages of PGLib's 118_ieee, against a loop of certify."""
    path, started = selection.path(name := "pglib_opf_case118_ieee"), time.perf_counter()
    rows = ob.certify_scenarios(path, ob.single_outages(path), nlp_solver="casadi", progress=False)
    seconds, case, started = time.perf_counter() - started, dict(read_fields(path)), time.perf_counter()
    for (_, number), row in rows.iterrows():
        branch = case["branch"].copy()
        branch[number - 1, Branch.BR_STATUS] = 0
        if row.lower_bound > certified(case | {"branch": branch})["upper_bound"] * (1 + 1e-7):
            raise FalseBound(f"{name}: outage {number} has a cheaper solution than its bound")
    loop, counts = time.perf_counter() - started, rows.status.value_counts()
    yield (
        {"case": name, "outages": len(rows)}
        | {status: counts.get(status, 0) for status in ("optimal", "infeasible")}
        | {
            "seconds": seconds,
            "loop_seconds": loop,
            "speedup": loop / seconds,
        }
    )


def study_hosting_map(selection: Selection) -> Iterator[Row]:
    """The largest new plant at each load's bus, in a feeder that is already 0.001 pu above its voltage limit."""
    net = feeders.hosting(_GRID)
    net.sgen, net.poly_cost = net.sgen.iloc[:-1], net.poly_cost.iloc[:0]
    pp.runpp(net, numba=False)
    voltages = net.res_bus.vm_pu.drop(net.ext_grid.bus)
    net.bus.loc[net.bus.vn_kv == net.bus.vn_kv[voltages.idxmax()], "max_vm_pu"] = voltages.max() - 1e-3
    limits = dict.fromkeys(("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"), 0.0)
    plants = pp.create_sgens(net, net.load.bus.unique(), 0.0, controllable=True, **limits)
    pp.create_poly_costs(net, plants, "sgen", -1.0)
    one_each, started = pd.DataFrame(1000 * np.eye(len(plants)), columns=plants), time.perf_counter()
    rows = ob.certify_scenarios(net, {_AVAILABLE: one_each}, nlp_solver="casadi", progress=False)
    yield {
        "case": _GRID,
        "buses": len(rows),
        **{status: int((rows.status == status).sum()) for status in ("optimal", "infeasible")},
        "seconds": time.perf_counter() - started,
        "median_row_seconds": rows.seconds.median(),
        "most_row_seconds": rows.seconds.max(),
    }
