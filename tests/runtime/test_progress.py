"""The progress bar, on a clock that only the tests move."""

import sys
from types import SimpleNamespace

import pytest

import pp_opfbounds as ob
from pp_opfbounds.runtime.progress import open_progress
from tests.cases import pglib


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    clock = SimpleNamespace(seconds=1000.0)
    monkeypatch.setattr("tqdm.std.time", lambda: clock.seconds)
    return clock


def test_the_bar_shows_only_when_wanted(capfd):
    ob.certify(pglib("case3_lmbd"), "qc-n")
    assert capfd.readouterr() == ("", "")
    ob.certify(pglib("case5_pjm"), "qc-n", progress=True)
    assert "tightening" in capfd.readouterr().err


def test_every_stage_is_named_at_once_but_not_every_step_is_drawn(capsys, clock):
    with open_progress(True) as progress:
        progress.stage("first")
        progress.stage("second", 5)
        progress.advance()
        clock.seconds += 1
        progress.advance()
    drawn = capsys.readouterr().err
    assert "first" in drawn
    assert [f"{step}/5" in drawn for step in range(3)] == [True, False, True]


def test_a_bar_that_was_not_asked_for_waits_for_long_work(capsys, clock, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with open_progress(None) as progress:
        progress.stage("early")
        assert capsys.readouterr().err == ""
        clock.seconds += 3
        progress.stage("late")
        assert "late" in capsys.readouterr().err
