"""What `certify` returns."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_opfbounds.ac.prices import Prices
from pp_opfbounds.adapters.labels import label_at, label_text
from pp_opfbounds.adapters.source import Source, Tables
from pp_opfbounds.diagnosis.verdict import SolutionCheck, fault_of
from pp_opfbounds.errors import InputError
from pp_opfbounds.pipeline.decisions import decisions_table
from pp_opfbounds.pipeline.outcome import Outcome, Unserved
from pp_opfbounds.problem.case import Point
from pp_opfbounds.results import outward, plots, sentences
from pp_opfbounds.results.case_file import write_case
from pp_opfbounds.results.findings import Findings
from pp_opfbounds.results.limits import HoldFor, describe_limits, no_limits
from pp_opfbounds.results.relaxed import RelaxedSolution
from pp_opfbounds.results.report import report_of
from pp_opfbounds.results.steps import ScheduleResults, StepOutputs
from pp_opfbounds.rounding import Interval
from pp_opfbounds.search.bounds import Stage, gap_percent
from pp_opfbounds.search.result import Status

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["Certificate", "Status", "certificate_of"]


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(Findings):
    """A certificate says what is proved about a problem. Print it for the same in words."""

    def write_solution(self, net: Any, step: Any = None) -> None:
        """Fill the standard result tables, their prices and `res_cost` from the best solution, as `runopp` would.

        For a schedule, `step` is a label of the profiles' index.
        """
        source, point, prices = self._solution(step)
        source.write_solution(net, point, prices)

    def write_setpoints(self, net: Any, step: Any = None, scenario: Any = None) -> None:
        """Copy the best solution's set points into the net's input cells, so that `runpp` gives that solution.

        For a schedule, `step` is a label of the profiles' index, and that step's profile values are copied too.
        With a `scenario` of `secure=`, they are those after its curative action. Its own cells are not copied.
        """
        source, point, _ = self._solution(step)
        source.write_setpoints(net, point if scenario is None else self._moved(step, scenario) or point)

    def write_case(self, path: str | os.PathLike[str], tightened: bool = False) -> None:
        """Write the problem as a MATPOWER case, .m or .mat, with the best solution and its multipliers if there is one.

        With `tightened`, its voltage and angle limits are the proved ones. What the format cannot hold is an
        `InputError`.
        """
        write_case(self, Path(path), tightened)

    def _moved(self, step: Any, scenario: Any) -> Point | None:
        """Return the solution with the set points of a scenario, or None if that moves none."""
        problem, index = self._outcome.problem, self.scenarios.index
        if problem.security is None:
            raise InputError("scenario= is for the certificate of secure=, and this one has no scenarios.")
        positions = [position for position, label in enumerate(index) if label == scenario]
        if len(positions) != 1:
            example = f", such as {label_at(index, 0)!r}" if len(index) else ""
            raise InputError(f"scenario= must be the label of exactly one scenario{example}, not {scenario!r}.")
        if self.scenarios["skipped"].iloc[positions[0]]:
            raise InputError(f"Scenario {label_text(scenario)} was skipped, so it has no set points.")
        number = problem.schedule.profiles.index.get_loc(step) if problem.schedule else 0
        return self._outcome.result.solution.moved.get(number * len(index) + positions[0])

    def _solution(self, step: Any) -> tuple[Source, Point, Prices | None]:
        self._require_solution("write")
        if self._steps:
            source, solution = self._steps.of_step(step)
            return source, solution.point, solution.prices
        if step is not None:
            raise InputError("step= is for the certificate of a schedule, and this one has no steps.")
        (solution,) = self._outcome.solutions
        return self._source, solution.point, solution.prices

    def _require_solution(self, verb: str) -> None:
        if self._cost == math.inf:
            raise InputError(f"There is no solution to {verb}: the status is {self.status!r}.")

    def plot_schedule(self, axes: "Sequence[Axes] | None" = None) -> "tuple[Axes, ...]":
        """Draw a schedule's active powers, the charge of any storages, the price, and how much of the limits is used.

        With `axes`, it draws as many of those charts as there are axes. Else it returns those of the powers and of
        any charge, whose figure has the rest.
        """
        if self._steps is None:
            raise InputError("plot_schedule is for the certificate of a schedule, and this one has no steps.")
        self._require_solution("plot")
        return plots.plot_schedule(self, axes)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw both bounds over time, with the stages that moved them."""
        return plots.plot_history(self.history, ax, self._sense)

    def plot_limits(self, axes: "Sequence[Axes] | None" = None) -> "tuple[Axes, Axes]":
        """Draw the voltage ranges and the angle ranges, as stated and as proved, with the solution marked."""
        return plots.plot_limits(self.limits, axes)

    def plot_grid(self, net: Any, ax: "Axes | None" = None, *, show: str | None = None, step: Any = None) -> "Axes":
        """Draw the certified net: with its solution, or with its conflicts if it is infeasible.

        Args:
            show: "loading", with voltages, open points, changes and binding limits, which is the default for a
                solved net; "prices", of one more MW at each bus; or "angles", the widths of the proved ranges.
            step: For a schedule, a label of the profiles' index. None means the step with the fullest branch.
        """
        return plots.plot_grid(self, net, ax, show, step)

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
            "fingerprint": self._outcome.problem.fingerprint,
            "unserved_mw": self.unserved_mw,
        }

    def _write_bounds(self) -> None:
        """Put the tables of bounds on the user's net, if there is one."""
        self._source.write_tables(Tables(self._summary(), self.limits.bus, self.limits.branch))

    def _store_results(self) -> None:
        """Put the solution into the certified net's result tables, or empty them if there is none."""
        point, prices = next(((each.point, each.prices) for each in self._outcome.solutions), (None, None))
        self._source.store_results(point, prices)  # type: ignore[attr-defined]

    def __repr__(self) -> str:
        return report_of(self).text()

    def _repr_html_(self) -> str:
        return report_of(self).html()


def certificate_of(
    outcome: Outcome, given: SolutionCheck | None = None, outputs: StepOutputs | None = None
) -> Certificate:
    """Return an outcome as a certificate. `given` is the check of the results that the input held."""
    problem, result, advice = outcome.problem, outcome.result, outcome.advice
    first, goal, unserved = problem.steps[0], result.goal, _most_unserved(outcome)
    steps, sense = ScheduleResults(outcome) if problem.schedule else None, problem.sense
    source = problem.source if steps or first.is_open else first.source
    notes = [*advice.causes, *sentences.on_dropped(result, problem.sense)]
    if result.is_interrupted:
        notes.append("The run was interrupted; this is the best result until then.")
    elif result.is_cut_short and goal.recipe is not None:
        notes.append(f"The time limit ended the run, so the bound may be weaker than that of {goal.name}.")
    if given and not given.feasible and problem.source.claims_solution:
        notes.append(fault_of(given))
    notes += [*sentences.on_cut_off(outcome), *advice.notes, *(steps.notes if steps else ())]
    notes += first.source.notes if first.space else problem.source.notes

    def scaled(lower: float, upper: float) -> dict[str, Any]:
        is_exact = problem.hours == 1 or not math.isfinite(lower)
        bound = lower if is_exact else float((Interval.of(lower) * problem.hours).lo)
        return dict(zip(("lower_bound", "upper_bound"), sense.ends(bound, upper * problem.hours), strict=True))

    history = [stage._replace(**scaled(stage.lower_bound, stage.upper_bound)) for stage in result.history]
    if proved := outcome.limits:
        hold_for: HoldFor = "optimal" if proved.has_cutoff else "feasible"
        limits = describe_limits(proved.source, proved.network, proved.limits, hold_for, proved.point)
    else:
        limits = no_limits(source, "A schedule has no table of limits, since each step has its own.")
    return Certificate(
        status=result.status,
        gap_percent=gap_percent(result.lower_bound, result.upper_bound),
        max_violation=result.solution.violation if result.solution else math.nan,
        runopp_cost=math.nan if problem.is_joint else problem.source.runopp_cost,
        limits=limits,
        conflicts=advice.conflicts,
        history=pd.DataFrame(history, columns=list(Stage._fields)),
        notes=list(dict.fromkeys(notes)),
        relaxation=goal.name,
        seconds=result.seconds,
        binding=None
        if outcome.binding is None
        else outcome.binding.assign(price=sense.turned(outcome.binding["price"])),
        decisions=decisions_table(problem, is_solved=result.solution is not None),
        steps=steps.table(outputs) if steps and outputs else pd.DataFrame(),
        security_cost=sense.turned(outcome.security.cost) if outcome.security else math.nan,
        unserved_mw=unserved.mw,
        scenarios=_scenarios_table(outcome),
        relaxed=RelaxedSolution.of(proved.source, proved.relaxed) if proved and proved.relaxed else None,
        _outcome=replace(outcome, limits=None),
        _unserved=unserved,
        _source=source,
        _steps=steps,
        _given=given,
        **scaled(result.lower_bound, result.upper_bound),
    )


def _scenarios_table(outcome: Outcome) -> pd.DataFrame:
    security, found = outcome.problem.security, outcome.security
    if not (security and found):
        return pd.DataFrame({"unserved_mw": [], "binds": [], "skipped": []}).astype({"binds": bool, "skipped": bool})
    binds, skipped = (np.isin(np.arange(len(security)), each) for each in (found.binding, found.skipped))
    return pd.DataFrame({"unserved_mw": found.unserved_mw, "binds": binds, "skipped": skipped}, security.index)


def _most_unserved(outcome: Outcome) -> Unserved:
    """Return the most load without supply. A schedule's steps take the place of the net's own loads."""
    schedule, lost = outcome.problem.schedule, [float(step.unserved.sum()) for step in outcome.problem.steps]
    worst = lost.index(max(lost))
    own = Unserved(lost[worst], f"step {label_text(schedule.profiles.index[worst])}" if schedule else "")
    secured = outcome.security.unserved if outcome.security else own
    return max(own, secured, key=lambda each: each.mw)._replace(is_partial=secured.is_partial)
