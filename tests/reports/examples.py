"""A result of each kind, on a net whose names would do harm if they were not kept as text."""

from functools import cache

import pandapower as pp
import pandas as pd

import pp_opfbounds as ob
from tests.presentation.examples import MATPOWER_FILE, overloaded_ring, quickly, ring

MARKUP = "<script>document.title='taken'</script><b>Mühle & Co"
FORMULA = "=1+1"


def named(net):
    net.name = net.line["name"] = MARKUP
    net.bus.loc[[2, 3, 4], "name"] = [MARKUP, FORMULA, "Long" * 30]
    return net


def with_battery(net):
    limits = {"min_p_mw": -1, "max_p_mw": 1, "min_q_mvar": 0, "max_q_mvar": 0, "min_e_mwh": 1}
    pp.create_storage(net, 3, 0, 4, soc_percent=50, controllable=True, **limits)
    return net


PROFILES = {
    ("poly_cost", "cp1_eur_per_mw"): pd.DataFrame({0: [60.0, 90.0]}, ["night", "day"]),
    ("load", "p_mw"): pd.DataFrame({0: [1.0, 4.0]}, ["night", "day"]),
}
KINDS = {
    "secure": lambda net: quickly(net, secure=ob.single_outages(net, "line")),
    "infeasible": quickly,
    "schedule": lambda net: ob.certify_schedule(with_battery(net), PROFILES, "soc", step_hours=1, n_jobs=1),
    "study": lambda net: ob.certify_scenarios(
        net, ob.single_outages(net, "line"), "soc", outputs=[("res_bus", "vm_pu")], n_jobs=1
    ),
    "hosting": lambda net: ob.hosting_capacity(net, n_jobs=1),
    "area": lambda net: ob.flexibility_area(net, target_gap_percent=30, n_jobs=1),
    "matpower": lambda _: quickly(MATPOWER_FILE),
}


@cache
def example(kind):
    """Return a result and its net."""
    net = named(overloaded_ring() if kind == "infeasible" else ring())
    return KINDS[kind](net), None if kind == "matpower" else net
