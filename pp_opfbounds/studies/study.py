"""One problem in many scenarios: from each scenario to its row."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

from pp_opfbounds.ac.elastic import Freedom
from pp_opfbounds.adapters.reading import checked_limits, read_edited
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.context import Context
from pp_opfbounds.diagnosis.conflicts import freedom_of
from pp_opfbounds.diagnosis.islands import cut_off_islands
from pp_opfbounds.errors import InputError
from pp_opfbounds.pipeline.outputs import Outputs
from pp_opfbounds.pipeline.problem import Problem
from pp_opfbounds.pipeline.solve import concluded, solve
from pp_opfbounds.problem.network import Network
from pp_opfbounds.results.sentences import on_cut_off
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.runtime.progress import Progress
from pp_opfbounds.scenarios.outages import Outages, OutageStep
from pp_opfbounds.scenarios.scenarios import Scenarios, VariedStep
from pp_opfbounds.scenarios.steps import Step
from pp_opfbounds.search.run import Goal
from pp_opfbounds.studies.rounds import run_rounds
from pp_opfbounds.studies.rows import Row, row_of
from pp_opfbounds.studies.tasks import Common, Hull, Scenario


class Study:
    """A study solves a problem with the net in each of the scenarios. Each gets `seconds`."""

    def __init__(self, problem: Problem, scenarios: Scenarios, outputs: Outputs, goal: Goal, seconds: float) -> None:
        self.problem, self.scenarios, self.outputs, self.goal, self.seconds = problem, scenarios, outputs, goal, seconds
        self.notes: list[str] = []
        self._hull = None if problem.is_joint else _hull(scenarios)
        self._under_way: dict[int, Step] = {}
        self._freedom: Freedom | None = None
        """What a remedy may change in a variation, which is the same in all of them."""

    def run(self, positions: list[int], context: Context) -> Iterator[tuple[int, Row, bool]]:
        """Yield each position as its row comes, and whether that is final. If not, another may follow."""
        if self.problem.is_joint or self.problem.source.controlled_taps:  # each has many cases itself
            yield from self._one_by_one(positions, context)
            return
        net = self.problem.source
        common = Common(net.case, self._hull, self.goal, context.solver, self.seconds, net.stored_point)
        for position, reply in run_rounds(common, self._hand_out, positions, context):
            step = self._under_way.pop(position, None)
            if step is None or reply.result is None:
                yield position, Row.failed(reply.setback, reply.seconds), reply.is_final
                continue
            budget = Budget(max(self.seconds - reply.seconds, 0.0))
            outcome = concluded(self.problem.in_step(step), reply.result, reply.remedy, budget)
            yield position, row_of(outcome, self.outputs, reply.setback), reply.is_final

    def _one_by_one(self, positions: list[int], context: Context) -> Iterator[tuple[int, Row, bool]]:
        context.progress.stage("scenarios", len(positions))
        for position in positions:
            own = replace(context.until(self.seconds), progress=Progress())
            try:
                outcome = solve(self.problem.in_step(self.scenarios.step(position)), self.goal, own)
                row, self.notes = row_of(outcome, self.outputs), self.notes or [*on_cut_off(outcome)]
            except Exception as error:  # one scenario must not end a study of thousands
                row = Row.failed(f"{type(error).__name__}: {error}", own.budget.elapsed)
            if context.budget.interrupted:
                return
            yield position, row, True
            context.progress.advance()

    def _hand_out(self, position: int) -> Scenario:
        """Return a scenario as a worker's task, and keep its step until the reply comes."""
        try:
            step = self._under_way[position] = self._under_way.get(position) or self._step(position)
        except Exception as error:  # one scenario must not end a study of thousands
            return Scenario(position, f"{type(error).__name__}: {error}")
        if isinstance(step, VariedStep):
            self._freedom = self._freedom or freedom_of(step.source)
            return Scenario(position, step.variation, self._freedom)
        if isinstance(step, OutageStep):
            left, whole = step.remainder, self._freedom_after_outages
            if whole is None:
                return Scenario(position, left)
            adjustable = {kind: marks[left.limits(kind)] for kind, marks in whole.adjustable.items()}
            return Scenario(position, left, Freedom(adjustable, whole.one_way[left.units]))
        return Scenario(position, step.case, None if step.is_open else _freedom_of(step.source))

    def _step(self, position: int) -> Step:
        """Return a scenario's step, without reading the net again if it only takes branches out."""
        if (outages := self._outages) and (left := outages.remainder_of(changes := self.scenarios.changes(position))):
            return OutageStep(outages, left, changes, self.scenarios.limits_after({}))
        return self.scenarios.step(position)

    @cached_property
    def _outages(self) -> Outages | None:
        """The outages of the net, with the limits in force that hold after one. None if each row has to be read."""
        source = self.problem.source
        if self.problem.is_open or not {*self.scenarios.keys} & {*source.editor.branch_flags}:
            return None
        try:
            edits = self.scenarios.limits_after({}).edits
            source = read_edited(source, edits) if edits else source
            checked_limits(source, Network(source.case))
        except InputError:  # an outage may cut off what is wrong, and each other row gets the error
            return None
        return Outages(source)

    @cached_property
    def _freedom_after_outages(self) -> Freedom | None:
        return _freedom_of(self._outages.source) if self._outages else None

    @property
    def options(self) -> dict[str, object]:
        """The arguments on which the rows depend, as a checkpoint holds them."""
        options: dict[str, object] = {
            "relaxation": self.goal.name,
            "target_gap_percent": min(self.goal.target_gap_percent, 1e300),
            "time_limit": self.seconds if math.isfinite(self.seconds) else None,
            "local_solve": bool(self.goal.local_solve),
        }
        if (question := self.problem.source.question).arguments:
            options[" and ".join(question.arguments)] = question.digest
        if security := self.problem.security:
            options["secure"] = security.scenarios.digest()[:16]
            options |= security.options
        return options


def _freedom_of(source: Source) -> Freedom | None:
    """Return what a remedy may change, or None if a part is cut off that no change of limits can help."""
    return None if any(island.is_dead for island in cut_off_islands(source)) else freedom_of(source)


def _hull(scenarios: Scenarios) -> Hull | None:
    """Return the problem that has the points of all variations, or None if the shortcut does not apply."""
    if scenarios.shortcut is None:
        return None
    widest = scenarios.shortcut.hull()
    network = Network(widest.of(scenarios.source.case))
    return Hull(network, checked_limits(scenarios.source, network, widest.demand))
