"""The case is MATPOWER's AC OPF."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.io import loadmat

from pp_opfbounds.ac.check import sum_values
from pp_opfbounds.adapters.matpower import read_matpower
from pp_opfbounds.adapters.matpower.files import read_fields
from pp_opfbounds.adapters.matrices import costs_from_gencost
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import LimitKind, Point
from tests.matpower.cases import MATPOWER, admittance_matrix, dcline, edited, triangle

INF = np.inf


def coupled(case, output):
    return sum_values(case, Point(case.buses.vm_max, 0 * case.buses.vm_max, output), case.rows.sums)


@pytest.mark.parametrize(
    ("name", "solution"),
    [("t_case9_opf", "soln9_opf"), ("t_case9_opfv2", "soln9_opf_PQcap"), ("t_case9_opfv2", "soln9_opf_ang")],
)
def test_matpowers_own_solutions_are_feasible_at_the_same_cost_and_flows(name, solution):
    fields = read_fields(MATPOWER / "lib" / "t" / f"{name}.m")
    solved = loadmat(MATPOWER / "lib" / "t" / f"{solution}.mat")
    fields |= {table: solved[f"{table}_soln"] for table in ("bus", "gen", "branch")} | {"version": "2"}
    source = read_matpower(fields)
    case, point = source.case, source.stored_point

    voltage = point.vm * np.exp(1j * point.va)
    balance = voltage * np.conj(admittance_matrix(case) @ voltage) + case.buses.demand
    np.subtract.at(balance, case.units.bus, [1, 1j] @ point.output.reshape(2, -1))
    assert_allclose(balance, 0, atol=1e-6)
    assert case.costs.total(point.output) == pytest.approx(solved["f_soln"].item(), rel=1e-7)

    angle = point.va[case.branches.from_bus] - point.va[case.branches.to_bus]
    rows = coupled(case, point.output)
    slack = {
        "soln9_opf": np.r_[point.output - case.units.output_min, case.units.output_max - point.output],
        "soln9_opf_PQcap": np.r_[rows - case.rows.row_min, case.rows.row_max - rows],
        "soln9_opf_ang": np.r_[angle - case.branches.angle_min, case.branches.angle_max - angle],
    }
    assert np.concatenate(list(slack.values())).min() > -1e-6
    assert slack[solution].min() < 1e-6, "the limits that this solution was made to test are binding"

    source.write_solution(fields, point)
    assert_allclose(fields["branch"][:, 13:17], solved["branch_soln"][:, 13:17], atol=1e-4)


def test_a_transformer_is_an_ideal_tap_at_the_from_end_and_a_pi_section():
    branches = read_matpower(edited("branch", 1, BR_B=0.3)).case.branches
    v_from, v_to = 1.03 * np.exp(0.2j), 0.96 * np.exp(-0.1j)
    tap = 0.97 * np.exp(1j * np.radians(4))
    inner = v_from / tap
    series = (inner - v_to) / (0.002 + 0.08j)
    assert_allclose(branches.yff[1] * v_from + branches.yft[1] * v_to, (series + 0.15j * inner) / np.conj(tap))
    assert_allclose(branches.ytf[1] * v_from + branches.ytt[1] * v_to, 0.15j * v_to - series)


def test_buses_and_units_are_per_unit():
    case = read_matpower(triangle()).case
    assert_allclose(case.buses.demand, [0, 0.4 - 0.1j, 1.21 + 0.5j])
    assert_allclose(case.buses.shunt, [0, 0.02 + 0.08j, 0])
    assert_allclose(case.buses.fixed_angle, [np.radians(5), np.nan, np.nan])
    assert_allclose(case.units.output_min, [0.2, 0, -INF, -0.6])
    assert_allclose(case.units.output_max, [2.4, 1.2, INF, 0.8])
    assert case.branches.to_bus.tolist() == [1, 2, 2]
    assert case.flow_limit == "apparent"


@pytest.mark.parametrize(("rate", "rating"), [(0, INF), (1e10, INF), (INF, INF), (9900, 198)])
def test_ratings(rate, rating):
    assert read_matpower(edited("branch", 0, RATE_A=rate)).case.branches.rating[0].tolist() == [rating, rating]


@pytest.mark.parametrize(
    ("given", "limits"),
    [
        ((0, 0), (-INF, INF)),
        ((-360, 360), (-INF, INF)),
        ((-INF, 360), (-INF, INF)),
        ((-359, 30), (-359, 30)),
        ((-360, -200), (-360, -200)),
        ((0, 30), (0, 30)),
        ((140, 160), (140, 160)),
    ],
)
def test_angle_limits_follow_makeaang(given, limits):
    source = read_matpower(edited("branch", 0, ANGMIN=given[0], ANGMAX=given[1]))
    assert_allclose(np.degrees([source.case.branches.angle_min[0], source.case.branches.angle_max[0]]), limits)
    assert bool(source.notes) == (0 in limits)


@pytest.mark.parametrize(
    ("given", "shift", "limits"),
    [
        ((-360, 30), 0, (-180, 30)),
        ((-INF, 30), 0, (-180, 30)),
        ((-400, 0), 0, (-180, 0)),
        ((-30, 360), 0, (-30, 180)),
        ((140, 361), 150, (140, 330)),
        ((-360, 160), 150, (-30, 160)),
    ],
)
def test_the_open_side_of_an_angle_limit_ends_half_a_turn_from_the_shift(given, shift, limits):
    source = read_matpower(edited("branch", 0, ANGMIN=given[0], ANGMAX=given[1], SHIFT=shift))
    assert_allclose(np.degrees([source.case.branches.angle_min[0], source.case.branches.angle_max[0]]), limits)
    assert re.search(r"half a turn.*: branch row 1 \(bus 10 to bus 30\)", source.notes[-1])
    adjustable = [source.adjustable(kind)[0] for kind in (LimitKind.ANGLE_MIN, LimitKind.ANGLE_MAX)]
    assert adjustable == [abs(limit) < 360 for limit in given]


def test_an_isolated_bus_takes_its_elements_with_it():
    source = read_matpower(edited("bus", 1, BUS_TYPE=4, PD=np.nan))
    assert source.bus_rows.to_dict() == {10: 0, 30: -1, 20: 1}
    assert source.branch_rows.to_dict() == {
        ("branch", 1, ""): -1,
        ("branch", 2, ""): -1,
        ("branch", 3, ""): 0,
    }
    assert (source.case.branches.to_bus.tolist(), source.case.units.bus.tolist()) == ([1], [0])
    assert "gen row 2" in source.notes[0]
    assert "branch row 1 (bus 10 to bus 30) and branch row 2 (bus 30 to bus 20)" in source.notes[1]


def test_rows_out_of_service_are_not_read_and_costs_stay_with_their_generator():
    case = edited("gen", 0, GEN_STATUS=-1, PMIN=500)
    case["branch"][0, [2, 3, 10]] = 0
    case["gencost"] = [[9, 0, 0, 2, 1, 0], [2, 0, 0, 2, 2, 0], [2, 0, 0, 2, 3, 0], [2, 0, 0, 2, 4, 0]]
    source = read_matpower(case)
    assert len(source.case.branches) == 2
    assert source.case.costs.polynomial.tolist() == [[0, 100, 0], [0, 200, 0]]
    assert source.name_unit(0) == "gen row 2 (at bus 30)"


@pytest.mark.parametrize(("q_min", "q_max"), [(-10, 0), (0, 10)])
def test_a_dispatchable_load_keeps_its_power_factor(q_min, q_max):
    case = read_matpower(edited("gen", 1, PMIN=-40, PMAX=0, QMIN=q_min, QMAX=q_max)).case
    assert (case.rows.row_min.tolist(), case.rows.row_max.tolist()) == ([0], [0])
    assert_allclose(coupled(case, np.array([9, -20, 9, (q_min + q_max) / 2])), 0, atol=1e-14)
    assert abs(coupled(case, np.array([9, -20, 9, 0]))) > 1


def test_a_load_with_two_q_limits_is_a_plain_generator_as_in_pglib():
    source = read_matpower(edited("gen", 1, PMIN=-40, PMAX=0))
    assert len(source.case.rows) == 0
    assert source.notes[0].endswith("plain generator: gen row 2 (at bus 30).")


def test_a_capability_curve_cuts_the_corners_of_the_box():
    curve = {"PC1": 10, "PC2": 60, "QC1MIN": -30, "QC1MAX": 40, "QC2MIN": -10, "QC2MAX": 20}
    case = read_matpower(edited("gen", 1, **curve)).case
    for q, is_inside in [(29.9, True), (30.1, False), (-19.9, True), (-20.1, False)]:
        assert (coupled(case, np.array([0, 35, 0, q]) / 50) <= case.rows.row_max).all() == is_inside


@pytest.mark.parametrize(
    ("low", "high", "from_end", "to_end"),
    [(5, 40, (-40, -5), (-INF, INF)), (-30, 40, (-40, INF), (-30, INF)), (-30, -5, (-INF, INF), (-30, -5))],
)
def test_a_dc_line_is_two_units_tied_by_its_losses(low, high, from_end, to_end):
    source = read_matpower(triangle(dcline=[dcline(status=0), dcline(low, high)]))
    case = source.case
    limits = np.c_[case.units.output_min, case.units.output_max] * 50
    assert_allclose(limits[[2, 3, 6, 7]], [from_end, to_end, (-11, 12), (-13, 14)])
    assert case.units.bus.tolist() == [0, 1, 0, 2]
    assert_allclose(coupled(case, source.stored_point.output), case.rows.row_min)
    assert_allclose(case.rows.row_min, case.rows.row_max)
    assert source.name_unit(3) == "the to end of dcline row 2 (bus 10 to bus 20)"
    assert "toggle_dcline" in source.notes[0]


@pytest.mark.parametrize(
    ("cost", "at_20_mw"),
    [
        ([2, 0, 0, 4, 0.001, 0.1, 2, 7], 95),
        ([1, 0, 0, 3, 0, 0, 10, 5, 40, 50], 20),
        ([1, 0, 0, 2, 0, 1, 10, 5], 9),
    ],
)
def test_a_dc_line_pays_for_the_flow_at_its_from_end(cost, at_20_mw):
    source = read_matpower(triangle(dcline=[dcline()], dclinecost=[cost]))
    output = np.array([0, 0, -20, 18, 0, 0, 3, 4]) / 50
    assert_allclose(source.case.costs.per_output(output)[2:], [at_20_mw, 0, 0, 0, 0, 0])
    assert len(source.notes) == 1


def test_costs_of_every_shape():
    gencost = [
        [2, 0, 0, 6, 0, 0, 1, 2, 3, 4],
        [1, 0, 0, 3, 0, 0, 10, 20, 30, 100],
        [1, 0, 0, 2, -10, 5, 10, 45, 0, 0],
        [2, 0, 0, 1, 8, 9, 9, 9, 9, 9],
    ]
    costs = costs_from_gencost(np.array(gencost), 2, 10.0)
    assert costs.polynomial.tolist() == [[4, 30, 200, 1000], [0, 0, 0, 0], [25, 20, 0, 0], [8, 0, 0, 0]]
    assert costs.segment_output.tolist() == [1, 1]
    assert_allclose(costs.per_output(np.array([0.2, 2, 0.5, 1])), [26, 60, 35, 8])


@pytest.mark.parametrize("points", [[0, 0, 10, 50, 30, 70], [30, 70, 10, 50, 0, 0]])
def test_a_piecewise_cost_that_is_not_convex_passes_through_its_points(points):
    case = read_matpower(triangle(gencost=[[2] + [0] * 9, [1, 0, 0, 3, *points]])).case
    costs = [case.costs.total(np.array([0, mw, 0, 0]) / case.base_mva) for mw in (-2, 0, 10, 20, 40)]
    assert_allclose(costs, [-10, 0, 50, 60, 80], atol=1e-12)


def test_a_piecewise_cost_that_turns_back_is_refused():
    with pytest.raises(InputError, match=r"gencost row 2 for gen row 2 \(at bus 30\) has .* not in order"):
        read_matpower(triangle(gencost=[[2] + [0] * 9, [1, 0, 0, 3, 0, 0, 20, 100, 10, 20]]))


def test_points_that_were_rounded_off_one_line_are_convex():
    points = [0, 0, 13.33333, 100, 26.66667, 200, 40, 300]
    source = read_matpower(triangle(gencost=[[2] + [0] * 11, [1, 0, 0, 4, *points]]))
    assert source.case.costs.total(np.array([0, 20, 0, 0]) / 50) == pytest.approx(150)


def test_an_unknown_field_gets_a_note():
    (note,) = read_matpower(triangle(storage={"x": 1})).notes
    assert "storage" in note


@pytest.mark.parametrize("field", ["reserves", "if", "softlims"])
def test_limits_that_are_not_modelled_are_refused(field):
    with pytest.raises(InputError, match=rf"\({field}\), which cannot be certified"):
        read_matpower(triangle(**{field: {"x": 1}}))


def test_angle_limits_hold_in_a_case_without_a_version():
    case = {name: value for name, value in triangle().items() if name != "version"}
    case["gen"], case["branch"] = np.array(case["gen"])[:, :10], np.array(case["branch"], float)
    case["branch"][:, 11:13] = -5, 7
    assert_allclose(read_matpower(case).case.branches.angle_max, np.radians(7))


@pytest.mark.parametrize(
    ("case", "message"),
    [
        (edited("branch", 1, T_BUS=7), r"branch row 2 \(bus 30 to bus 7\) has an unknown bus: T_BUS = 7"),
        (edited("gen", 0, GEN_BUS=99), r"gen row 1 \(at bus 99\) has an unknown bus"),
        (edited("branch", 2, BR_R=0, BR_X=0), r"branch row 3 \(bus 10 to bus 20\) has zero impedance"),
        (edited("branch", 2, BR_STATUS=2), "status other than 0 or 1"),
        (edited("branch", 2, RATE_A=np.nan), "RATE_A = nan"),
        (edited("branch", 2, ANGMIN=21), "minimum above its maximum: ANGMIN = 21, ANGMAX = 20"),
        (edited("bus", 2, VMIN=1.2), r"bus 20 \(row 3\) has a minimum above its maximum"),
        (edited("bus", 2, VMAX=INF), "VMAX = inf"),
        (edited("bus", 2, BUS_I=10), r"bus 10 \(row 3\) has the number of an earlier bus"),
        (edited("bus", 2, BUS_TYPE=5), "BUS_TYPE = 5"),
        (edited("gen", 1, QMIN=50), r"gen row 2 \(at bus 30\) has a minimum above its maximum"),
        (edited("gen", 1, PMAX=np.nan), r"gen row 2 \(at bus 30\) has a limit that is NaN"),
        (edited("gen", 1, PC1=5), "PC1 < PC2"),
        (triangle(gencost=[[1, 0, 0, 2, 5, 1, 5, 1]] * 2), "gencost row 1 for .* has two points"),
        (triangle(gencost=[[2, 0, 0, 1, 1]] * 3 + [[3, 0, 0, 1, 1]]), r"gencost row 4 for gen row 2 \(at bus 30\)"),
        (triangle(gencost=[[2, 0, 0, 1, 1]] * 3), "gencost has 3 rows, but gen has 2"),
        (triangle(gencost=[[2, 0, 0, 1, 1], [2, 0, 0, 2, 1]]), "gencost row 2 for .* has fewer columns"),
        (triangle(gencost=[[1, 0, 0, 2, 5, 1, 5, 2]] * 2), "gencost row 1 for .* has two points"),
        (triangle(dcline=[dcline()], dclinecost=[[2, 0, 0, 2, 1]]), "dclinecost row 1"),
        (triangle(gen=[[1, 2, 3]]), "gen has 3 columns"),
        (triangle() | {"bus": [[1, 2], [3]]}, "rows of equal length"),
        (triangle(baseMVA=0), "baseMVA"),
        (triangle(version="3"), "version"),
        (triangle(A=sparse.eye(1, 10), l=[0], u=[1]), "Row 1 of A has a term on a voltage angle"),
        (triangle(N=[[1]], Cw=[1]), "user costs"),
        ({"baseMVA": 100}, "no bus"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_data_is_refused_with_its_cause(case, message):
    with pytest.raises(InputError, match=message):
        read_matpower(case)
