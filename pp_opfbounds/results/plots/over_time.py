"""A schedule over time: its powers and charges, the price, and how near it comes to the limits."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pp_opfbounds.results import states
from pp_opfbounds.results.findings import Findings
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
_LIMIT: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 0.8}


def plot_schedule(
    certificate: Findings, axes: "Sequence[Axes] | None" = None, make_axes: Callable[..., Any] = new_axes
) -> "tuple[Axes, ...]":
    """Draw as many charts as there are axes, and return those of the powers and of any charges."""
    assert certificate._steps is not None
    powers, charges = certificate._steps.over_time()
    charts = [
        partial(_draw_units, frame=powers, unit="active power (MW)"),
        *[partial(_draw_charges, charges=charges, certificate=certificate)] * bool(charges.shape[1]),
        partial(_draw_prices, certificate=certificate),
        partial(_draw_limits, certificate=certificate),
    ]
    shown = make_axes(len(charts), 2.1 * len(charts)) if axes is None else axes
    ticks = np.arange(0, len(powers), -(-len(powers) // _MOST_TICKS))
    for ax, draw in zip(shown, charts, strict=False):
        draw(ax)
        ax.set_xticks(ticks, _tick_labels(powers.index[ticks]))
        ax.set_xlim(0, len(powers))
        ax.grid(alpha=0.3)
        legend_beside(ax)
    shown[-1].set_xlabel(plain(powers.index.name or "step"))
    return tuple(shown[: len(charts) - 2] if axes is None else axes)


def _draw_units(ax: "Axes", frame: pd.DataFrame, unit: str, is_held: bool = True) -> None:
    """Draw values that hold during a step, or else those at its start and its end."""
    named = frame.diff().abs().sum().nlargest(len(_COLOURS)).index  # those that move most
    colours = dict(zip((name for name in frame if name in named), _COLOURS, strict=False))
    for name, values in frame.items():
        style = {"color": colours[name], "label": name, "zorder": 3} if name in colours else {"color": PALE}
        if is_held:
            ax.stairs(values.to_numpy(), baseline=None, linewidth=1.5, **style)
        else:
            ax.plot(values.to_numpy(), **style)
    ax.set_ylabel(unit)


def _draw_charges(ax: "Axes", charges: pd.DataFrame, certificate: Findings) -> None:
    _draw_units(ax, charges, "charge (%)", is_held=False)
    for number, limit in enumerate(states.limits_of_charge(certificate)):
        ax.plot(np.arange(len(limit) + 1), np.r_[limit[0], limit], label="limits" * (number == 0), **_LIMIT)


def _draw_prices(ax: "Axes", certificate: Findings) -> None:
    _draw_units(ax, states.nodal_prices(certificate), "price per MWh")
    ax.ticklabel_format(axis="y", useOffset=False)


def _draw_limits(ax: "Axes", certificate: Findings) -> None:
    use = states.use_of_limits(certificate).dropna(axis=1, how="all")
    _draw_units(ax, use.rename(columns={"loading": "branch ratings", "voltage": "voltage bands"}), "most used (%)")
    ax.axhline(100, label="limit", **_LIMIT)
    ax.set_ylim(0, 108)


def _tick_labels(index: pd.Index) -> list[str]:
    if not isinstance(index, pd.DatetimeIndex):
        return [plain(label) for label in index]
    return index.strftime("%H:%M" if index.normalize().nunique() == 1 else "%d %b\n%H:%M").tolist()
