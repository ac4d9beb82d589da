"""Our own interior-point solver.

`method.py` has the algorithm, `settings.py` its constants, and docs/solver.md the reasons for its design.
"""

import itertools
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from pp_opfbounds.arrays import Floats
from pp_opfbounds.conic.program import Program
from pp_opfbounds.conic.solvers.builtin.judge import REASONS, RUNNING, Judge
from pp_opfbounds.conic.solvers.builtin.layout import Layout, layout_of
from pp_opfbounds.conic.solvers.builtin.log import open_log
from pp_opfbounds.conic.solvers.builtin.low_rank.method import LowRankMethod
from pp_opfbounds.conic.solvers.builtin.low_rank.settings import FINEST_TOLERANCE
from pp_opfbounds.conic.solvers.builtin.method import Method
from pp_opfbounds.conic.solvers.builtin.problem import Problem
from pp_opfbounds.conic.solvers.builtin.settings import ACCEPTABLE_ERROR, LANES, MOST_ENTRIES_IN_LANES, WORTH_LANES
from pp_opfbounds.conic.solvers.interface import Answer, Traits
from pp_opfbounds.conic.solvers.standard_form import StandardForm
from pp_opfbounds.runtime.budget import Budget

TRAITS = Traits(
    LANES,
    embeds_blocks=False,
    seconds_per_row=2e-5,
    seconds_per_block=((6e-7, 4), (1e-10, 6)),
    bytes_per_entry=25,
    takes_forms=True,
)


def solve(
    program: Program, objectives: Iterable[Floats], tolerance: float, budget: Budget, threads: int = 1
) -> Iterator[Answer]:
    """Minimise each objective over the program. If time or memory runs out, those that are left still get an answer."""
    form, waiting = StandardForm(program, native=True), iter(objectives)
    drawn, answered = list(itertools.islice(waiting, WORTH_LANES)), 0
    taken = len(drawn)

    def all_objectives() -> Iterator[Floats]:
        nonlocal taken
        yield from drawn
        for objective in waiting:
            taken += 1
            yield objective

    try:
        if drawn and not budget.spent:
            layout = layout_of(form, 1 if program.forms else threads)
            problem = Problem.of(form, layout)
            many = len(drawn) == WORTH_LANES and layout.analysis.memory < MOST_ENTRIES_IN_LANES
            method = (
                LowRankMethod(problem, layout, program.forms, form.form_scale, threads)
                if program.forms
                else Method.of(problem, layout, LANES if many else 1)
            )
            if isinstance(method, LowRankMethod) and len(drawn) > 1:
                method.find_centre(budget)
            run = _Run(form, layout, method, max(tolerance, FINEST_TOLERANCE) if program.forms else tolerance)
            for answer in run.answers(all_objectives(), budget, program):
                answered += 1
                yield answer
    except MemoryError:
        pass
    yield from (form.failure() for _ in itertools.chain(range(answered, taken), waiting))


class _Run:
    """Gives each lane the next objective as soon as it has finished its last."""

    def __init__(self, form: StandardForm, layout: Layout, method: Method | LowRankMethod, tolerance: float) -> None:
        problem, lanes = method.problem, method.lanes
        self._form, self._layout, self._tolerance = form, layout, tolerance
        self._method, self._judge = method, Judge.of(problem, lanes)
        self._method.residuals.objective[:] = problem.equation_constant[:, None]
        self._variables = layout.variables[: len(form.box)]
        self._busy, self._number, self._factor = np.zeros(lanes), [0] * lanes, [1.0] * lanes
        self._log = open_log(form, self._method, self._judge)

    def answers(self, objectives: Iterator[Floats], budget: Budget, program: Program) -> Iterator[Answer]:
        """Yield an answer per objective, in order. All lanes stop when another iteration would overrun the budget."""
        method, numbered, due, finished = self._method, enumerate(objectives), 0, {}
        # The shorter of two counts, since the first of all may have compiled the kernels.
        seconds = [0.0, 0.0]
        while self._fill_lanes(numbered):
            started = time.monotonic()
            method.iterate(self._busy)
            verdict = self._judge.review(method.point, method.residuals, self._tolerance, self._form.cost_unit)
            is_done = verdict != RUNNING
            if program.ample:
                is_done |= self._judge.has_done_enough(method.residuals, program.ample() / np.array(self._factor))
            if program.aims:
                known, least_gain = np.transpose([program.aims(number) for number in self._number]) / self._factor
                is_done |= self._judge.settles_for(method.residuals, known, least_gain)
            seconds = [seconds[1], time.monotonic() - started]
            is_late = budget.remaining <= min(seconds)
            if self._log:
                for lane in np.flatnonzero(self._busy).tolist():
                    self._log.iteration(lane, self._number[lane], self._factor[lane])
            for lane in np.flatnonzero(self._busy * (is_done | is_late)).tolist():
                if self._log:
                    reason = REASONS.get(verdict[lane], "the bound is ample" if is_done[lane] else "out of time")
                    self._log.stop(lane, self._number[lane], self._factor[lane], reason)
                self._busy[lane], finished[self._number[lane]] = 0.0, self._answer(lane)
            while due in finished:
                yield finished.pop(due)
                due += 1

    def _fill_lanes(self, numbered: Iterator[tuple[int, Floats]]) -> bool:
        """Start the next objectives in the idle lanes, and return whether any lane is busy then."""
        before = self._busy.copy()
        for lane, (number, coefficient) in zip(np.flatnonzero(before == 0).tolist(), numbered, strict=False):
            objective, self._factor[lane] = self._form.objective(coefficient)
            self._method.residuals.objective[self._variables, lane] = objective
            self._busy[lane], self._number[lane] = 1.0, number
            self._judge.start(lane)
        if (new := self._busy - before).any():
            self._method.start(new)
        return bool(self._busy.any())

    def _answer(self, lane: int) -> Answer:
        layout, best, u = self._layout, self._judge.best, self._judge.u[:, lane]
        duals = np.empty(len(layout.cone_rows) + len(layout.equation_rows))
        duals[layout.cone_rows], duals[layout.equation_rows] = self._judge.z[:, lane], -u[layout.multipliers]
        converged = bool(best.error[0, lane] <= max(self._tolerance, ACCEPTABLE_ERROR))
        answer = self._form.answer(
            u[self._variables], duals, self._factor[lane], converged, int(best.iterations[0, lane])
        )
        return replace(answer, is_final=True)
