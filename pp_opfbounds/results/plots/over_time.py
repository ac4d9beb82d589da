"""A schedule's powers and charges over time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pp_opfbounds.results.plots.canvas import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PALE,
    PURPLE,
    RED,
    SKY,
    legend_beside,
    new_axes,
    plain,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY
_MOST_TICKS = 8
"""The most steps that get a label on the time axis."""


def plot_schedule(powers: pd.DataFrame, charges: pd.DataFrame, axes: "Sequence[Axes] | None") -> "tuple[Axes, ...]":
    """Draw the powers, which hold during a step, and below them any charges, at its start and its end."""
    if axes is None:
        axes = new_axes(2, 6.0) if charges.shape[1] else [new_axes()]
    edges = np.arange(len(powers) + 1)
    for ax, frame, unit in zip(axes, (powers, charges), ("active power (MW)", "charge (%)"), strict=False):
        named = frame.diff().abs().sum().nlargest(len(_COLOURS)).index  # those that move most
        colours = dict(zip((name for name in frame if name in named), _COLOURS, strict=False))
        for name, values in frame.items():
            style = {"color": colours[name], "label": name, "zorder": 3} if name in colours else {"color": PALE}
            if frame is powers:
                ax.stairs(values.to_numpy(), edges, baseline=None, linewidth=1.5, **style)
            else:
                ax.plot(edges, values.to_numpy(), **style)
        ticks = edges[: -1 : -(-len(powers) // _MOST_TICKS)]
        ax.set_xticks(ticks, _tick_labels(powers.index[ticks]))
        ax.set(ylabel=unit, xlim=(0, len(powers)))
        ax.grid(alpha=0.3)
        legend_beside(ax)
    axes[-1].set_xlabel(plain(powers.index.name or "step"))
    return tuple(axes)


def _tick_labels(index: pd.Index) -> list[str]:
    if not isinstance(index, pd.DatetimeIndex):
        return [plain(label) for label in index]
    return index.strftime("%H:%M" if index.normalize().nunique() == 1 else "%d %b\n%H:%M").tolist()
