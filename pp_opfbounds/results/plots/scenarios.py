"""A scenario study."""

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_opfbounds.errors import InputError
from pp_opfbounds.questions.sense import Sense
from pp_opfbounds.results.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SOLVED = {"optimal": canvas.BLUE, "bounded": canvas.ORANGE}
_UNSOLVED = {"undecided": canvas.GREEN, "infeasible": "crimson", "failed": canvas.GREY}
_MOST_NAMED = 25
"""The most scenarios whose labels fit along the axis."""
_MOST_BLAMED = 8
"""The most limits that the second chart shows."""


def plot_scenarios(study: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    """Draw the range in which each scenario's optimal cost lies. A scenario without a solution is a stripe.

    If limits make scenarios infeasible, a second chart below counts how often each is to blame.

    Args:
        study: What `certify_scenarios` returns, or some of its rows.
        ax: The axes to draw on. None makes a new figure.
    """
    if not (isinstance(study, pd.DataFrame) and {"status", "lower_bound", "upper_bound"} <= {*study.columns}):
        raise InputError("plot_scenarios needs the status, lower_bound and upper_bound columns of certify_scenarios.")
    blamed = Counter(filter(None, study["limit"][study["status"] == "infeasible"].dropna()) if "limit" in study else ())
    ax = ax or canvas.new_axes(height=6.0 if blamed else 4.5)
    if blamed:
        _draw_blame(_axes_below(ax), blamed)
    position = _place(ax, study.index)
    bounds = study[["lower_bound", "upper_bound"]].to_numpy(float, na_value=np.nan)
    sense = Sense(study.attrs.get("sense", "minimize"))
    proved, found = np.where(np.isfinite(bounds), bounds, np.nan).T[sense.either([0, 1], [1, 0])]
    size = float(np.clip(400 / max(len(study), 1), 1.5, 6))
    stripe = float(np.clip(400 / max(len(study), 1), 0.5, 8))
    for status, colour in (_SOLVED | _UNSOLVED).items():
        rows = (study["status"] == status).to_numpy(bool)
        if not rows.any():
            continue
        at, label = position[rows], f"{status} ({rows.sum():,})"
        if status in _SOLVED:
            ax.vlines(at, proved[rows], found[rows], color=colour, linewidth=size / 3)
            ax.plot(at, found[rows], "o", color=colour, markersize=size, label=label)
        else:
            full_height = ax.get_xaxis_transform()
            ax.vlines(at, 0, 1, transform=full_height, color=colour, alpha=0.35, lw=stripe, label=label, zorder=1)
    if "unserved_mw" in study and (rows := (study["unserved_mw"] > 0).to_numpy(bool) & np.isfinite(found)).any():
        label = f"load cut off ({rows.sum():,})"
        ax.plot(position[rows], found[rows], "x", color=canvas.RED, markersize=2 * size, label=label)
    if np.isfinite(proved).any():
        ax.plot(position, proved, "_", color="black", markersize=1.5 * size, label=sense.bound, zorder=1.5)
    ax.set_title(f"Best solution and {sense.bound} of each scenario")
    canvas.label_costs(ax, sense.noun)
    if not np.isfinite(bounds).any():
        ax.set_yticks([])
    canvas.legend_beside(ax)
    if legend := ax.get_legend():
        # In a long study the marks are too fine to show their colours.
        for sample in legend.get_lines():
            sample.set(linewidth=6, markersize=6)
    return ax


def _axes_below(ax: "Axes") -> "Axes":
    """Return new axes below these: in a third of their place if that is a cell of a grid, and else as an inset."""
    if (cell := ax.get_subplotspec()) is None:
        return ax.inset_axes((0.0, -0.6, 1.0, 0.4))
    rows = cell.subgridspec(2, 1, height_ratios=(2, 1))
    ax.set_subplotspec(rows[0])
    return ax.figure.add_subplot(rows[1])


def _draw_blame(ax: "Axes", blamed: Counter[str]) -> None:
    from matplotlib.ticker import MaxNLocator

    limits, counts = zip(*blamed.most_common(_MOST_BLAMED), strict=True)
    bars = ax.barh(
        range(len(limits)), counts, tick_label=[*map(canvas.plain, limits)], color=_UNSOLVED["infeasible"], alpha=0.6
    )
    ax.bar_label(bars, padding=3, size="small")
    ax.set_ylim(max(len(limits), 4) - 0.5, -0.5)
    ax.tick_params(axis="y", labelsize="small")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_xlabel("infeasible scenarios in which it is a leading conflict")
    ax.set_title("Limits to blame" + f", of {len(blamed)}" * (len(blamed) > _MOST_BLAMED))


def _place(ax: "Axes", index: pd.Index) -> Any:
    """Return each scenario's place on the x axis, and label the axis to match."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.ticker import MaxNLocator

    is_time = isinstance(index, pd.DatetimeIndex)
    ax.set_xlabel(canvas.plain(index.name or ("time" if is_time else "scenario")))
    if is_time:
        locator = AutoDateLocator(index.tz)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator, index.tz))
        return (index.tz_convert(None) if index.tz else index).to_numpy()
    if index.dtype.kind in "iuf":
        ax.xaxis.set_major_locator(MaxNLocator(integer=index.dtype.kind != "f", steps=[1, 2, 5, 10]))
        return index.to_numpy(float)
    position = np.arange(len(index))
    named = position[:: len(index) // _MOST_NAMED + 1]
    ax.set_xticks(named, [canvas.plain(label) for label in index[named]], rotation=45, ha="right", size="small")
    return position
