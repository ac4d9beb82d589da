"""Draws docs/overview.png, the README's picture, from two real runs."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import pandapower as pp
import pandapower.networks as pn

import pp_opfbounds as ob
from pp_opfbounds.results.plots.canvas import BLUE, GREY, PALE, RED

ROOT = Path(__file__).parents[2]


def draw_bound(ax):
    """The nine-bus case under light load, as in the tutorial on local optima."""
    net = pn.case9()
    net.load[["p_mw", "q_mvar"]] *= 0.6
    net.gen["min_q_mvar"] = net.ext_grid["min_q_mvar"] = -5.0
    net.ext_grid["controllable"] = True
    pp.runopp(net, numba=False)
    cert = ob.runopp(net, time_limit=60)
    assert cert.gap_percent <= 0.1

    left, right = 0.6 * cert.lower_bound, 1.15 * cert.runopp_cost
    ax.axvspan(left, cert.lower_bound, color=PALE)
    proved = f"Proved:\nno dispatch\ncosts less\nthan {int(cert.lower_bound)}"
    ax.text((left + cert.lower_bound) / 2, 0.5, proved, ha="center", va="center")
    ours, theirs = (cert.upper_bound, 0.72), (cert.runopp_cost, 0.3)
    ax.scatter(*zip(ours, theirs, strict=True), s=120, color=[BLUE, GREY], zorder=2)
    words = f"ob.runopp: {cert.upper_bound:.0f},\nwithin 0.1 % of the optimum"
    ax.annotate(words, ours, (12, 0), textcoords="offset points", va="center", color=BLUE)
    words = f"pp.runopp: {cert.runopp_cost:.0f}"
    ax.annotate(words, theirs, (0, -22), textcoords="offset points", ha="center", color=GREY)
    ax.set(xlim=(left, right), ylim=(0, 1), yticks=[], xlabel="cost, on a nine-bus net with several local optima")
    ax.spines[["left", "top", "right"]].set_visible(False)


def draw_conflict(ax):
    """The ring whose wind farm must feed in all its power, as in the how-to on nets without a solution."""
    net = pp.from_json(ROOT / "data" / "examples" / "valley_ring.json")
    net.sgen.loc[0, "min_p_mw"] = 12.0
    (conflict,) = ob.certify(net).conflicts.itertuples()

    place = {bus: json.loads(geo)["coordinates"] for bus, geo in net.bus.geo.items()}
    for ends in [*net.line[["from_bus", "to_bus"]].to_numpy(), *net.trafo[["hv_bus", "lv_bus"]].to_numpy()]:
        ax.plot(*zip(*(place[bus] for bus in ends), strict=True), "o-", color=GREY)
    ends = net.line.loc[conflict.index, ["from_bus", "to_bus"]]
    ax.plot(*zip(*(place[bus] for bus in ends), strict=True), color=RED, linewidth=5)
    ax.annotate("12 MW of wind", place[net.sgen.bus[0]], (0, 12), textcoords="offset points", ha="right", color=GREY)
    words = f"line {conflict.index} would need\n{conflict.suggested:.0f} % loading"
    ax.text(6.9, 0, words, color=RED, ha="right", va="center")
    words = 'Proved: there is no solution.\npp.runopp only says "did not converge".'
    ax.set(ylim=(-2.1, 2.6), xticks=[], yticks=[], xlabel=words)
    ax.spines[:].set_visible(False)


plt.rcParams["font.size"] = 11
figure, (first, second) = plt.subplots(1, 2, figsize=(9.5, 2.9), width_ratios=(6, 5), layout="constrained")
figure.get_layout_engine().set(wspace=0.08)
draw_bound(first)
draw_conflict(second)
first.set_title("Is this the best dispatch?", loc="left", fontweight="bold")
second.set_title("Why is there no solution?", loc="left", fontweight="bold")
figure.savefig(ROOT / "docs" / "overview.png", dpi=150)
