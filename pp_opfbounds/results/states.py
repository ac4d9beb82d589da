"""The state of the grid behind a certificate, for its pictures and its report."""

import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pp_opfbounds.ac.check import Solution
from pp_opfbounds.ac.limits import is_set_point, limited_values, limits_of
from pp_opfbounds.ac.prices import Prices
from pp_opfbounds.adapters.labels import label_at
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Floats
from pp_opfbounds.problem.case import Case, LimitKind
from pp_opfbounds.results.findings import Findings

_LIMITED = (
    ("bus", "vm_pu", "min_vm_pu", -1),
    ("bus", "vm_pu", "max_vm_pu", 1),
    *((element, "loading_percent", "max_loading_percent", 1) for element in ("line", "trafo", "trafo3w")),
)
"""An element, its result, a limit of that, and the direction in which it is broken."""
_NOISE = 1e-6


class State(NamedTuple):
    """A state is one solution, in the user's tables."""

    source: Source
    tables: dict[str, pd.DataFrame]
    step: Any = None
    """Its label in a schedule."""


def state_of(certificate: Findings, step: Any = None) -> State:
    """Return the solution. Of a schedule, it is that of `step`, or else of the step that is nearest to a rating."""
    outcome = certificate._outcome
    if certificate._steps is None:
        source, (solution,) = certificate._source, outcome.solutions
    elif step is None:
        worst = int(use_of_limits(certificate)["loading"].fillna(0).argmax())
        source, solution = outcome.problem.steps[worst].source, outcome.solutions[worst]
        step = label_at(certificate.steps.index, worst)
    else:
        source, solution = certificate._steps.of_step(step)
    return State(source, source.result_tables(solution.point, solution.prices), step)


def net_of(source: Source) -> Any:
    """Return the pandapower net as it was read, whatever has become of it since, or None for a MATPOWER case."""
    return source.conversion.net if hasattr(source, "conversion") else None


def use_of_limits(schedule: Findings) -> pd.DataFrame:
    """Return, by step, the most that any branch uses of its rating, and any bus of its voltage band, in percent."""
    return pd.DataFrame([_use(*each) for each in _solved_steps(schedule)], columns=["loading", "voltage"])


def _use(case: Case, solution: Solution) -> list[float]:
    point, buses, rating = solution.point, case.buses, limits_of(case, LimitKind.RATING)
    is_rated = np.isfinite(rating) & (rating > 0)
    has_band = (buses.vm_min > 0) & np.isfinite(buses.vm_max) & ~is_set_point(case, LimitKind.VM_MAX)
    low, high = buses.vm_min[has_band], buses.vm_max[has_band]
    shares = (
        limited_values(case, point, LimitKind.RATING)[is_rated] / rating[is_rated],
        abs(2 * point.vm[has_band] - low - high) / (high - low),
    )
    return [100 * share.max() if len(share) else np.nan for share in shares]


def nodal_prices(schedule: Findings) -> pd.DataFrame:
    """Return, by step, the price of one more MW at the cheapest bus, at the dearest, and at the slack."""
    rows = []
    for case, solution in _solved_steps(schedule):
        prices = schedule._sense.turned((solution.prices or Prices.unknown(case)).demand.real) / case.base_mva
        rows.append((prices.min(), prices.max(), prices[np.isfinite(case.buses.fixed_angle).argmax()]))
    return pd.DataFrame(rows, columns=["cheapest bus", "dearest bus", "at the slack"])


def limits_of_charge(schedule: Findings) -> Floats:
    """Return the distinct limits of the storages' charges in percent, each as a row with a value for each step."""
    timeline = schedule._outcome.problem.timeline
    assert timeline is not None
    storages = timeline.storages
    limits = 100 * np.array([storages._least, storages._most]) / storages._capacity[storages.is_scheduled]
    return np.unique(np.hstack(list(limits)).T, axis=0)


def _solved_steps(schedule: Findings) -> list[tuple[Case, Solution]]:
    outcome = schedule._outcome
    return [(step.case, own) for step, own in zip(outcome.problem.steps, outcome.solutions, strict=True)]


def broken_limits(certificate: Findings) -> pd.DataFrame:
    """Return the `element` and `index` of what a power flow puts beyond its limits, where the first conflict is.

    The conflicts say what would have to give, which is often not what is overloaded.
    """
    import pandapower
    from pandapower.auxiliary import ppException

    from pp_opfbounds.adapters.pandapower.internals import silence

    source, rows = _where_in_conflict(certificate), list[tuple[str, int]]()
    net = copy.deepcopy(net_of(source))
    # pandapower 3.0 fails on the load columns of a later release's file, unless it is told to skip them.
    skipped = {} if net.load.filter(regex="^const_[zi]").any(axis=None) else {"voltage_depend_loads": False}
    try:
        with silence():
            pandapower.runpp(net, **source.options | skipped | {"numba": False})
    except (ppException, UserWarning):  # It has not converged, or there is no slack.
        return pd.DataFrame(rows, columns=["element", "index"])
    for element, result, limit, outward in _LIMITED:
        if limit in net[element]:
            excess = outward * (net[f"res_{element}"][result] - net[element][limit].astype(float))
            rows += [(element, index) for index in excess.index[excess > _NOISE]]
    return pd.DataFrame(rows, columns=["element", "index"])


def _where_in_conflict(certificate: Findings) -> Source:
    """Return the net in the step and the scenario of the first conflict."""
    problem, first = certificate._outcome.problem, next(certificate.conflicts.itertuples(), None)

    def position(index: pd.Index, column: str) -> int | None:
        return next((k for k, label in enumerate(index) if label == getattr(first, column, None)), None)

    step = position(problem.schedule.profiles.index, "step") if problem.schedule else None
    source = certificate._source if step is None else problem.steps[step].source
    if problem.security and (scenario := position(problem.security.index, "scenario")) is not None:
        return source.edited(problem.security.scenarios.edits(scenario))
    return source
