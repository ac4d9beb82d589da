"""No scenario holds up the others. Here a scenario is slow because the test says so, not the clock."""

import json
import math
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor

import pandas as pd
import pytest

import pp_opfbounds as ob
from pp_opfbounds.studies import rounds
from pp_opfbounds.studies.scenario_solver import ScenarioSolver
from tests.cases import triangle
from tests.studies.examples import P

LOADS = {P: pd.DataFrame({1: [60.0, 65.0, 500.0, 70.0, 75.0]})}
OPTIONS = {"time_limit": 1e9, "n_jobs": 1}


@pytest.fixture
def turns(monkeypatch):
    """Scenario 0 gets nowhere in its quick round, and scenario 2 only as far as its proof."""
    seen, certify, search = [], ScenarioSolver.certify, ScenarioSolver._search

    def slow_certify(self, scenario, context):
        seen.append((scenario.position, "quick" if math.isfinite(scenario.quick_seconds) else "whole"))
        return certify(self, scenario, context.until(0.0) if seen[-1] == (0, "quick") else context)

    def slow_search(self, *arguments):
        ledger = search(self, *arguments)
        if seen[-1] == (2, "quick"):
            ledger.context.budget.shorten(0.0)
        return ledger

    monkeypatch.setattr(rounds, "_QUICK_SECONDS", 1e6)
    monkeypatch.setattr(ScenarioSolver, "certify", slow_certify)
    monkeypatch.setattr(ScenarioSolver, "_search", slow_search)
    return seen


def test_open_scenarios_have_their_time_after_all_had_a_quick_round(turns, tmp_path):
    result = ob.certify_scenarios(triangle(), LOADS, checkpoint=tmp_path / "rows", **OPTIONS)
    assert turns == [*((position, "quick") for position in range(5)), (0, "whole"), (2, "whole")]
    assert result.status.tolist() == ["optimal", "optimal", "infeasible", "optimal", "optimal"]
    assert "would have to be" in result.reason[2]
    saved = [json.loads(line).get("position") for line in (tmp_path / "rows").read_text().splitlines()]
    assert saved == [None, 1, 3, 4, 0, 2]


def test_an_interrupted_study_has_what_the_quick_rounds_gave_and_resumes(turns, monkeypatch, tmp_path):
    certify = ScenarioSolver.certify

    def interrupted(self, scenario, context):
        if scenario.earlier:
            context.budget.interrupt()
        return certify(self, scenario, context)

    with monkeypatch.context() as patch:
        patch.setattr(ScenarioSolver, "certify", interrupted)
        result = ob.certify_scenarios(triangle(), LOADS, checkpoint=tmp_path / "rows", **OPTIONS)
    assert result.status.tolist() == ["undecided", "optimal", "infeasible", "optimal", "optimal"]
    assert result.reason[0] == "it has had only a quick round"
    turns.clear()
    assert ob.certify_scenarios(triangle(), LOADS, checkpoint=tmp_path / "rows", **OPTIONS).status[0] == "optimal"
    assert {position for position, _ in turns} == {0, 2}


def test_a_slow_batch_hands_back_the_scenarios_that_it_has_not_started(monkeypatch):
    batches, certify_batch = [], rounds.certify_batch

    def out_of_time(shared, scenarios, seconds, budget):
        batches.append([scenario.position for scenario in scenarios])
        return certify_batch(shared, scenarios, 0.0, budget)

    monkeypatch.setattr(rounds, "_SECONDS_PER_BATCH", 1e6)
    monkeypatch.setattr(rounds, "certify_batch", out_of_time)
    with ThreadPoolExecutor(1) as pool:
        result = ob.certify_scenarios(triangle(), LOADS, executor=pool, n_jobs=1)
    assert batches == [[2, 3, 4], [3, 4], [4]]
    assert "failed" not in result.status.tolist()


@pytest.mark.parametrize(("deaths", "status"), [(2, "optimal"), (3, "failed")])
def test_a_lost_scenario_is_tried_again_and_takes_no_other_with_it(monkeypatch, deaths, status):
    left, certify_batch = [deaths], rounds.certify_batch

    def dying(shared, scenarios, *rest):
        if left[0] and 3 in [scenario.position for scenario in scenarios]:
            left[0] -= 1
            raise BrokenExecutor
        return certify_batch(shared, scenarios, *rest)

    monkeypatch.setattr(rounds, "certify_batch", dying)
    with ThreadPoolExecutor(1) as pool:
        result = ob.certify_scenarios(triangle(), LOADS, executor=pool, n_jobs=1)
    assert result.status.tolist() == ["optimal", "optimal", "infeasible", status, "optimal"]


def test_an_error_in_the_second_turn_keeps_what_the_first_has_proved(turns, monkeypatch):
    def failing(self, case, problem, earlier, context):
        return 1 / 0 if earlier else search(self, case, problem, earlier, context)

    search = ScenarioSolver._search
    monkeypatch.setattr(ScenarioSolver, "_search", failing)
    row = ob.certify_scenarios(triangle(), LOADS, **OPTIONS).iloc[0]
    assert (row.status, math.isfinite(row.lower_bound)) == ("undecided", True)
    assert "second round failed (ZeroDivisionError" in row.reason
