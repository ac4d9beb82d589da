"""The map of a hosting capacity."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_opfbounds.errors import InputError
from pp_opfbounds.results.plots import canvas
from pp_opfbounds.results.plots.grid import _Sketch

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = {"voltage": "o", "loading": "s", "another limit": "D"}
_MOST_PERCENT = 90
"""The colours end at this percentile, since the few buses at a substation take far more than the rest."""


def connection(table: pd.DataFrame) -> str:
    """Return what a table is about. One that was read from a CSV file no longer says."""
    return {"sgen": "plant", "load": "load"}.get(table.attrs.get("kind", ""), "connection")


def plot_hosting_capacity(net: Any, table: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    """Draw the net with each bus in the colour of its hosting capacity, and in the shape of what limits that.

    Args:
        net: The pandapower net.
        table: What `hosting_capacity` has returned for it, or some of those rows.
        ax: The Matplotlib axes to draw on. None makes a new figure.
    """
    if not (isinstance(table, pd.DataFrame) and {"p_mw", "limit"} <= {*table} and hasattr(net, "bus")):
        raise InputError("plot_hosting_capacity takes a pandapower net, and the table that hosting_capacity returns.")
    if not table.index.isin(net.bus.index).all():
        raise InputError("This table has buses that the net lacks.")
    ax, sketch = ax or canvas.new_axes(height=6.5), _Sketch(net)
    sketch.draw_branches(ax, np.ones(len(sketch.branches), bool), color="#BBBBBB", linewidths=max(sketch.pen / 2, 0.6))
    shown = table[np.isfinite(table["p_mw"])]
    limit, p_mw = shown["limit"].astype(str), shown["p_mw"].to_numpy()
    causes = np.select(
        [limit.str.contains("vm_pu"), limit.str.contains("loading|in_ka")], [*_MARKERS][:2], "another limit"
    )
    top = np.percentile(p_mw, _MOST_PERCENT) if len(shown) else 0.0
    for cause, marker in _MARKERS.items():
        if (chosen := causes == cause).any():
            x, y = sketch.places.loc[shown.index[chosen]].to_numpy().T
            dots = ax.scatter(x, y, 6 * sketch.pen**2, p_mw[chosen], marker=marker, vmin=0, vmax=top or 1.0, zorder=3)
            ax.plot([], [], marker, color=canvas.GREY, label=f"limited by {cause}")
    if len(shown):
        ax.figure.colorbar(dots, ax=ax, label="MW", shrink=0.7, extend="max" if p_mw.max() > top else "neither")
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=3, frameon=False)
    ax.set_title(
        f"Largest new {connection(table)} at each bus by itself" if len(shown) else "No bus has a hosting capacity"
    )
    ax.set_aspect("equal", "datalim")
    ax.autoscale_view()
    ax.set_axis_off()
    return ax
