"""MATLAB's operations on real matrices, each paid for from an allowance before it takes memory."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pp_opfbounds.adapters.matrices import MAX_NUMBERS
from pp_opfbounds.arrays import Ints, Numbers
from pp_opfbounds.errors import InputError

Subscript = Numbers | None
"""One subscript of a matrix. None is the lone colon."""

_NOT_REAL = "the result is not a real number"
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, ".*": np.multiply, "/": np.divide, "./": np.divide,
    "^": np.power, ".^": np.power, "==": np.equal, "~=": np.not_equal, "<": np.less, "<=": np.less_equal,
    ">": np.greater, ">=": np.greater_equal, "&": np.logical_and, "&&": np.logical_and,
    "|": np.logical_or, "||": np.logical_or, "min": np.fmin, "max": np.fmax,
}  # fmt: skip
_UNARY: dict[str, Callable[..., Any]] = {
    "+": np.positive, "-": np.negative, "~": np.logical_not, "abs": np.abs, "sqrt": np.sqrt, "exp": np.exp,
    "log": np.log, "log10": np.log10, "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin,
    "acos": np.arccos, "atan": np.arctan, "floor": np.floor, "ceil": np.ceil, "isinf": np.isinf,
    "isnan": np.isnan,
}  # fmt: skip
FUNCTIONS = {*filter(str.isidentifier, _UNARY), "min", "max", "find", "size", "zeros", "ones", "sparse"}


def scalar(value: float) -> Numbers:
    return np.array([[value]], dtype=float)


class Arithmetic:
    """The operations of one file, on two-dimensional arrays of floats or of truth values."""

    def __init__(self) -> None:
        self._allowance = float(MAX_NUMBERS)

    def pay(self, count: float) -> None:
        """Take `count` numbers from the file's allowance, and refuse the file once that is used up."""
        self._allowance -= count
        if not self._allowance >= 0:
            raise InputError(f"the statements produce more than the limit of {MAX_NUMBERS:,} numbers")

    def binary(self, operator: str, left: Numbers, right: Numbers) -> Numbers:
        if operator == "*" and left.size != 1 and right.size != 1:
            if left.shape[1] != len(right):
                raise InputError(f"cannot multiply {_size(left)} by {_size(right)}")
            self.pay(len(left) * max(len(right), 1) * right.shape[1])
            return _real(np.matmul, left, right)
        needs_scalar = {"/": [right], "^": [left, right], "&&": [left, right], "||": [left, right]}
        if any(operand.size != 1 for operand in needs_scalar.get(operator, [])):
            raise InputError(f"{operator!r} between {_size(left)} and {_size(right)} is not supported")
        try:
            shape = np.broadcast_shapes(left.shape, right.shape)
        except ValueError:
            raise InputError(f"{_size(left)} and {_size(right)} do not fit for {operator!r}") from None
        self.pay(math.prod(shape))
        if operator in ("&", "&&", "|", "||"):
            left, right = _truth(left), _truth(right)
            if left.size and not right.size:  # In a condition, the left operand alone may decide.
                raise InputError(f"{operator!r} before an empty matrix is not supported")
        if operator in ("^", ".^") and (np.isneginf(left) & (right != np.floor(right))).any():
            raise InputError(_NOT_REAL)
        result = _real(_ELEMENTWISE[operator], left, right)
        return result.astype(bool) if operator in ("min", "max") and left.dtype == right.dtype == bool else result

    def call(self, name: str, arguments: Sequence[Numbers]) -> Numbers:
        """Apply a function, or an operator with one operand."""
        match name, arguments:
            case _, [value] if name in _UNARY:
                self.pay(value.size)
                return _real(_UNARY[name], _truth(value) if name == "~" else value)
            case "min" | "max", [left, right]:
                return self.binary(name, left, right)
            case "find", [value]:
                self.pay(value.size)
                return _find(value)
            case "size", [value]:
                return np.array([value.shape], dtype=float)
            case "size", [value, axis] if _count(axis) in (1, 2):
                return scalar(value.shape[_count(axis) - 1])
            case "zeros" | "ones", [rows, columns]:
                shape = _count(rows), _count(columns)
                self.pay(math.prod(shape))
                return np.full(shape, float(name == "ones"))
            case "sparse", [value]:
                return value
            case "sparse", [_, _]:
                return self.call("zeros", arguments)
            case "sparse", [rows, columns, values, *shape] if len(shape) in (0, 2):
                return self._scattered(rows, columns, values, shape)
        raise InputError(f"this use of {name} is not supported")

    def _scattered(self, rows: Numbers, columns: Numbers, values: Numbers, shape: Sequence[Numbers]) -> Numbers:
        """Return MATLAB's `sparse` as a dense matrix, in which the values that share a place add up."""
        if len({part.size for part in (rows, columns, values)} - {1}) > 1:
            raise InputError("the arguments of sparse differ in size")
        *places, values = np.broadcast_arrays(*(part.ravel("F") for part in (rows, columns, values)))
        matrix = self.call("zeros", shape or [scalar(place.max(initial=0)) for place in places])
        if not all(
            ((at >= 1) & (at <= size) & (at % 1 == 0)).all() for at, size in zip(places, matrix.shape, strict=True)
        ):
            raise InputError("a subscript of sparse lies outside the matrix")
        np.add.at(matrix, tuple(at.astype(np.intp) - 1 for at in places), values)
        return matrix

    def range(self, *limits: Numbers) -> Numbers:
        """Return first:last or first:step:last. Fractions are refused, as MATLAB rounds them in its own way."""
        if len(limits) > 3 or any(limit.size != 1 or not float(limit.item()).is_integer() for limit in limits):
            raise InputError("only ranges of whole numbers are supported")
        first, last = float(limits[0].item()), float(limits[-1].item())
        step = float(limits[1].item()) if len(limits) == 3 else 1.0
        count = max((last - first) // step + 1, 0) if step else 0
        self.pay(count)
        return first + step * np.arange(count)[None, :]

    def join(self, parts: Sequence[Numbers], axis: int) -> Numbers:
        kind = bool if parts and all(part.dtype == bool for part in parts) else float
        parts = [part for part in parts if part.shape != (0, 0)]
        if len({part.shape[1 - axis] for part in parts}) > 1:
            parts = [part for part in parts if part.size]
            if len({part.shape[1 - axis] for part in parts}) != 1:
                raise InputError("the parts of this matrix differ in size")
        self.pay(sum(part.size for part in parts))
        return np.concatenate(parts, axis, dtype=kind) if parts else np.empty((0, 0), kind)

    def select(self, matrix: Numbers, subscripts: Sequence[Subscript]) -> Numbers:
        positions = self._positions(matrix, subscripts, may_grow=False)
        if len(positions) == 2:
            return matrix[np.ix_(*positions)]
        picked = matrix.T.flat[positions[0]]
        (subscript,) = subscripts
        if subscript is None:
            return picked[:, None]
        shape = (_find(subscript) if subscript.dtype == bool else subscript).shape
        # A vector picked from by a vector keeps its direction; otherwise the subscript gives the shape.
        if matrix.size != 1 and 1 in matrix.shape and 1 in shape:
            return picked[None, :] if len(matrix) == 1 else picked[:, None]
        return picked.reshape(shape, order="F")

    def assign(self, matrix: Numbers, subscripts: Sequence[Subscript], value: Numbers) -> Numbers:
        """Set entries, in place unless the matrix has to grow. Truth values stay truth values."""
        if matrix.shape == (0, 0) and any(subscript is None for subscript in subscripts):
            raise InputError("assigning to ':' of an empty matrix is not supported")
        positions = self._positions(matrix, subscripts, may_grow=len(subscripts) == 2)
        shape = [len(position) for position in positions]
        if len(shape) == 1:
            fits = value.size == shape[0]
        else:
            fits = [n for n in shape if n != 1] == [n for n in value.shape if n != 1]
        if not fits and value.size != 1:
            raise InputError(f"cannot assign {_size(value)} to {' by '.join(map(str, shape))} entries")
        entries = value.item() if value.size == 1 else value.reshape(shape, order="F").copy()
        if matrix.dtype == bool:
            _truth(value)
        if len(shape) == 1:
            matrix.T.flat[positions[0]] = entries
            return matrix
        needed = [max(int(p.max(initial=-1)) + 1, n) for p, n in zip(positions, matrix.shape, strict=True)]
        if tuple(needed) != matrix.shape:
            self.pay(math.prod(needed))
            matrix = np.pad(matrix, [(0, new - old) for new, old in zip(needed, matrix.shape, strict=True)])
        matrix[np.ix_(*positions)] = entries
        return matrix

    def delete(self, matrix: Numbers, subscripts: Sequence[Subscript]) -> Numbers:
        if len(subscripts) != 2 or all(subscript is not None for subscript in subscripts):
            raise InputError("only whole rows or columns can be deleted")
        axis = 0 if subscripts[1] is None else 1
        self.pay(matrix.size)
        return np.delete(matrix, self._positions(matrix, subscripts, may_grow=False)[axis], axis)

    def _positions(self, matrix: Numbers, subscripts: Sequence[Subscript], may_grow: bool) -> list[Ints]:
        positions = []
        lengths = matrix.shape if len(subscripts) == 2 else (matrix.size,)
        for subscript, length in zip(subscripts, lengths, strict=True):
            self.pay(length if subscript is None else subscript.size)
            if subscript is None:
                numbers = np.arange(1, length + 1)
            else:
                numbers = np.flatnonzero(subscript.T) + 1 if subscript.dtype == bool else subscript.T.ravel()
            bad = (numbers != np.floor(numbers)) | (numbers < 1)
            bad |= numbers > (MAX_NUMBERS if may_grow else length)
            if bad.any():
                raise InputError(f"the subscript {numbers[bad][0]:g} is not in {_size(matrix)}")
            positions.append(numbers.astype(np.intp) - 1)
        self.pay(math.prod(map(len, positions)))
        return positions


def _real(function: Callable[..., Any], *operands: Numbers) -> Numbers:
    """Apply a function to floats, and refuse a result that would be complex or undefined."""
    try:
        with np.errstate(all="ignore", invalid="raise"):
            return function(*(operand.astype(float, copy=False) for operand in operands))
    except FloatingPointError:
        raise InputError(_NOT_REAL) from None


def _truth(value: Numbers) -> Numbers:
    if np.isnan(value).any():
        raise InputError("NaN is neither true nor false")
    return value


def _find(value: Numbers) -> Numbers:
    found = np.flatnonzero(value.T) + 1.0
    if not len(found) and value.shape in ((0, 0), (1, 1)):
        return np.empty((0, 0))
    return found[None, :] if len(value) == 1 else found[:, None]


def _count(value: Numbers) -> int:
    if value.size != 1 or not 0 <= value.item() <= MAX_NUMBERS or value.item() % 1:
        raise InputError(f"a size must be a whole number up to the limit of {MAX_NUMBERS:,}")
    return int(value.item())


def _size(matrix: Numbers) -> str:
    return f"a {len(matrix)} by {matrix.shape[1]} matrix"
