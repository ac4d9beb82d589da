"""Conic solvers behind one seam: a program and a stream of objectives in, a stream of answers out."""

from functools import partial

from pp_opfbounds.conic.solvers import auto, builtin, clarabel, guarded, mosek
from pp_opfbounds.conic.solvers.interface import Solver, Traits
from pp_opfbounds.errors import InputError
from pp_opfbounds.jit import obstacle

SOLVERS = {"auto": auto, "builtin": guarded, "clarabel": clarabel, "mosek": mosek}


def choose_solver(name: str) -> Solver:
    """Return the solver of that name, or raise an `InputError` if there is none or it lacks its licence."""
    if not isinstance(name, str) or name not in SOLVERS:
        raise InputError(f"Unknown solver {name!r}. Choose one of {', '.join(map(repr, SOLVERS))}.")
    if name == "mosek":
        mosek.check_licence()
    solver: Solver = SOLVERS[name].solve
    return solver


def _is_ours(solver: Solver) -> bool:
    solver = solver.func if isinstance(solver, partial) else solver
    return solver in (auto.solve, guarded.solve, builtin.solve) and obstacle() is None


def traits_of(solver: Solver) -> Traits:
    """Return what a search needs to plan for a solver. MOSEK is taken to be like Clarabel."""
    return builtin.TRAITS if _is_ours(solver) else clarabel.TRAITS


def on_threads(solver: Solver, threads: int) -> Solver:
    """Return the solver for a solve that has the cores to itself. Only our own solver gains from them."""
    return partial(solver, threads=threads) if _is_ours(solver) else solver  # type: ignore[call-arg]
