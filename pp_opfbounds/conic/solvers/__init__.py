"""Conic solvers behind one seam: a program and a stream of objectives in, a stream of answers out."""

from pp_opfbounds.conic.solvers import clarabel, mosek
from pp_opfbounds.conic.solvers.interface import Solver
from pp_opfbounds.errors import InputError


def choose_solver(name: str) -> Solver:
    if name == "clarabel":
        return clarabel.solve
    if name == "mosek":
        mosek.check_licence()
        return mosek.solve
    raise InputError(f"Unknown solver {name!r}. Choose 'clarabel' or 'mosek'.")
