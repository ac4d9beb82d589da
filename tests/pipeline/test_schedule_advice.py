"""What a schedule says of storages that it does not read as meant, and of profiles that it refuses."""

import pandas as pd
import pytest

import pp_opfbounds as ob
from tests.pipeline.nets import add_battery, feeder, prices, schedule

LOAD = "load", "p_mw"
NO_CHARGE = "storage 0 can never charge, as max_p_mw is not above 0."


def storage_notes(cells, profiles=None, **arguments):
    net = feeder()
    add_battery(net)
    net.storage = net.storage.assign(**cells)
    notes = schedule(net, prices([20, 90]) | (profiles or {}), relaxation="soc", **arguments).notes
    return [note for note in notes if "storage" in note]


@pytest.mark.parametrize(
    ("cells", "profiles", "notes"),
    [
        ({"max_p_mw": 0.0}, None, [NO_CHARGE]),
        ({"min_p_mw": 0.0}, None, ["storage 0 can never discharge, as min_p_mw is not below 0."]),
        ({"max_p_mw": 0.0}, {("storage", "max_p_mw"): pd.DataFrame({0: [1.0, 0.0]})}, []),
        ({}, {("storage", "max_p_mw"): pd.DataFrame({0: [0.0, 0.0]})}, [NO_CHARGE]),
    ],
)
def test_a_storage_that_works_one_way_in_all_steps_gets_a_note(cells, profiles, notes):
    assert storage_notes(cells, profiles) == notes


def test_an_infeasible_schedule_names_the_storage_that_cannot_charge():
    assert NO_CHARGE in storage_notes({"max_p_mw": 0.0}, final_soc_percent=100)


def test_a_fixed_storage_that_overfills_gets_a_note():
    (note,) = storage_notes({"controllable": False, "p_mw": 1.0})
    assert note.endswith("its charge, which goes outside 0 to 100 %.")


@pytest.mark.parametrize(
    ("profiles", "message"),
    [
        (pd.Series([1.0]), "profiles must map .* of type Series"),
        ({LOAD: pd.Series([1.0])}, r"profiles\[\('load', 'p_mw'\)\] must be a DataFrame.*to_frame"),
        ({}, "The profiles set no element"),
        (prices([20]), "poly_cost 0, which the net does not have. It has none. .*create_poly_cost"),
        (
            {LOAD: pd.DataFrame({0: [1, 1]}), ("load", "q_mvar"): pd.DataFrame({0: [0, 0]}, [0, "1"])},
            "row 1 is '1' in the first, and 1 in the second",
        ),
    ],
)
def test_refused_profiles_are_told_the_cure(profiles, message):
    net = feeder()
    net.poly_cost = net.poly_cost.iloc[:0]
    with pytest.raises(ob.InputError, match=message):
        schedule(net, profiles)


def test_the_help_names_what_a_schedules_certificate_can_do():
    for call in ("plot_schedule()", "write_solution(net, step=)", "write_setpoints(net, step=)"):
        assert call in ob.certify_schedule.__doc__
