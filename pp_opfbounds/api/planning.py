"""`hosting_capacity` and `flexibility_area`."""

import math
import numbers
from collections.abc import Iterator, Mapping, Set
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.reading import as_net, read, read_layout
from pp_opfbounds.adapters.setting_space import setting_space_of
from pp_opfbounds.api.arguments import budget_for, goal_of, running, seconds_of
from pp_opfbounds.arrays import Floats
from pp_opfbounds.errors import InputError
from pp_opfbounds.pipeline.problem import Problem
from pp_opfbounds.pipeline.time_limits import AREA_SECONDS, BUS_SECONDS
from pp_opfbounds.planning.climbing import Grid
from pp_opfbounds.planning.controlled_settings import ControlledSettings
from pp_opfbounds.planning.flexibility import Exchange, area_of
from pp_opfbounds.planning.hosting import Hosting
from pp_opfbounds.planning.hosting_table import hosting_table
from pp_opfbounds.planning.new_plant import NewPlant
from pp_opfbounds.problem.rows import Linear, Sums
from pp_opfbounds.questions.question import Question
from pp_opfbounds.questions.variables import variables_of
from pp_opfbounds.results.area import FlexibilityArea
from pp_opfbounds.scenarios.columns import warn_of_unread
from pp_opfbounds.scenarios.scenarios import Scenarios
from pp_opfbounds.scenarios.steps import Step

_NO_OBJECTIVE = Sums.of(Linear.constants([0.0]))
"""The net's costs play no part in a hosting capacity, and so get no notes."""
_SIDES = {"ext_grid": "", "trafo": "_hv", "trafo3w": "_hv", "line": "_from", "impedance": "_from"}


def hosting_capacity(
    net: Any,
    buses: Any = None,
    *,
    kind: str = "sgen",
    power_factor: float = 1.0,
    q_model: Any = None,
    scenarios: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    decide: Any = None,
    radial: bool = False,
    max_changes: int | None = None,
    run_control: bool = True,
    target_gap_percent: float = 0.1,
    time_limit: float | None = None,
    flow_limit: str | None = None,
    solver: str = "auto",
    nlp_solver: str = "auto",
    n_jobs: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    **runopp_options: Any,
) -> pd.DataFrame:
    """Find the largest new plant, or load, that each bus can take by itself, and prove that no larger one fits.

    Existing units stay at their set points, and the net does not change. Ctrl-C returns the buses that are finished.

    Args:
        net: A pandapower net, or the path of one. Its limits are those of an OPF, such as `max_vm_pu`.
        buses: The indices of the buses. None means all that are in service.
        kind: "sgen" or "load".
        power_factor: Below 1, the plant or load draws reactive power. With a `q_model`, it is `p_mw / sn_mva`.
        q_model: One of pandapower's Q models, such as a `QModelQVCurve`, for the new plant.
        scenarios: States of the net, as for `certify_scenarios`, in each of which the plant has to fit. They take
            the place of the net's own state.
        decide: Cells to choose, anew for each bus and scenario. `radial` and `max_changes` are as in `certify`.
        run_control: False leaves the net's controllers out.
        target_gap_percent: The gap between `p_mw` and `p_mw_upper` up to which a bus counts as optimal.
        time_limit: Seconds for each bus. None means 10.
        **runopp_options: These, and the other arguments, are as in `certify`.

    Returns:
        A frame by bus. `p_mw` was checked, and it is proved that nothing fits beyond `p_mw_upper`. `status` is as in a
        certificate. `element`, `index`, `limit` and `scenario` say what stops the plant. If the grid breaks a limit
        without any plant, there is one warning, and each row is "infeasible" and has that limit. If only its power
        flow fails, they are "undecided". `attrs` has the `notes`, the `kind`, the `power_factor`, the class name of the
        `q_model`, the columns that were `decided`, and the number of `scenarios`.
    """
    from pp_opfbounds.adapters.pandapower import at_set_points, hosting_notes, refuse_dclines, without_dispatch

    goal, plant = goal_of("auto", target_gap_percent, True, nlp_solver), _new_plant(kind, power_factor, q_model)
    net, seconds = _pandapower_net(net, "hosting_capacity"), seconds_of(time_limit, BUS_SECONDS)
    question = replace(Question.of(None, None, decide, radial, max_changes), objective=_NO_OBJECTIVE)
    source = read(at_set_points(net), flow_limit, question, run_control=run_control, **runopp_options)
    index, steps = _steps(Problem.of(source).net, without_dispatch(scenarios))
    sources = [step.source for step in steps]
    for step in steps:
        step.given.refuse_in_scenarios()
        refuse_dclines(step.given)
        if step.case.regulation is None or not step.source.free_outputs[: len(step.case.units)].any():
            raise InputError("hosting_capacity needs a slack, which takes up the power of the new plant.")
    is_controlled = any(each.has_controllers for each in sources) or not plant.at_rest().is_linear
    plant = plant if is_controlled else plant.at_rest()
    chosen, grids = _buses(net, buses), [Grid.of(each) for each in sources]
    with running(budget_for(net), solver, n_jobs, executor, progress) as context:
        common = grids, plant, goal, context.solver, seconds
        hosting = ControlledSettings(*common, steps) if question.decisions and is_controlled else Hosting(*common)
        table = hosting_table(hosting, sources, index, chosen, context)
    model = None if q_model is None else type(q_model).__name__
    table.attrs |= {"kind": kind, "power_factor": float(power_factor), "q_model": model}
    table.attrs |= {"decided": question.decided_keys, "scenarios": 0 if index is None else len(index)}
    table.attrs["notes"] += hosting_notes(sources, chosen)
    return table


def flexibility_area(
    net: Any,
    at: tuple[str, int] | None = None,
    *,
    scenarios: Mapping[tuple[str, str], pd.DataFrame] | None = None,
    subject_to: Any = None,
    decide: Any = None,
    radial: bool = False,
    max_changes: int | None = None,
    run_control: bool = True,
    target_gap_percent: float = 2.0,
    time_limit: float | None = None,
    flow_limit: str | None = None,
    solver: str = "auto",
    nlp_solver: str = "auto",
    n_jobs: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    **runopp_options: Any,
) -> "FlexibilityArea | dict[Any, FlexibilityArea]":
    """Find the P and Q that a grid can exchange by its controllable units, and prove a polygon that holds them all.

    The net does not change. Ctrl-C, like the time limit, returns the area so far.

    Args:
        net: A pandapower net, or the path of one.
        at: An ext_grid, trafo, trafo3w, line or impedance, such as `("trafo", 0)`. The powers are those of its result
            table, at the HV or from side. None means all ext_grids in sum.
        scenarios: States of the net, as for `certify_scenarios`. Each gets an area of its own.
        run_control: False leaves the net's controllers out.
        target_gap_percent: The work ends once the points' convex hull lacks only this share of the polygon's area.
        time_limit: Seconds for each area. None means 60.
        **runopp_options: These, and the other arguments, are as in `certify`.

    Returns:
        An area with `points`, `outer`, `status`, `gap_percent`, `notes`, `at` and `plot()`. With `scenarios`, a
        dict of areas by their labels.
    """
    goal, seconds = goal_of("auto", target_gap_percent, True, nlp_solver), seconds_of(time_limit, AREA_SECONDS)
    exchange = _exchange(net := _pandapower_net(net, "flexibility_area"), at)
    results = getattr(variables_of(read_layout(net)), exchange.table)
    p, q = (getattr(results, column)[exchange.labels].sum() for column in exchange.columns)
    question = Question.of(p + q, subject_to, decide, radial, max_changes)
    options = runopp_options | {"run_control": run_control}
    index, steps = _steps(Problem.of(read(net, flow_limit, question, **options)).net, scenarios)

    def towards(step: Step, normal: Floats) -> Problem:
        source = step.given.with_objective(Question.of(p * -normal[0] + q * -normal[1]).objective)
        own = Step(source, step.cells, step.outage_limits, setting_space_of(source, step.space, step.cells))
        return Problem(own, [own])

    with running(budget_for(net), solver, n_jobs, executor, progress) as context:
        areas = [
            replace(
                area_of(partial(towards, step), exchange, goal, context.until(seconds)), at=at and (at[0], int(at[1]))
            )
            for step in steps
            if step is steps[0] or not context.budget.interrupted
        ]
    return areas[0] if index is None else dict(zip(index, areas, strict=False))


def _pandapower_net(given: Any, function: str) -> Any:
    if (net := as_net(given)) is None:
        raise InputError(f"{function} takes a pandapower net, not a MATPOWER case.")
    return net


def _steps(net: Step, frames: Any) -> tuple[pd.Index | None, list[Step]]:
    """Return the scenarios' labels and the net in each of them, or else the net as it is."""
    if frames is None:
        return None, [net]
    scenarios = Scenarios(net, frames, has_outages=True)
    if not len(scenarios):
        raise InputError("The scenarios have no rows.")
    for key, labels in scenarios.unread().items():
        warn_of_unread(net.given.adviser, key, labels, stacklevel=3)
    return scenarios.index, [scenarios.read(position) for position in range(len(scenarios))]


def _buses(net: Any, buses: Any) -> pd.Index:
    if buses is None:
        return net.bus.index[net.bus["in_service"].to_numpy(bool)]
    if isinstance(buses, pd.Series) and buses.dtype == bool:  # as in pandas, its labels count and not its order
        buses = buses.index[buses]
    given = np.ravel(list(buses) if isinstance(buses, Set | Iterator) else buses)
    if given.dtype == bool and len(given) == len(net.bus):
        return net.bus.index[given]
    if given.dtype.kind not in "iu" and len(given):
        raise InputError("buses must be indices of net.bus, or a mask of it.")
    for label in given[~np.isin(given, net.bus.index)]:
        raise InputError(f"There is no bus {label}.")
    return pd.Index(given, np.int64).unique()


def _new_plant(kind: Any, power_factor: Any, q_model: Any) -> NewPlant:
    from pp_opfbounds.adapters.pandapower import QRule

    if not (isinstance(kind, str) and kind in ("sgen", "load")):
        raise InputError(f'kind is {kind!r}, but must be "sgen" or "load".')
    if isinstance(power_factor, bool) or not (isinstance(power_factor, numbers.Real) and 0 < float(power_factor) <= 1):
        raise InputError(f"power_factor is {power_factor!r}, but must be above 0 and at most 1.")
    sign, factor = 1.0 if kind == "sgen" else -1.0, float(power_factor)
    if q_model is None:
        return NewPlant(sign, -math.tan(math.acos(factor)))
    try:
        if not hasattr(q_model, "step"):
            raise InputError(f"it is a {type(q_model).__name__}, but must be one of pandapower's Q models")
        rule = QRule(q_model).of_voltage(factor).scaled(1.0, sign / factor)
    except InputError as error:
        raise InputError(f"q_model: {error}.") from None
    return NewPlant(sign, rule=rule)


def _exchange(net: Any, at: Any) -> Exchange:
    if at is None:
        element, labels = "ext_grid", net.ext_grid.index
        if not len(labels):
            raise InputError('This net has no ext_grid. Say where the exchange is, such as at=("trafo", 0).')
    elif isinstance(at, tuple | list) and len(at) == 2 and isinstance(at[0], str) and at[0] in _SIDES:
        if not (isinstance(at[1], numbers.Integral) and at[1] in net[at[0]].index):
            raise InputError(f"at: there is no {at[0]} {at[1]!r}.")
        element, labels = at[0], pd.Index([at[1]])
    else:
        raise InputError(f'at is {at!r}, but must be like ("trafo", 0), with one of {", ".join(_SIDES)}.')
    return Exchange(f"res_{element}", (f"p{_SIDES[element]}_mw", f"q{_SIDES[element]}_mvar"), labels)
