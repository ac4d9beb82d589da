"""What `certify` returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Point
from pp_opfbounds.results import outward, plots
from pp_opfbounds.results.changes import changed
from pp_opfbounds.results.findings import Findings, Status
from pp_opfbounds.results.report import report_of
from pp_opfbounds.search.bounds import gap_percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["Certificate", "Status"]


@dataclass(frozen=True, eq=False, repr=False)
class Certificate(Findings):
    """What is proved about a problem. Print it for the same in words."""

    def write_solution(self, net: Any) -> None:
        """Fill the standard result tables, their prices and `res_cost` from the best solution, as `runopp` would."""
        self._source.write_solution(net, self._solution(), self._prices)

    def write_setpoints(self, net: Any) -> None:
        """Copy the best solution's set points into the net's input cells, so that `runpp` gives that solution."""
        self._source.write_setpoints(net, self._solution())

    def _solution(self) -> Point:
        if self._point is None:
            raise InputError(f"There is no solution to write: the status is {self.status!r}.")
        return self._point

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Both bounds over time, with the stages that moved them."""
        return plots.plot_history(self.history, ax)

    def plot_limits(self, axes: "Sequence[Axes] | None" = None) -> "tuple[Axes, Axes]":
        """Voltage ranges and angle ranges, as stated and as proved, with the solution marked."""
        return plots.plot_limits(self.limits, axes)

    def plot_grid(self, net: Any, ax: "Axes | None" = None) -> "Axes":
        """The certified net, with its conflicts if it is infeasible, else with its changes or its angle ranges."""
        conflicts = self.conflicts if self.status is Status.INFEASIBLE else None
        return plots.plot_grid(net, self.limits, conflicts, changed(self.decisions), ax)

    def _summary(self) -> dict[str, Any]:
        """The row of `res_opf_bounds`."""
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
        }

    def __repr__(self) -> str:
        return report_of(self).text()

    def _repr_html_(self) -> str:
        return report_of(self).html()
