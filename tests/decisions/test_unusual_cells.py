"""Decisions on cells that the seeded nets do not have, against `certify` on the edited net."""

import pandapower as pp
import pandas as pd
import pytest

import pp_opfbounds as ob
from pp_opfbounds.adapters.reading import read
from pp_opfbounds.adapters.setting_space import setting_space_of
from pp_opfbounds.questions.question import Question
from tests.decisions.test_interface import SWITCHES, TAP, ring, with_coupler
from tests.matpower.cases import triangle

LINES, STEP = ("line", "in_service"), ("shunt", "step")


def least_losses(net, **arguments):
    return ob.certify(net, minimize="losses", n_jobs=1, time_limit=600, **arguments)


@pytest.mark.parametrize("key", [SWITCHES, LINES])
@pytest.mark.parametrize("others", [{}, {TAP: {0: [0, 1]}}])
def test_buses_behind_a_cell_that_must_be_open_need_no_supply(key, others):
    edited = ring()
    edited[key[0]].loc[1, key[1]] = False
    certificate = least_losses(ring(), decide={key: {1: [False]}} | others)
    assert certificate.status == "optimal"
    assert certificate.upper_bound == pytest.approx(least_losses(edited).upper_bound, rel=1e-3)
    assert certificate.decisions.iloc[0].tolist() == [key[0], 1, key[1], True, False]
    assert least_losses(ring(), decide={key: {1: [False]}} | others, max_changes=0).status == "infeasible"


def test_a_cases_branch_that_must_be_out():
    edited = triangle()
    edited["branch"][2][10] = 0
    certificate = least_losses(triangle(), decide={("branch", "BR_STATUS"): {3: [0]}})
    assert certificate.upper_bound == pytest.approx(least_losses(edited).upper_bound, rel=1e-3)


def test_a_switch_at_an_end_that_another_holds_open_has_no_effect():
    net = ring()
    second = pp.create_switch(net, 1, 3, "l", closed=False)
    with pytest.raises(ob.InputError, match=r"switch 4 has no effect.*held open"):
        least_losses(net, decide={SWITCHES: [second, 0]}, max_changes=0)
    both = least_losses(net, decide=[SWITCHES], radial=True)
    assert both.upper_bound == pytest.approx(least_losses(ring(), decide=[SWITCHES], radial=True).upper_bound)


def test_a_coupler_moves_together_with_a_line_switch():
    certificate = least_losses(with_coupler(), decide={SWITCHES: [(3, 4)]})
    meshed = with_coupler()
    meshed.switch.closed = True
    assert certificate.upper_bound == pytest.approx(least_losses(meshed).upper_bound)
    meshed.bus.loc[meshed.switch.element[4], "max_vm_pu"] = 0.9
    assert least_losses(meshed).status == "infeasible"
    assert least_losses(meshed, decide={SWITCHES: [(3, 4)]}).status == "infeasible"


def test_a_coupler_between_rated_voltages_is_refused():
    net = with_coupler()
    net.bus.loc[5, "vn_kv"] = 21.0
    with pytest.raises(ob.InputError, match="switch 4 would fuse buses whose vn_kv differ"):
        least_losses(net, decide=[SWITCHES])


@pytest.mark.parametrize(
    ("key", "flag", "columns"),
    [
        (STEP, "step_dependency_table", {"q_mvar": [-0.1, -1.0], "p_mw": 0.0}),
        (
            TAP,
            "tap_dependency_table",
            {"voltage_ratio": [1.02, 0.98], "angle_deg": 0.0, "vk_percent": 10.0, "vkr_percent": 0.4},
        ),
    ],
)
def test_a_step_that_the_characteristic_lacks_is_named(key, flag, columns):
    net, table = ring(), f"{key[0]}_characteristic_table"
    net[key[0]] = net[key[0]].assign(id_characteristic_table=0, **{flag: True, key[1]: 1})
    net[table] = pd.DataFrame({"id_characteristic": 0, "step": [1, 2], **columns})
    with pytest.raises(ob.InputError, match=rf"{key[0]} 0 cannot take all its values, as net\.{table} has no step"):
        least_losses(net, decide=[key])
    assert least_losses(net, decide={key: {0: [1, 2]}}).decisions.chosen.item() == 2


def test_a_value_that_cannot_be_converted_is_named():
    with pytest.raises(ob.InputError, match="tap_pos of trafo 0 cannot be -50"):
        least_losses(ring(), decide={TAP: {0: [-50, 0]}, STEP: None})


def test_a_scenario_may_take_out_what_is_named():
    def after_fault(groups):
        net = ring()
        net.line.loc[1, "in_service"] = False
        return setting_space_of(read(net, question=Question.of(decide={SWITCHES: groups})), row={})

    assert after_fault([0, 1, 3]).table(None)["index"].tolist() == [0, 3]
    assert after_fault([(1, 3)]).table(None)["index"].tolist() == [1, 3]
    assert after_fault([1]) is None


@pytest.mark.parametrize(
    ("table", "label", "column", "value", "words"),
    [
        ("switch", 3, "closed", True, "is not radial"),
        ("line", 1, "in_service", False, "leaves buses without supply"),
        ("trafo", 0, "tap_pos", 2, "is not among those allowed"),
    ],
)
def test_the_certificate_says_why_the_nets_own_setting_does_not_count(table, label, column, value, words):
    net = ring()
    net[table].loc[label, column] = value
    certificate = least_losses(net, decide=[SWITCHES, TAP], radial=True)
    assert f"the net's own setting {words}" in " ".join(str(certificate).split())
