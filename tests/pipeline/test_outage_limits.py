"""The limits after an outage, in `secure=` and in studies."""

import copy
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.contingency import check_elements_within_limits, get_element_limits, run_contingency

import pp_opfbounds as ob
from tests.pipeline.nets import add_plant, feeder, schedule, secure

LINES = ("line", "in_service")
SPELLINGS = ("max_loading_percent_nminus1", "max_loading_nminus1_percent")
FIRST_OUT = {LINES: pd.DataFrame({0: [False]})}


def twins(plant=True):
    """Two parallel lines feed a load that puts about 120 % on one of them alone."""
    net = feeder(2, closed=True, max_i_ka=0.02)
    if plant:
        add_plant(net, 1, 1.0, price=200.0)
    return net


def with_cells(net, table, **cells):
    net = copy.deepcopy(net)
    net[table] = net[table].assign(**cells)
    return net


def alone(net, table, **cells):
    """Return the cost without the first line, and with these as the normal limits."""
    net = with_cells(net, table, **cells)
    net.line.loc[0, "in_service"] = False
    return ob.certify(net, n_jobs=1).upper_bound


def study(net, frames=FIRST_OUT, **arguments):
    return ob.certify_scenarios(net, frames, n_jobs=1, **arguments)


def twin_case(rate_b, rate_c):
    gen = np.zeros((2, 21))
    gen[:, :10] = [[number, 0, 0, 100, -100, 1, 100, 1, 200, 0] for number in (1, 2)]
    bus = np.array([[1, 3, 0, 0, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9], [2, 2, 80, 0, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9]])
    branch = np.array([[1, 2, 0.001, 0.02, 0, 50, rate_b, rate_c, 0, 0, 1, -360, 360]] * 2)
    gencost = np.array([[2, 0, 0, 2, 10, 0], [2, 0, 0, 2, 50, 0]], float)
    return {"version": "2", "baseMVA": 100.0, "bus": bus, "gen": gen, "branch": branch, "gencost": gencost}


@pytest.mark.parametrize(
    ("table", "normal", "column", "value"),
    [
        *(("line", "max_loading_percent", each, 80.0) for each in SPELLINGS),
        ("bus", "min_vm_pu", "min_vm_nminus1_pu", 0.999),
    ],
)
def test_a_limit_after_an_outage_holds_and_binds_under_its_own_name(table, normal, column, value):
    net = with_cells(twins(), table, **{column: value})
    expected = alone(twins(), table, **{normal: value})
    assert expected > alone(twins(), table) + 1
    assert study(net).upper_bound[0] == pytest.approx(expected)
    certificate = secure(net, FIRST_OUT)
    assert certificate.upper_bound == pytest.approx(expected, rel=1e-3)
    assert certificate.binding.query("element == @table and scenario == 0")["limit"].tolist() == [column]


@pytest.mark.parametrize(
    ("rates", "column", "flow"), [((60, 70), "RATE_C", 70), ((60, 0), "RATE_B", 60), ((0, 0), "RATE_A", 50)]
)
def test_a_case_has_its_emergency_rating_or_else_its_short_term_one(rates, column, flow):
    case = twin_case(*rates)
    outages, cost = ob.single_outages(case), pytest.approx(10 * flow + 50 * (80 - flow), rel=2e-3)
    certificate = secure(case, outages)
    assert [certificate.upper_bound, *study(case, outages).upper_bound] == [cost] * 3
    assert set(certificate.binding.query("element == 'branch'")["limit"]) == {column}
    case["gen"][1, 8] = 0
    assert all(f"{column} of branch" in reason for reason in study(case, outages).reason)


def test_conflicts_name_every_cell_that_has_to_change():
    net = with_cells(twins(plant=False), "line", **dict.fromkeys(SPELLINGS, 105.0))
    assert all(f"{column} of line 1 would have to be" in study(net).reason[0] for column in SPELLINGS)
    conflicts = secure(net, FIRST_OUT).conflicts
    assert tuple(conflicts["limit"]) == SPELLINGS
    for element, index, limit, _, suggested, _ in conflicts.itertuples(index=False):
        net[element].loc[index, limit] = suggested
    assert secure(net, FIRST_OUT).status == "optimal"


@pytest.mark.parametrize("call", [secure, study])
def test_limits_that_state_no_one_value_are_refused(call):
    net = with_cells(twins(), "line", **{SPELLINGS[0]: [np.nan, 130.0], SPELLINGS[1]: [110.0, 120.0]})
    with pytest.raises(ob.InputError, match=r"line 1 has max_loading_percent_nminus1 = 130 and \w+ = 120"):
        call(net, FIRST_OUT)
    with pytest.raises(ob.InputError, match="RATE_C of branch 1 is -5"):
        call(case := twin_case(0, -5), ob.single_outages(case))


def test_a_scenario_may_set_the_limit_after_its_outage_which_wins_over_the_normal_one():
    net = with_cells(twins(), "line", max_loading_nminus1_percent=[130.0, 130.0])
    for column, limit in (("max_loading_nminus1_percent", 80.0), ("max_loading_percent", 130.0)):
        frames = FIRST_OUT | {("line", column): pd.DataFrame({1: [80.0]})}
        stated = with_cells(net, "line", max_loading_nminus1_percent=limit)
        with warnings.catch_warnings(action="error", category=UserWarning):
            assert study(net, frames).upper_bound[0] == pytest.approx(alone(twins(), "line", max_loading_percent=limit))
            assert secure(net, frames).upper_bound == pytest.approx(secure(stated, FIRST_OUT).upper_bound)


def test_what_a_profile_takes_out_is_planned_and_what_a_secure_row_takes_out_is_not():
    net, loads = with_cells(twins(), "line", max_loading_nminus1_percent=130.0), ob.sample_loads(twins(), 0.0, 1)
    assert schedule(net, FIRST_OUT, secure=loads).upper_bound == pytest.approx(alone(twins(), "line"))
    expected = alone(twins(), "line", max_loading_percent=130.0)
    assert study(net, secure=loads).upper_bound[0] == pytest.approx(expected)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_checkpoint_does_not_resume_with_other_limits_after_an_outage(spelling, tmp_path):
    options = {"secure": FIRST_OUT, "checkpoint": tmp_path / "rows.jsonl"}
    loads = ob.sample_loads(twins(), 0.1, 1, seed=0)
    study(with_cells(twins(), "line", **{spelling: 130.0}), loads, **options)
    with pytest.raises(ob.InputError, match="another net"):
        study(with_cells(twins(), "line", **{spelling: 120.0}), loads, **options)


def random_meshed_net(rng):
    count = int(rng.integers(4, 6))
    net = feeder(count, closed=True)
    pp.create_line_from_parameters(net, 0, 2, 5.0, 0.25, 0.3, 10.0, 0.2, max_loading_percent=100.0)
    net.line["length_km"], net.line["max_i_ka"] = rng.uniform([[3], [0.08]], [[9], [0.16]], (2, count + 1))
    net.load["p_mw"] = rng.uniform(0.2, 1.0, count - 1)
    net.line["max_loading_nminus1_percent"] = rng.uniform(80, 140, count + 1)
    net.bus["min_vm_nminus1_pu"], net.bus["max_vm_nminus1_pu"] = rng.uniform(
        [[0.92], [1.01]], [[0.975], [1.07]], (2, count)
    )
    net.bus["max_vm_pu"] = 1.025
    for bus in rng.choice(range(1, count), 2, replace=False):
        add_plant(net, bus, 6.0, price=rng.uniform(0, 30), reactive=0.3)
    return net


def passes_contingency_analysis(net):
    results = run_contingency(net, {"line": {"index": net.line.index.to_numpy()}}, numba=False, raise_errors=True)
    return check_elements_within_limits(get_element_limits(net), results, nminus1=True)


@pytest.mark.parametrize("seed", range(6))
def test_secure_dispatches_agree_with_pandapowers_contingency_analysis(seed):
    rng = np.random.default_rng(seed)
    net = random_meshed_net(rng)
    certificate = secure(net, ob.single_outages(net))
    assert certificate.status == "optimal"
    certificate.write_setpoints(net)
    assert passes_contingency_analysis(net)
    best, passed = net.sgen[["p_mw", "q_mvar"]].to_numpy(), 0
    for scale in (0.5, 0.9, 0.98, 1.01, 1.02, 1.05, 1.1, 1.3):
        powers = best * scale + rng.normal(0, 0.02, best.shape)
        net.sgen[["p_mw", "q_mvar"]] = powers.clip([0.0, -0.3], [6.0, 0.3])
        if passes_contingency_analysis(net):
            passed += 1
            assert (
                net.poly_cost.cp1_eur_per_mw @ np.r_[net.res_ext_grid.p_mw, net.sgen.p_mw]
                >= certificate.lower_bound - 1e-3
            )
    assert passed
