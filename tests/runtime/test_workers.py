"""Workers that die, and callers that are workers themselves."""

import errno
import multiprocessing
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import loky
import pytest

import pp_opfbounds as ob
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.runtime.workers import open_workers
from pp_opfbounds.studies import rounds
from tests.cases import best_cost, pglib
from tests.runtime.tasks import die, interrupt, long_study, root

SPAWN = multiprocessing.get_context("spawn")


class DoomedPool(ProcessPoolExecutor):
    """A pool whose worker dies on one of our tasks."""

    def __init__(self, fatal=3):
        super().__init__(1, SPAWN)
        self.tasks, self.fatal = 0, fatal

    def submit(self, function, *arguments):
        self.tasks += bool(arguments)
        return super().submit(die if self.tasks == self.fatal else function, *arguments)


def test_a_study_keeps_its_rows_and_goes_on_when_the_users_pool_breaks(monkeypatch, tmp_path):
    monkeypatch.setattr(rounds, "_LARGEST_BATCH", 1)
    case, options = pglib("case14_ieee"), {"checkpoint": tmp_path / "study.jsonl", "n_jobs": 1}
    scenarios = ob.sample_loads(case, 0.05, 8, seed=0)
    with DoomedPool() as pool:
        result = ob.certify_scenarios(case, scenarios, executor=pool, **options)
    assert result.status.tolist() == ["optimal"] * 8
    assert "the rest ran on this machine" in result.attrs["notes"][-1]
    assert ob.certify_scenarios(case, scenarios, **options).equals(result)


def test_certify_closes_the_gap_although_the_users_pool_breaks():
    name = "case3_lmbd__api"
    with DoomedPool(fatal=1) as pool:
        certificate = ob.certify(pglib(name), target_gap_percent=0.01, time_limit=600, executor=pool, n_jobs=1)
    assert certificate.status == "optimal"
    assert certificate.lower_bound <= best_cost(name)
    assert "A worker was lost (BrokenProcessPool)" in " ".join(certificate.notes)


def test_a_task_that_kills_every_worker_costs_only_its_own_result():
    with ProcessPoolExecutor(1, SPAWN) as pool, open_workers(1, pool, Budget()) as workers:
        assert list(workers.run(root, [(4,), (-1,), (workers.share(9),)])) == [2, 3]
    assert "may be weaker" in " ".join(workers.notes)


@pytest.mark.parametrize("is_the_users", [False, True])
def test_the_error_of_a_task_is_not_taken_for_a_dead_worker(is_the_users):
    with (
        ThreadPoolExecutor(1) as pool,
        open_workers(2, pool if is_the_users else None, Budget()) as workers,
        pytest.raises(ValueError, match="many"),
    ):
        list(workers.run(int, [("many",)]))


def test_a_ctrl_c_that_reaches_the_users_workers_too_leaves_the_results_so_far():
    budget, results = Budget(), []
    with ThreadPoolExecutor(1) as pool, open_workers(1, pool, budget) as workers:
        for result in workers.run(lambda task: task(), [(int,), (interrupt,)]):
            results.append(result)
            budget.interrupt()
    assert results == [0]


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_the_users_forked_workers_keep_nothing_of_the_run():
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        ob.tighten(pglib("case3_lmbd"), executor=pool)
        assert pool.submit(signal.getsignal, signal.SIGINT).result() == signal.getsignal(signal.SIGINT)


def test_a_study_runs_inside_a_pools_worker():
    with SPAWN.Pool(1) as pool:
        assert pool.apply(long_study) == (["optimal"] * 8, [])


def test_a_study_runs_where_no_process_can_be_started(monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(loky, "ProcessPoolExecutor", refuse)
    statuses, notes = long_study()
    assert statuses == ["optimal"] * 8
    assert "No space left on device), so threads did the work" in notes[0]
