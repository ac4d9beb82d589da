"""What `flexibility_area` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from pp_opfbounds.results.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLUMNS = ["p_mw", "q_mvar"]


@dataclass(frozen=True, eq=False, repr=False)
class FlexibilityArea:
    """This is the P and Q that a grid can exchange. The area need not be convex."""

    points: pd.DataFrame
    """The `p_mw` and `q_mvar` of solutions, each of them checked. What lies between them need not be one."""
    outer: pd.DataFrame
    """The corners of a convex polygon that is proved to hold all solutions, counterclockwise."""
    status: str
    """One of a certificate's: "optimal" if the gap meets its target, "bounded", "infeasible" or "undecided"."""
    gap_percent: float
    """The share of the polygon's area that lies outside the convex hull of the points."""
    notes: list[str]
    at: tuple[str, int] | None = None
    """The element at which the powers are taken, or None for all ext_grids in sum."""

    @property
    def _title(self) -> str:
        return f"Flexibility area at {self.at[0]} {self.at[1]}" if self.at else "Flexibility area"

    def __repr__(self) -> str:
        if self.outer.empty:
            return "Infeasible: it is proved that the grid has no solution. certify says which limits are in the way."
        if self.points.empty:
            return "Undecided: no solution was found. If there is one, it lies within `outer`."
        inner = f"the hull of {len(self.points)} checked points"
        lines = [f"{self._title}: {inner} lacks {self.gap_percent:.2g} % of the proved polygon."]
        for name, column, unit in (("P", "p_mw", "MW"), ("Q", "q_mvar", "Mvar")):
            lines.append(f"  {name} from {self.points[column].min():.4g} to {self.points[column].max():.4g} {unit}")
        return "\n".join(lines)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the checked points, and the polygon outside which there is no solution."""
        ax = ax or canvas.new_axes()
        ax.fill(*self.outer.to_numpy().T, facecolor="#E3F1FA", edgecolor=canvas.BLUE, label="no solution lies outside")
        ax.plot(*self.points.to_numpy().T, "o", color=canvas.RED, markersize=4, label="checked solutions")
        ax.set(xlabel="P in MW", ylabel="Q in Mvar", title=self._title)
        ax.grid(alpha=0.3)
        canvas.legend_beside(ax)
        return ax
