"""The problem with decisions is the least, over the settings that count, of the problem of the edited net."""

import itertools

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_opfbounds as ob
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.ac.setting_solver import of_setting
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.adapters.reading import read
from pp_opfbounds.adapters.setting_space import setting_space_of
from pp_opfbounds.conic.solvers import choose_solver
from pp_opfbounds.problem.flow_propagation import initial_limits, propagate_flows
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.option_propagation import with_options
from pp_opfbounds.problem.settings import case_of_setting
from pp_opfbounds.questions.question import Question
from pp_opfbounds.relaxations.recipes import build
from pp_opfbounds.relaxations.solving import least_cost
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.search.auto.state import BASE
from tests.decisions.enumeration import TAPS, costs_of_settings, random_question
from tests.matpower.cases import triangle
from tests.questions.examples import solar_feeder


@pytest.mark.parametrize("seed", [1, 3, 10, 13, 22, 28, 33, 36, 49, 57, 114, 124, 188, 256, 293])
def test_the_bounds_enclose_the_best_of_all_settings(seed):
    net, arguments, controls = random_question(seed, most_settings=16 if seed < 100 else 24)
    certificate, costs = (
        ob.certify(net, n_jobs=1, time_limit=600, **arguments),
        costs_of_settings(net, arguments, controls),
    )
    best = min(costs.values(), default=np.inf)
    if best == np.inf:
        assert certificate.status == "infeasible"
        assert "No setting" in certificate.notes[0]
        return
    chosen = certificate.decisions.set_index(["element", "column", "index"]).chosen
    assert certificate.status == "optimal"
    assert certificate.lower_bound <= best + 1e-7 * abs(best)
    assert certificate.upper_bound == pytest.approx(
        costs[tuple(chosen[(*key, labels[0])] for key, labels, _ in controls)], 1e-5
    )


@pytest.mark.parametrize("seed", range(200, 208))
def test_every_settings_solution_survives_in_any_node_that_has_it(seed):
    """That tries the limits and the rows of options which are not the best, and would not show in a bound."""
    net, arguments, _ = random_question(seed, most_settings=16)
    question = Question.of(arguments["minimize"], None, arguments["decide"], arguments["radial"])
    network, rng = Network(setting_space_of(read(net, question=question)).whole.case), np.random.default_rng(seed)
    choices, root, tried = network.case.choices, initial_limits(network), 0
    for options in itertools.product(*(np.flatnonzero(choices.choice == each) for each in range(choices.count))):
        if tried == 5 or not network.topology.counts(setting := np.isin(np.arange(len(choices)), options)):
            continue
        case, place = case_of_setting(network.case, setting)
        if solution := LocalSolver(case).solve(flat_start(case), Budget()):
            point, tried = of_setting(solution, place, setting).point, tried + 1
            limits = propagate_flows(network, with_options(network, root, setting | (rng.random(len(setting)) < 0.6)))
            assert limits.possible[setting].all()
            assert ((limits.vm.lo - 1e-7 <= point.vm) & (point.vm <= limits.vm.hi + 1e-7)).all()
            model = build(network, limits, BASE)
            if model.options:
                model.add(model.options.share[setting] >= 1.0)
            assert least_cost(model, choose_solver("auto"), Budget()).bound <= solution.cost + 1e-6 * abs(solution.cost)
    assert tried or root.empty or ob.certify(net, **arguments | {"max_changes": None}).status == "infeasible"


def test_a_cases_taps_shifts_shunts_and_branches():
    values = {("branch", "TAP"): {2: [0.94, 1.0]}, ("branch", "SHIFT"): {2: [-3, 4]}, ("bus", "BS"): {20: [0, 15]}}
    values["branch", "BR_STATUS"] = {3: [0, 1]}
    settings = np.array(list(itertools.product(*(each for cells in values.values() for each in cells.values()))))
    frames = {key: pd.DataFrame({next(iter(cells)): settings[:, k]}) for k, (key, cells) in enumerate(values.items())}
    study = ob.certify_scenarios(triangle(), frames, minimize="losses", n_jobs=1)
    certificate = ob.certify(triangle(), minimize="losses", decide=values)
    assert certificate.decisions.chosen.tolist() == settings[study.upper_bound.argmin()].tolist()
    assert certificate.lower_bound <= study.upper_bound.min() == pytest.approx(certificate.upper_bound)


def test_an_impedance_that_depends_on_the_tap():
    net = solar_feeder()
    net.ext_grid.bus = pp.create_bus(net, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    dependent = {"tap_changer_type": "Tabular", "tap_dependency_table": True, "id_characteristic_table": 0}
    pp.create_transformer_from_parameters(
        net, 5, 0, 10, 110, 20, 0.5, 10, 0, 0, tap_step_percent=1.0, **TAPS, **dependent
    )
    columns = {
        "step": [-1, 0, 1],
        "voltage_ratio": [0.99, 1, 1.01],
        "vk_percent": [10, 10, 10],
        "vkr_percent": [5, 4, 0.2],
    }
    net["trafo_characteristic_table"] = pd.DataFrame({"id_characteristic": 0, "angle_deg": 0.0, **columns})
    net.sgen["controllable"] = False
    study = ob.certify_scenarios(
        net, {("trafo", "tap_pos"): pd.DataFrame({0: [-1, 0, 1]})}, minimize="losses", n_jobs=1
    )
    certificate = ob.certify(net, minimize="losses", decide=[("trafo", "tap_pos")])
    assert certificate.decisions.chosen.item() == study.upper_bound.argmin() - 1 == 1
    assert certificate.upper_bound == pytest.approx(study.upper_bound.min())
