"""Both bounds over time."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pp_opfbounds.arrays import Floats
from pp_opfbounds.questions.sense import Sense
from pp_opfbounds.results.plots import canvas
from pp_opfbounds.results.report import cost_below, percent_above

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^PvX*"
_COLOURS = (canvas.GREEN, canvas.RED, canvas.PURPLE, "black", canvas.SKY)
_FAR = 0.25
"""The picture reaches this share of the cost beyond the last bounds. A bound further off would flatten all after it."""
_NOISE = 1e-7
"""A bound that moves by less than this share of itself gets no marker: that is a solver's noise."""


def plot_history(history: pd.DataFrame, ax: "Axes | None" = None, sense: Sense = Sense.MINIMIZE) -> "Axes":
    """Draw both bounds over time, with a marker for each stage that moved one."""
    ax = ax or canvas.new_axes()
    seconds = history["seconds"].to_numpy(float)
    bounds = np.column_stack(sense.ends(*history[["lower_bound", "upper_bound"]].to_numpy(float).T))
    disproved = np.flatnonzero(bounds[:, 0] == np.inf)
    proved, found = sense.turned(np.where(np.isfinite(bounds), bounds, np.nan).T)

    # The last values are drawn on for a moment, so that a bound from the last stage shows as a line too.
    end = 1.05 * seconds.max(initial=1e-3)
    edges = np.repeat(np.r_[seconds, end], 2)[1:-1]
    bound, best = np.repeat(proved, 2), np.repeat(found, 2)
    ax.fill_between(edges, bound, best, color=canvas.SKY, alpha=0.15, linewidth=0)
    for values, colour, label in ((best, canvas.ORANGE, "best solution"), (bound, canvas.BLUE, sense.bound)):
        if np.isfinite(values).any():
            ax.plot(edges, values, color=colour, linewidth=2, label=label)
    _mark_stages(ax, history["stage"], seconds, proved, found)
    _zoom(ax, sense.turned(proved), sense.turned(found), sense)

    title = "No solution in hand"
    if len(disproved):
        title, first = "Proved infeasible", disproved[0]
        label = f"no solution exists\n({history['stage'].iloc[first]})"
        ax.axvline(seconds[first], color=canvas.RED, linestyle="--", label=label)
    elif np.isfinite(found).any():
        gap = history["gap_percent"].iloc[-1]
        title = f"The gap is at most {percent_above(gap)}" if np.isfinite(gap) else "A solution was found"
    ax.set(title=title, xlabel="seconds", xlim=(0, end))
    canvas.label_costs(ax, sense.noun)
    if not np.isfinite(bounds).any():
        ax.set_yticks([])
    canvas.legend_beside(ax)
    return ax


def _mark_stages(ax: "Axes", stages: pd.Series, seconds: Floats, lower: Floats, upper: Floats) -> None:
    """Put a marker wherever a bound moved, of one kind per stage. Numbered rounds count as one stage."""
    names = stages.astype(str).str.replace(r"[\s,]*\d+$", "", regex=True).to_numpy()
    moves = pd.concat(
        pd.DataFrame({"name": names, "seconds": seconds, "cost": bound, "step": _steps(bound)})
        for bound in (lower, upper)
    )
    moves = moves[moves["step"] > 0].sort_values("seconds", kind="stable")
    named = moves.groupby("name")["step"].sum().nlargest(len(_MARKERS)).index
    for kind, (name, rows) in enumerate(moves[moves["name"].isin(named)].groupby("name", sort=False)):
        ax.plot(
            rows["seconds"],
            rows["cost"],
            _MARKERS[kind],
            color=_COLOURS[kind % len(_COLOURS)],
            markersize=6 if len(rows) < 20 else 3,
            label=name,
        )


def _steps(bound: Floats) -> Floats:
    """Return how far each row moved a bound. Its first value is an infinite step, and a solver's noise is none."""
    step = np.abs(np.diff(bound, prepend=np.nan))
    step[step < _NOISE * np.abs(bound)] = 0.0
    return np.where(np.isnan(step) & np.isfinite(bound), np.inf, step)


def _zoom(ax: "Axes", lower: Floats, upper: Floats, sense: Sense) -> None:
    """Fit the cost axis to the bounds near the last ones, and say so if the first lies outside the picture."""
    lower, upper = lower[np.isfinite(lower)], upper[np.isfinite(upper)]
    if not len(lower):
        return
    last = np.r_[lower[-1], upper[-1:]]
    reach = max(_FAR * np.abs(last).max(), 3 * np.ptp(last))
    costs = np.r_[lower, upper]
    shown = costs[(costs >= last[0] - reach) & (costs <= last[-1] + reach)]
    margin = max(0.08 * np.ptp(shown), 1e-5 * np.abs(shown).max()) or 1.0
    ax.set_ylim(*sense.ends(shown.min() - margin, shown.max() + margin))
    if lower[0] < shown.min() - margin:
        text = f"first {sense.bound}: {cost_below(lower[0], sense)}, {sense.either('below', 'above')} the picture"
        ax.text(0.99, 0.01, text, transform=ax.transAxes, ha="right", va="bottom", size="small", c=canvas.BLUE)
