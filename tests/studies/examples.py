"""Small studies. pp_opfbounds 0.1.0 wrote a checkpoint of each of `STUDIES` into `release/`, with default options."""

import numpy as np
import pandapower as pp
import pandas as pd

from tests.pandapower_nets.small_nets import add_unit, feeder

P = "load", "p_mw"


def two_buses(load=40.0):
    """A generator of up to 50 MW, and a lossless line."""
    return {
        "version": "2",
        "baseMVA": 100.0,
        "bus": np.array(
            [[1, 3, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9], [2, 1, load, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9]]
        ),
        "gen": np.array([[1, 0, 0, 99, -99, 1, 100, 1, 50, 0]], float),
        "branch": np.array([[1, 2, 0, 0.125, 0, 0, 0, 0, 0, 0, 1, -360, 360]]),
        "gencost": np.array([[2, 0, 0, 2, 10, 0]], float),
    }


def with_curve():
    """Q from the grid is expensive, so the cost depends on how much the gen's curve lets it give."""
    net = feeder()
    net.load["q_mvar"], net.poly_cost["cq2_eur_per_mvar2"] = 3.0, 10.0
    curve = {"id_q_capability_characteristic": 0, "reactive_capability_curve": True}
    add_unit(net, "gen", p_mw=1.0, curve_style="straightLineYValues", **curve)
    net["q_capability_curve_table"] = pd.DataFrame(
        {"id_q_capability_curve": 0, "p_mw": [0.0, 2.0], "q_min_mvar": -1.0, "q_max_mvar": 1.0}
    )
    pp.control.create_q_capability_characteristics_object(net)
    return net


def with_stale_curve():
    """The curve's table was edited, but the characteristic that runopp reads was not rebuilt."""
    net = with_curve()
    net.q_capability_curve_table["q_max_mvar"] = 5.0
    return net


_FEEDER_LOADS = {P: pd.DataFrame({0: [3.0, 4.0, 80.0, 5.0]})}
STUDIES = {
    "case": (two_buses, {P: pd.DataFrame({2: [30.0, 40.0, 80.0, 45.0]})}),
    "net": (feeder, _FEEDER_LOADS),
    "curve": (with_stale_curve, _FEEDER_LOADS),
}
