"""MATLAB expressions, evaluated as they are parsed. Nothing is ever handed to Python's `eval`."""

import math
from typing import Any

import numpy as np

from pp_opfbounds.adapters.matpower.arithmetic import FUNCTIONS, Arithmetic, Subscript, scalar
from pp_opfbounds.adapters.matpower.scanner import Scanner
from pp_opfbounds.arrays import Numbers
from pp_opfbounds.errors import InputError

MAX_DEPTH = 40
"""The limit on nesting, which keeps the parser's recursion well within Python's own limit."""

Struct = dict[str, Any]
Value = Numbers | str | tuple[str, ...]
"""The value of an expression. Cell arrays and rows of text become a tuple: they hold names, which are not kept."""
NAMES = ("names",)

_LEVELS = ["||", "&&", "|", "&", "== ~= < <= > >=", ":", "+ -", "* / .* ./", "^ .^"]
_PRECEDENCE = {operator: level for level, operators in enumerate(_LEVELS) for operator in operators.split()}
_POWER = _PRECEDENCE["^"]
_CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}


class Expressions:
    """A parser by precedence climbing, which computes each value as it reads it."""

    def __init__(self, scanner: Scanner, variables: Struct, arithmetic: Arithmetic) -> None:
        self._scanner = scanner
        self._variables = variables
        self._arithmetic = arithmetic
        self._depth = 0
        self._end: int | None = None
        self._ends_read = 0

    def value(self, level: int = 0, in_brackets: bool = False) -> Value:
        """Read the longest expression whose operators bind at least as tightly as `level`, and return its value."""
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise InputError(f"the expression is nested deeper than the limit of {MAX_DEPTH}")
        left = self._signed(level, in_brackets)
        while (found := self._precedence(in_brackets)) >= level:
            operator = self._scanner.take().text
            operands = [_numeric(left), self.matrix(found + 1, in_brackets)]
            if operator == ":":
                while self._scanner.accept(":"):
                    operands.append(self.matrix(found + 1, in_brackets))
                left = self._arithmetic.range(*operands)
            else:
                left = self._arithmetic.binary(operator, *operands)
            if found == _POWER:
                left = self._transposed(left)
        self._depth -= 1
        return left

    def matrix(self, level: int = 0, in_brackets: bool = False) -> Numbers:
        return _numeric(self.value(level, in_brackets))

    def subscripts(self, matrix: Numbers) -> list[Subscript]:
        """Read the subscripts that follow an opening parenthesis, and the closing one."""
        ends_before = self._ends_read
        subscripts = [self._subscript(len(matrix))]
        if self._scanner.accept(","):
            subscripts.append(self._subscript(matrix.shape[1]))
        elif matrix.shape[1] != 1 and self._ends_read > ends_before:
            # `end` was taken for the last row before it was known that no column would follow.
            raise InputError("'end' needs a subscript for the rows and one for the columns here")
        self._scanner.expect(")")
        return subscripts

    def arguments(self) -> list[Value]:
        self._scanner.expect("(")
        arguments = [self.value()]
        while self._scanner.accept(","):
            arguments.append(self.value())
        self._scanner.expect(")")
        return arguments

    def skip_subscripts(self, closing: str) -> None:
        """Pass over the subscripts of a list of names, whose size is not known."""
        while True:
            self._subscript(1)
            if not self._scanner.accept(","):
                return self._scanner.expect(closing)

    def _subscript(self, length: int) -> Subscript:
        outer, self._end = self._end, length
        subscript = None if self._scanner.accept(":") else self.matrix()
        self._end = outer
        return subscript

    def _precedence(self, in_brackets: bool) -> int:
        token = self._scanner.token
        # [1 -2] has two entries, while [1 - 2] and [1-2] have one.
        if in_brackets and token.text in ("+", "-") and token.spaced and not self._scanner.space_follows():
            return -1
        return _PRECEDENCE.get(token.text, -1)

    def _signed(self, level: int, in_brackets: bool) -> Value:
        if self._scanner.token.text in ("+", "-", "~"):
            operator = self._scanner.take().text
            return self._arithmetic.call(operator, [self.matrix(max(level, _POWER), in_brackets)])
        operand = self._operand(in_brackets)
        # a^b' is (a^b)', so an exponent leaves the quote alone.
        return operand if level > _POWER else self._transposed(operand)

    def _transposed(self, value: Value) -> Value:
        while self._scanner.accept("'", ".'"):
            value = value.T if isinstance(value, np.ndarray) else value and NAMES
        return value

    def _operand(self, in_brackets: bool) -> Value:
        token = self._scanner.take()
        if token.kind == "number":
            return scalar(float(token.text.lower().replace("d", "e")))
        if token.kind == "string":
            return token.text[1:-1].replace(2 * token.text[0], token.text[0])
        if token.kind == "name":
            follower = self._scanner.token
            return self._named(token.text, follower.text == "(" and not (in_brackets and follower.spaced))
        if token.text == "(":
            value = self.value()
            self._scanner.expect(")")
            return value
        if token.text == "[":
            return self._matrix_literal(token.start)
        if token.text == "{":
            return self._cell_literal()
        raise InputError(f"expected a value, but found {token}")

    def _named(self, name: str, has_parentheses: bool) -> Value:
        if name == "end" and self._end is not None:
            self._ends_read += 1
            return scalar(self._end)
        if name.partition(".")[0] in self._variables:
            value = self._look_up(name)
            if not has_parentheses:
                return value
            self._scanner.expect("(")
            return self._arithmetic.select(_numeric(value), self.subscripts(_numeric(value)))
        if name in FUNCTIONS and has_parentheses:
            return self._arithmetic.call(name, [_numeric(argument) for argument in self.arguments()])
        if name in ("cell", "cellstr", "char", "repmat") and has_parentheses:
            if isinstance(self.arguments()[0], np.ndarray) and name != "cell":
                raise InputError(f"{name} is supported only for names")
            return NAMES
        if name in _CONSTANTS:
            return scalar(_CONSTANTS[name])
        if name in ("true", "false"):
            return np.array([[name == "true"]])
        raise InputError(f"{name[:40]!r} is not a variable, or a function that is supported")

    def _look_up(self, name: str) -> Value:
        value: Any = self._variables
        for field in name.split("."):
            if not isinstance(value, dict) or field not in value:
                raise InputError(f"{name[:40]} has not been set")
            value = value[field]
        if isinstance(value, dict):
            raise InputError(f"the struct {name[:40]} can only be used field by field")
        return value

    def _matrix_literal(self, start: int) -> Value:
        blocks: list[Value] = []
        width = None
        while not self._scanner.accept("]"):
            if self._scanner.accept(";", "\n"):
                continue
            rows = self._scanner.take_plain_rows(width)
            blocks.append(block := self._row(start) if rows is None else rows)
            if isinstance(block, np.ndarray) and block.size:
                if width not in (None, block.shape[1]):
                    raise InputError(f"this row has {block.shape[1]} entries, but the rows above have {width}")
                width = block.shape[1]
        return self._joined(blocks, axis=0)

    def _row(self, start: int) -> Value:
        scanner = self._scanner
        entries = []
        while scanner.token.text not in (";", "\n", "]"):
            if not scanner.token.text or (scanner.token.kind == "name" and scanner.assignment_follows()):
                scanner.take()
                raise InputError(f"the matrix that opens on line {scanner.line(start)} is never closed")
            entries.append(self.value(in_brackets=True))
            if not (scanner.accept(",") or scanner.token.spaced or scanner.token.text in (";", "\n", "]", "")):
                raise InputError(f"unexpected {scanner.take()} in a matrix")
        return self._joined(entries, axis=1)

    def _joined(self, parts: list[Value], axis: int) -> Value:
        if parts and not any(isinstance(part, np.ndarray) for part in parts):
            return parts[0] if len(parts) == 1 else NAMES
        return self._arithmetic.join([_numeric(part) for part in parts], axis)

    def _cell_literal(self) -> Value:
        is_empty = self._scanner.token.text == "}"
        self._scanner.skip_plain_cell()
        while not self._scanner.accept("}"):
            if not self._scanner.accept(",", ";", "\n"):
                self.value(in_brackets=True)
        return () if is_empty else NAMES


def _numeric(value: Value) -> Numbers:
    if not isinstance(value, np.ndarray):
        raise InputError("expected numbers, but found text or a cell array")
    return value
