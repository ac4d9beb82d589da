"""Calls that overlap, from several threads."""

import logging
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pp_opfbounds as ob
from pp_opfbounds.adapters.pandapower.internals import silence
from pp_opfbounds.runtime.host import one_blas_thread
from tests.cases import triangle

LOGGER = logging.getLogger("pandapower.build_gen")


def blas_threads():
    return [library["num_threads"] for library in threadpool_info()]


def settings():
    return logging.root.manager.disable, list(LOGGER.filters), list(warnings.filters), blas_threads()


@pytest.fixture
def threads():
    """Two threads, in a process whose BLAS has three."""
    ob.certify(triangle(), "soc")  # loads every library
    before = threadpool_info()
    with ThreadPoolExecutor(1) as passing:  # threadpoolctl lets only one living thread set limits
        passing.submit(threadpool_limits, 3).result()
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        yield first, second
    with ThreadPoolExecutor(1) as passing:
        passing.submit(threadpool_limits, before).result()


@pytest.mark.parametrize("borrow", [silence, one_blas_thread])
def test_the_first_to_begin_may_be_the_first_to_end(threads, borrow):
    if borrow is one_blas_thread and 3 not in blas_threads():
        pytest.skip("this BLAS has no limit for the whole process")
    before, calls = settings(), [borrow(), borrow()]
    for thread, call in zip(threads, calls, strict=True):
        thread.submit(call.__enter__).result()
    assert threads[0].submit(settings).result() != before
    for thread, call in zip(threads, calls, strict=True):
        thread.submit(call.__exit__, None, None, None).result()
    assert settings() == before


def test_only_the_reading_thread_is_silenced(threads, caplog):
    def speak(text):
        LOGGER.warning(text)
        warnings.warn(text, stacklevel=1)

    with warnings.catch_warnings(record=True, action="always") as caught:
        with silence():
            speak("reading")
            threads[0].submit(speak, "meanwhile").result()
        speak("afterwards")
    assert [str(warning.message) for warning in caught] == caplog.messages == ["meanwhile", "afterwards"]
