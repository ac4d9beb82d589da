import copy

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

from pp_opfbounds.ac.ipopt import COLD
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.adapters.matpower.columns import Branch, Bus, DcLine, Gen
from pp_opfbounds.adapters.reading import read
from pp_opfbounds.runtime.budget import Budget
from tests.ac.cases import each_engine
from tests.advice.examples import certify, congested, words
from tests.matpower.cases import dcline, triangle
from tests.pandapower_nets.small_nets import add_dcline, add_trafo3w, add_unit, feeder, runopp, solve
from tests.presentation.examples import MATPOWER_FILE

COLUMNS = {"bus": Bus, "gen": Gen, "branch": Branch, "dcline": DcLine}


def slope(original, element, index, column, step):
    """Of the optimal cost, by central differences."""

    def cost(change):
        edited = copy.deepcopy(original)
        if isinstance(edited, pp.pandapowerNet):
            edited[element].loc[index, column] += change
        else:
            edited[element][index - 1, COLUMNS[element][column]] += change
        return solve(read(edited)).cost

    return (cost(step) - cost(-step)) / (2 * step)


def with_everything():
    net = congested()
    add_unit(net, "load", -50.0, bus=1, max_p_mw=0.4, min_q_mvar=0.05)
    add_unit(net, "storage", 5.0, bus=1, min_p_mw=-0.3)
    add_dcline(net, max_p_mw=0.2, min_q_to_mvar=-0.05, max_q_to_mvar=0.05)
    return net


def with_trafo3w():
    net = feeder()
    add_trafo3w(net, max_loading_percent=15.0)
    add_unit(net, "sgen", 30.0, bus=3)
    net.load.loc[2, "p_mw"] = 0.2
    return net


def with_fixed_gen():
    net = feeder()
    add_unit(net, "gen", 4.0, controllable=False, vm_pu=0.99, min_q_mvar=-9.0, max_q_mvar=9.0)
    return net


def tight_triangle(table, row, column, value):
    case = triangle(dcline=[dcline(1, 4)])
    case = {name: np.array(rows, dtype=float) if name in COLUMNS else rows for name, rows in case.items()}
    case[table][row, column] = value
    return case


TRIANGLES = {
    "RATE_A": ("branch", 0, Branch.RATE_A, 9.0),
    "ANGMAX": ("branch", 2, Branch.ANGMAX, 5.0),
    "PMAX": ("gen", 0, Gen.PMAX, 40.0),
}


@pytest.mark.parametrize("make", [congested, with_everything, pn.case9])
def test_nodal_prices_are_those_of_runopp(make):
    theirs, ours = make(), make()
    runopp(theirs, PDIPM_COSTTOL=1e-10, PDIPM_COMPTOL=1e-9, PDIPM_GRADTOL=1e-9)
    certify(ours).write_solution(ours)
    np.testing.assert_allclose(ours.res_bus[["lam_p", "lam_q"]], theirs.res_bus[["lam_p", "lam_q"]], atol=2e-3)


@each_engine
def test_nodal_prices_are_the_cost_of_more_load(engine):
    net = congested()
    certify(net, nlp_solver=engine).write_solution(net)
    assert net.res_bus.lam_p[2] == pytest.approx(30.0)
    assert net.res_bus.lam_p[2] == pytest.approx(slope(net, "load", 0, "p_mw", 1e-3), rel=1e-4)
    assert net.res_bus.lam_q[2] == pytest.approx(slope(net, "load", 0, "q_mvar", 1e-3), rel=1e-3)


@each_engine
@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (congested, {("line", "max_loading_percent"), ("ext_grid", "vm_pu"), ("sgen", "max_q_mvar")}),
        (
            with_everything,
            {("load", "max_p_mw"), ("load", "min_q_mvar"), ("storage", "min_p_mw"), ("dcline", "max_p_mw")},
        ),
        (with_trafo3w, {("trafo3w", "max_loading_percent")}),
        (with_fixed_gen, {("gen", "p_mw"), ("gen", "vm_pu")}),
        *(
            (lambda edit=edit: tight_triangle(*edit), {(edit[0], name), *[("dcline", "PMAX")] * (name == "ANGMAX")})
            for name, edit in TRIANGLES.items()
        ),
    ],
)
def test_each_binding_price_is_the_slope_of_the_cost_in_its_cell(make, expected, engine):
    net = make()
    binding = certify(net, nlp_solver=engine).binding
    assert list(binding) == ["element", "index", "limit", "value", "price"]
    assert expected <= set(zip(binding["element"], binding["limit"], strict=True))
    for element, index, limit, _, price in binding.itertuples(index=False):
        assert price == pytest.approx(slope(net, element, index, limit, 1e-4), rel=5e-3, abs=2e-3), (element, limit)


@pytest.mark.parametrize("edit", TRIANGLES.values(), ids=TRIANGLES)
def test_a_case_dict_gets_matpowers_multipliers(edit):
    case = tight_triangle(*edit)
    certificate = certify(case)
    before = copy.deepcopy(case)
    certificate.write_solution(case)
    for price, demand in ((Bus.LAM_P, "PD"), (Bus.LAM_Q, "QD")):
        assert case["bus"][2, price] == pytest.approx(slope(before, "bus", 3, demand, 1e-3), rel=1e-3, abs=1e-4)
    assert len(certificate.binding)
    for element, index, limit, _, price in certificate.binding.itertuples(index=False):
        names = ["MU_SF", "MU_ST"] if limit == "RATE_A" else [f"MU_{limit}"]
        assert sum(case[element][index - 1, COLUMNS[element][name]] for name in names) == pytest.approx(abs(price))


def test_an_empty_dict_gets_the_whole_solved_case():
    case, certificate = {}, certify(MATPOWER_FILE)
    certificate.write_solution(case)
    assert case["f"] == certificate.upper_bound
    assert read(case).fingerprint == read(MATPOWER_FILE).fingerprint


def test_the_most_valuable_limit_comes_first_and_is_printed():
    net = congested()
    idle = add_unit(net, "sgen", 9000.0, min_q_mvar=0.0, max_q_mvar=0.0)
    certificate = certify(net)
    assert certificate.binding.iloc[0, :4].tolist() == ["line", 1, "max_loading_percent", 15.0]
    assert ["sgen", idle, "min_p_mw"] in certificate.binding.iloc[-2:, :3].values.tolist()
    assert "Binding line 1: max_loading_percent = 15, price -2." in words(certificate)
    assert "not a proof" in words(certificate)


def test_without_a_solution_nothing_binds():
    binding = certify(congested(), local_solve=False).binding
    assert binding.empty
    assert "price" in binding


def test_a_solve_that_stops_short_has_no_prices(monkeypatch):
    case = read(pn.case9()).case
    outcomes = set()
    for iterations in range(3, 20):
        options = COLD | {"max_iter": iterations, "mu_strategy": "monotone", "mu_target": 10.0, "mu_init": 10.0}
        monkeypatch.setattr("pp_opfbounds.ac.local.COLD", options | {"tol": 1e-30, "acceptable_iter": 0})
        if (solution := LocalSolver(case, "casadi").solve(flat_start(case), Budget())).is_marginal:
            outcomes.add(solution.prices)
    assert outcomes == {None}


def test_result_tables_can_be_had_again_and_again():
    net = with_everything()
    source = read(net)
    solution = solve(source)
    first, second = (source.result_tables(solution.point, solution.prices) for _ in range(2))
    source.write_solution(net, solution.point, solution.prices)
    assert first["res_bus"] is not second["res_bus"]
    for name, table in first.items():
        assert table.equals(second[name])
        assert table.equals(net[name])

    source = read(triangle())
    solution = solve(source)
    tables = source.result_tables(solution.point, solution.prices)
    assert tables["bus"].loc[30, "VM"] == solution.point.vm[1]
    assert tables["gen"].loc[1, "PG"] == 50 * solution.point.output[0]
