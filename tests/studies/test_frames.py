"""Frames as files give them, and profiles on set points that the OPF chooses."""

import io

import pandapower as pp
import pandas as pd
import pytest
from pandapower.control import ConstControl
from pandapower.timeseries import DFData

import pp_opfbounds as ob
from pp_opfbounds.adapters.pandapower.controllers import refuse_idle_profiles
from pp_opfbounds.adapters.reading import read
from pp_opfbounds.scenarios.scenarios import Scenarios
from pp_opfbounds.scenarios.steps import Step
from tests.matpower.cases import triangle
from tests.pipeline.nets import add_battery, add_plant, feeder, prices, schedule, secure, violation

LOAD, LINE = ("load", "p_mw"), ("line", "in_service")
TIMES = pd.date_range("2024-06-01", periods=2, freq="h", tz="UTC")
CLEAN = {LOAD: pd.DataFrame({0: [0.5, 0.25], 1: [1.0, 2.0]}, TIMES), LINE: pd.DataFrame({1: [True, False]}, TIMES)}


def csv(text, **options):
    return pd.read_csv(io.StringIO(text), **{"index_col": 0} | options)


def frames(cells):
    return {key: pd.DataFrame({0: values}) for key, values in cells.items()}


@pytest.fixture(scope="module")
def net():
    net = feeder()
    add_plant(net, 2, 1.0)
    add_battery(net)
    pp.create_gen(net, 1, 0.1, min_p_mw=0, max_p_mw=1, min_q_mvar=-1, max_q_mvar=1)
    return net


@pytest.mark.parametrize(
    "spelled",
    [
        lambda frame: frame.rename(columns=str),
        lambda frame: frame.astype(object),
        lambda frame: frame.astype(str),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.tz_convert("Asia/Tokyo"),
        lambda frame: frame.set_axis(frame.index.as_unit("s")),
        lambda frame: csv(frame.to_csv()),
    ],
)
@pytest.mark.parametrize("key", [LOAD, LINE])
def test_another_spelling_gives_the_same_scenarios(net, spelled, key):
    source, first = read(net), {("load", "q_mvar"): CLEAN[LOAD]}
    given = first | CLEAN | {key: spelled(CLEAN[key])}
    assert Scenarios(Step(source), given).digest() == Scenarios(Step(source), first | CLEAN).digest()


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.concat({"MW": CLEAN[LOAD]}, axis=1), "2 levels.*one header row"),
        (csv("time,0\n,MW\n0,1.5"), "'MW', for load 0.*one header row"),
        (csv("time,MW\n,0\n0,1.5"), "load 'MW'.*one header row"),
        (csv("time,0\n2024-06-01,1.5", index_col=None), "load 'time'.*index_col=0"),
        (csv("time;0\n0;1,5", sep=";"), 'decimal=","'),
        (csv("time;0\n0;1.5"), "sep=';'"),
        (pd.DataFrame({0: TIMES}), "a date or a time"),
        (pd.DataFrame({0: TIMES - TIMES[0]}), "a date or a time"),
        (pd.DataFrame({0: [1.0, pd.NA]}), "is nan for load 0 in row 1"),
        (pd.DataFrame({0: [1.0], "0": [2.0]}), "twice"),
    ],
)
def test_a_misread_file_is_refused_with_the_cause(net, frame, message):
    with pytest.raises(ob.InputError, match=message):
        ob.certify_scenarios(net, {LOAD: frame})


@pytest.mark.parametrize("run", [ob.certify_scenarios, schedule, secure])
@pytest.mark.parametrize(
    ("cells", "place"),
    [
        ({("sgen", "p_mw"): [0.0, 0.5]}, "max_p_mw"),
        ({("sgen", "scaling"): [0.5]}, "max_p_mw"),
        ({("sgen", "q_mvar"): [0.5], ("sgen", "max_p_mw"): [0.5]}, "min_q_mvar and max_q_mvar"),
        ({("gen", "vm_pu"): [1.01]}, "the bus's min_vm_pu and max_vm_pu"),
        ({LOAD: [0.5], ("load", "controllable"): [True]}, "min_p_mw and max_p_mw"),
    ],
)
def test_a_profile_on_a_chosen_set_point_is_refused(net, run, cells, place):
    with pytest.raises(ob.InputError, match=f"Put the profile on {place}, or set controllable=False"):
        run(net, frames(cells))


@pytest.mark.parametrize(("column", "place"), [("PG", "PMIN and PMAX"), ("VG", "the bus's VMIN and VMAX")])
def test_so_is_one_on_the_start_values_of_a_case(column, place):
    with pytest.raises(ob.InputError, match=f"gen 2, .* on {place}"):
        ob.certify_scenarios(triangle(), {("gen", column): pd.DataFrame({2: [1.234]})})


@pytest.mark.parametrize(
    "given",
    [
        frames({("sgen", "p_mw"): [0.0, 0.0]}),
        frames({("sgen", "p_mw"): [0.5], ("sgen", "max_p_mw"): [0.5]}),
        frames({("sgen", "p_mw"): [0.5, 0.5], ("sgen", "controllable"): [False, True]}),
        frames({("sgen", "p_mw"): [0.5, 0.0], ("sgen", "in_service"): [False, True]}),
        frames({("ext_grid", "vm_pu"): [1.01]}),
        frames({("gen", "vm_pu"): [1.01]}) | {("bus", "max_vm_pu"): pd.DataFrame({1: [1.01]})},
    ],
)
def test_a_profile_that_loses_nothing_is_taken(net, given):
    assert list(Scenarios(Step(read(net)), given).values(0)) == sorted(given)


def test_only_a_schedule_ignores_a_storages_profile():
    net, profiles = feeder(), prices([20, 90]) | frames({("storage", "p_mw"): [-0.5, 0.5]})
    add_battery(net)
    with pytest.raises(ob.InputError, match="storage 0"):
        ob.certify_scenarios(net, profiles)
    certificate = schedule(net, profiles)
    assert certificate.upper_bound == pytest.approx(schedule(net, prices([20, 90])).upper_bound)
    certificate.write_setpoints(net, step=0)
    assert violation(net) < 1e-6
    assert net.res_storage.p_mw[0] == pytest.approx(1.0, abs=1e-5)


def test_a_controller_follows_the_same_rule():
    net, data = feeder(), DFData(pd.DataFrame({0: [0.5]}))
    add_plant(net, 2, 1.0)
    ConstControl(net, "sgen", "p_mw", [0], [0], data)
    with pytest.raises(ob.InputError, match=r"sgen 0, .* on max_p_mw"):
        refuse_idle_profiles(net)
    ConstControl(net, "sgen", "max_p_mw", [0], [0], data)
    refuse_idle_profiles(net)
