"""On a real cluster of two processes on loopback."""

import os
import signal

import pytest
from distributed import Client, LocalCluster

import pp_opfbounds as ob
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.runtime.workers import open_workers
from pp_opfbounds.studies import rounds
from pp_opfbounds.studies.checkpoint import Checkpoint
from tests.cases import pglib
from tests.runtime.tasks import long_study

CASE = pglib("case14_ieee")


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def tasks_run(client, name):
    return client.run_on_scheduler(
        lambda dask_scheduler: len(
            {t[0] for t in dask_scheduler.transition_log if name in str(t[0]) and t[2] == "memory"}
        )
    )


def assert_like_local(result, scenarios):
    local = ob.certify_scenarios(CASE, scenarios, n_jobs=1)
    assert result.status.equals(local.status)
    solved = local.status == "optimal"
    for column in ("lower_bound", "upper_bound"):
        assert result[column][solved].to_numpy() == pytest.approx(local[column][solved].to_numpy(), rel=1e-3)


def test_scenarios_match_local_ones_and_the_case_is_sent_once(client):
    scenarios = ob.sample_loads(CASE, 0.05, 30, seed=0)
    scenarios["load", "p_mw"].loc[20] *= 3
    shared_before = tasks_run(client, "Shared")
    result = ob.certify_scenarios(CASE, scenarios, executor=client)
    assert_like_local(result, scenarios)
    assert result.status[20] == "infeasible"
    assert tasks_run(client, "certify_batch") > 1
    assert tasks_run(client, "Shared") == shared_before + 1


def test_outages_with_outputs_match_local_ones(client):
    outages = {key: frame.iloc[:8] for key, frame in ob.single_outages(CASE).items()}
    remote, local = (
        ob.certify_scenarios(CASE, outages, outputs=[("gen", "PG")], executor=executor, n_jobs=1)
        for executor in (client, None)
    )
    assert remote.status.equals(local.status)
    assert remote.reason.equals(local.reason)
    assert remote["gen.PG.1"].to_numpy() == pytest.approx(local["gen.PG.1"].to_numpy(), abs=1e-2, nan_ok=True)


def test_tightening_runs_on_the_cluster(client):
    remote, local = (ob.certify(pglib("case5_pjm"), "qc-n", executor=executor) for executor in (client, None))
    assert remote.gap_percent == pytest.approx(local.gap_percent, abs=0.05)
    assert tasks_run(client, "solve_batch") > 1


def test_a_value_that_is_shared_again_is_not_sent_again(client):
    before, value = tasks_run(client, "Shared"), [1, 2]
    with open_workers(None, client, Budget()) as workers:
        tasks = [(workers.share(each),) for each in (value, value, [1, 2])]
        assert list(workers.run(sum, tasks)) == [3, 3, 3]
    assert tasks_run(client, "Shared") == before + 2


def test_no_row_is_lost_when_a_worker_is_killed(client, monkeypatch, tmp_path):
    victim, save, saved = next(iter(client.run(os.getpid).values())), Checkpoint.save, []

    def kill_midway(self, position, row):
        saved.append(position)
        if len(saved) == 10:
            os.kill(victim, signal.SIGTERM if os.name == "nt" else signal.SIGKILL)
        save(self, position, row)

    scenarios = ob.sample_loads(CASE, 0.05, 150, seed=1)
    monkeypatch.setattr(Checkpoint, "save", kill_midway)
    result = ob.certify_scenarios(CASE, scenarios, executor=client, checkpoint=tmp_path / "study.jsonl")
    monkeypatch.undo()
    assert sorted(saved) == list(range(150))
    assert_like_local(result, scenarios)


def test_a_study_runs_inside_a_worker(client):
    assert client.submit(long_study).result() == (["optimal"] * 8, [])


def test_no_row_is_lost_when_the_client_is_closed(client, monkeypatch, tmp_path):
    doomed, save = Client(client.scheduler.address, set_as_default=False), Checkpoint.save

    def close_midway(self, position, row):
        if position == 3:
            doomed.close()
        save(self, position, row)

    monkeypatch.setattr(Checkpoint, "save", close_midway)
    monkeypatch.setattr(rounds, "_LARGEST_BATCH", 1)
    scenarios = ob.sample_loads(CASE, 0.05, 8, seed=1)
    result = ob.certify_scenarios(CASE, scenarios, executor=doomed, n_jobs=1, checkpoint=tmp_path / "study.jsonl")
    assert (result.status == "optimal").all()
    assert "the rest ran on this machine" in result.attrs["notes"][-1]
