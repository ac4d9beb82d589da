"""What `certify` returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from pp_opfbounds.ac.check import Solution
from pp_opfbounds.ac.prices import Prices
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Point
from pp_opfbounds.results import outward, plots
from pp_opfbounds.results.advice import Advice
from pp_opfbounds.results.changes import changed
from pp_opfbounds.results.findings import Findings, SecurityFindings, Status, Unserved
from pp_opfbounds.results.islands import unserved_loads
from pp_opfbounds.results.labels import label_text
from pp_opfbounds.results.limits import TightenedLimits
from pp_opfbounds.results.report import report_of
from pp_opfbounds.rounding import Interval
from pp_opfbounds.search.bounds import Bounds, Stage, gap_percent
from pp_opfbounds.search.run import Goal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["Certificate", "Status", "certificate_from"]


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(Findings):
    """A certificate says what is proved about a problem. Print it for the same in words."""

    def write_solution(self, net: Any, step: Any = None) -> None:
        """Fill the standard result tables, their prices and `res_cost` from the best solution, as `runopp` would.

        For a schedule, `step` is a label of the profiles' index.
        """
        source, point, prices = self._solution(step)
        source.write_solution(net, point, prices)

    def write_setpoints(self, net: Any, step: Any = None) -> None:
        """Copy the best solution's set points into the net's input cells, so that `runpp` gives that solution.

        For a schedule, `step` is a label of the profiles' index, and that step's profile values are copied too.
        """
        source, point, _ = self._solution(step)
        source.write_setpoints(net, point)

    def _solution(self, step: Any) -> tuple[Source, Point, Prices | None]:
        self._require_solution("write")
        if self._steps:
            source, solution = self._steps.of_step(step)
            return source, solution.point, solution.prices
        if step is not None:
            raise InputError("step= is for the certificate of a schedule, and this one has no steps.")
        assert self._point is not None
        return self._source, self._point, self._prices

    def _require_solution(self, verb: str) -> None:
        if self.upper_bound == math.inf:
            raise InputError(f"There is no solution to {verb}: the status is {self.status!r}.")

    def plot_schedule(self, axes: "Sequence[Axes] | None" = None) -> "tuple[Axes, ...]":
        """Draw a schedule's active powers over time and, on a second axes, the charge of any storages."""
        if self._steps is None:
            raise InputError("plot_schedule is for the certificate of a schedule, and this one has no steps.")
        self._require_solution("plot")
        return plots.plot_schedule(*self._steps.over_time(), axes)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw both bounds over time, with the stages that moved them."""
        return plots.plot_history(self.history, ax)

    def plot_limits(self, axes: "Sequence[Axes] | None" = None) -> "tuple[Axes, Axes]":
        """Draw the voltage ranges and the angle ranges, as stated and as proved, with the solution marked."""
        return plots.plot_limits(self.limits, axes)

    def plot_grid(self, net: Any, ax: "Axes | None" = None) -> "Axes":
        """Draw the certified net, with its conflicts if it is infeasible, else with its changes or its angle ranges."""
        conflicts = self.conflicts if self.status is Status.INFEASIBLE else None
        return plots.plot_grid(net, self.limits, conflicts, changed(self.decisions), ax)

    def _summary(self) -> dict[str, Any]:
        """Return the row of `res_opf_bounds`."""
        return {
            "status": self.status.value,
            "lower_bound": float(outward.round_down(self.lower_bound)),
            "upper_bound": float(outward.round_up(self.upper_bound)),
            "gap_percent": float(outward.round_up(self.gap_percent)),
            "runopp_cost": self.runopp_cost,
            "runopp_gap_percent": float(outward.round_up(gap_percent(self.lower_bound, self.runopp_cost))),
            "relaxation": self.relaxation,
            "flow_limit": self._source.case.flow_limit,
            "limits_hold_for": self.limits.hold_for,
            "seconds": self.seconds,
            "fingerprint": self._source.fingerprint,
            "unserved_mw": self.unserved_mw,
        }

    def __repr__(self) -> str:
        return report_of(self).text()

    def _repr_html_(self) -> str:
        return report_of(self).html()


def certificate_from(
    bounds: Bounds[Any],
    goal: Goal,
    source: Source,
    advice: Advice,
    solution: Solution | None,
    limits: TightenedLimits,
    *,
    scale: float = 1.0,
    remarks: Sequence[str] = (),
    **findings: Any,
) -> Certificate:
    """Return the certificate of a finished search. `scale` multiplies its costs, and `remarks` are early notes."""
    budget, stops = bounds.context.budget, []
    if budget.interrupted:
        stops.append("The run was interrupted; this is the best result until then.")
    elif (budget.spent or bounds.cut_short) and goal.recipe is not None:
        stops.append(f"The time limit ended the run, so the bound may be weaker than that of {goal.recipe.name}.")
    notes = [
        *advice.causes,
        *bounds.notes,
        *stops,
        *remarks,
        *advice.notes,
        *source.notes,
        *bounds.context.workers.notes,
    ]

    def scaled(lower: float, upper: float) -> dict[str, Any]:
        is_exact = scale == 1 or not math.isfinite(lower)
        return {
            "lower_bound": lower if is_exact else float((Interval.of(lower) * scale).lo),
            "upper_bound": upper * scale,
        }

    history = [stage._replace(**scaled(stage.lower_bound, stage.upper_bound)) for stage in bounds.history]
    unserved = _most_unserved(source, findings.get("steps"), findings.get("_security"))
    return Certificate(
        status=Status.of(bounds.lower_bound, bounds.upper_bound, goal.target_gap_percent, bounds.resolution),
        gap_percent=bounds.gap_percent,
        max_violation=bounds.solution.violation if bounds.solution else math.nan,
        runopp_cost=source.runopp_cost,
        limits=limits,
        conflicts=advice.conflicts,
        history=pd.DataFrame(history, columns=list(Stage._fields)),
        notes=list(dict.fromkeys(notes)),
        relaxation=goal.name,
        seconds=budget.elapsed,
        unserved_mw=unserved.mw,
        _unserved=unserved,
        _advice=advice.next_step,
        _causes=advice.causes,
        _is_interrupted=budget.interrupted,
        _source=source,
        _point=solution.point if solution else None,
        _prices=solution.prices if solution else None,
        _resolution=bounds.resolution * scale,
        **scaled(bounds.lower_bound, bounds.upper_bound) | findings,
    )


def _most_unserved(source: Source, steps: pd.DataFrame | None, security: SecurityFindings | None) -> Unserved:
    """Return the most load without supply. A schedule's steps take the place of the net's own loads."""
    if steps is not None and "unserved_mw" in steps:
        worst = int(steps["unserved_mw"].argmax())
        own = Unserved(float(steps["unserved_mw"].iloc[worst]), f"step {label_text(steps.index[worst])}")
    else:
        own = Unserved(float(unserved_loads(source).sum()))
    if security is None:
        return own
    return max(own, security.unserved, key=lambda each: each.mw)._replace(is_partial=security.unserved.is_partial)
