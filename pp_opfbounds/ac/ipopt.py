"""IPOPT's options, and what all engines for nonlinear programs have in common."""

import logging
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pp_opfbounds.ac.nlp import Functions, Nlp, evaluate
from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.runtime.budget import Budget

Options = dict[str, str | int | float]

COLD: Options = {
    "print_level": 0,
    "sb": "yes",
    # An ipopt.opt in the user's folder was meant for some other program.
    "option_file_name": "",
    "max_iter": 500,
    "mu_strategy": "adaptive",
    # Gives up several times sooner on a net that has no solution.
    "expect_infeasible_problem": "yes",
    # Minimum degree suits power networks, and MUMPS would choose a slower ordering for large ones.
    "mumps_pivot_order": 0,
    # The default workspace is eleven times the estimate. IPOPT enlarges this one when it has to.
    "mumps_mem_percent": 100,
    "tol": 1e-8,
    "constr_viol_tol": 1e-8,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_iter": 5,
    # The default of 1e-8 buys a cost visibly below the true optimum.
    "bound_relax_factor": 1e-10,
    # Moving a voltage back inside its limits would upset the balance across a strong branch.
    "honor_original_bounds": "no",
}
"""These are the options for a start without multipliers. All other sets build on them."""

CAUTIOUS: Options = COLD | {"mu_strategy": "monotone"}
"""The monotone barrier is slower, but it finds some thin feasible sets that the adaptive one misses."""

YIELDING: Options = COLD | {"fixed_variable_treatment": "relax_bounds"}
"""Set points get as much room as limits. Some problems with more equations than variables need that."""

DISSECTING: Options = {"mumps_pivot_order": 5}
"""Nested dissection nearly halves the time where storages join many steps, which minimum degree fills in."""

WARM: Options = CAUTIOUS | {"warm_start_init_point": "yes", "mu_init": 1e-4}
"""These are the options for a start near an optimum, with its multipliers."""


class Iterate(NamedTuple):
    """An iterate is a point with its multipliers, which are positive at an upper bound and negative at a lower one."""

    x: Floats
    variable_multipliers: Floats
    row_multipliers: Floats
    converged: bool = False

    @classmethod
    def cold(cls, nlp: Nlp, x: Floats) -> "Iterate":
        return cls(x, np.zeros(len(x)), np.zeros(len(nlp.rows)))


class Engine(ABC):
    """An engine is a local solver, set up for one nonlinear program."""

    def __init__(self, nlp: Nlp, functions: Functions | None = None) -> None:
        """`functions` are the program's, if another engine has compiled them."""
        self._nlp = nlp
        self.functions = functions or nlp.compile()

    @staticmethod
    @abstractmethod
    def load() -> None:
        """Raise an `ImportError` that says why, if this engine cannot run here."""

    def solve(self, start: Iterate, price: Floats, options: Options, budget: Budget) -> Iterate | None:
        """Return the last iterate, whatever its status, or None if there is none worth checking."""
        if budget.spent or not np.isfinite(start.x).all():
            return None
        try:
            return self._run(start, self._nlp.parameters(price), options, budget)
        except (RuntimeError, MemoryError):
            logging.getLogger(__name__).debug("IPOPT failed.", exc_info=True)
            return None

    def reduced_gradient(self, at: Iterate, price: Floats) -> Floats:
        """Return the gradient of the objective plus the rows times their multipliers.

        It replaces the variables' own multipliers, which older IPOPTs do not give for fixed variables.
        """
        gradient = evaluate(self.functions.gradient, at.x, self._nlp.parameters(price))[1]
        return gradient + at.row_multipliers @ self.rows_at(at.x)[1]

    def objective_at(self, x: Floats, price: Floats) -> float:
        return float(self.functions.problem(x, self._nlp.parameters(price))[0])

    def rows_at(self, x: Floats) -> tuple[Floats, sp.csc_array]:
        """Return the values of the rows, and their Jacobian."""
        rows, slopes = evaluate(self.functions.jacobian, x, self._nlp.parameters(np.zeros(len(x))))
        return rows, sp.csc_array((slopes, *self._pattern), (len(rows), len(x)))

    @cached_property
    def _pattern(self) -> tuple[Ints, Ints]:
        """The row of each of the Jacobian's entries, and where each of its columns starts."""
        pattern = self.functions.jacobian.sparsity_out(1)
        return np.array(pattern.row(), np.intp), np.array(pattern.colind(), np.intp)

    @abstractmethod
    def _run(self, start: Iterate, parameters: Floats, options: Options, budget: Budget) -> Iterate | None: ...
