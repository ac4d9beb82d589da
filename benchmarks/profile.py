"""Where `auto` spends its time on cases that stay open."""

import cProfile
import os
import pstats
import re
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from typing import Any
from unittest import mock

import clarabel

from benchmarks.common import Row, Selection, certified

_OPEN_CASES = ("89_pegase__api", "162_ieee_dtc", "179_goc__api", "240_pserc__sad")
_SECONDS = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}
_OUR_WORK = {
    "model_building": (
        "recipes.py:build",
        "program.py:program",
        "standard_form.py:__init__",
        "strengthening.py:cover_within",
    ),
    "verification": ("verify.py:prove", "verify.py:__init__"),
    "ac_solves": ("local.py:solve",),
}


def auto_profile(selection: Selection) -> Iterator[Row]:
    """Shares of 30 s of auto on one core, in percent, on the four hardest small PGLib cases."""
    for name in (f"pglib_opf_case{name}" for name in _OPEN_CASES):
        if selection.wants(name):
            timers: Counter[str] = Counter()
            with (
                mock.patch.object(clarabel, "DefaultSolver", _timed_solver(timers)),
                cProfile.Profile() as profile,
            ):
                total = certified(selection.path(name), target_gap_percent=0.01, time_limit=30, n_jobs=1)["seconds"]
            inside = Counter[str]()
            for (file, _, function), (*_, cumulative, _) in pstats.Stats(profile).stats.items():
                if "pp_opfbounds" in file:
                    inside[f"{os.path.basename(file)}:{function}"] += cumulative
            seconds = {
                "factorisation": timers["kkt update"],
                "other_solver_work": timers["solve"] + timers["setup"] - timers["kkt update"],
            }
            seconds |= {work: sum(inside[function] for function in functions) for work, functions in _OUR_WORK.items()}
            seconds["rest"] = total - sum(seconds.values())
            yield {"case": name} | {work: 100 * spent / total for work, spent in seconds.items()}


def _timed_solver(timers: Counter[str]) -> type:
    real = clarabel.DefaultSolver

    class TimedSolver:
        def __init__(self, *arguments: Any) -> None:
            self._solver, self._is_new = real(*arguments), True

        def __getattr__(self, name: str) -> Any:
            return getattr(self._solver, name)

        def solve(self) -> Any:
            result = self._solver.solve()
            for timer, value, unit in re.findall(r"(\w[\w ]*) : ([\d.]+)(\S+)", _printed(self._solver.print_timers)):
                if timer != "setup" or self._is_new:
                    timers[timer] += float(value) * _SECONDS[unit]
            self._is_new = False
            return result

    return TimedSolver


def _printed(function: Any) -> str:
    """Clarabel shows its timers only on the process's standard output."""
    sys.stdout.flush()
    with tempfile.TemporaryFile("w+", encoding="utf-8") as file:
        saved = os.dup(1)
        os.dup2(file.fileno(), 1)
        try:
            function()
        finally:
            os.dup2(saved, 1)
            os.close(saved)
        file.seek(0)
        return file.read()
