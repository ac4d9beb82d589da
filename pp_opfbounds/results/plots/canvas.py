"""What the pictures share."""

from typing import TYPE_CHECKING, Any

from pp_opfbounds.errors import import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, SKY, ORANGE, RED, GREEN, PURPLE = "#0072B2", "#56B4E9", "#E69F00", "#D55E00", "#009E73", "#CC79A7"
GREY, PALE = "#777777", "#DDDDDD"


def new_axes(rows: int = 1, height: float = 4.5) -> Any:
    """Return the axes of a new figure: one, or an array of `rows`."""
    pyplot = import_extra("matplotlib.pyplot", "plot")
    return pyplot.subplots(rows, figsize=(9, height), layout="constrained")[1]


def legend_beside(ax: "Axes") -> None:
    """Put the legend outside the axes, where it hides nothing."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small")


def label_costs(ax: "Axes", label: str) -> None:
    ax.set_ylabel(label)
    ax.ticklabel_format(axis="y", useOffset=False, scilimits=(-4, 9))
    ax.grid(axis="y", alpha=0.3)


def plain(label: object) -> str:
    """Return a label as plain text. Matplotlib would read what is between dollar signs as mathematics."""
    return (", ".join(map(str, label)) if isinstance(label, tuple) else str(label)).replace("$", r"\$")
