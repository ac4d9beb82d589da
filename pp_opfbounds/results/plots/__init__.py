"""Pictures of results. Matplotlib is imported when the first one is drawn."""

from pp_opfbounds.results.plots.grid import plot_grid
from pp_opfbounds.results.plots.history import plot_history
from pp_opfbounds.results.plots.over_time import plot_schedule
from pp_opfbounds.results.plots.ranges import plot_limits
from pp_opfbounds.results.plots.scenarios import plot_scenarios

__all__ = ["plot_grid", "plot_history", "plot_limits", "plot_scenarios", "plot_schedule"]
