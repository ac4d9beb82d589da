"""A small feeder to which tests add one element, and its solution before the judge."""

import copy
from functools import cache

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from packaging.version import Version

from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.adapters.pandapower import read_net
from pp_opfbounds.adapters.pandapower.internals import silence
from pp_opfbounds.runtime.budget import Budget
from tests.pandapower_nets import replay
from tests.pandapower_nets.random_nets import empty_net

BASE = 10.0
BOX = {"min_p_mw": 0.0, "max_p_mw": 2.0, "min_q_mvar": -1.0, "max_q_mvar": 1.0}
WIDE = {"min_p_mw": -50.0, "max_p_mw": 50.0, "min_q_mvar": -50.0, "max_q_mvar": 50.0}


def since(version):
    return pytest.mark.skipif(Version(pp.__version__) < Version(version), reason=f"new in pandapower {version}")


def feeder():
    """ext_grid 0 - bus 0 - line 0 - bus 1 - line 1 - bus 2 - load 0 of 3 MW. Power costs 10."""
    return copy.deepcopy(_feeder())


@cache
def _feeder():
    net = empty_net(BASE)
    pp.create_buses(net, 3, 20.0, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, controllable=False, **WIDE)
    add_line(net, 0, 1)
    add_line(net, 1, 2)
    pp.create_load(net, 2, 3.0, 0.5, controllable=False)
    pp.create_poly_cost(net, 0, "ext_grid", 10.0)
    return net


def add_bus(net, kv=20.0, **more):
    return pp.create_bus(net, kv, **{"min_vm_pu": 0.9, "max_vm_pu": 1.1, **more})


def add_line(net, start, end, **more):
    return pp.create_line_from_parameters(net, start, end, 2.0, 0.3, 0.4, 200.0, 0.4, **more)


def add_trafo(net, **more):
    """Add a transformer from bus 2 to a new 10 kV bus with a load."""
    bus = add_bus(net, 10.0)
    pp.create_load(net, bus, 1.0, 0.2, controllable=False)
    data = {"sn_mva": 4.0, "vn_hv_kv": 20.0, "vn_lv_kv": 10.0, "vkr_percent": 0.5, "vk_percent": 6.0}
    return pp.create_transformer_from_parameters(net, 2, bus, pfe_kw=5.0, i0_percent=0.3, **data | more)


def add_trafo3w(net, **more):
    mv, lv = add_bus(net, 10.0), add_bus(net, 6.0)
    pp.create_loads(net, [mv, lv], [1.0, 0.5], controllable=False)
    return pp.create_transformer3w_from_parameters(
        net, 2, mv, lv, 20.0, 10.0, 6.0, 6.0, 4.0, 2.0, 8.0, 6.0, 7.0, 0.3, 0.3, 0.3, 5.0, 0.5, **more
    )


def add_dcline(net, start=0, end=2, **more):
    data = {
        "p_mw": 1.0,
        "loss_percent": 0.0,
        "loss_mw": 0.0,
        "vm_from_pu": 1.0,
        "vm_to_pu": 1.0,
        "max_p_mw": 2.0,
    }
    q = {"min_q_from_mvar": -0.3, "max_q_from_mvar": 0.4, "min_q_to_mvar": -0.5, "max_q_to_mvar": 0.6}
    return pp.create_dcline(net, start, end, **data | q | more)


def add_unit(net, element, price=None, bus=2, **more):
    create = getattr(pp, f"create_{element}")
    needed = {"max_e_mwh": 1.0} if element == "storage" else {}
    label = create(net, bus, **{"p_mw": 1.0, "controllable": True, **needed, **BOX, **more})
    if price is not None:
        pp.create_poly_cost(net, label, element, price)
    return label


def runopp(net, **options):
    with silence():
        pp.runopp(net, **options)


def runpp(net, **options):
    with silence():
        pp.runpp(net, **options)


def solve(source):
    solution = LocalSolver(source.case).solve(flat_start(source.case), Budget())
    assert solution is not None
    return solution


def solved(net, **options):
    """The net's source, after writing our solution to the net."""
    source = read_net(net, **options)
    source.write_solution(net, solve(source).point)
    return source


def replayed(net, **options):
    """Do as `solved`, and show that the solution is what runpp gives, within all limits and at its cost."""
    given, dispatched, source = copy.deepcopy(net), copy.deepcopy(net), read_net(net, **options)
    solution = solve(source)
    source.write_solution(net, solution.point)
    source.write_setpoints(dispatched, solution.point)
    assert replay.faults(given, net, dispatched, solution.cost, **options) == []
    return source


def vm_limits(source, bus):
    row = source.bus_rows[bus]
    return pytest.approx((source.case.buses.vm_min[row], source.case.buses.vm_max[row]), abs=1e-9)


def unit_row(source, name):
    return [source.name_unit(row) for row in range(len(source.case.units))].index(name)


def box(source, name):
    """The unit's P and Q limits, as injections in MW and Mvar."""
    units, row = source.case.units, unit_row(source, name)
    limits = [side[row + offset] for offset in (0, len(units)) for side in (units.output_min, units.output_max)]
    return pytest.approx(tuple(np.array(limits) * source.case.base_mva), abs=1e-9)


def assert_note(source, *words):
    assert any(all(word in note for word in words) for note in source.notes), source.notes


def assert_unchanged(net, before, skip=()):
    names = {name for name in (*net, *before) if not name.startswith(skip)}
    for name in names:
        assert (name in net) == (name in before)
        if isinstance(before[name], pd.DataFrame):
            pd.testing.assert_frame_equal(net[name], before[name], check_exact=True, obj=name)
        elif not name.startswith("_") or name == "_options":
            np.testing.assert_equal(net[name], before[name], err_msg=name)
