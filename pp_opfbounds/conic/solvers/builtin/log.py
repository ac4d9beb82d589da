"""The iteration log. It goes to the logger "pp_opfbounds.solver" at the level DEBUG, and else costs nothing."""

import itertools
import logging

from pp_opfbounds.conic.solvers.builtin.judge import Judge
from pp_opfbounds.conic.solvers.builtin.low_rank.method import LowRankMethod
from pp_opfbounds.conic.solvers.builtin.method import Method
from pp_opfbounds.conic.solvers.standard_form import StandardForm

_LOGGER = logging.getLogger("pp_opfbounds.solver")
_PROGRAM_NUMBERS = itertools.count(1)
_HEADINGS = ("solve", "iter", "cost", "bound", "gap", "primal res", "dual res", "primal step", "dual step")


class IterationLog:
    """Writes a heading for one program, a line for each iteration, and a line on why each solve stopped.

    Lanes and threads interleave their lines, so each starts with `program.objective`, two serial numbers. Cost, bound,
    gap and dual residual are in the objective's units, without its constant. The bound is not yet verified.
    """

    def __init__(self, form: StandardForm, method: Method | LowRankMethod, judge: Judge) -> None:
        self._program, self._method, self._best = next(_PROGRAM_NUMBERS), method, judge.best
        rows, variables = form.matrix.shape
        _LOGGER.debug("program %d: %d variables, %d rows, %d lane(s)", self._program, variables, rows, method.lanes)
        _LOGGER.debug("%8s %4s %15s %15s %9s %10s %9s %11s %9s", *_HEADINGS)

    def iteration(self, lane: int, objective: int, scale: float) -> None:
        """Log the lane's iterate. `scale` is the factor that its objective was divided by."""
        now = self._method.residuals.measures
        _LOGGER.debug(
            "%8s %4d %15.8e %15.8e %9.2e %10.2e %9.2e %11.3f %9.3f",
            f"{self._program}.{objective}",
            int(self._best.iterations[0, lane]),
            *(float(measure[0, lane]) * scale for measure in (now.cost, now.bound, now.gap)),
            float(now.infeasibility[0, lane]),
            float(now.dual_residual[0, lane]) * scale,
            *self._method.step_lengths[:, lane].tolist(),
        )

    def stop(self, lane: int, objective: int, scale: float, reason: str) -> None:
        """Log why the lane's solve has ended, and the best that it reached."""
        _LOGGER.debug(
            "%8s stopped: %s; best bound %.8e, least error %.1e",
            f"{self._program}.{objective}",
            reason,
            float(self._best.bound[0, lane]) * scale,
            float(self._best.error[0, lane]),
        )


def open_log(form: StandardForm, method: Method | LowRankMethod, judge: Judge) -> IterationLog | None:
    """Start the log of one program, or return None if nobody listens."""
    return IterationLog(form, method, judge) if _LOGGER.isEnabledFor(logging.DEBUG) else None
