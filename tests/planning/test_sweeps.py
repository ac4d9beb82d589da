"""Sweeps rule out no plant that fits by pandapower's power flow, and rule out one that is barely too large."""

import math
import pickle

import numpy as np
import pandapower as pp
import pytest
from pandapower import control
from pandapower.control.controller.DERController import DERController

import pp_opfbounds as ob
from pp_opfbounds.adapters.pandapower import at_set_points
from pp_opfbounds.adapters.reading import read
from pp_opfbounds.api.planning import _new_plant
from pp_opfbounds.planning import hosting, radial_grid
from pp_opfbounds.planning.assignments import Assignments, Batch, settled
from pp_opfbounds.planning.climbing import Climb, Grid
from pp_opfbounds.planning.radial_grid import RadialGrid
from pp_opfbounds.problem.curves import Curves
from pp_opfbounds.rounding import Interval
from pp_opfbounds.runtime.budget import Budget
from tests.planning.nets import droop, substation
from tests.planning.test_hosting import fits

PLANTS = [{}, {"kind": "load", "power_factor": 0.9}, {"q_model": droop(), "power_factor": 0.95}, {"power_factor": 0.8}]


def branching(seed):
    """Return a random tree with unequal parallel branches, an open line, a shunt and a load of constant current."""
    random, net = np.random.default_rng(seed), substation(vm_pu=1.02, tap_side=("hv", "lv")[seed % 2], tap_pos=seed % 2)
    pp.create_transformer(net, 0, 1, "40 MVA 110/20 kV", max_loading_percent=100, df=random.uniform(0.05, 1))
    for bus in pp.create_buses(net, 5, 20.0, min_vm_pu=0.95, max_vm_pu=1.06):
        ends = random.permutation([random.integers(1, bus), bus])
        for _ in range(random.integers(1, 3)):
            length, derating = random.uniform([0.5, 0.3], [4, 1])
            pp.create_line(net, *ends, length, "NA2XS2Y 1x95 RM/25 12/20 kV", max_loading_percent=100, df=derating)
        pp.create_load(net, bus, *random.uniform(-0.1, 0.2, 2))
    tie = pp.create_line(net, 3, 8, 2.0, "NA2XS2Y 1x95 RM/25 12/20 kV", max_loading_percent=100)
    pp.create_switch(net, 8, tie, "l", closed=False)
    pp.create_shunt(net, 5, 0.1, 0.02)
    pp.create_load(net, 1, 0.3, 0.1, const_i_p_percent=100, const_i_q_percent=100)
    if seed % 3:
        DERController(net, [pp.create_sgen(net, 3, 1.0, sn_mva=2.0)], q_model=droop())
    return net


def swept(net, kind="sgen", power_factor=1.0, q_model=None, flow_limit=None):
    """Return the climb at a bus, and whether sweeps leave a range of sizes there. Sizes are per unit."""
    source, plant = read(at_set_points(net), flow_limit), _new_plant(kind, power_factor, q_model)
    radial = RadialGrid.of(grid := Grid.of(source))
    return (
        lambda bus: Climb(grid, plant, source.bus_rows[bus]),
        lambda bus, *sizes: radial.may_fit(plant, source.bus_rows[bus], Interval(*sizes), Budget()),
    )


@pytest.mark.parametrize("seed", range(8))
def test_the_largest_plant_is_left_and_a_slightly_larger_one_is_not(seed):
    net, plant = branching(seed), PLANTS[seed % len(PLANTS)]
    climb_at, may_fit = swept(net, **plant, flow_limit="apparent" if seed == 7 else None)
    for bus in (1, 3, 6, 8):
        size, beyond = climb_at(bus).up_to()
        size *= 1 - 1e-7  # the climb lets a limit be passed by rounding
        assert size > 0
        for least, most in ((size, size), (size, 1.0001 * size), (size, 5 * size), (0, size), (size / 3, size / 3)):
            assert may_fit(bus, least, most)
        assert not may_fit(bus, 1.0001 * beyond.size, 1.0002 * beyond.size)
    if seed < 7:
        assert fits(net, bus, (1 - 1e-5) * size * net.sn_mva, **plant)
        assert not fits(net, bus, 1.0001 * beyond.size * net.sn_mva, **plant)


@pytest.mark.parametrize(
    ("start", "band"), [(0, (1.0, 1.03)), (-4, (1.0, 1.02)), (3, (1.01, 1.03)), (0, (0.99, 1.021))]
)
def test_no_size_is_ruled_out_with_which_the_controllers_find_a_rest(start, band):
    net = substation(start, vm_pu=1.02)
    DERController(net, [pp.create_sgen(net, 2, 1.0, 1.0, sn_mva=6.0)], q_model=droop())
    control.DiscreteTapControl(net, 0, *band)
    climb_at, may_fit = swept(net, **PLANTS[2])
    climb, sizes = climb_at(3), np.linspace(0.1, 6, 30)
    fitting = [size for size in sizes if climb.fits(size)]
    assert 0 < len(fitting) < len(sizes)
    assert all(may_fit(3, size, size) and may_fit(3, size, 1.1 * size) for size in fitting)
    assert not may_fit(3, sizes[-1], sizes[-1])


def test_a_tap_that_only_a_q_off_the_curve_could_move_stays(monkeypatch):
    net = substation(vm_pu=1.025)
    DERController(net, [pp.create_sgen(net, 2, 1.0, sn_mva=8.0)], q_model=droop())
    control.DiscreteTapControl(net, 0, 1.0, 1.03)
    monkeypatch.delattr(hosting, "bound_on")
    (row,) = ob.hosting_capacity(net, 3, n_jobs=1).itertuples()
    assert row.status == "optimal"
    assert [fits(net, 3, size) for size in (0.9999 * row.p_mw, row.p_mw_upper, 1.3 * row.p_mw)] == [True, False, False]


@pytest.mark.parametrize(("kind", "vm_pu"), [("sgen", 1.025), ("load", 1.008)])
def test_a_larger_one_that_fits_by_moving_the_tap_lies_within_the_bound(kind, vm_pu, monkeypatch):
    net = substation(vm_pu=vm_pu)
    net.trafo["vkr_percent"], net.trafo["vk_percent"] = 5.0, 6.0
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.965, 1.06
    control.DiscreteTapControl(net, 0, 1.0, 1.03)
    monkeypatch.delattr(hosting, "bound_on")
    (row,) = ob.hosting_capacity(net, 3, kind=kind, n_jobs=1).itertuples()
    sizes = np.array([1.01 * row.p_mw, 0.999 * row.p_mw_upper, row.p_mw_upper])
    assert row.status == "bounded"
    assert [fits(net, 3, size, kind) for size in sizes] == [False, True, False]
    assert swept(net, kind)[1](3, *sizes[:2] / net.sn_mva)


def test_the_new_plant_may_stop_a_tap_by_its_first_steps():
    net = substation(vm_pu=1.048)
    net.bus["max_vm_pu"] = 1.2
    control.DiscreteTapControl(net, 0, 1.0, 1.03)
    radial = RadialGrid.of(grid := Grid.of(read(net)))
    climb, rests = Climb(grid, plant := _new_plant("sgen", 0.95, droop()), 3), set()
    for size in np.linspace(0.1, 3, 30):
        rests.add(rest := climb.trial(size, climb.idle.point).positions)
        reached = [*radial_grid._Connected(radial, plant, 3, Interval.of(size)).reached()]
        assert rest in reached
    assert rests == {(1,), (2,)}
    assert max(reached) == (1,)


def test_a_small_capacity_in_a_large_grid_keeps_its_percentage():
    net = substation()
    net.line.loc[1, "max_i_ka"], net.line.loc[1, "c_nf_per_km"] = 1e-3, 0.0
    pp.create_load(net, 0, 300.0)
    (row,) = ob.hosting_capacity(net, 3, n_jobs=1).itertuples()
    assert row.p_mw < row.p_mw_upper < 1.001 * row.p_mw < 0.04


def test_a_meshed_grid_is_left_to_the_relaxations():
    net = substation(vm_pu=1.02)
    pp.create_line(net, 1, 3, 20, "94-AL1/15-ST1A 20.0", max_loading_percent=100)
    assert RadialGrid.of(Grid.of(read(at_set_points(net)))) is None
    (row,) = ob.hosting_capacity(net, 3, n_jobs=1).itertuples()
    assert row.status == "optimal"
    assert not fits(net, 3, row.p_mw_upper)


def test_without_a_compiler_the_relaxations_give_the_same(monkeypatch):
    table = ob.hosting_capacity(net := substation(vm_pu=1.02), 3, n_jobs=1)
    monkeypatch.setattr(radial_grid, "obstacle", lambda: "there is no compiler")
    monkeypatch.delattr(radial_grid, "settled")
    assert ob.hosting_capacity(net, 3, n_jobs=1).equals(table)


def test_assignments_round_outward_and_bear_infinite_ends():
    one, x, y, total, ratio, root, on_curve, none = (np.array([each]) for each in range(8))
    level = Curves(x, on_curve, np.array([-np.inf]), np.array([np.inf]), np.zeros((1, 2)), np.full((1, 2), 0.5))
    batches = [
        Batch.sums([0], total, [([0], one, 1e-17), ([0], one, 1.0), ([0], one, -1.0)]),
        Batch.squares([1], ratio, np.array([x, one]), y),
        Batch.roots([2], root, ratio),
        Batch.curves(3, level, 0, none),
    ]
    lo, hi = [1, 1, 0, *[-np.inf] * 4, np.inf], [1, np.inf, 1, *[np.inf] * 4, -np.inf]
    assignments = Assignments.of(batches)
    assert settled(Interval(lo, hi), assignments) is not None
    found = settled(Interval(lo, hi), pickle.loads(pickle.dumps(assignments)))[3:7]
    assert (found.lo < [1e-17, 2, math.sqrt(2), 0.5]).all()
    assert (found.hi >= [1e-17, np.inf, np.inf, 0.5]).all()
    assert found.lo == pytest.approx([0, 2, math.sqrt(2), 0.5])
