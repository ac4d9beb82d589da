"""What is installed here, and whether each solver works. A bug report quotes it."""

import importlib.metadata
import importlib.util
import math
import platform
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from loky import cpu_count
from threadpoolctl import threadpool_info

from pp_opfbounds import __version__
from pp_opfbounds.api.certify import certify
from pp_opfbounds.api.runopp import runopp
from pp_opfbounds.conic.solvers import guarded, mosek
from pp_opfbounds.errors import InputError, in_brief

_PACKAGES = (
    *("pandapower", "pandas", "numpy", "scipy", "numba", "llvmlite", "clarabel", "casadi"),
    *("cyipopt", "mosek", "loky", "threadpoolctl", "filelock", "charset-normalizer"),
)
_LEAST_COST = 1875.0
"""The optimum of `_small_case`. Its lines have no losses, so the marginal costs meet, at 75 and 25 MW."""
_WORKS, _FAILED = "works", "FAILED"


def self_test(say: Callable[[str], None]) -> bool:
    """Report on the installation through `say`, and return whether all that is installed works.

    Each line is said at once, so that a crash shows where it came.
    """
    say(f"pp_opfbounds {__version__}, {platform.python_implementation()} {platform.python_version()}")
    say(f"{platform.platform()}, {platform.machine()}, {cpu_count()} cores\n")
    for package in _PACKAGES:
        say(f"{package:24}{_version_of(package)}")
    say(f"{'BLAS':24}{_blas()}\n")
    verdicts = {}
    for name, check in _CHECKS.items():
        verdicts[name] = _verdict(check)
        say(f"{name:24}{verdicts[name]}")
    working = [name for name, verdict in verdicts.items() if verdict == _WORKS]
    for_bounds = [name for name in ("builtin", "clarabel") if f"solver={name}" in working]
    for_solutions = [name for name in ("cyipopt", "casadi") if f"nlp_solver={name}" in working][:1]
    say(f"\n{'In use for bounds':24}{' and '.join(for_bounds) or 'none'}")
    say(f"{'In use for solutions':24}{''.join(for_solutions) or 'none'}")
    return not any(verdict.startswith(_FAILED) for verdict in verdicts.values())


def _version_of(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "unknown version" if importlib.util.find_spec(package) else "not installed"


def _blas() -> str:
    found = {f"{each['internal_api']} {each['version']}" for each in threadpool_info() if each["user_api"] == "blas"}
    return ", ".join(sorted(found)) or "unknown"


def _verdict(check: Callable[[], str]) -> str:
    try:
        with warnings.catch_warnings(action="ignore"):
            return check()
    except Exception as error:
        return f"{_FAILED}: {error if isinstance(error, ImportError) else in_brief(error)}"


def _small_case() -> dict[str, Any]:
    bus = [
        [number, kind, load, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9]
        for number, kind, load in ((1, 3, 0), (2, 2, 0), (3, 1, 100))
    ]
    gen = [[number, 0, 0, 100, -100, 1, 100, 1, 100, 0] for number in (1, 2)]
    branch = [[*ends, 0, 0.1, 0, 0, 0, 0, 0, 0, 1, -360, 360] for ends in ((1, 2), (2, 3), (3, 1))]
    gencost = [[2, 0, 0, 3, 0.1, price, 0] for price in (10, 20)]
    matrices = {"bus": bus, "gen": gen, "branch": branch, "gencost": gencost}
    return {"version": "2", "baseMVA": 100.0} | {name: np.array(rows, float) for name, rows in matrices.items()}


def _judged(cost: float) -> str:
    is_right = math.isclose(cost, _LEAST_COST, rel_tol=1e-4)
    return _WORKS if is_right else f"{_FAILED}: it gave {cost:g} for a known cost of {_LEAST_COST:g}"


def _check_bound(solver: str) -> str:
    return _judged(certify(_small_case(), "sdp", solver=solver, local_solve=False, progress=False).lower_bound)


def _check_builtin() -> str:
    if not importlib.util.find_spec("llvmlite"):
        return "not available without llvmlite"
    reason = guarded.obstacle(in_lanes=True, with_forms=True)
    return f"{_FAILED}: {reason}" if reason else _check_bound("builtin")


def _check_mosek() -> str:
    if not importlib.util.find_spec("mosek"):
        return "not installed"
    try:
        mosek.check_licence()
    except InputError:
        return "not available without a licence"
    return _check_bound("mosek")


def _check_solution(nlp_solver: str) -> str:
    if not importlib.util.find_spec(nlp_solver):
        return "not installed"
    return _judged(certify(_small_case(), "soc", nlp_solver=nlp_solver, progress=False).upper_bound)


def _check_runopp() -> str:
    from pandapower.networks import case9

    status = runopp(case9(), time_limit=600, progress=False).status
    return _WORKS if status == "optimal" else f"{_FAILED}: case9 came out as {status}"


_CHECKS: dict[str, Callable[[], str]] = {
    "solver=builtin": _check_builtin,
    "solver=clarabel": partial(_check_bound, "clarabel"),
    "solver=mosek": _check_mosek,
    "nlp_solver=casadi": partial(_check_solution, "casadi"),
    "nlp_solver=cyipopt": partial(_check_solution, "cyipopt"),
    "runopp": _check_runopp,
}
