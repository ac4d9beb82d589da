"""An outage that is worked out from the net's case states the problem of the edited net."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_opfbounds as ob
from pp_opfbounds.adapters.pandapower.source import NetSource
from pp_opfbounds.adapters.reading import read, read_edited
from pp_opfbounds.diagnosis.islands import unserved_loads
from pp_opfbounds.problem.identity import arrays_in
from pp_opfbounds.questions.question import Question
from pp_opfbounds.scenarios.outages import Outages
from tests import cases
from tests.pandapower_nets.random_nets import net_of_all_elements
from tests.pipeline.nets import add_plant, feeder
from tests.studies.comparing import assert_agrees_with_a_loop, edited


def spurs():
    """A chain of six buses with two plants, and a tie from its end that a switch holds open."""
    net = feeder(6, closed=True)
    pp.create_switch(net, 0, 5, "l", closed=False)
    add_plant(net, 2, 20.0, reactive=0.5)
    add_plant(net, 4, 1.0, price=10.0)
    pp.create_shunt(net, 5, 0.1)
    return net


def own_question(net):
    v = ob.variables(net)
    limits = {"plant": v.res_load.p_mw.iloc[-1] + v.res_ext_grid.p_mw.iloc[0] <= 500, "vm": v.res_bus.vm_pu[2] >= 0.9}
    return {"minimize": v.res_line.pl_mw.sum() + (v.res_bus.vm_pu[1] - 1) ** 2, "subject_to": limits}


def count_alike(source, sets):
    """Compare each outage that is worked out with the edited input, and return how many there are."""
    outages, count = Outages(source), 0
    for changes in sets:
        if (left := outages.remainder_of(changes)) is None:
            continue
        theirs, count = read_edited(source, changes), count + 1
        ours, read_again = (arrays_in(*case.parts.values(), case.regulation or ()) for case in (left.case, theirs.case))
        for one, other in zip(ours, read_again, strict=True):
            np.testing.assert_array_equal(one, other, str(changes))
        assert outages.unserved(left).to_dict() == unserved_loads(theirs).to_dict()
    return count


def singles(source):
    keys = source.editor.branch_flags
    return [{key: pd.Series(0.0, [label])} for key in keys for label in source.editor.present(key).index]


@pytest.mark.parametrize(("seed", "minimize"), [(0, None), (1, "losses"), (2, None)])
def test_an_outage_of_any_branch_gives_the_case_of_the_edited_net(seed, minimize):
    source = read(net_of_all_elements(seed), question=Question.of(minimize))
    lines = np.random.default_rng(seed).choice(source.editor.present(("line", "in_service")).index, (6, 2))
    pairs = [{("line", "in_service"): pd.Series(0.0, np.unique(pair))} for pair in lines]
    assert count_alike(source, singles(source) + pairs) >= 10


@pytest.mark.parametrize(
    ("question", "options", "count"),
    [
        (lambda _: {}, {}, 5),
        (lambda _: {"minimize": "losses"}, {}, 5),
        (own_question, {}, 1),
        (lambda net: {"subject_to": ob.variables(net).res_bus.vm_pu[1] >= 0.96}, {}, 2),
        (lambda net: {"minimize": ob.variables(net).res_load.p_mw[2] + ob.variables(net).res_cost}, {}, 2),
        (lambda net: {"minimize": ob.variables(net).res_load.p_mw[2]}, {}, 3),
        (lambda _: {}, {"check_connectivity": False}, 0),
    ],
)
def test_what_an_outage_cuts_off_is_left_out_as_in_the_edited_net(question, options, count):
    source = read(net := spurs(), question=Question.of(**question(net)), **options)
    assert count_alike(source, singles(source)) == count


def test_a_slack_on_each_side_leaves_the_outage_to_be_read():
    net = feeder(3)
    pp.create_ext_grid(net, 2, controllable=True, min_p_mw=0, max_p_mw=5, min_q_mvar=-5, max_q_mvar=5)
    source = read(net)
    assert count_alike(source, singles(source)) == 0


def test_a_matpower_case_keeps_what_is_cut_off():
    source = read(cases.pglib("case14_ieee"))
    assert count_alike(source, singles(source)) == 19  # one of the 20 branches is the only way to bus 8


def test_rows_have_the_limits_after_an_outage_and_convert_the_net_only_for_those(monkeypatch):
    net = spurs()
    after = edited(net, {}, None)
    net.line["max_loading_nminus1_percent"] = after.line["max_loading_percent"] = 60.0
    outages, readings, read_net = ob.single_outages(net), [], NetSource.__init__
    with monkeypatch.context() as patch:
        patch.setattr(NetSource, "__init__", lambda *given: readings.append(1) or read_net(*given))
        rows = ob.certify_scenarios(net, outages, n_jobs=1)
    assert len(readings) < len(rows)
    assert_agrees_with_a_loop(after, outages, rows)
    assert rows.unserved_mw.tolist() == pytest.approx([4.0, 3.2, 2.4, 1.6, 0.8, 0.0])
    for label, limit in rows["limit"].iloc[1:].items():
        element, index, column = ob.certify(edited(after, outages, label), n_jobs=1).binding.iloc[0, :3]
        assert limit == f"{column} of {element} {index}".replace("loading_percent", "loading_nminus1_percent")


def test_outputs_and_conflicts_of_an_outage_are_those_of_the_edited_net():
    net = spurs()
    outages = ob.single_outages(net)
    rows = ob.certify_scenarios(net, outages, outputs=[("res_bus", "lam_p")], n_jobs=1)
    ob.runopp(single := edited(net, outages, ("line", 3)))
    prices = rows.filter(like="lam_p").loc["line", 3].to_numpy(float)
    assert prices == pytest.approx(single.res_bus.lam_p.to_numpy(), abs=1e-3, nan_ok=True)

    net.sgen["max_p_mw"], net.line.loc[1, "max_loading_percent"] = 0.0, 15.0
    rows = ob.certify_scenarios(net, outages, n_jobs=1)
    assert rows.status.tolist() == ["optimal"] * 3 + ["infeasible"] * 3
    assert rows["limit"].iloc[3:].eq("max_loading_percent of line 1").all()
