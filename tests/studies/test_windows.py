"""Neighbouring scenarios share one tightening, and each keeps a true bound."""

import numpy as np
import pandas as pd
import pytest

import pp_opfbounds as ob
from pp_opfbounds.studies import scenario_solver, window
from tests.pipeline.nets import add_plant, feeder
from tests.studies.comparing import assert_agrees_with_a_loop


def congested():
    """Plants that are paid to feed in, against the voltage limit. Relaxations then gain from false losses."""
    net = feeder(6, max_i_ka=0.6)
    net.poly_cost["cp1_eur_per_mw"] = 0.0
    for bus in (2, 4, 5):
        add_plant(net, bus, 8.0, price=-1.0, reactive=1.0)
    return net


def profiles(loads):
    return {
        ("load", "p_mw"): pd.DataFrame({0: loads, 3: loads}),
        ("sgen", "max_p_mw"): pd.DataFrame({0: np.linspace(6.0, 6.1, len(loads))}),
    }


@pytest.fixture
def cutoffs(monkeypatch):
    seen, tighten = [], window.Window._tighten
    monkeypatch.setattr(window.Window, "_tighten", lambda *given: seen.append(given[-1]) or tighten(*given))
    monkeypatch.setattr("pp_opfbounds.studies.rounds._SHARE_FOR_TIGHTENING", 0.0)
    return seen


def test_like_steps_share_one_tightening(cutoffs, monkeypatch):
    searches, search = [], scenario_solver.search
    monkeypatch.setattr(scenario_solver, "search", lambda *given: searches.append(1) or search(*given))
    net, steps = congested(), profiles(np.linspace(0.8, 0.85, 5))
    rows = ob.certify_scenarios(net, steps, target_gap_percent=1.0, n_jobs=1)
    assert rows.status.eq("optimal").all()
    assert (len(searches), len(cutoffs)) == (1, 1)
    assert_agrees_with_a_loop(net, steps, rows.iloc[1::3])


def test_a_step_that_costs_more_than_the_cutoff_gets_no_bound_from_it(cutoffs, monkeypatch):
    monkeypatch.setattr(window, "_HEADROOM", -0.004)
    net, steps = congested(), profiles(np.linspace(0.85, 0.8, 5))
    rows = ob.certify_scenarios(net, steps, target_gap_percent=1.0, n_jobs=1)
    assert rows.upper_bound.iloc[-1] > cutoffs[0]
    assert rows.reason.eq("").all()  # a bound that a solution contradicts would be reported
    assert_agrees_with_a_loop(net, steps, rows.iloc[-1:])


def test_the_limit_of_a_row_is_what_binds_most_or_else_its_first_conflict():
    net = feeder(3, max_i_ka=0.1)
    add_plant(net, 2, 1.0)
    steps = {
        ("sgen", "max_p_mw"): pd.DataFrame({0: [1.0, 20.0, 0.0]}),
        ("load", "p_mw"): pd.DataFrame({0: [1, 0.5, 4]}),
    }
    assert ob.certify_scenarios(net, steps, n_jobs=1)["limit"].tolist() == [
        "max_p_mw of sgen 0",
        "max_loading_percent of line 1",
        "max_loading_percent of line 0",
    ]
    assert ob.certify_scenarios(net, steps, local_solve=False, n_jobs=1)["limit"].eq("").all()
