"""Problems on which a solution's tolerance matters."""

import math

import numpy as np
import pandas as pd
import pytest

import pp_opfbounds as ob
from pp_opfbounds.relaxations import recipes
from pp_opfbounds.search.ledger import Ledger
from pp_opfbounds.studies.planes import Planes
from tests.cases import best_cost, pglib
from tests.pandapower_nets.small_nets import feeder
from tests.studies.examples import P, two_buses


def two_references(x, angle, spur):
    """Both voltages are fixed and equal, so nothing flows, and the expensive generator serves the load for 2,500."""
    buses = [[1, 3, 0], [2, 3, 50], [3, 1, 0]][: 2 + spur]
    branches = [[1, 2, 0, x], [2, 3, 0, 0.1]][: 1 + spur]
    return {
        "version": "2",
        "baseMVA": 100.0,
        "bus": np.array([[*bus, 0, 0, 0, 1, 1, angle, 110, 1, 1, 1] for bus in buses], float),
        "gen": np.array([[bus, 0, 0, 0, 0, 1, 100, 1, 100, 0] for bus in (1, 2)], float),
        "branch": np.array([[*branch, 0, 0, 0, 0, 0, 0, 1, -360, 360] for branch in branches]),
        "gencost": np.array([[2, 0, 0, 2, 10, 0], [2, 0, 0, 2, 50, 0]], float),
    }


@pytest.mark.parametrize("relaxation", ["soc", "auto"])
@pytest.mark.parametrize(("x", "angle", "spur"), [(1e-6, 0, 1), (2e-5, 0, 0), (5e-5, 0, 0), (1e-6, 30, 1)])
def test_two_references_carry_nothing_and_the_written_solution_is_the_checked_one(relaxation, x, angle, spur):
    case = two_references(x, angle, spur)
    certificate = ob.certify(case, relaxation, n_jobs=1)
    certificate.write_solution(case)
    voltage = case["bus"][:, 7] * np.exp(1j * np.radians(case["bus"][:, 8]))
    sent = voltage[0] * np.conj((voltage[0] - voltage[1]) / (1j * x))
    assert certificate.status == "optimal"
    assert certificate.upper_bound == pytest.approx(2500, rel=1e-6)
    assert abs(sent.real - case["gen"][0, 1] / 100) <= certificate.max_violation + 1e-12


def end_the_time_at_the_alarm(monkeypatch):
    drop = Ledger._drop

    def stop_and_drop(self, bound):
        self.context.budget._seconds = 0.0
        drop(self, bound)

    monkeypatch.setattr(Ledger, "_drop", stop_and_drop)


def test_an_alarm_with_no_time_left_drops_the_bound_and_does_not_blame_the_tolerance(monkeypatch):
    monkeypatch.setitem(recipes.PARTS, "lnc", lambda model: model.add(model.cost >= 5900.0))
    end_the_time_at_the_alarm(monkeypatch)
    certificate = ob.certify(pglib("case3_lmbd"), "soc+lnc")
    assert certificate.status == "bounded"
    assert certificate.lower_bound < best_cost("case3_lmbd") == pytest.approx(certificate.upper_bound)
    assert "That bound was dropped" in certificate.notes[0]
    assert not any("solution needs" in note for note in certificate.notes)


@pytest.mark.parametrize("is_time_left", [True, False])
def test_a_false_alarm_never_raises(monkeypatch, is_time_left):
    """IPOPT goes 1e-10 beyond a voltage limit, which across this line is 0.001 MW."""
    monkeypatch.setattr("pp_opfbounds.ac.local.moved_inside", lambda nlp, x, *_: x)  # as where there is no room
    case = two_references(0.0, 0, 0)
    case["branch"][0, 2], case["bus"][:, [11, 12]] = 1e-5, [[1.0, 0.9], [1.1, 1.0]]
    if not is_time_left:
        end_the_time_at_the_alarm(monkeypatch)
    certificate = ob.certify(case, "soc")
    assert certificate.lower_bound <= certificate.upper_bound <= 2500
    assert certificate.status == ("optimal" if is_time_left else "bounded")
    assert ("solution needs" if is_time_left else "time ran out") in certificate.notes[0]


@pytest.mark.parametrize("relaxation", ["soc", "auto"])
def test_a_study_and_certify_agree_just_beyond_a_generators_limit(relaxation):
    loads = [49, 49.5, 50, 50 + 1e-6, 50 + 1e-5, 50 + 5e-5, 50 - 1e-6]
    study = ob.certify_scenarios(two_buses(), {P: pd.DataFrame({2: loads})}, relaxation, n_jobs=1)
    expected = ["optimal" if load <= 50 else "infeasible" for load in loads]
    assert study.status.tolist() == [ob.certify(two_buses(load), relaxation).status for load in loads] == expected


def test_a_study_and_certify_agree_just_beyond_a_lines_rating():
    net = feeder()
    net.line[["r_ohm_per_km", "c_nf_per_km", "max_loading_percent"]] = 0.0, 0.0, 50.0
    net.load["q_mvar"], reactance, power = 0.0, 4 * 0.4 / 20**2, math.sqrt(3) * 20 * 0.2
    most = power * math.sqrt(1 - (reactance * power) ** 2)
    loads = [3.0, 4.0, most - 1e-6, *(most + np.array([3e-7, 1e-6, 3e-6, 1e-5, 1e-4]))]
    study = ob.certify_scenarios(net, {P: pd.DataFrame({0: loads})}, "soc", n_jobs=1)
    singles = []
    for net.load["p_mw"] in loads:
        singles.append(ob.certify(net, "soc").status)
    assert study.status.tolist() == singles == ["optimal"] * 3 + ["infeasible"] * 5


def test_a_study_keeps_the_solution_that_raised_an_alarm_with_no_time_left(monkeypatch):
    monkeypatch.setattr(Planes, "bound", lambda *_: 500.0)
    end_the_time_at_the_alarm(monkeypatch)
    study = ob.certify_scenarios(two_buses(), {P: pd.DataFrame({2: [30.0, 40.0]})}, "soc", n_jobs=1)
    assert study.upper_bound[1] == pytest.approx(400)
    assert study.lower_bound[1] <= 400
