"""Stand-ins mean what the result tables hold, and refuse mistakes as they are written."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_opfbounds as ob
from pp_opfbounds.ac.check import cost_of
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.adapters.reading import read
from pp_opfbounds.problem.case import Point
from pp_opfbounds.questions.question import Question
from tests import cases
from tests.matpower.cases import dcline, triangle
from tests.pandapower_nets.random_nets import net_of_all_elements
from tests.questions.examples import results, solar_feeder, total_losses


def any_point(case, seed=0):
    rng, start = np.random.default_rng(seed), flat_start(case)
    output = (start.output + 0.05 * rng.normal(size=len(start.output))).clip(
        case.units.output_min, case.units.output_max
    )
    return Point(
        start.vm + 0.01 * rng.normal(size=len(start.vm)), start.va + 0.01 * rng.normal(size=len(start.vm)), output
    )


def value_at(net, point, expression):
    return cost_of(read(net, question=Question.of(expression)).case, point)


def case_with_idle_rows():
    case = triangle(dcline=np.array(dcline(), float).reshape(1, -1))
    for name, status in (("gen", 7), ("branch", 10)):
        case[name] = case[name][[0, *range(len(case[name]))]]
        case[name][0, status] = 0
    return case | {"gencost": case["gencost"][[0, 0, 1]]}


@pytest.mark.parametrize("make", [lambda: net_of_all_elements(1), case_with_idle_rows])
@pytest.mark.filterwarnings("ignore")
def test_every_stand_in_is_its_column_of_the_result_tables(make):
    net, rng = make(), np.random.default_rng(0)
    source, v = read(net), ob.variables(net)
    point = any_point(source.case)
    tables = source.result_tables(point)
    for table, column in source.layout.columns:
        expected = tables[table][column].dropna()
        weights = pd.Series(rng.normal(size=len(expected)), expected.index)
        assert len(expected), table
        found = value_at(net, point, (weights * v[table][column][expected.index]).sum())
        assert found == pytest.approx(weights @ expected, abs=1e-7), (table, column)
    assert value_at(net, point, 2 * v.res_cost + 1) == pytest.approx(2 * cost_of(source.case, point) + 1)


@pytest.mark.filterwarnings("ignore")
def test_losses_are_those_of_all_branches():
    net = net_of_all_elements(1)
    source = read(net)
    source.store_results(point := any_point(source.case), None)
    of_switches = np.nansum(net.res_switch.p_from_mw + net.res_switch.p_to_mw)
    assert of_switches > 0
    assert value_at(net, point, "losses") == pytest.approx(total_losses(net) + of_switches)


@pytest.mark.parametrize(
    "formula",
    [
        lambda r, net: (net.sgen.max_p_mw.sort_index() - r.res_sgen.p_mw / net.sgen.sn_mva)[[3, 7]].sum(),
        lambda r, net: ((r.res_bus.vm_pu - 1) ** 2).mean() + abs(r.res_ext_grid.q_mvar[0] - 3) / 7,
        lambda r, net: (r.res_sgen.p_mw - r.res_sgen.p_mw.mean()).abs().sum() + r.res_load.p_mw.sum() ** 2,
        lambda r, net: sum(r.res_line.pl_mw[net.line.from_bus > 1]) - r.res_sgen.q_mvar.iloc[0],
        lambda r, net: np.sum(np.array([1.0, 2.0]) * r.res_line.q_to_mvar[1:3] ** 2) + np.float64(2) * r.res_cost,
        lambda r, net: -(2 - (r.res_sgen.p_mw.loc[5] + r.res_bus.vm_pu.at[2]) ** 2),
        lambda r, net: np.mean(np.abs(np.arange(3) - r.res_sgen.p_mw) + np.square(r.res_sgen.q_mvar)),
        lambda r, net: np.sum([r.res_sgen.p_mw[3], np.subtract(r.res_sgen.p_mw[5], 1), r.res_bus.vm_pu.mean()]),
    ],
)
def test_a_formula_means_the_same_for_stand_ins_and_for_results(formula):
    net = solar_feeder()
    source = read(net)
    source.store_results(point := any_point(source.case), None)
    assert value_at(net, point, formula(ob.variables(net), net)) == pytest.approx(formula(results(net), net))


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda v: v.res_sgens, "Did you mean res_sgen"),
        (lambda v: v.res_line.loading_percent, "res_line has no stand-in for 'loading_percent', only for p_from_mw"),
        (lambda v: v.res_sgen.p_mw[0], "res_sgen.p_mw has no index 0"),
        (lambda v: v.res_sgen.p_mw[[3, 4]], "has no index 4"),
        (lambda v: v.res_sgen.p_mw[[True]], "cannot be indexed"),
        (lambda v: v.res_sgen.p_mw * v.res_sgen.q_mvar, "product of two unknowns"),
        (lambda v: v.res_sgen.q_mvar / v.res_sgen.p_mw, "divides by an unknown"),
        (lambda v: 1 / v.res_sgen.p_mw, "divides by an unknown"),
        (lambda v: v.res_sgen.p_mw / pd.Series({7: 1, 3: 0, 5: 1}), "divides by zero at index 3"),
        (lambda v: v.res_sgen.p_mw**2 + v.res_sgen.q_mvar**2 >= 1, r"res_sgen.q_mvar\*\*2\) >= 1 is not convex"),
        (lambda v: abs(v.res_sgen.p_mw) == 1, "not convex"),
        (lambda v: v.res_sgen.p_mw <= abs(v.res_sgen.q_mvar), "not convex"),
        (lambda v: v.res_sgen.p_mw**2 - v.res_sgen.q_mvar**2, "both adds and subtracts"),
        (lambda v: (v.res_sgen.p_mw**2 * pd.Series({7: 1, 3: -1, 5: 1})).sum(), "both adds and subtracts"),
        (lambda v: abs(v.res_sgen.p_mw**2 - 1), "needs a linear expression"),
        (lambda v: v.res_sgen.p_mw**0.5, "can only be squared"),
        (lambda v: v.res_sgen.p_mw <= pd.Series({7: 1, 3: None, 5: 1}, name="size"), "size, which has NaN at index 3"),
        (lambda v: v.res_sgen.p_mw + np.inf, "infinite"),
        (lambda v: v.res_sgen.p_mw >= np.inf, "infinite"),
        (lambda v: v.res_sgen.p_mw * 1e20 * 1e20, "too large"),
        (lambda v: v.res_sgen.p_mw <= pd.Series({7: 1, 3: 1}), "a Series has no index 5"),
        (lambda v: v.res_sgen.p_mw + v.res_load.p_mw, "res_load.p_mw has no index 7"),
        (lambda v: v.res_sgen.p_mw * [1, 2], "has 3 entries"),
        (lambda v: v.res_sgen.p_mw + "1", "not '1'"),
        (lambda v: pd.Series({3: 1, 5: 10, 7: 100}) @ v.res_sgen.p_mw, r"\(weights \* x\).sum"),
        (lambda v: pd.Series(v.res_sgen.p_mw, [3, 5, 7]), "cannot become an array"),
        (lambda v: np.sqrt(v.res_sgen.p_mw), "does not take numpy.sqrt"),
        (lambda v: np.ones(3) <= v.res_sgen.p_mw**2, "not convex"),
        (lambda v: np.ones(3) < v.res_sgen.p_mw, "<=, >= or =="),
        (lambda v: 2**v.res_sgen.p_mw, "cannot be an exponent"),
        (lambda v: v.res_sgen.p_mw < 1, "<=, >= or =="),
        (lambda v: 0 <= v.res_sgen.p_mw[3] <= 1, "two constraints"),
        (lambda v: v.res_bus.vm_pu[0] - ob.variables(cases.triangle()).res_bus.vm_pu[0], "another net"),
        (lambda v: ob.variables(cases.triangle()).res_cost >= 1, "not convex"),
    ],
)
def test_a_mistake_is_refused_where_it_is_written(mistake, words):
    with pytest.raises(ob.InputError, match=words):
        mistake(ob.variables(solar_feeder()))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (lambda v: {"minimize": "loss"}, "takes \"losses\" or an expression in variables\\(net\\), not 'loss'"),
        (lambda v: {"minimize": v.res_sgen.p_mw}, "Add .sum"),
        (lambda v: {"minimize": -(v.res_sgen.p_mw**2).sum()}, "not convex"),
        (lambda v: {"subject_to": {"size": pd.Series([True])}}, r"subject_to\['size'\] must be a comparison"),
        (lambda v: {"subject_to": v.res_sgen.p_mw}, r"subject_to\[0\] must be a comparison"),
        (lambda v: {"minimize": ob.variables(cases.triangle()).res_cost}, "another net: the bus tables differ"),
        (lambda v: {"minimize": ob.variables(triangle()).f}, "another net: the formats differ"),
    ],
)
@pytest.mark.parametrize("call", [ob.certify, ob.runopp])
def test_a_wrong_argument_is_refused_and_the_net_stays(call, arguments, words):
    net = solar_feeder()
    with pytest.raises(ob.InputError, match=words):
        call(net, **arguments(ob.variables(net)))
    assert "res_opf_bounds" not in net
    assert net.res_bus.empty


@pytest.mark.parametrize("make", [solar_feeder, triangle])
def test_a_function_that_cannot_honour_an_objective_refuses_it_by_name(make):
    with pytest.raises(ob.InputError, match="minimize"):
        ob.tighten(make(), minimize="losses")


def test_stand_ins_serve_a_copy_with_other_loads_but_not_one_with_other_elements():
    net = solar_feeder()
    objective, other = ob.variables(net).res_load.p_mw.sum(), copy.deepcopy(net)
    other.load.scaling = 0.5
    assert ob.certify(other, minimize=objective).upper_bound == pytest.approx(1.25)
    pp.create_load(other, 1, 0.1)
    with pytest.raises(ob.InputError, match="load tables differ"):
        ob.certify(other, minimize=objective)


def test_a_sum_is_not_repeated_in_a_vector_beyond_a_stated_size():
    net = pp.create_empty_network()
    pp.create_buses(net, 1000, 20.0)
    vm = ob.variables(net).res_bus.vm_pu
    for combine in (lambda: vm - vm.mean(), lambda: vm.sum() >= vm, lambda: vm.sum() * np.ones(1000)):
        with pytest.raises(ob.InputError, match="1,000,000 terms, but at most 500,000"):
            combine()
    assert len(vm - vm.iloc[:100].mean()) == 1000
    assert len(vm.iloc[:700] - vm.iloc[:700].mean()) == 700
