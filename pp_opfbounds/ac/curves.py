"""A case's curves in a nonlinear program, which can hold each to only one of its pieces at a time."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pp_opfbounds.ac.ipopt import Engine, Iterate, Options
from pp_opfbounds.ac.nlp import Nlp
from pp_opfbounds.arrays import Bools, Floats, Ints
from pp_opfbounds.problem.curves import Curves
from pp_opfbounds.runtime.budget import Budget

_ON_THE_CURVE = 1e-8
"""A point this near a piece lies on it, as closely as IPOPT meets any equation."""
_MOST_MOVES = 8
"""The curves of voltages and costs move on to other pieces at most this many times."""
_CLEAR_OF_JUMP = 1e-6
"""A voltage keeps this far from where its curve jumps, so that a power flow ends on the same side."""


class CurveRows:
    """Each piece has a row for its range of x, and one for each of its two lines."""

    def __init__(self, nlp: Nlp, curves: Curves, operands: Ints, outputs: int) -> None:
        """The first of the `operands` are these many outputs. Voltages and costs follow."""
        self._nlp, self._curves, self._operands = nlp, curves, operands
        self._rows = nlp.rows.add(np.full(3 * len(curves), -np.inf), np.inf).reshape(-1, 3)
        nlp.add_linear(self._rows, operands[curves.x, None], np.c_[np.ones(len(curves)), -curves.slope])
        nlp.add_linear(self._rows[:, 1:], operands[curves.y, None], 1.0)
        self._of_voltage = curves.x >= outputs
        self._walks = self._of_voltage | (curves.y >= outputs)
        self.idle_equations = len(np.unique(curves.curve[curves.is_line]))
        """How many of the rows can become equations."""

    def solve(self, engine: Engine, start: Iterate, price: Floats, options: Options, budget: Budget) -> Iterate | None:
        """Solve within the strips around the curves and, if that point misses one, again on the nearest pieces.

        The pieces nearest to the start are tried too. Otherwise every start would end on the same ones.
        """

        def solve(first: Iterate) -> Iterate | None:
            return engine.solve(first, price, options, budget)

        if not (curves := self._curves):
            return solve(start)
        if self._walks.all():
            # A cost first keeps to the start's piece, since an extended one could lead far from a good start.
            for extended in (self._of_voltage, *[self._walks] * (not self._of_voltage.all())):
                if last := self._walk(solve, start, curves.at_x(start.x[self._operands]), extended):
                    return last
        self._relax()
        last = solve(start)
        if last is None:
            return None
        distances = curves.distances(last.x[self._operands])
        pieces = curves.nearest(distances)
        if distances[pieces].max() <= _ON_THE_CURVE:
            return last
        tries = [(pieces, last.x)]
        if ((own := curves.nearest(curves.distances(start.x[self._operands]))) != pieces).any():
            tries.append((own, start.x))
        found = []
        for pieces, x in tries:
            first = Iterate.cold(self._nlp, x)
            if self._walks.any() and (end := self._walk(solve, first, pieces, self._walks)):
                found.append((end, self._held))
                continue
            self._hold_to(pieces)
            if end := solve(first):
                found.append((end, pieces))
        if not found:
            return None
        best, pieces = min(found, key=lambda each: (not each[0].converged, engine.objective_at(each[0].x, price)))
        self._hold_to(pieces)
        return best

    def _walk(
        self, solve: Callable[[Iterate], Iterate | None], last: Iterate, pieces: Ints, extended: Bools
    ) -> Iterate | None:
        """Solve with some pieces extended, and move on to those at the x found until they stay.

        Many plants follow voltages that move together, so no guess of all their pieces would be right at once.
        """
        curves, seen = self._curves, set()
        for _ in range(_MOST_MOVES):
            is_repeat = pieces.tobytes() in seen  # the optimum lies at a corner
            seen.add(pieces.tobytes())
            self._hold_to(pieces, extended & (not is_repeat))
            if (end := solve(last)) is None:
                return None
            self._hold_to(pieces)
            x, own = end.x[self._operands[curves.x[pieces]]], self._rows[pieces, 0]
            miss = np.maximum(self._nlp.rows.lower[own] - x, x - self._nlp.rows.upper[own])
            if is_repeat or not (is_off := extended[pieces] & (miss > _ON_THE_CURVE)).any():
                return end if end.converged else None
            pieces = np.where(is_off, curves.at_x(end.x[self._operands]), pieces)
            last = Iterate.cold(self._nlp, end.x)
        return None

    def _relax(self) -> None:
        strips = self._curves.widest_strips(len(self._operands))
        lower, upper = (-np.inf, strips.lo[::2], -np.inf), (np.inf, np.inf, strips.hi[1::2])
        self._limit(np.arange(len(self._curves)), lower, upper)

    @cached_property
    def _ranges(self) -> Floats:
        """Shape (2, pieces): where x may lie. A voltage's pieces are in their order."""
        curves, ends = self._curves, np.array([self._curves.start, self._curves.end])
        with np.errstate(invalid="ignore"):
            step = np.diff(curves.slope, axis=0) * curves.end[:-1, None] + np.diff(curves.intercept, axis=0)
        margin = _CLEAR_OF_JUMP * ((abs(step) > _ON_THE_CURVE).any(axis=1) & self._of_voltage[:-1])
        return ends + np.array([np.r_[0.0, margin], -np.r_[margin, 0.0]])

    def _hold_to(self, pieces: Ints, extended: Bools | bool = False) -> None:
        curves, is_line, self._held = self._curves, self._curves.is_line[pieces], pieces
        start, end = np.where(extended, [[-np.inf], [np.inf]], self._ranges)[:, pieces]
        below, above = curves.intercept[pieces].T
        self._limit(np.arange(len(curves)), (-np.inf,) * 3, (np.inf,) * 3)
        upper = end, np.where(is_line, below, np.inf), np.where(is_line, np.inf, above)
        self._limit(pieces, (start, below, -np.inf), upper)

    def _limit(self, pieces: Ints, lower: tuple[Floats | float, ...], upper: tuple[Floats | float, ...]) -> None:
        for rows, lo, hi in zip(self._rows[pieces].T, lower, upper, strict=True):
            self._nlp.rows.lower[rows], self._nlp.rows.upper[rows] = lo, hi
