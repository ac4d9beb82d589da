"""Voltage and angle ranges, before and after."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pp_opfbounds.errors import InputError
from pp_opfbounds.results.limits import TightenedLimits
from pp_opfbounds.results.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 50
"""More elements than this lose their names, and are sorted so that they form a band."""
_OUTLIERS_PERCENT = 2
"""The share of a band's ranges that may reach beyond the picture."""


def plot_limits(limits: TightenedLimits, axes: "Sequence[Axes] | None" = None) -> "tuple[Axes, Axes]":
    """Draw the stated and the proved ranges, of the voltages on one axes and of the angles on another."""
    if axes is not None and np.shape(np.asarray(axes, dtype=object)) != (2,):
        raise InputError("plot_limits needs two axes: one for the voltages and one for the angles.")
    voltages, angles = canvas.new_axes(2, height=7) if axes is None else axes
    proved = f"proved for every\n{limits.hold_for} point"
    _draw(voltages, limits._stated_bus, limits.bus, "vm_pu", "buses", proved)
    shift = _phase_shift(limits._stated_branch)
    stated, tightened = (frame.sub(shift, axis=0) for frame in (limits._stated_branch, limits.branch))
    _draw(angles, stated.set_axis(limits._branch_names), tightened, "va_diff_degree", "branches", proved)
    voltages.set(ylabel="voltage (pu)", title=f"Voltage ranges: {_narrower(limits.vm_shrinkage_percent)}")
    angles.set(
        ylabel=f"angle difference{' less shift' if shift.any() else ''} (degrees)",
        title=f"Angle ranges: {_narrower(limits.angle_shrinkage_percent)}",
    )
    if not limits.bus["vm_pu_lower"].count():
        voltages.set_title("Voltage ranges: there is no feasible point")
        angles.set_title("Angle ranges: there is no feasible point")
    return voltages, angles


def _phase_shift(stated: pd.DataFrame) -> pd.Series:
    """Return each branch's shift, as far as a range of a full circle shows it by its centre.

    It is taken off, since one transformer at 150 degrees would flatten all lines.
    """
    low, high = stated["va_diff_degree_lower"], stated["va_diff_degree_upper"]
    return ((low + high) / 2).round(6).where(high - low >= 360, 0.0)


def _narrower(percent: float) -> str:
    return f"{np.floor(10 * percent) / 10:g} % narrower" if percent >= 0.1 else "as stated"


def _draw(ax: "Axes", stated: pd.DataFrame, proved: pd.DataFrame, name: str, what: str, label: str) -> None:
    ends = [f"{name}_lower", f"{name}_upper"]
    rows = np.flatnonzero(stated[ends[0]].notna())
    before, after, solution = stated[ends].to_numpy(), proved[ends].to_numpy(), proved[name].to_numpy()
    named, solved = len(rows) <= _MOST_NAMED, np.isfinite(solution).any()
    if named:
        names = [str(index) for index in stated.index[rows]]
        ax.set_xticks(range(len(rows)), names, rotation=90 if sum(map(len, names)) > 55 else 0, size="small")
        ax.set_xlabel(what)
    else:
        rows = rows[np.argsort(solution[rows] if solved else np.ptp(after[rows], axis=1), kind="stable")]
        ax.set_xlabel(f"{len(rows):,} {what}, sorted by {'the solution' if solved else 'range'}")
    before, after, position = before[rows], after[rows], np.arange(len(rows))

    for ranges, colour, width, text in (
        (before, canvas.PALE, 0.8, "stated"),
        (after, canvas.SKY, 0.5, label),
    ):
        if not np.isfinite(ranges).any():
            continue
        low, high = ranges.T
        if named:
            # The edge keeps a range of no width visible.
            ax.bar(position, high - low, width, low, color=colour, edgecolor=colour, label=text)
        else:
            edges = np.arange(len(rows) + 1) - 0.5
            ax.stairs(high, edges, baseline=low, fill=True, color=colour, linewidth=0, label=text)
    if solved:
        ax.plot(position, solution[rows], "o", color="black", ms=4 if named else 1.5, label="best solution")

    # Stated ranges are often the full circle, or 0 to 2 pu, and would dwarf the proved ones.
    if np.isfinite(after).any():
        outliers = 0 if named else _OUTLIERS_PERCENT
        seen = np.r_[np.percentile(after[:, 0], outliers), np.percentile(after[:, 1], 100 - outliers)]
        low, high = np.nanmin(np.r_[seen, solution]), np.nanmax(np.r_[seen, solution])
        reach = high - low or 0.1
        low, high = max(before.min(), low - reach / 2), min(before.max(), high + reach / 2)
        ax.set_ylim(low - 0.05 * reach, high + 0.05 * reach)
    ax.set_xlim(-0.6, max(len(rows), 1) - 0.4)
    canvas.legend_beside(ax)
