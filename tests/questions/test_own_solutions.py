"""`check_solution`, what `certify` says of the input's results, and `write_setpoints`."""

import copy

import numpy as np
import pandapower as pp
import pytest

import pp_opfbounds as ob
from tests import cases
from tests.matpower.cases import triangle
from tests.pandapower_nets.random_nets import meshed_net, net_of_all_elements
from tests.pandapower_nets.small_nets import assert_unchanged, runopp, runpp
from tests.questions.examples import solar_feeder


def rows_of(check):
    return {row[:3]: row[3:] for row in check.violations.itertuples(index=False, name=None)}


def test_runopps_own_solution_is_feasible_and_nothing_changes():
    net = meshed_net(0)
    runopp(net, PDIPM_FEASTOL=1e-9)
    before = copy.deepcopy(net)
    check = ob.check_solution(net)
    assert check.feasible
    assert check.violations.empty
    assert check.max_violation < 1e-6
    assert check.cost == pytest.approx(net.res_cost)
    assert list(check.violations) == ["element", "index", "limit", "value", "result"]
    assert str(check).startswith("Feasible")
    assert_unchanged(net, before)


def test_broken_limits_of_a_power_flow_are_named_with_their_results_the_worst_first():
    net = solar_feeder()
    net.sgen["p_mw"], net.line["max_loading_percent"] = [2.5, 3.0, 4.0], [40.0, 100.0, 100.0, 100.0]
    runpp(net)
    check = ob.check_solution(net, subject_to={"export": ob.variables(net).res_ext_grid.p_mw >= -6})
    high = net.res_bus.vm_pu[net.res_bus.vm_pu > 1.05]
    expected = {
        ("line", 0, "max_loading_percent"): (40, net.res_line.loading_percent[0]),
        ("sgen", 7, "max_p_mw"): (2, 2.5),
        ("constraint", 0, "export"): (-6, net.res_ext_grid.p_mw[0]),
        **{("bus", bus, "max_vm_pu"): (1.05, vm) for bus, vm in high.items()},
    }
    assert not check.feasible
    assert rows_of(check) == {cell: pytest.approx(values) for cell, values in expected.items()}
    assert check.violations.limit[0] == "max_loading_percent"
    assert check.max_violation == pytest.approx((net.res_line.loading_percent[0] - 40) / 100 * 0.4 * 20 * 3**0.5 / 10)
    assert ob.check_solution(net, tolerance=1.0).feasible
    assert "line 0 is at" in str(check)


def test_broken_balances_and_a_turned_slack_are_rows():
    net = solar_feeder()
    runpp(net)
    net.res_sgen.loc[3, "p_mw"] += 0.25
    net.res_ext_grid.q_mvar -= 0.5
    net.res_bus.va_degree += 360 + 1
    assert rows_of(ob.check_solution(net)) == {
        ("bus", 3, "p_balance_mw"): pytest.approx((0, 0.25)),
        ("bus", 0, "q_balance_mvar"): pytest.approx((0, -0.5)),
        ("bus", 0, "va_degree"): pytest.approx((0, 361)),
    }


@pytest.mark.filterwarnings("ignore")
def test_every_limit_of_a_net_of_all_elements_can_be_named():
    net = net_of_all_elements(0)
    ob.runopp(net, target_gap_percent=100)
    assert ob.check_solution(net).feasible
    net.res_bus.vm_pu *= 3
    for table in ("res_gen", "res_sgen", "res_dcline"):
        net[table] += 1e3
    named = ob.check_solution(net).violations
    assert {"bus", "sgen", "line", "gen", "dcline"} <= {*named.element}
    assert all(index in net[element].index for element, index in zip(named.element, named["index"], strict=True))


@pytest.mark.parametrize(
    ("prepare", "words"),
    [
        (lambda net: None, "res_bus.vm_pu has no number for bus 0"),
        (lambda net: pp.rundcpp(net), "no AC result"),
        (lambda net: (runpp(net), net.res_sgen.drop(3, inplace=True)), "res_sgen.p_mw has no number for sgen 3"),
    ],
)
def test_missing_results_are_an_error(prepare, words):
    prepare(net := solar_feeder())
    with pytest.raises(ob.InputError, match=words):
        ob.check_solution(net)


def test_certify_says_what_it_makes_of_a_cases_own_results():
    case = {}
    first = ob.certify(triangle())
    first.write_solution(case)
    again = ob.certify(case)
    assert again.runopp_cost == pytest.approx(first.upper_bound)
    assert again.notes == []
    case["gen"][:, 1] *= 0.5
    broken = ob.certify(case)
    assert np.isnan(broken.runopp_cost)
    (note,) = broken.notes
    assert "own results are not feasible: the balance at bus" in note
    assert str(broken).count("own results are not feasible") == 1
    assert rows_of(ob.check_solution(case))["bus", 1, "p_balance_mw"] == pytest.approx((0, -case["gen"][0, 1]))
    assert "own result" not in str(ob.certify(cases.pglib("case5_pjm")))


def test_certify_rates_a_feasible_power_flow():
    net = solar_feeder()
    runpp(net)
    text = " ".join(str(ob.certify(net, minimize="losses")).split())
    assert f"Input {net.res_line.pl_mw.sum():.5f}"[:-1] in text
    assert "its own results; at most" in text


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore")
def test_a_power_flow_on_the_set_points_gives_the_solution(seed):
    net = net_of_all_elements(seed)
    net.dcline[["loss_percent", "loss_mw"]] = 0.0  # runpp and runopp apply them in different ways
    net.gen["scaling"], net.sgen["scaling"], net.storage["scaling"] = 0.5, 0.8, 0.0
    net.ext_grid["controllable"] = True
    certificate = ob.runopp(net, target_gap_percent=100)
    solved = copy.deepcopy(net)
    certificate.write_setpoints(net)
    runpp(net)
    for table, columns in (("res_bus", ["vm_pu", "va_degree"]), ("res_line", ["p_from_mw"]), ("res_sgen", ["q_mvar"])):
        np.testing.assert_allclose(net[table][columns], solved[table][columns], atol=1e-5)
    assert ob.runopp(net, target_gap_percent=100).upper_bound == pytest.approx(certificate.upper_bound)


def test_a_power_flow_gives_the_solution_where_runopp_clips_a_fixed_sgen():
    net = solar_feeder()
    pp.create_sgen(net, 1, 3.0, 0.5, scaling=0.9, controllable=False, max_p_mw=1.0, max_q_mvar=0.1)
    certificate = ob.runopp(net)
    solved = net.res_bus.vm_pu.copy()
    certificate.write_setpoints(net)
    runpp(net)
    np.testing.assert_allclose(net.res_bus.vm_pu, solved, atol=1e-6)


def test_set_points_go_only_into_a_net_with_the_same_elements():
    certificate, other = ob.certify(solar_feeder()), cases.triangle()
    before = copy.deepcopy(other)
    with pytest.raises(ob.InputError, match="another net"):
        certificate.write_setpoints(other)
    assert_unchanged(other, before)


def test_a_cases_set_points_are_its_generators_cells():
    case, solved = triangle(), {}
    certificate = ob.certify(case)
    certificate.write_solution(solved)
    certificate.write_setpoints(case)
    expected = triangle()
    expected["gen"][:, [1, 2, 5]] = solved["gen"][:, [1, 2, 5]]
    np.testing.assert_equal(case, expected)
    assert case["gen"][0, 1] != triangle()["gen"][0, 1]
