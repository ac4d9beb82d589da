"""Conflicts or angle ranges on the grid, drawn with pandapower's collections."""

import json
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.labels import situation_of
from pp_opfbounds.adapters.source import CONSTRAINT
from pp_opfbounds.diagnosis.changes import describe_change
from pp_opfbounds.errors import InputError
from pp_opfbounds.results.limits import TightenedLimits
from pp_opfbounds.results.plots import canvas
from pp_opfbounds.results.plots.layout import complete_places
from pp_opfbounds.results.report import describe_conflict

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ENDS = (
    ("line", "", "from_bus", "to_bus"),
    ("impedance", "", "from_bus", "to_bus"),
    ("dcline", "", "from_bus", "to_bus"),
    ("trafo", "", "hv_bus", "lv_bus"),
    ("trafo3w", "mv", "hv_bus", "mv_bus"),
    ("trafo3w", "lv", "hv_bus", "lv_bus"),
    ("switch", "", "bus", "element"),
)
"""For each kind of branch: its table, its winding, and the columns of its two buses."""
_MOST_BUSES_NAMED = 60
"""With more buses than this, their labels would hide the grid, and are left out."""
_MOST_MARKS_NAMED = 9
"""The legend describes this many conflicts or changes, and counts the rest."""
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_TOP_PERCENTILE = 95
"""The colour scale ends here. Else a few branches without any limit would leave one colour for all the others."""


def plot_grid(
    net: Any, limits: TightenedLimits, conflicts: pd.DataFrame | None, changes: pd.DataFrame, ax: "Axes | None" = None
) -> "Axes":
    """Draw the net with its conflicts, or else its changed cells, or else its angle ranges.

    `conflicts` is None unless the net is infeasible.
    """
    _check(net, limits)
    ax = ax or canvas.new_axes(height=6.5)
    sketch = _Sketch(net)
    sketch.draw_branches(ax, np.ones(len(sketch.branches), bool), color="#BBBBBB", linewidths=max(sketch.pen / 2, 0.6))
    sketch.draw_buses(ax)
    if conflicts is None and len(changes):
        labels = [
            describe_change(f"{row[0]} {row[1]}", *row[2:5]) + situation_of(row)
            for row in changes.itertuples(index=False)
        ]
        is_opened = (changes["column"].isin(["closed", "in_service"]) & (changes["chosen"] == 0)).tolist()
        _draw_marks(ax, sketch, net, changes, labels, [canvas.RED if opened else canvas.GREEN for opened in is_opened])
        ax.set_title("The changes to the net's setting")
    elif conflicts is None:
        _draw_angle_ranges(ax, sketch, limits)
    else:
        labels = [_describe_conflict(*row[:5]) + situation_of(row) for row in conflicts.itertuples(index=False)]
        _draw_marks(ax, sketch, net, conflicts, labels, [canvas.RED] * len(labels))
        ax.set_title("Infeasible: the limits in conflict" if labels else "Infeasible: no conflicts are known")
    ax.set_aspect("equal", "datalim")
    ax.autoscale_view()
    ax.set_axis_off()
    return ax


def _check(net: Any, limits: TightenedLimits) -> None:
    """Raise an `InputError` unless this is the pandapower net that the limits belong to."""
    from pandapower.auxiliary import pandapowerNet

    branches = limits.branch.index
    if not isinstance(net, pandapowerNet) or "branch" in branches.get_level_values("element"):
        raise InputError("plot_grid needs a pandapower net, and a certificate of that net.")
    if {*net.bus.index} != {*limits.bus.index} or any(i not in net[table].index for table, i, _ in branches):
        raise InputError("This net has other buses or branches than the one that was certified.")


class _Sketch:
    """A net for drawing only: every bus has a place, and every kind of branch is a line."""

    def __init__(self, net: Any) -> None:
        from pp_opfbounds.adapters.pandapower.new_nets import empty_net

        self.branches = _branches(net)
        start, end = (net.bus.index.get_indexer(self.branches[side]) for side in ("from_bus", "to_bus"))
        known = np.array([_coordinates(geo, 1)[0] for geo in net.bus.get("geo", [None] * len(net.bus))])
        places = complete_places(known, start, end)
        self.places = pd.DataFrame(places, net.bus.index)
        self.pen = float(np.clip(30 / np.sqrt(len(places)), 0.8, 3.5))

        on_map = (places == known).all(axis=1)
        self.routes = []
        for geo, ends in zip(self.branches["geo"], np.c_[start, end], strict=True):
            route = _coordinates(geo, 2)
            self.routes.append(route if on_map[ends].all() and np.isfinite(route).all() else places[ends])
        self._net = empty_net(add_stdtypes=False)
        self._net.bus = pd.DataFrame({"geo": [_geojson("Point", place) for place in places]})
        self._net.line = pd.DataFrame({"geo": [_geojson("LineString", route) for route in self.routes]})

    def draw_branches(self, ax: "Axes", chosen: Any, **style: Any) -> Any:
        from pandapower.plotting import create_line_collection

        if chosen.any():
            return ax.add_collection(create_line_collection(self._net, np.flatnonzero(chosen), **style))
        return None

    def draw_buses(self, ax: "Axes") -> None:
        from pandapower.plotting import create_bus_collection

        radius = 0.0012 * self.pen**1.5 * (np.ptp(self.places.to_numpy(), axis=0).max() or 1.0)
        ax.add_collection(create_bus_collection(self._net, size=radius, color="#444444", linewidth=0, zorder=3))
        if len(self.places) <= _MOST_BUSES_NAMED:
            backing = {"boxstyle": "round,pad=0.1", "facecolor": "white", "alpha": 0.7, "linewidth": 0}
            for bus, x, y in self.places.itertuples():
                ax.annotate(str(bus), (x, y), (6, 5), textcoords="offset points", size="small", bbox=backing)


def _branches(net: Any) -> pd.DataFrame:
    rows = []
    for element, winding, start, end in _ENDS:
        table = net[element]
        if element == "switch":
            table = table[(table["et"] == "b") & table["closed"].astype(bool)]
        table = table[table[start].isin(net.bus.index) & table[end].isin(net.bus.index)]
        routes = table.get("geo", [None] * len(table))
        rows += [(element, winding, *row) for row in zip(table.index, table[start], table[end], routes, strict=True)]
    return pd.DataFrame(rows, columns=["element", "winding", "index", "from_bus", "to_bus", "geo"])


def _coordinates(geo: Any, dimensions: int) -> Any:
    """Return the points of a GeoJSON point (1) or line (2). What cannot be read is one point of NaN."""
    try:
        points = np.array((json.loads(geo) if isinstance(geo, str) else geo)["coordinates"], dtype=float)
    except (KeyError, TypeError, ValueError, IndexError):
        points = np.empty(0)
    readable = points.ndim == dimensions and points.shape[-1] >= 2
    return np.atleast_2d(points)[:, :2] if readable else np.full((1, 2), np.nan)


def _geojson(kind: str, points: Any) -> str:
    return json.dumps({"coordinates": points.tolist(), "type": kind})


def _draw_angle_ranges(ax: "Axes", sketch: _Sketch, limits: TightenedLimits) -> None:
    width = limits.branch["va_diff_degree_upper"] - limits.branch["va_diff_degree_lower"]
    widths = np.array(
        [width.get(key, np.nan) for key in sketch.branches[["element", "index", "winding"]].itertuples(False, None)]
    )
    ax.set_title(f"Angle ranges that hold for every {limits.hold_for} point")
    known = np.isfinite(widths)
    if lines := sketch.draw_branches(ax, known, linewidths=sketch.pen, zorder=2):
        top = np.percentile(widths[known], _TOP_PERCENTILE, method="higher")
        lines.set(array=widths[known], cmap="viridis", clim=(0, top or 1.0))
        extend = "max" if widths[known].max() > top else "neither"
        ax.figure.colorbar(lines, ax=ax, label="width of the range (degrees)", shrink=0.7, extend=extend)


def _describe_conflict(element: str, index: int, limit: Any, value: float, suggested: float) -> str:
    name, limit = (f"constraint {limit!r}", "limit") if element == CONSTRAINT else (f"{element} {index}", limit)
    return describe_conflict(name, limit, value, suggested)


def _draw_marks(
    ax: "Axes", sketch: _Sketch, net: Any, cells: pd.DataFrame, labels: list[str], colours: list[str]
) -> None:
    """Number the elements of these cells on the grid, and say in the legend what the first few are."""
    branches = sketch.branches
    marked = {colour: np.zeros(len(branches), bool) for colour in colours}
    numbers: dict[tuple[float, float, str], list[str]] = {}
    for number, (element, index, label, colour) in enumerate(
        zip(cells["element"], cells["index"], labels, colours, strict=True), 1
    ):
        if element == "switch" and net.switch.at[index, "et"] != "b":
            element, index = _SWITCHED[net.switch.at[index, "et"]], net.switch.at[index, "element"]
        rows = ((branches["element"] == element) & (branches["index"] == index)).to_numpy()
        marked[colour] |= rows
        if rows.any():
            route = sketch.routes[rows.argmax()]
            x, y = (route[(len(route) - 1) // 2] + route[len(route) // 2]) / 2
        elif element == CONSTRAINT:  # it has no place, so only the legend names it
            x = y = np.nan
        else:
            x, y = sketch.places.loc[index if element == "bus" else net[element].at[index, "bus"]]
        named = number <= _MOST_MARKS_NAMED
        text = (
            f"{number}. {canvas.plain(label)}"
            if named
            else f"and {len(cells) - _MOST_MARKS_NAMED} more" * (number == _MOST_MARKS_NAMED + 1)
        )
        ax.plot(x, y, "o", color=colour, markersize=8 if named else 5, label=text, zorder=4)
        if named and element != CONSTRAINT:
            numbers.setdefault((x, y, colour), []).append(str(number))
    for colour, rows in marked.items():
        sketch.draw_branches(ax, rows, color=colour, linewidths=max(sketch.pen, 2.5), zorder=2)
    for (x, y, colour), texts in reversed(numbers.items()):
        badge = {"boxstyle": "round,pad=0.25", "facecolor": colour, "edgecolor": "white"}
        ax.text(x, y, ", ".join(texts), c="white", size="small", ha="center", va="center", bbox=badge, zorder=5)
    canvas.legend_beside(ax)
