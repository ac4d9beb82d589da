"""Every combination of features, through every public function that solves, is held to the same standard."""

import copy
import itertools
import math
import pickle
from functools import cache
from typing import NamedTuple

import pandapower as pp
import pandas as pd
import pytest
from pandapower import control

import pp_opfbounds as ob
from pp_opfbounds.ac.local import LocalSolver
from pp_opfbounds.runtime import budget
from tests.pipeline.nets import add_battery, add_plant, edited, feeder, violation

STEP, LOAD = ("shunt", "step"), ("load", "p_mw")
OUTAGES = {("line", "in_service"): pd.DataFrame({0: [False, True], 1: [True, False]})}
PROFILES = {LOAD: pd.DataFrame({0: [0.4, 1.2]}), ("sgen", "max_p_mw"): pd.DataFrame({0: [20.0, 1.0]})}
SAME_LOAD = {LOAD: pd.DataFrame({0: [0.8]})}


class Features(NamedTuple):
    function: str
    has_objective: bool
    decides: bool
    is_secure: bool

    @property
    def is_schedule(self):
        return self.function == "certify_schedule"


FUNCTIONS = "runopp", "certify", "certify_scenarios", "certify_schedule"
ALL = [Features(*each) for each in itertools.product(FUNCTIONS, *[(False, True)] * 3)]
every_combination = pytest.mark.parametrize(
    "features", ALL, ids=lambda each: "-".join([each.function, *itertools.compress(each._fields[1:], each[1:])])
)


@cache
def _grid():
    """The lines limit a free plant, and less so if the capacitor beside it serves the loads' Q."""
    net = feeder(4, closed=True, max_i_ka=0.1)
    net.load["q_mvar"] = 0.6
    add_plant(net, 2, 20.0)
    add_battery(net, 3, power=0.3)
    pp.create_shunt(net, 2, -1.0, step=0, max_step=1)
    net.sgen["scaling"] = 0.5  # this gets a note
    return net


def grid():
    return copy.deepcopy(_grid())


def call(features, net, profiles=PROFILES, **more):
    """Return the certificate, or a study's table."""
    v, function = ob.variables(net), getattr(ob, features.function)
    arguments = {"n_jobs": 1, "time_limit": 600, "target_gap_percent": 0.5}
    arguments |= {"minimize": 7 * v.res_ext_grid.p_mw[0] + 100} if features.has_objective else {}
    arguments |= {"decide": [STEP]} if features.decides else {}
    arguments |= {"secure": OUTAGES} if features.is_secure else {}
    if features.function == "certify_scenarios":
        arguments["outputs"] = [
            ("res_sgen", "p_mw"),
            ("res_storage", "p_mw"),
            *[("res_shunt", "step")] * features.decides,
        ]
    frames = {"certify_scenarios": [SAME_LOAD], "certify_schedule": [profiles]}.get(features.function, [])
    try:
        return function(net, *frames, **arguments | more)
    except pp.OPFNotConverged as error:
        return error.certificate


def head(result):
    return result.iloc[0] if isinstance(result, pd.DataFrame) else result


def dispatched(features, result):
    """Yield the net with the set points of each step."""
    for step in (0, 1) if features.is_schedule else (None,):
        net = grid()
        if isinstance(result, pd.DataFrame):
            row, net.sgen["scaling"] = head(result), 1.0
            net.sgen["p_mw"], net.storage["p_mw"] = row["res_sgen.p_mw.0"], row["res_storage.p_mw.0"]
            net.shunt["step"] = row.get("res_shunt.step.0", 0)
        else:
            result.write_setpoints(net, step)
        yield net


@cache
def best_by_enumeration(is_schedule, has_objective, decides, is_secure):
    plain = Features("certify_schedule" if is_schedule else "certify", has_objective, False, is_secure)
    costs = []
    for setting in itertools.product((0, 1) if decides else (0,), repeat=1 + is_schedule):
        net = grid()
        net.shunt["step"] = setting[0]
        costs.append(call(plain, net, PROFILES | {STEP: pd.DataFrame({0: setting})}).upper_bound)
    return min(costs)


@every_combination
def test_a_solution_replays_and_its_bound_holds_for_every_setting(features):
    result = call(features, grid())
    best, found = best_by_enumeration(features.is_schedule, *features[1:]), head(result)
    assert found.status == "optimal"
    assert found.lower_bound <= best + 1e-6 * abs(best)
    assert found.upper_bound == pytest.approx(best, rel=5e-3)

    cost = 0.0
    for net in dispatched(features, result):
        assert violation(net) < 1e-5
        cost += 7 * net.res_ext_grid.p_mw[0] + 100 if features.has_objective else 50 * net.res_ext_grid.p_mw[0]
        assert all(violation(edited(net, OUTAGES, k)) < 1e-5 for k in range(2 * features.is_secure))
    assert cost == pytest.approx(found.upper_bound, rel=1e-5)

    notes = result.attrs["notes"] if isinstance(result, pd.DataFrame) else result.notes
    assert sum("scaling of controllable sgen 0" in note for note in notes) == 1
    assert not any("dropped" in note for note in notes)
    if isinstance(result, pd.DataFrame):
        assert (found.reason, found.limit.split(" of ")[0]) in {("", "max_loading_percent"), ("", "vm_pu")}
        return
    text = str(pickle.loads(pickle.dumps(result)))
    assert ("Changes" in text) == (len(result.decisions) > 0) == features.decides
    assert text.count("shunt 0: step from 0 to 1") == result.decisions.chosen.sum()
    assert ("checked in all 2 scenarios" in text) == features.is_secure
    assert "max_loading_percent" in result.binding.limit.tolist()


def controlled_grid():
    """The same grid behind a transformer, whose controller has to move the tap by one step."""
    net = grid()
    net.ext_grid.loc[0, ["bus", "vm_pu"]] = pp.create_bus(net, 110.0), 1.03
    pp.create_transformer(net, 4, 0, "63 MVA 110/20 kV", tap_pos=0, tap_changer_type="Ratio")
    net.trafo["tap_min"], net.trafo["tap_max"] = 0, 1
    control.DiscreteTapControl(net, 0, 1.0, 1.025)
    return net


def test_a_tap_controller_combines_with_all_features():
    features, net = Features("certify_schedule", True, True, True), controlled_grid()
    result = call(features, net, SAME_LOAD, target_gap_percent=10)
    assert result.status == "optimal"
    result.write_setpoints(net, 0)
    net.trafo["tap_pos"] = 0
    assert violation(net, run_control=True) < 1e-5
    assert net.trafo.tap_pos[0] == 1
    assert 7 * net.res_ext_grid.p_mw[0] + 100 == pytest.approx(result.upper_bound, rel=1e-5)
    assert all(violation(edited(net, OUTAGES, k), run_control=True) < 1e-5 for k in range(2))


@every_combination
def test_a_problem_without_a_solution_names_its_cure_and_its_conflict(features):
    net = grid()
    pp.create_sgen(net, 1, 15.0, controllable=False, min_p_mw=0.0, max_p_mw=15.0, min_q_mvar=0.0, max_q_mvar=0.0)
    result = call(features, net)
    assert head(result).status == "infeasible"
    if isinstance(result, pd.DataFrame):
        assert head(result).reason.startswith("proved to have no solution: ")
        assert head(result).limit in head(result).reason
        assert "line" in head(result).limit
        return
    assert "max_loading_percent" in result.conflicts.limit.tolist()
    assert "set controllable=True as above" in " ".join(str(result).split()).replace("Set", "set")
    assert any("No setting of the decided cells has a solution" in note for note in result.notes) == features.decides


@every_combination
def test_no_step_escapes_the_time_limit(features, monkeypatch):
    monkeypatch.setattr(budget, "_GRACE_SECONDS", 0.0)
    monkeypatch.setattr(LocalSolver, "_first_solution", lambda *_: pytest.fail("IPOPT ran after the time limit"))
    found = head(call(features, grid(), time_limit=0))
    assert (found.status, found.upper_bound) == ("undecided", math.inf)
    assert found.lower_bound < math.inf
