"""A solution, conflicts or angle ranges on the grid, drawn with pandapower's collections."""

import json
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.labels import label_text, situation_of
from pp_opfbounds.adapters.source import CONSTRAINT
from pp_opfbounds.diagnosis.changes import changed, describe_change
from pp_opfbounds.errors import InputError
from pp_opfbounds.results.findings import Findings
from pp_opfbounds.results.limits import TightenedLimits
from pp_opfbounds.results.plots import canvas
from pp_opfbounds.results.plots.layout import complete_places
from pp_opfbounds.results.report import describe_conflict
from pp_opfbounds.results.states import State, broken_limits, net_of, state_of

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
"""The legend describes this many conflicts, changes or binding limits, and counts the rest."""
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_TOP_PERCENTILE = 95
"""The colour scale ends here. Else a few branches without any limit would leave one colour for all the others."""
_SHOWN = "loading", "prices", "angles"
_LEADING = 3
"""Beyond this many binding limits, only those of buses and branches are marked. Most plants sit at one of theirs."""
_INK = "#333333"
_BAR: dict[str, Any] = {"shrink": 0.6, "pad": 0.025, "fraction": 0.06, "aspect": 30}


class _Mark(NamedTuple):
    """An element that gets a number, and a line in the legend."""

    element: str
    label: int
    text: str
    colour: str


def plot_grid(
    certificate: Findings, net: Any, ax: "Axes | None" = None, show: str | None = None, step: Any = None
) -> "Axes":
    """Draw what `Certificate.plot_grid` describes."""
    check_net(net, certificate.limits)
    is_solved = bool(certificate._outcome.solutions)
    if show not in (None, *_SHOWN):
        raise InputError(f'show is {show!r}, but must be "loading", "prices" or "angles".')
    if not is_solved and (show in ("loading", "prices") or step is not None):
        raise InputError(f"There is no solution to plot: the status is {certificate.status.value!r}.")
    if certificate._steps is None and step is not None:
        raise InputError("step= is for the certificate of a schedule, and this one has no steps.")
    if certificate._steps and show == "angles":
        raise InputError("A schedule has no angle ranges, since each step has its own.")
    state = state_of(certificate, step) if is_solved and show != "angles" else None
    ax, sketch = ax or canvas.new_axes(height=6.5), _Sketch(net)
    sketch.draw_branches(ax, np.ones(len(sketch.branches), bool), color="#BBBBBB", linewidths=max(sketch.pen / 2, 0.6))
    sketch.draw_buses(ax)
    if state:
        (_draw_prices if show == "prices" else _draw_loading)(ax, sketch, state)
        ax.set_title(ax.get_title() + canvas.plain("" if state.step is None else f" in step {label_text(state.step)}"))
        _draw_open_points(ax, sketch, net_of(state.source))
        _draw_marks(ax, sketch, net, [*_changes(certificate), *_binding(certificate, state.step)])
    elif show is None and certificate.status == "infeasible":
        _draw_conflicts(ax, sketch, net, certificate)
    else:
        _draw_angle_ranges(ax, sketch, certificate.limits)
    if texts := ax.get_legend_handles_labels()[1]:
        columns, style = 1 + (len(texts) > 3 and max(map(len, texts)) < 60), {"fontsize": "small", "markerscale": 0.7}
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=columns, frameon=False, **style)
    ax.set_aspect("equal", "datalim")
    ax.autoscale_view()
    ax.set_axis_off()
    return ax


def check_net(net: Any, limits: TightenedLimits) -> None:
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

    def rows_of(self, element: str, index: int) -> Any:
        """Return which of the branches are this element."""
        return ((self.branches["element"] == element) & (self.branches["index"] == index)).to_numpy()

    def along(self, row: int | np.integer, share: float) -> Any:
        """Return the place at this share of a branch's length."""
        route = self.routes[row]
        length = np.r_[0, np.hypot(*np.diff(route, axis=0).T).cumsum()]
        return np.array([np.interp(share * length[-1], length, coordinate) for coordinate in route.T])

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


def _draw_loading(ax: "Axes", sketch: _Sketch, state: State) -> None:
    from matplotlib import colormaps
    from matplotlib.colors import CenteredNorm, ListedColormap

    ax.set_title("Loading and voltage")
    loading = np.full(len(sketch.branches), np.nan)
    for element, rows in sketch.branches.groupby("element"):
        if "loading_percent" in (results := state.tables.get(f"res_{element}", ())):
            loading[rows.index] = results["loading_percent"].reindex(rows["index"])
    if lines := sketch.draw_branches(ax, known := np.isfinite(loading), linewidths=1.2 * sketch.pen, zorder=2):
        colours = ListedColormap(colormaps["magma_r"](np.linspace(0.1, 0.85, 256)))  # its ends look like paper and ink
        lines.set(array=loading[known], cmap=colours, clim=(0, max(100.0, loading[known].max())))
        ax.figure.colorbar(lines, ax=ax, label="loading (%)", **_BAR)
    vm = state.tables["res_bus"]["vm_pu"]
    norm = CenteredNorm(1.0, max(abs(vm - 1).max(), 0.01))
    _colour_buses(ax, sketch, vm, "voltage (pu)", cmap="BrBG", norm=norm)


def _draw_prices(ax: "Axes", sketch: _Sketch, state: State) -> None:
    prices = state.tables["res_bus"]["lam_p"]
    ax.set_title("The price of one more MW of load" if prices.notna().any() else "This solution has no prices")
    if prices.notna().any():
        room = 1e-3 * abs(prices).max() + 1e-6  # Else a solver's noise would fill the scale.
        _colour_buses(ax, sketch, prices, "price per MW", vmin=prices.min() - room, vmax=prices.max() + room)


def _colour_buses(ax: "Axes", sketch: _Sketch, values: pd.Series, label: str, **style: Any) -> None:
    values = values.dropna()
    x, y = sketch.places.loc[values.index].to_numpy().T
    dots = ax.scatter(x, y, 7 * sketch.pen**2, values, edgecolors=_INK, linewidths=sketch.pen / 8, zorder=3, **style)
    bar = ax.figure.colorbar(dots, ax=ax, label=label, **_BAR)
    bar.ax.ticklabel_format(useOffset=False)


def _draw_open_points(ax: "Axes", sketch: _Sketch, net: Any) -> None:
    """Mark each open switch near its bus, and each branch that is out of service in its middle."""
    places = []
    for element in ("line", "trafo", "trafo3w", "impedance"):
        for index in net[element].index[~net[element]["in_service"].astype(bool)]:
            places += [sketch.along(row, 0.5) for row in np.flatnonzero(sketch.rows_of(element, index))]
    opened = net.switch[~net.switch["closed"].astype(bool)]
    places += [_place(sketch, net, "switch", index) for index in opened.index]
    if places:
        style: dict[str, Any] = {
            "markerfacecolor": "white",
            "markeredgecolor": "black",
            "markersize": max(2 * sketch.pen, 5),
        }
        ax.plot(*np.transpose(places), "s", label="open point", zorder=3.5, **style)


def _draw_conflicts(ax: "Axes", sketch: _Sketch, net: Any, certificate: Findings) -> None:
    marks = []
    for row in certificate.conflicts.itertuples(index=False):
        text = describe_conflict(*_name(*row[:3]), *row[3:5]) + situation_of(row)
        marks.append(_Mark(row[0], row[1], text, canvas.RED))
    ax.set_title("Infeasible: the limits in conflict" if marks else "Infeasible: no conflicts are known")
    broken, words = broken_limits(certificate), "beyond its limit in a power flow"
    is_broken = pd.MultiIndex.from_frame(sketch.branches[["element", "index"]]).isin([*broken.itertuples(False, None)])
    if lines := sketch.draw_branches(ax, is_broken, color=canvas.ORANGE, linewidths=2 * sketch.pen + 2, zorder=1.5):
        lines.set(alpha=0.6, label=f"branch {words}")
    if len(buses := sketch.places.loc[broken["index"][broken["element"] == "bus"]]):
        size = 3 * sketch.pen + 2
        ax.plot(*buses.to_numpy().T, "o", color=canvas.PURPLE, markersize=size, label=f"bus {words}", zorder=2.5)
    _draw_marks(ax, sketch, net, marks)
    in_conflict = np.zeros(len(sketch.branches), bool)
    for mark in marks:
        in_conflict |= sketch.rows_of(mark.element, mark.label)
    sketch.draw_branches(ax, in_conflict, color=canvas.RED, linewidths=max(sketch.pen, 2.5), zorder=2)


def _name(element: str, index: int, limit: Any) -> tuple[str, str]:
    return (f"constraint {limit!r}", "limit") if element == CONSTRAINT else (f"{element} {index}", limit)


def _changes(certificate: Findings) -> list[_Mark]:
    return [
        _Mark(
            row[0],
            row[1],
            describe_change(f"{row[0]} {row[1]}", *row[2:5]) + situation_of(row),
            canvas.RED if row.column in ("closed", "in_service") and not row.chosen else canvas.GREEN,
        )
        for row in changed(certificate.decisions).itertuples(index=False)
    ]


def _binding(certificate: Findings, step: Any) -> list[_Mark]:
    rows = [row for row in certificate.binding.itertuples(index=False) if getattr(row, "step", None) in (None, step)]
    on_grid, marks = {"bus", *(element for element, *_ in _ENDS)}, dict[Any, _Mark]()
    for row in rows:
        if len(marks) < _LEADING or row.element in on_grid:
            text = "{}: {} binds".format(*_name(*row[:3])) + situation_of(row)
            marks.setdefault(row[:3], _Mark(row[0], row[1], text, canvas.BLUE))
    return list(marks.values())


def _place(sketch: _Sketch, net: Any, element: str, index: int) -> Any:
    """Return where an element is drawn. A constraint has no place, so only the legend names it."""
    if element == CONSTRAINT:
        return np.full(2, np.nan)
    if (rows := sketch.rows_of(element, index)).any():
        return sketch.along(rows.argmax(), 0.5)
    bus = index if element == "bus" else net[element].at[index, "bus"]
    if element == "switch":
        kind, other = net.switch.loc[index, ["et", "element"]]
        if kind == "b":
            return sketch.places.loc[[bus, other]].to_numpy().mean(axis=0)
        rows = sketch.rows_of(_SWITCHED[kind], other)
        for side, share in (("from_bus", 0.2), ("to_bus", 0.8)):
            if (at_bus := rows & (sketch.branches[side] == bus).to_numpy()).any():
                return sketch.along(at_bus.argmax(), share)
    return sketch.places.loc[bus].to_numpy()


def _draw_marks(ax: "Axes", sketch: _Sketch, net: Any, marks: list[_Mark]) -> None:
    """Ring these elements on the grid, and number the first few, of which the legend says what they are."""
    numbers: dict[tuple[float, float], list[int]] = {}
    ring: dict[str, Any] = {"marker": "o", "linestyle": "", "fillstyle": "none", "markeredgewidth": 1.5, "zorder": 4}
    for number, mark in enumerate(marks, 1):
        x, y = _place(sketch, net, mark.element, mark.label)
        text = f"and {len(marks) - _MOST_MARKS_NAMED} more" * (number == _MOST_MARKS_NAMED + 1)
        if number <= _MOST_MARKS_NAMED:
            text = f"{number}. {canvas.plain(mark.text)}"
            if mark.element != CONSTRAINT:
                numbers.setdefault((x, y), []).append(number)
        ax.plot(x, y, color=mark.colour, markersize=3 * sketch.pen + 3, label=text, **ring)
    for place, own in reversed(numbers.items()):
        badge = {"boxstyle": "round,pad=0.25", "facecolor": marks[own[0] - 1].colour, "edgecolor": "white"}
        style: dict[str, Any] = {"c": "white", "size": "small", "ha": "right", "va": "top", "bbox": badge, "zorder": 5}
        ax.annotate(", ".join(map(str, own)), place, (-7, -7), textcoords="offset points", **style)
