"""A scenario study."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_opfbounds.errors import InputError
from pp_opfbounds.results.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SOLVED = {"optimal": canvas.BLUE, "bounded": canvas.ORANGE}
_UNSOLVED = {"undecided": canvas.GREEN, "infeasible": "crimson", "failed": canvas.GREY}
_MOST_NAMED = 25


def plot_scenarios(study: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    """The range in which each scenario's optimal cost lies. A scenario without a solution is a stripe.

    Args:
        study: What `certify_scenarios` returns, or some of its rows.
        ax: The axes to draw on. None makes a new figure.
    """
    if not (isinstance(study, pd.DataFrame) and {"status", "lower_bound", "upper_bound"} <= {*study.columns}):
        raise InputError("plot_scenarios needs the status, lower_bound and upper_bound columns of certify_scenarios.")
    ax = ax or canvas.new_axes()
    position = _place(ax, study.index)
    bounds = study[["lower_bound", "upper_bound"]].to_numpy(float, na_value=np.nan)
    lower, upper = np.where(np.isfinite(bounds), bounds, np.nan).T
    size = float(np.clip(400 / max(len(study), 1), 1.5, 6))
    stripe = float(np.clip(400 / max(len(study), 1), 0.5, 8))
    for status, colour in (_SOLVED | _UNSOLVED).items():
        rows = (study["status"] == status).to_numpy(bool)
        if not rows.any():
            continue
        at, label = position[rows], f"{status} ({rows.sum():,})"
        if status in _SOLVED:
            ax.vlines(at, lower[rows], upper[rows], color=colour, linewidth=size / 3)
            ax.plot(at, upper[rows], "o", color=colour, markersize=size, label=label)
        else:
            full_height = ax.get_xaxis_transform()
            ax.vlines(at, 0, 1, transform=full_height, color=colour, alpha=0.35, lw=stripe, label=label, zorder=1)
    if np.isfinite(lower).any():
        ax.plot(position, lower, "_", color="black", markersize=1.5 * size, label="lower bound", zorder=1.5)
    ax.set_title("Best solution and lower bound of each scenario")
    canvas.label_costs(ax)
    if not np.isfinite(bounds).any():
        ax.set_yticks([])
    canvas.legend_beside(ax)
    if legend := ax.get_legend():
        # In a long study the marks are too fine to show their colours.
        for sample in legend.get_lines():
            sample.set(linewidth=6, markersize=6)
    return ax


def _place(ax: "Axes", index: pd.Index) -> Any:
    """Each scenario's place on the x axis, which is labelled to match."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.ticker import MaxNLocator

    is_time = isinstance(index, pd.DatetimeIndex)
    ax.set_xlabel(_plain(index.name or ("time" if is_time else "scenario")))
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
    ax.set_xticks(named, [_plain(label) for label in index[named]], rotation=45, ha="right", size="small")
    return position


def _plain(label: object) -> str:
    """Matplotlib reads what is between dollar signs as mathematics."""
    return (", ".join(map(str, label)) if isinstance(label, tuple) else str(label)).replace("$", r"\$")
