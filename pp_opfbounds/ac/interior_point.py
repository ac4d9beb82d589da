"""Our own interior-point method for large nonlinear programs, where IPOPT spends most of its time in MUMPS.

It is Mehrotra's method with a corrector of Gondzio's, and has no line search. Each row is regularised and eliminated,
which leaves a matrix that is positive definite just where the step leads downhill. IPOPT takes over where this fails.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pp_opfbounds import jit
from pp_opfbounds.ac.ipopt import Engine, Iterate, Options
from pp_opfbounds.ac.nlp import Functions, Nlp, evaluate
from pp_opfbounds.arrays import Bools, Floats, Ints
from pp_opfbounds.errors import in_brief
from pp_opfbounds.ldl import Entries, GramMatrix
from pp_opfbounds.runtime.budget import Budget

_LEAST_VARIABLES = 1000
"""On smaller programs, IPOPT is quick enough."""
_MOST_PRODUCTS = 200
"""A row's products fill the matrix. With more than this many for each variable, some row is too long for that."""
_MOST_ITERATIONS, _PATIENCE = 200, 25
"""The method gives up after this many iterations, or once this many have halved neither mu nor its residual."""
_FIRST_MU, _FIRST_ROOM = 100.0, 1e-3
"""The first mu equals the objective's steepest slope. Variables start at least this share of their range inside it."""
_LEAST_CENTRING, _LAST_MU, _STEP_FRACTION = 1e-2, 1e-9, 0.99
_CORRECTOR_REACH, _CENTRAL = 1.5, 10.0
"""Gondzio's corrector looks this multiple of the step ahead, and pulls products to within this factor of their aim."""
_EQUATION_ERROR, _LIMIT_ERROR, _DUAL_ERROR = 1e-8, 1e-9, 1e-4
"""A solution may have these residuals. The last grows with the multipliers, and doubles as x settles."""
_LOOSEST = 128
"""The dual residual's allowance grows at most this much. Beyond, the cost can be a ten-thousandth too high."""
_MARGINS = 1e-11, 1.2e-9
"""The limits of variables and of rows are moved inward by these, so that a solution lies inside in spite of errors."""
_REGULARISATION = 1e-8, 1e-14
"""An equation yields by this much for each unit by which its multiplier moves: a fixed part, and a share of the row's
squared length. That keeps the matrix's rounding below the curvature. A limit yields a hundredth as much."""
_LEAST_DAMPING, _MOST_DAMPING, _DAMPING_GROWTH, _DAMPING_DECAY = 1e-2, 1e10, 8.0, 5.0
"""Where the matrix is not definite, its diagonal is raised by ever more of this damping."""
_LEAST_DEARNESS = 1e-5
"""Where the multipliers are smaller than the objective's steepest slope, tolerances shrink with them, to this share."""
_SETTLING = 9
"""In this many iterations at the last mu, x gets four times as stiff, and the rows yield half as much."""


class InteriorPoint(Engine):
    """This engine ignores IPOPT's options and a start's multipliers. It returns no point unless it has converged."""

    @staticmethod
    def load() -> None:
        """Do nothing, since `suits` has seen to it that kernels compile."""

    @cached_property
    def suits(self) -> bool:
        """Whether this method runs here, and is likely to beat IPOPT on this program."""
        size = len(self._nlp.variables)
        if size < _LEAST_VARIABLES or not kernels_work():
            return False
        lengths = np.bincount(self._pattern[0])
        return bool(lengths @ lengths <= _MOST_PRODUCTS * size)

    @cached_property
    def _derivatives(self) -> "_Derivatives":
        return _Derivatives(self.functions, self._pattern)

    def reduced_gradient(self, at: Iterate, price: Floats) -> Floats:
        return -at.variable_multipliers

    @np.errstate(all="ignore")  # an error that is not finite ends the solve
    def _run(self, start: Iterate, parameters: Floats, options: Options, budget: Budget) -> Iterate | None:
        method = _Method(self._nlp, self._derivatives, start.x, parameters)
        best, idle = np.full(2, np.inf), 0
        for _ in range(_MOST_ITERATIONS):
            if method.has_converged:
                return method.iterate(converged=True)
            has_halved = method.errors < best / 2
            best, idle = np.where(has_halved, method.errors, best), 0 if has_halved.any() else idle + 1
            if budget.spent or idle > _PATIENCE or not (np.isfinite(method.errors).all() and method.advance()):
                break
        return method.iterate(converged=False) if budget.spent else None


def kernels_work() -> bool:
    """Solve 4 x = 4, so that kernels which do not compile are found out before a large matrix runs as Python."""
    if jit.obstacle():
        return False
    one, none = np.ones(1), np.empty(0, np.intp)
    try:
        matrix = GramMatrix(Entries(none, none), sp.csr_array([one]))
        if not (matrix.factorise(one, one[:0], one, 3 * one) and abs(matrix.solve(4 * one)[0] - 1) < 1e-9):
            jit.distrust("it missed a known solution")
    except Exception as failure:
        jit.distrust(in_brief(failure))
    return not jit.obstacle()


class _Derivatives:
    """A program's derivatives at one point, and the matrix of a Newton step."""

    def __init__(self, functions: Functions, pattern: tuple[Ints, Ints]) -> None:
        self._functions = functions
        places = sp.csc_array((np.arange(len(pattern[0])), *pattern), functions.jacobian.size_out(1)).tocsr()
        self._by_rows, self.jacobian = places.data, places.astype(float)
        self.transposed = self.jacobian.T
        self._row, self._column = np.array(functions.hessian.sparsity_out(0).get_triplet(), np.intp)
        self._above = self._row != self._column
        self.matrix = GramMatrix(Entries(self._row[self._above], self._column[self._above]), self.jacobian)

    def move_to(self, x: Floats, parameters: Floats) -> None:
        self._point = x, parameters
        self.rows, slopes = evaluate(self._functions.jacobian, *self._point)
        self.gradient, self.jacobian.data[:] = (
            evaluate(self._functions.gradient, *self._point)[1],
            slopes[self._by_rows],
        )

    def hessian(self, multipliers: Floats, is_free: Bools) -> tuple[Floats, Floats]:
        """Return the diagonal of the Lagrangian's Hessian in the free variables, and the entries above it."""
        (entries,) = evaluate(self._functions.hessian, *self._point, np.ones(1), multipliers)
        entries *= is_free[self._row] & is_free[self._column]
        return np.bincount(self._row, entries * ~self._above, len(is_free)).astype(float), entries[self._above]


class _Step(NamedTuple):
    """A direction, and the primal and dual lengths at which it would reach a boundary."""

    x: Floats
    y: Floats
    slack: Floats
    z: Floats
    reach: Floats


class _Method:
    """The iterate: x, the equations' multipliers y, and a slack and a multiplier z for each finite limit.

    Variables and rows are numbered together, as *quantities*. A start may break limits, since slacks are unknowns too.
    """

    def __init__(self, nlp: Nlp, derivatives: _Derivatives, x: Floats, parameters: Floats) -> None:
        self._derivatives, self._parameters, size = derivatives, parameters, len(x)
        lower, upper = np.r_[nlp.variables.lower, nlp.rows.lower], np.r_[nlp.variables.upper, nlp.rows.upper]
        self._is_free, self._is_equation = (lower < upper)[:size], (lower >= upper)[size:]
        self._target = np.where(self._is_equation, lower[size:], 0.0)
        side, self._quantity = np.nonzero((lower < upper) & np.isfinite([lower, upper]))
        self._sign = 1.0 - 2 * side
        margin = np.take(_MARGINS, self._quantity >= size)
        self._limit = np.array([lower, upper])[side, self._quantity] + self._sign * margin

        width = np.minimum(upper - lower, 1.0)
        self._x = x.clip((lower + _FIRST_ROOM * width)[:size], (upper - _FIRST_ROOM * width)[:size])
        derivatives.move_to(self._x, parameters)
        self._slack = np.maximum(self._room(), width[self._quantity])
        self._y, self._z = np.zeros(len(nlp.rows)), _FIRST_MU / self._slack
        self._damping, self._settling = 0.0, 0
        self._measure()

    def iterate(self, converged: bool) -> Iterate:
        """Return the point. A fixed variable's multiplier is what is left of the gradient there."""
        on_limits = self._per_quantity(-self._sign * self._z)[0]
        return Iterate(self._x, np.where(self._is_free, on_limits, -self._pull), self._multipliers, converged)

    def advance(self) -> bool:
        """Do one iteration, and return whether its matrix could be factorised."""
        if not self._factorise():
            return False
        slack, z = self._slack, self._z
        predictor = self._direction(-slack * z)
        primal, dual = np.minimum(predictor.reach, 1.0)
        left = (slack + primal * predictor.slack) @ (z + dual * predictor.z) / (slack @ z)
        mu = max(np.clip(left**2, _LEAST_CENTRING, 1.0) * self._mu, self._last_mu)
        step = self._corrected(mu - slack * z - primal * dual * predictor.slack * predictor.z, mu)

        primal, dual = np.minimum(max(_STEP_FRACTION, 1 - self._mu) * step.reach, 1.0)
        self._x, self._slack = self._x + primal * step.x, slack + primal * step.slack
        self._y, self._z = self._y + dual * step.y, z + dual * step.z
        self._derivatives.move_to(self._x, self._parameters)
        self._measure()
        return True

    def _room(self) -> Floats:
        return self._sign * (np.append(self._x, self._derivatives.rows)[self._quantity] - self._limit)

    def _per_quantity(self, per_limit: Floats) -> list[Floats]:
        """Return the sums for each variable, and those for each row."""
        return np.split(np.bincount(self._quantity, per_limit, len(self._x) + len(self._y)), [len(self._x)])

    def _measure(self) -> None:
        """Renew the residuals."""
        at, products = self._derivatives, self._slack * self._z
        on_variables, on_rows = self._per_quantity(-self._sign * self._z)
        self._multipliers = self._y + on_rows
        self._pull = at.gradient + at.transposed @ self._multipliers
        self._dual_residual = (self._pull + on_variables) * self._is_free
        self._limit_residual = self._room() - self._slack
        self._equation_residual = (at.rows - self._target) * self._is_equation
        self._mu = products.sum() / max(len(products), 1)
        missed = abs(self._equation_residual).max(), abs(self._limit_residual).max(initial=0.0)
        self.errors = np.array([max(missed), self._mu])
        # The steepest slope may be a penalty that is never paid, so the multipliers set the scale.
        self._dearness = max(max(abs(self._y).max(), self._mu) / _FIRST_MU, _LEAST_DEARNESS)
        self._last_mu = _LAST_MU * min(self._dearness, 1.0)
        self.has_converged = bool(
            missed[0] <= _EQUATION_ERROR
            and missed[1] <= _LIMIT_ERROR
            # Small errors add up over many equations, and could hide that a limit is all but reached.
            and abs(self._y @ self._equation_residual) <= len(products) * _CENTRAL * self._last_mu
            and products.max(initial=0.0) <= _CENTRAL * self._last_mu
            and abs(self._dual_residual).max() <= _DUAL_ERROR * self._dearness * min(2**self._settling, _LOOSEST)
        )

    def _factorise(self) -> bool:
        at, (fixed, relative) = self._derivatives, _REGULARISATION
        slopes = at.jacobian.data * self._is_free[at.jacobian.indices]
        # At the last mu, x would drift on where the cost is flat, and each move breaks the equations a little.
        self._settling = min(self._settling + 1, _SETTLING) * (self._mu < _CENTRAL * self._last_mu)
        give = (fixed + relative * (at.jacobian.power(2) @ self._is_free)) / 2**self._settling / self._dearness**0.5
        self._stiffness = self._is_equation / give
        self._give = np.append(0 * self._x, give / 100)[self._quantity]
        self._softened = self._slack + self._give * self._z
        on_variables, on_rows = self._per_quantity(self._z / self._softened)
        diagonal, above = at.hessian(self._multipliers, self._is_free)
        least = _LEAST_DAMPING * min(self._dearness, 1.0)
        diagonal += on_variables + ~self._is_free + self._last_mu + least * (4**self._settling - 1)
        self._damping *= (self._damping > least / 10) / _DAMPING_DECAY
        while not at.matrix.factorise(diagonal + self._damping, above, slopes, self._stiffness + on_rows):
            self._damping = max(_DAMPING_GROWTH * self._damping, least)
            if self._damping > _MOST_DAMPING:
                return False
        return True

    def _direction(self, aim: Floats) -> _Step:
        """Return the Newton step that removes all residuals, and changes each slack times its z by `aim`."""
        at, z = self._derivatives, self._z
        unmoved = (aim - z * self._limit_residual) / self._softened
        on_variables, on_rows = self._per_quantity(-self._sign * unmoved)
        pull = at.transposed @ (self._stiffness * self._equation_residual + on_rows) + on_variables
        dx = at.matrix.solve(-self._dual_residual - pull * self._is_free)
        of_rows = at.jacobian @ dx
        gained = self._sign * np.append(dx, of_rows)[self._quantity]
        dz = unmoved - z * gained / self._softened
        ds = gained + self._limit_residual + self._give * dz
        reach = 1 / np.array([(-ds / self._slack).max(initial=_LAST_MU), (-dz / z).max(initial=_LAST_MU)])
        return _Step(dx, self._stiffness * (of_rows + self._equation_residual), ds, dz, reach)

    def _corrected(self, aim: Floats, mu: float) -> _Step:
        """Return the step for this aim, or a longer one that keeps the products nearer to mu."""
        step = self._direction(aim)
        if step.reach.min() >= _STEP_FRACTION:
            return step
        primal, dual = np.minimum(_CORRECTOR_REACH * step.reach + 0.1, 1.0)
        products = (self._slack + primal * step.slack) * (self._z + dual * step.z)
        pull = products.clip(mu / _CENTRAL, mu * _CENTRAL) - products
        other = self._direction(aim + np.maximum(pull, -mu * _CENTRAL))
        return max(step, other, key=lambda each: np.minimum(each.reach, 1.0).sum())
