"""What `check_proof` says about a given net is true of that net's own numbers."""

import math
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

import pp_opfbounds as ob
from pp_opfbounds.adapters.matpower.files import read_fields
from tests.cases import ROOT, pglib, triangle
from tests.planning.nets import add_plant, substation
from tests.proofs.files import concave, load, overloaded, store, unlimited_pair, with_local_optima, without_tightening

NO_SOLUTION = {"rule": "conclusion", "lower": None, "upper": None}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "proof.jsonl.gz"


def rounded_otherwise(net, seed):
    """The net as another machine might convert it."""
    random = np.random.default_rng(seed)

    def shaken(values):
        return values * (1 + 1e-13 * random.uniform(-1, 1, np.shape(values)))

    if "baseMVA" in net:
        net = {name: np.copy(value) if isinstance(value, np.ndarray) else value for name, value in net.items()}
        for matrix, columns in {"bus": [2, 3, 11, 12], "gen": [3, 4, 8, 9], "branch": [2, 3, 4, 5]}.items():
            net[matrix][:, columns] = shaken(net[matrix][:, columns])
        return net
    for table, column in [("line", "length_km"), ("load", "p_mw"), ("bus", "max_vm_pu"), ("gen", "max_p_mw")]:
        if len(net[table]):
            net[table][column] = shaken(net[table][column])
    return net


@pytest.mark.parametrize("lower", [None, 1e9])
def test_limits_that_cross_by_a_rounding_error_prove_nothing(lower, path):
    net = pn.case9()
    net.gen.loc[0, "controllable"] = False
    ob.certify(net, "soc", proof=path)
    head, links, *_ = load(path)
    row = min((row for row in head["problem"]["outputs"] if None not in row[:2]), key=lambda row: row[1] - row[0])
    row[:2] = (row[0] + row[1]) / 2 + 1e-15, (row[0] + row[1]) / 2 - 1e-15
    store(path, [head, links, NO_SOLUTION | {"lower": lower}])
    assert ob.check_proof(path).lower_bound >= 1e9
    with pytest.raises(ob.InputError, match="its steps do not prove its conclusion"):
        ob.check_proof(path, net)


def spare_bus(load_mw):
    loads = (1, 3, 0), (2, 1, 50), (3, 1, load_mw)
    return {
        "version": "2",
        "baseMVA": 100.0,
        "bus": [[bus, kind, mw, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9] for bus, kind, mw in loads],
        "gen": [[1, 0, 0, 100, -100, 1, 100, 1, 100, 0]],
        "branch": [[1, 2, 0.01, 0.1, 0, 0, 0, 0, 0, 0, 1, -360, 360]],
        "gencost": [[2, 0, 0, 2, 10, 0]],
    }


def test_a_demand_of_a_rounding_error_proves_nothing(path):
    ob.certify(spare_bus(0), "soc", proof=path)
    head, links, *_ = load(path)
    head["problem"]["buses"][2][2] = 1e-15
    store(path, [head, links, {"rule": "derive", "by": [["balance", [2]]]}, NO_SOLUTION])
    with pytest.raises(ob.InputError, match="its steps do not prove its conclusion"):
        ob.check_proof(path, spare_bus(0))


def test_a_solution_is_not_claimed_for_a_net_that_has_none(path):
    ob.certify(spare_bus(0), proof=path)
    assert ob.check_proof(path, spare_bus(0)).upper_bound < math.inf
    assert ob.check_proof(path, spare_bus(1e-13)).upper_bound == math.inf


@pytest.mark.parametrize(
    "make",
    [triangle, concave, unlimited_pair, overloaded, with_local_optima]
    + [lambda name=name: read_fields(pglib(name)) for name in ("case5_pjm", "case14_ieee__sad", "case3_lmbd")],
)
def test_an_honest_proof_holds_for_the_net_as_another_machine_rounds_it(make, path):
    ob.certify(make(), proof=path, target_gap_percent=0.01, n_jobs=1)
    written = ob.check_proof(path)
    for seed in range(3):
        carried = ob.check_proof(path, rounded_otherwise(make(), seed))
        assert written.lower_bound * (1 - 1e-7) <= carried.lower_bound <= written.lower_bound
        assert written.upper_bound <= carried.upper_bound <= written.upper_bound * (1 + 1e-7)


def test_so_does_one_that_branches(path):
    with without_tightening():
        ob.certify(concave(), proof=path, target_gap_percent=0.01, n_jobs=1)
    assert sum(step.get("rule") == "split" for step in load(path)) > 1
    carried = ob.check_proof(path, rounded_otherwise(concave(), 0))
    assert carried.lower_bound == pytest.approx(ob.check_proof(path).lower_bound, rel=1e-7)


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("five_towns", lambda: read_fields(ROOT / "data" / "examples" / "five_towns.m")),
        ("concave", concave),
        ("branched", concave),
        ("unlimited_pair", unlimited_pair),
        ("overloaded", overloaded),
    ],
)
def test_so_do_files_of_format_1(name, make):
    path = Path(__file__).parent / "format_1" / f"{name}.jsonl.gz"
    written, carried = ob.check_proof(path), ob.check_proof(path, rounded_otherwise(make(), 0))
    assert (carried.lower_bound, carried.upper_bound) == pytest.approx((written.lower_bound, written.upper_bound))


@pytest.mark.parametrize("part", [lambda head: head, lambda head: head["problem"]])
def test_a_head_that_states_more_than_the_net_is_refused(part, path):
    ob.certify(triangle(), "soc", proof=path)
    steps = load(path)
    part(steps[0])["rows"] = []
    with pytest.raises(ob.InputError, match="it states 'rows', which this problem lacks"):
        ob.check_proof(store(path, steps), triangle())


def test_a_script_can_tell_which_options_are_not_the_defaults(path):
    ob.certify(triangle(), "soc", proof=path)
    assert ob.check_proof(path).changed_options is None
    assert ob.check_proof(path, triangle()).changed_options == {}
    assert str(ob.check_proof(path, triangle())).endswith("read with the defaults.")
    ob.certify(triangle(), "soc", proof=path, flow_limit="apparent", delta=1e-3)
    assert ob.check_proof(path, triangle()).changed_options == {"flow_limit": "apparent", "delta": 1e-3}
    ob.certify(spare_bus(0), "soc", proof=path, flow_limit="current")
    assert ob.check_proof(path, spare_bus(0)).changed_options == {"flow_limit": "current"}


def test_a_default_that_overrules_the_nets_own_option_counts_as_changed(path):
    add_plant(net := substation())
    ob.certify(net, "soc", proof=path, n_jobs=1)
    pp.set_user_pf_options(net, trafo_model="pi")
    pp.to_json(net, saved := str(path.with_name("net.json")))
    for given in (net, saved):
        assert str(ob.check_proof(path, given)).endswith("read with trafo_model='t'.")
    ob.certify(net, "soc", proof=path, n_jobs=1)
    assert ob.check_proof(path, net).changed_options == {"trafo_model": "pi"}
