"""Objectives and constraints of one's own get the same proofs and explanations as the plain problem."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize_scalar

import pp_opfbounds as ob
from tests import cases
from tests.matpower.cases import TEXT, triangle
from tests.pandapower_nets.random_nets import meshed_net
from tests.pandapower_nets.small_nets import runpp
from tests.questions.examples import results, solar_feeder, total_losses

OBJECTIVES = {
    "losses": lambda r: r.res_line.pl_mw.sum(),
    "squares": lambda r: ((r.res_bus.vm_pu - 1) ** 2).sum(),
    "distances": lambda r: abs(r.res_bus.vm_pu - 1.002).sum(),
    "flows": lambda r: (r.res_line.q_from_mvar**2).sum() + abs(r.res_ext_grid.q_mvar[0]),
}


@pytest.mark.parametrize("name", OBJECTIVES)
def test_the_bounds_enclose_the_best_of_many_power_flows(name):
    net = solar_feeder()
    net.sgen["p_mw"], net.sgen["controllable"] = 0.7, [False, False, True]
    net.sgen.loc[5, ["min_p_mw", "max_p_mw"]] = 0.7
    certificate = ob.certify(net, minimize=OBJECTIVES[name](ob.variables(net)), n_jobs=1)

    def by_power_flow(q_mvar):
        net.sgen.loc[5, "q_mvar"] = q_mvar
        runpp(net, tolerance_mva=1e-11)
        return OBJECTIVES[name](results(net))

    best = minimize_scalar(by_power_flow, bounds=(-1, 1), options={"xatol": 1e-7}).fun
    assert certificate.status == "optimal"
    assert certificate.lower_bound <= best
    assert certificate.upper_bound == pytest.approx(best, rel=1e-5)


def test_results_meet_the_constraints_and_hold_the_objective():
    net = solar_feeder()
    v, size = ob.variables(net), net.sgen.max_p_mw
    share = v.res_sgen.p_mw / size
    constraints = {
        "inverters": v.res_sgen.p_mw**2 + v.res_sgen.q_mvar**2 <= (0.98 * size) ** 2,
        "power factor": abs(v.res_sgen.q_mvar) <= 0.1 * v.res_sgen.p_mw,
        "equal shares": share == share[7],
    }
    certificate = ob.runopp(net, minimize=(size - v.res_sgen.p_mw).sum(), subject_to=constraints, time_limit=60)
    p, q = net.res_sgen.p_mw, net.res_sgen.q_mvar
    assert certificate.status == "optimal"
    assert net.res_cost == pytest.approx((size - p).sum()) == certificate.upper_bound
    assert (np.hypot(p, q) <= 0.98 * size).all()
    assert (abs(q) <= 0.1 * p).all()
    assert np.ptp(p / size) < 1e-7
    assert net.res_bus.vm_pu.max() == pytest.approx(1.05)
    assert {"inverters", "equal shares", "max_vm_pu"} <= {*certificate.binding.limit}
    assert "your objective as its cost and your 3" in str(certificate)


@pytest.mark.parametrize(
    ("limited", "value"),
    [
        (lambda v, x: v.res_line.p_from_mw[[0, 1]].sum() >= x, -4.0),
        (lambda v, x: x == 1000 * v.res_sgen.p_mw[5], 500.0),
        (lambda v, x: 9 - v.res_sgen.p_mw[3] ** 2 >= x, 8.0),
        (lambda v, x: v.res_bus.vm_pu[4] - v.res_bus.vm_pu[1] <= x, 0.02),
    ],
)
def test_a_price_is_the_slope_of_the_cost_in_the_constraints_own_limit(limited, value):
    net = solar_feeder()
    below, at, above = (
        ob.certify(net, subject_to=[limited(ob.variables(net), value * factor)], target_gap_percent=100)
        for factor in (0.999, 1.0, 1.001)
    )
    (row,) = at.binding[at.binding.element == "constraint"].itertuples(index=False)
    assert row[1:4] == (-1, 0, value)
    assert row.price == pytest.approx((above.upper_bound - below.upper_bound) / (0.002 * value), rel=1e-3)
    assert "constraint 0: limit = " in str(at)


@pytest.mark.parametrize(
    ("limited", "value"),
    [
        (lambda v, x: v.res_sgen.p_mw.sum() >= x, 9.5),
        (lambda v, x: v.res_sgen.p_mw[[3]] == x, 3.5),
        (lambda v, x: (v.res_sgen.q_mvar[5] - 3) ** 2 <= x, 1.0),
        (lambda v, x: v.res_load.p_mw.sum() <= x, 1.0),
    ],
)
def test_a_constraint_in_the_way_is_the_conflict_and_its_suggestion_works(limited, value):
    net = solar_feeder()
    v = ob.variables(net)
    certificate = ob.certify(net, subject_to={"wish": limited(v, value), "idle": v.res_bus.vm_pu <= 1.2})
    assert certificate.status == "infeasible"
    (conflict,) = certificate.conflicts.itertuples(index=False)
    assert (conflict.element, conflict.limit, conflict.value) == ("constraint", "wish", value)
    assert "constraint 'wish'" in str(certificate)
    assert "constraint 'wish'" in certificate.plot_grid(net).get_legend().get_texts()[-1].get_text()
    assert ob.certify(net, subject_to=limited(v, conflict.suggested), target_gap_percent=100).upper_bound < np.inf


def test_fixed_elements_are_constants_and_idle_ones_are_zero():
    net = solar_feeder()
    net.sgen.loc[3, ["controllable", "p_mw", "scaling"]] = False, 3.0, 0.1
    net.sgen.loc[5, "in_service"] = False
    v = ob.variables(net)
    # Equal but for rounding: 3 * 0.1 is above 0.3.
    ob.runopp(net, subject_to=[v.res_sgen.p_mw.sum() == 1, v.res_sgen.p_mw[3] <= 0.3, v.res_sgen.q_mvar <= np.inf])
    assert net.res_sgen.p_mw.tolist() == pytest.approx([0.7, 0.3, 0.0])


@pytest.mark.parametrize("weight", [1e-12, 1.0, 1e12])
def test_constants_that_cancel_but_for_rounding_are_no_conflict(weight):
    net = solar_feeder()
    for p, scaling in ((0.7, 0.9), (0.9, 0.7)):
        pp.create_sgen(net, 1, p, 0.33 * p, scaling=scaling, controllable=False)
    sgen = ob.variables(net).res_sgen
    p, q = weight * sgen.p_mw, weight * sgen.q_mvar
    assert ob.certify(net, subject_to=[q == 0.33 * p, abs(q) <= 0.33 * p]).status == "optimal"
    assert ob.certify(net, subject_to=[abs(q) <= 0.3299 * p]).status == "infeasible"


def test_terms_that_cancel_but_for_rounding_limit_nothing():
    net = solar_feeder()
    fused = [2, *pp.create_buses(net, 5, 20.0)]
    pp.create_switches(net, [2] * 5, fused[1:], "b")
    v = ob.variables(net)
    p, vm = v.res_sgen.p_mw[[5]], v.res_bus.vm_pu[fused]
    certificate = ob.certify(net, subject_to=[p == 49 * (p.sum() / 49), vm == vm.mean()])
    assert certificate.lower_bound <= ob.certify(net).upper_bound


def test_a_small_square_in_a_large_net_is_not_taken_for_zero():
    net = solar_feeder()
    pp.create_load(net, 0, 2e4, controllable=False)
    v = ob.variables(net)
    certificate = ob.certify(net, "soc", minimize=(v.res_line.pl_mw[3] - 1) ** 2)
    assert certificate.gap_percent > 1
    assert certificate.status == "bounded"


def test_a_generator_that_is_used_up_is_not_taken_for_no_constraints():
    net = solar_feeder()
    limits = (p <= 1 for p in ob.variables(net).res_sgen.p_mw)
    ob.runopp(net, subject_to=limits)
    assert net.res_sgen.p_mw.tolist() == pytest.approx([1, 1, 1])
    with pytest.raises(ob.InputError, match="used up"):
        ob.runopp(net, subject_to=limits)


def test_the_voltage_of_a_dark_bus_drops_out_as_in_a_sum_of_results():
    net = solar_feeder()
    net.line.loc[3, "in_service"] = False
    vm = ob.variables(net).res_bus.vm_pu
    certificate = ob.runopp(net, minimize=((vm - 1.01) ** 2).sum(), subject_to=[vm >= 1])
    assert net.res_cost == pytest.approx(((net.res_bus.vm_pu - 1.01) ** 2).sum())
    assert any("voltage of bus 4 are left out" in note for note in certificate.notes)
    for arguments in (
        {"minimize": vm.sum()},
        {"subject_to": [vm.mean() >= 1]},
        {"subject_to": [abs(vm - 1).mean() <= 0.01]},
        {"minimize": ((vm - vm.mean()) ** 2).sum()},
        {"minimize": abs(vm.sum() - 4)},
    ):
        with pytest.raises(ob.InputError, match="bus 4 has none"):
            ob.certify(net, **arguments)


@pytest.mark.parametrize("is_piecewise", [False, True])
def test_the_nets_cost_can_be_limited(is_piecewise):
    net = cases.triangle()
    if is_piecewise:
        net.poly_cost = net.poly_cost.iloc[:0]
        pp.create_pwl_cost(net, 0, "ext_grid", [[0, 200, 40]])
        pp.create_pwl_cost(net, 0, "gen", [[0, 20, 5], [20, 40, 10], [40, 60, 30]])
    v, limit = ob.variables(net), 1.3 * ob.certify(net).upper_bound
    ob.runopp(net, minimize=v.res_gen.p_mw.sum(), subject_to=[v.res_cost <= limit])
    assert ob.check_solution(net).cost == pytest.approx(limit, rel=1e-7)


def test_an_unlimited_output_in_a_row_gets_no_box_that_would_cut_it_off():
    net = solar_feeder()
    pp.create_sgen(net, 0, 0, controllable=True, min_p_mw=0, max_p_mw=0, min_q_mvar=-1e9, max_q_mvar=1e9, index=0)
    assert ob.certify(net, minimize="losses").status == "optimal"
    q = ob.variables(net).res_sgen.q_mvar[0]
    assert ob.certify(net, minimize="losses", subject_to=[q == 5000]).status == "optimal"
    with pytest.raises(ob.InputError, match="without any limit"):
        ob.certify(net, minimize=(q - 5000) ** 2)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("relaxation", ["auto", "qc-b", "sdp+lnc"])
def test_least_losses_of_a_meshed_net(seed, relaxation):
    net = meshed_net(seed)
    ob.runopp(net)
    at_least_cost = total_losses(net)
    certificate = ob.runopp(net, minimize="losses", relaxation=relaxation, time_limit=60)
    assert 0.95 * net.res_cost < certificate.lower_bound <= net.res_cost == pytest.approx(total_losses(net))
    assert net.res_cost < at_least_cost
    assert np.isnan(certificate.runopp_cost)


def test_a_solution_is_written_with_its_objective_and_only_into_its_own_net():
    net = solar_feeder()
    certificate = ob.certify(net, minimize="losses")
    fingerprint = net.res_opf_bounds.fingerprint.item()
    certificate.write_solution(net)
    assert net.res_cost == pytest.approx(total_losses(net))
    ob.certify(net)
    assert net.res_opf_bounds.fingerprint.item() != fingerprint


@pytest.mark.parametrize(
    "key", [("load", "p_mw"), ("load", "q_mvar"), ("sgen", "max_p_mw"), ("poly_cost", "cp1_eur_per_mw"), ("line", "df")]
)
@pytest.mark.parametrize(
    "objective", [lambda v: "losses", lambda v: v.res_cost + (v.res_sgen.p_mw**2).sum(), lambda v: None]
)
def test_a_study_gives_what_certify_gives_on_each_edited_net(key, objective):
    net = solar_feeder()
    v, (table, column) = ob.variables(net), key
    arguments = {"minimize": objective(v), "subject_to": [v.res_sgen.p_mw.sum() <= 0.6 * v.res_load.p_mw.sum()]}
    frame = pd.DataFrame(np.outer([1.0, 0.15, 0.6], net[table][column]), columns=net[table].index)
    study = ob.certify_scenarios(net, {key: frame}, n_jobs=1, **arguments)
    for position, values in frame.iterrows():
        net[table][column] = values
        best = ob.certify(net, n_jobs=1, **arguments).upper_bound
        assert study.upper_bound[position] == pytest.approx(best, rel=1e-5)
        assert 0.998 * best <= study.lower_bound[position] <= best * (1 + 1e-8)  # a solution has its tolerance


def test_flows_in_an_outage_study_follow_their_lines():
    net = cases.triangle()
    net.load.p_mw *= 0.5
    objective = abs(ob.variables(net).res_line.p_from_mw[2] - 100)
    outages = ob.single_outages(net)
    study = ob.certify_scenarios(net, outages, minimize=objective, outputs=[("res_line", "p_from_mw")], n_jobs=1)
    assert study.upper_bound.tolist() == pytest.approx(abs(study["res_line.p_from_mw.2"] - 100).tolist())
    assert (study.status == "optimal").all()


def test_a_checkpoint_knows_the_objective_and_the_constraints(tmp_path):
    net, path = solar_feeder(), tmp_path / "rows.jsonl"
    samples = ob.sample_loads(net, 0.1, 2, seed=0)

    def study(limit=1.0, minimize="losses"):
        constraints = [] if limit is None else [ob.variables(net).res_sgen.p_mw <= limit]
        return ob.certify_scenarios(net, samples, checkpoint=path, minimize=minimize, subject_to=constraints, n_jobs=1)

    pd.testing.assert_frame_equal(study(), study())
    for other in ({"limit": 1 + 1e-12}, {"limit": None}, {"minimize": None}):
        with pytest.raises(ob.InputError, match="belongs to a study with"):
            study(**other)


def with_rows(**changes):
    """Both gens together give no more than 5 Mvar, and bus 20 lies 0.01 pu above bus 30."""
    matrix = sp.csr_array(([1.0, 1.0, 1.0, -1.0], ([0, 0, 1, 1], [8, 9, 5, 4])), shape=(2, 10))
    return triangle() | {"A": matrix, "l": [-np.inf, 0.01], "u": [0.4, 0.01]} | changes


def test_matpowers_own_constraints_hold_and_have_prices(tmp_path):
    certificate, solved = ob.certify(with_rows()), {}
    certificate.write_solution(solved)
    assert solved["bus"][2, 7] - solved["bus"][1, 7] == pytest.approx(0.01)
    assert solved["gen"][:, 2].sum() <= 20
    assert certificate.lower_bound > ob.certify(triangle()).upper_bound
    assert ("constraint", 2, 0.01) in certificate.binding[["element", "index", "value"]].itertuples(index=False)
    assert ob.check_solution(solved).feasible
    assert "A" in solved

    path = tmp_path / "rows.m"
    rows = "mpc.A = sparse([1 1 2 2], [9 10 6 5], [1 1 1 -1], 2, 10);\nmpc.l = [-Inf; 0.01];\nmpc.u = [0.4; 0.01];\n"
    path.write_text(TEXT + rows, encoding="utf-8")
    study = ob.certify_scenarios(path, {("bus", "GS"): pd.DataFrame({30: [1.0]})}, n_jobs=1)
    assert study.upper_bound.item() == pytest.approx(certificate.upper_bound)
    assert len(ob.to_pyomo(path, "ac").coupling) == 2
    ob.certify(path, proof=tmp_path / "proof", n_jobs=1)
    assert ob.check_proof(tmp_path / "proof", path).upper_bound == pytest.approx(certificate.upper_bound)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"A": np.eye(2, 10)}, "Row 1 of A has a term on a voltage angle"),
        ({"A": np.eye(2, 11, 9)}, "Row 2 of A has a term on a user variable"),
        ({"A": np.ones((2, 5))}, "5 columns"),
        ({"A": np.full((2, 10), np.nan)}, "not a number"),
        ({"A": None}, "no matrix A"),
        ({"l": [0]}, "l has 1"),
        ({"l": [0, 1]}, "Row 2 of A has limits that no value meets"),
    ],
)
def test_constraints_that_cannot_be_certified_are_refused(changes, words):
    with pytest.raises(ob.InputError, match=words):
        ob.certify(with_rows(**changes))


def test_a_note_points_to_the_losses_where_the_costs_stand_for_them():
    def points(net, **arguments):
        return sum('minimize="losses"' in note for note in ob.certify(net, **arguments).notes)

    net = solar_feeder()
    assert (points(net), points(triangle())) == (0, 0)
    net.sgen["min_p_mw"] = net.sgen["max_p_mw"] = 0.5
    assert (points(net), points(net, minimize="losses")) == (1, 0)
    assert points(triangle(gencost=None)) == points(triangle(gencost=[[2, 0, 0, 2, 1, 0]] * 2)) == 1
    assert ob.certify(triangle(gencost=None), minimize="losses").notes == []


def test_unlimited_neighbours_in_a_constraint_are_refused_for_the_true_reason():
    net = cases.triangle()
    for _ in range(2):
        pp.create_sgen(net, 1, 0, controllable=True, min_p_mw=0, max_p_mw=0, min_q_mvar=-1e9, max_q_mvar=1e9)
    with pytest.raises(ob.InputError, match="needs a finite range, but sgen 0 and sgen 1 can trade"):
        ob.certify(net, minimize="losses", subject_to=[ob.variables(net).res_sgen.q_mvar[0] >= 500])
