"""No power flow within the limits lies outside the proved polygon."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control
from pandapower.control.controller.DERController import DERController

import pp_opfbounds as ob
from pp_opfbounds.planning import polygons
from pp_opfbounds.reports.planning import area_document
from tests.planning.nets import add_plant, droop, excess, substation


def flexible():
    net = substation(vm_pu=1.01)
    add_plant(net, min_q_mvar=-3, max_q_mvar=3)
    return net


def is_inside(corners, points):
    corners = corners.to_numpy()
    outward, length = polygons.sides(corners)
    beyond = np.asarray(points) @ outward.T - (corners * outward).sum(axis=1)
    return (beyond[:, length > 1e-6] <= 1e-6).all()


@pytest.mark.parametrize("at", [None, ("line", 0)])
@pytest.mark.parametrize("has_controllers", [False, True])
def test_sampled_power_flows_lie_inside(at, has_controllers):
    net, samples = flexible(), []
    if has_controllers:
        DERController(net, [pp.create_sgen(net, 2, 1.0, sn_mva=2.0)], q_model=droop())
        control.DiscreteTapControl(net, 0, 0.97, 1.03)
    area = ob.flexibility_area(net, at, n_jobs=1)
    assert (area.status, area.at) == ("optimal", at)
    assert ("at line 0" if at else "with the external grid") in area_document(area, None).question
    assert polygons.area(polygons.hull(area.points.to_numpy())) >= 0.98 * polygons.area(area.outer.to_numpy()) > 10
    for powers in np.random.default_rng(0).uniform([0, -3], [8, 3], (16, 2)):
        trial = copy.deepcopy(net)
        trial.sgen.loc[0, ["p_mw", "q_mvar"]] = powers
        if excess(trial) <= 0:
            samples.append(trial.res_line.loc[0, ["p_from_mw", "q_from_mvar"]] if at else trial.res_ext_grid.loc[0])
    assert len(samples) >= 5
    assert is_inside(area.outer, [*samples, *area.points.to_numpy()])


def test_decisions_widen_it_and_scenarios_shift_it():
    plain = ob.flexibility_area(net := flexible(), n_jobs=1)
    decided = ob.flexibility_area(net, decide={("trafo", "tap_pos"): {0: [0, 2]}}, n_jobs=1)
    assert is_inside(decided.outer, plain.points)
    assert not is_inside(plain.outer, decided.points)
    areas = ob.flexibility_area(net, scenarios={("load", "p_mw"): pd.DataFrame({0: [0.5]}, ["low"])}, n_jobs=1)
    assert areas["low"].points.p_mw.max() == pytest.approx(plain.points.p_mw.max() - 0.5, abs=0.1)
    assert len(plain.plot().lines[0].get_xdata()) == len(plain.points)


def test_a_grid_without_freedom_is_a_point_and_one_without_a_solution_is_empty():
    area = ob.flexibility_area(net := substation(), n_jobs=1)
    excess(net)
    assert area.status == "optimal"
    assert np.allclose(pd.concat([area.points, area.outer]), net.res_ext_grid.loc[0], atol=1e-4)
    net.load["p_mw"] = 50.0
    area = ob.flexibility_area(net, n_jobs=1)
    assert (area.status, len(area.points), len(area.outer)) == ("infeasible", 0, 0)


def test_an_unknown_place_is_refused():
    with pytest.raises(ob.InputError, match="no trafo 3"):
        ob.flexibility_area(flexible(), ("trafo", 3))
