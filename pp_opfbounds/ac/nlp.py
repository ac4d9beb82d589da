"""Nonlinear programs that are sums of many small terms, and their exact sparse derivatives.

Differentiating a whole network by graph colouring takes as many passes as its busiest bus has branches.
Here one term is differentiated, once, and constant matrices put its copies in place.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from pp_opfbounds.arrays import Floats, Ints


class ElementFunction:
    """A smooth function of a few variables and constants, with its first and second derivatives."""

    def __init__(self, formula: Callable[[list[ca.SX], list[ca.SX]], list[ca.SX]], inputs: int, data: int):
        x, constants = ca.SX.sym("x", inputs), ca.SX.sym("constants", data)
        value = ca.vertcat(*formula(ca.vertsplit(x), ca.vertsplit(constants)))
        weight = ca.SX.sym("weight", value.numel())
        hessian, _ = ca.hessian(ca.dot(weight, value), x)
        options = {"cse": True}
        self.value = ca.Function("value", [x, constants], [value], options)
        self.jacobian = ca.Function("jacobian", [x, constants], [ca.densify(ca.jacobian(value, x))], options)
        self.hessian = ca.Function("hessian", [x, constants, weight], [ca.densify(hessian)], options)


class Terms(NamedTuple):
    """Copies of an element function, one for each column of the arrays."""

    function: ElementFunction
    variables: Ints
    constants: Floats
    rows: Ints
    """The row that each of the function's values is added to."""


@dataclass
class Ranges:
    """The bounds of a growing list of variables or rows."""

    lower: Floats
    upper: Floats

    def __len__(self) -> int:
        return len(self.lower)

    def add(self, lower: ArrayLike, upper: ArrayLike) -> Ints:
        """Append these ranges, and return their positions."""
        lower, upper = np.broadcast_arrays(lower, upper)
        first = len(self)
        self.lower, self.upper = np.append(self.lower, lower), np.append(self.upper, upper)
        return np.arange(first, len(self))

    def fix(self, indices: Ints, values: ArrayLike) -> None:
        self.lower[indices] = self.upper[indices] = values


class Functions(NamedTuple):
    """IPOPT evaluates these functions, which have the signatures that `casadi.nlpsol` expects."""

    problem: ca.Function
    gradient: ca.Function
    jacobian: ca.Function
    hessian: ca.Function
    """The upper triangle of the Hessian of the Lagrangian."""


def evaluate(function: ca.Function, *arguments: Floats) -> list[Floats]:
    """Return the nonzeros of each output. An ordinary call spends longer converting arrays than computing."""
    buffer, run = function.buffer()
    results = [np.empty(function.nnz_out(output)) for output in range(function.n_out())]
    for position, argument in enumerate(arguments):
        buffer.set_arg(position, argument.data)
    for position, result in enumerate(results):
        buffer.set_res(position, result.data)
    run()
    return results


class Nlp:
    """Minimise `price @ x` plus the objective's terms, with variables and rows in their ranges.

    Ranges, prices and the constants of the terms may change between solves. The rest is settled by `compile`.
    """

    def __init__(self) -> None:
        self.variables = Ranges(np.empty(0), np.empty(0))
        self.rows = Ranges(np.empty(0), np.empty(0))
        self.row_terms: list[Terms] = []
        self.objective_terms: list[Terms] = []
        self._linear: list[tuple[np.ndarray, ...]] = []

    def add_linear(self, rows: Ints, variables: Ints, coefficients: ArrayLike) -> None:
        self._linear.append(tuple(map(np.ravel, np.broadcast_arrays(rows, variables, coefficients))))

    @property
    def _terms(self) -> list[Terms]:
        return self.objective_terms + self.row_terms

    def parameters(self, price: Floats) -> Floats:
        """Return the second argument of the `Functions`: the prices, and then the constants of all terms."""
        return np.concatenate([price, *(terms.constants.ravel("F") for terms in self._terms)])

    def compile(self) -> Functions:
        size, count = len(self.variables), len(self.rows)
        ends = np.cumsum([0, size, *(terms.constants.size for terms in self._terms)]).tolist()
        x, p = ca.MX.sym("x", size), ca.MX.sym("p", ends[-1])
        price, *constants = ca.vertsplit(p, ends)
        lam_f, lam_g = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", count)
        f, gradient = _Sum(1, 1), _Sum(1, size)
        g, jacobian = _Sum(count, 1), _Sum(count, size)
        hessian = _Sum(size, size, upper_triangle=True)

        f.add(0, 0, ca.dot(price, x))
        gradient.add(0, np.arange(size), price)
        rows, variables, coefficients = map(np.concatenate, zip(*self._linear, strict=True))
        g.add(rows, 0, _constant(coefficients) * _entries(x, variables))
        jacobian.add(rows, variables, _constant(coefficients))
        targets = [(lam_f, f, gradient)] * len(self.objective_terms) + [(lam_g, g, jacobian)] * len(self.row_terms)
        for terms, given, (multipliers, value, slope) in zip(self._terms, constants, targets, strict=True):
            _add_terms(terms, x, ca.reshape(given, *terms.constants.shape), multipliers, (value, slope, hessian))

        objective, constraints = f.total(), ca.densify(g.total())
        return Functions(
            ca.Function("problem", [x, p], [objective, constraints], ["x", "p"], ["f", "g"]),
            ca.Function("gradient", [x, p], [objective, gradient.total().T]),
            ca.Function("jacobian", [x, p], [constraints, jacobian.total()]),
            ca.Function("hessian", [x, p, lam_f, lam_g], [hessian.total()]),
        )


class _Sum:
    """A sparse matrix of expressions, given as entries that add up where they meet."""

    def __init__(self, rows: int, columns: int, upper_triangle: bool = False) -> None:
        self._shape = rows, columns
        self._upper_triangle = upper_triangle
        self._positions: list[Ints] = []
        self._values: list[ca.MX] = []

    def add(self, rows: Ints | int, columns: Ints | int, values: ca.MX) -> None:
        """Add entries. The indices are broadcast, and read like the values: first axis fastest."""
        self._positions.append(np.ravel(np.asarray(columns) * self._shape[0] + rows, "F"))
        self._values.append(ca.vec(values))

    def total(self) -> ca.MX:
        height, width = self._shape
        positions = np.concatenate(self._positions)
        used = np.arange(len(positions))
        if self._upper_triangle:
            used = used[positions % height <= positions // height]
        nonzeros, target = np.unique(positions[used], return_inverse=True)
        adder = ca.DM(_pattern(len(nonzeros), len(positions), target, used), 1.0)
        values = ca.densify(adder @ ca.vertcat(*self._values))
        return ca.sparsity_cast(values, _pattern(height, width, nonzeros % height, nonzeros // height))


def _add_terms(terms: Terms, x: ca.MX, constants: ca.MX, multipliers: ca.MX, sums: tuple[_Sum, _Sum, _Sum]) -> None:
    """Add the values of these terms, and their first and second derivatives, to the three sums."""
    (function, variables, _, rows), (value, jacobian, hessian) = terms, sums
    count = variables.shape[1]
    if count == 0:
        return
    arguments = _entries(x, variables), constants
    weights = _entries(multipliers, rows)
    value.add(rows, 0, function.value.map(count)(*arguments))
    jacobian.add(rows[:, None], variables[None], function.jacobian.map(count)(*arguments))
    hessian.add(variables[:, None], variables[None], function.hessian.map(count)(*arguments, weights))


def _entries(vector: ca.MX, indices: Ints) -> ca.MX:
    return ca.reshape(vector[indices.ravel("F").tolist()], len(indices), math.prod(indices.shape[1:]))


def _constant(values: Floats) -> ca.MX:
    return ca.MX(ca.DM(values.astype(float)))


def _pattern(height: int, width: int, rows: Ints, columns: Ints) -> ca.Sparsity:
    """Return the sparsity of these entries, which must be sorted by column and then by row."""
    return ca.Sparsity(height, width, np.searchsorted(columns, np.arange(width + 1)).tolist(), rows.tolist())
