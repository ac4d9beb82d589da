"""Nonlinear programs that are sums of many small terms, and their exact sparse derivatives.

Differentiating a whole network by graph colouring takes as many sweeps as its busiest bus has branches.
Here one term is differentiated, once, and constant matrices put its copies in place.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from pp_opfbounds.arrays import Floats, Ints


class Kernel:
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
    """Copies of a kernel, one for each column of the arrays."""

    kernel: Kernel
    variables: Ints
    constants: Floats
    rows: Ints
    """The row that each of the kernel's values is added to."""


@dataclass
class Ranges:
    """The bounds of a growing list of variables or rows."""

    lower: Floats
    upper: Floats

    def __len__(self) -> int:
        return len(self.lower)

    def add(self, lower: ArrayLike, upper: ArrayLike) -> Ints:
        lower, upper = np.broadcast_arrays(lower, upper)
        first = len(self)
        self.lower, self.upper = np.append(self.lower, lower), np.append(self.upper, upper)
        return np.arange(first, len(self))

    def fix(self, indices: Ints, values: ArrayLike) -> None:
        self.lower[indices] = self.upper[indices] = values


class Functions(NamedTuple):
    """What IPOPT evaluates, with the signatures that `casadi.nlpsol` expects. The parameter is the price."""

    problem: ca.Function
    gradient: ca.Function
    jacobian: ca.Function
    hessian: ca.Function
    """The upper triangle of the Lagrangian's."""


class Nlp:
    """Minimise `price @ x` plus the objective's terms, with variables and rows in their ranges.

    Ranges and prices may change between solves. The rest is settled by `compile`.
    """

    def __init__(self) -> None:
        self.variables = Ranges(np.empty(0), np.empty(0))
        self.rows = Ranges(np.empty(0), np.empty(0))
        self.row_terms: list[Terms] = []
        self.objective_terms: list[Terms] = []
        self._linear: list[tuple[np.ndarray, ...]] = []

    def add_linear(self, rows: Ints, variables: Ints, coefficients: ArrayLike) -> None:
        self._linear.append(tuple(map(np.ravel, np.broadcast_arrays(rows, variables, coefficients))))

    def compile(self) -> Functions:
        size = len(self.variables)
        x, price = ca.MX.sym("x", size), ca.MX.sym("price", size)
        lam_f, lam_g = ca.MX.sym("lam_f"), ca.MX.sym("lam_g", len(self.rows))
        rows, variables, coefficients = map(np.concatenate, zip(*self._linear, strict=True))
        linear = _matrix(coefficients, rows, variables, (len(self.rows), size))

        f, gradient, f_hessian = _add_terms(ca.dot(price, x), price.T, self.objective_terms, x, lam_f)
        g, jacobian, g_hessian = _add_terms(ca.densify(linear @ x), linear, self.row_terms, x, lam_g)
        return Functions(
            ca.Function("problem", [x, price], [f, g], ["x", "p"], ["f", "g"]),
            ca.Function("gradient", [x, price], [f, gradient.T]),
            ca.Function("jacobian", [x, price], [g, jacobian]),
            ca.Function("hessian", [x, price, lam_f, lam_g], [ca.triu(f_hessian + g_hessian)]),
        )


def _add_terms(
    value: ca.MX, jacobian: ca.MX, all_terms: list[Terms], x: ca.MX, multiplier: ca.MX
) -> tuple[ca.MX, ca.MX, ca.MX]:
    """The value and Jacobian with the terms added, and the Hessian of `multiplier @ value`."""
    hessian = ca.MX(x.numel(), x.numel())
    for kernel, variables, constants, rows in all_terms:
        count = variables.shape[1]
        if count == 0:
            continue
        gather, pick = _selection(variables, x.numel()), _selection(rows, value.numel())
        arguments = ca.reshape(gather @ x, -1, count), ca.MX(ca.DM(constants))
        weight = ca.reshape(pick @ multiplier, -1, count)
        value += pick.T @ ca.vec(kernel.value.map(count)(*arguments))
        jacobian += pick.T @ _block_diagonal(kernel.jacobian.map(count)(*arguments), count) @ gather
        hessian += gather.T @ _block_diagonal(kernel.hessian.map(count)(*arguments, weight), count) @ gather
    return value, jacobian, hessian


def _block_diagonal(side_by_side: ca.MX, count: int) -> ca.MX:
    block = ca.Sparsity.dense(side_by_side.size1(), side_by_side.size2() // count)
    return ca.sparsity_cast(side_by_side, ca.kron(ca.Sparsity.diag(count), block))


def _selection(indices: Ints, size: int) -> ca.DM:
    """The matrix that picks these entries of a vector, column after column."""
    return _matrix(np.ones(indices.size), np.arange(indices.size), indices.ravel("F"), (indices.size, size))


def _matrix(entries: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]) -> ca.DM:
    matrix = sparse.csc_array((entries, (rows, columns)), shape=shape, dtype=float)
    pattern = ca.Sparsity(*shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.DM(pattern, matrix.data.tolist())
