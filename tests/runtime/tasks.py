"""Functions for other processes to run."""

import os
from unittest import mock

import pp_opfbounds as ob
from pp_opfbounds.runtime import workers
from tests.matpower.cases import triangle


def long_study():
    """The statuses and notes of a study that counts as long enough for processes."""
    with mock.patch.object(workers, "_SECONDS_WORTH_PROCESSES", 0):
        result = ob.certify_scenarios(triangle(), ob.sample_loads(triangle(), 0.05, 8, seed=0), n_jobs=2)
    return result.status.tolist(), result.attrs["notes"]


def die(*_):
    os._exit(1)


def root(number):
    return die() if number < 0 else number**0.5


def interrupt(*_):
    raise KeyboardInterrupt
