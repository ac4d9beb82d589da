"""A case's curves in a nonlinear program, which can hold each to only one of its pieces at a time."""

import numpy as np

from pp_opfbounds.ac.ipopt import Engine, Iterate, Options
from pp_opfbounds.ac.nlp import Nlp
from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.problem.curves import Curves
from pp_opfbounds.runtime.budget import Budget

_ON_THE_CURVE = 1e-8
"""A point this near a piece lies on it, as closely as IPOPT meets any equation."""


class CurveRows:
    """Each piece has a row for its range of x, and one for each of its two lines."""

    def __init__(self, nlp: Nlp, curves: Curves, output: Ints) -> None:
        self._nlp, self._curves, self._output = nlp, curves, output
        self._rows = nlp.rows.add(np.full(3 * len(curves), -np.inf), np.inf).reshape(-1, 3)
        nlp.add_linear(self._rows, output[curves.x, None], np.c_[np.ones(len(curves)), -curves.slope])
        nlp.add_linear(self._rows[:, 1:], output[curves.y, None], 1.0)
        self._is_line = (curves.slope[:, 0] == curves.slope[:, 1]) & (curves.intercept[:, 0] == curves.intercept[:, 1])
        self.idle_equations = len(np.unique(curves.y[self._is_line]))
        """How many of the rows can become equations."""

    def solve(self, engine: Engine, start: Iterate, price: Floats, options: Options, budget: Budget) -> Iterate | None:
        """Solve within the strips around the curves and, if that point misses one, again on the nearest pieces.

        The pieces nearest to the start are tried too. Otherwise every start would end on the same ones.
        """
        curves = self._curves
        if not curves:
            return engine.solve(start, price, options, budget)
        self._relax()
        last = engine.solve(start, price, options, budget)
        if last is None:
            return None
        distances = curves.distances(last.x[self._output])
        pieces = curves.nearest(distances)
        if distances[pieces].max() <= _ON_THE_CURVE:
            return last
        tries = [(pieces, last.x)]
        if ((own := curves.nearest(curves.distances(start.x[self._output]))) != pieces).any():
            tries.append((own, start.x))
        found = []
        for pieces, x in tries:
            self._hold_to(pieces)
            if end := engine.solve(Iterate.cold(self._nlp, x), price, options, budget):
                found.append((end, pieces))
        if not found:
            return None
        best, pieces = min(found, key=lambda each: (not each[0].converged, engine.objective_at(each[0].x, price)))
        self._hold_to(pieces)
        return best

    def _relax(self) -> None:
        strips = self._curves.widest_strips(len(self._output))
        lower, upper = (-np.inf, strips.lo[::2], -np.inf), (np.inf, np.inf, strips.hi[1::2])
        self._limit(np.arange(len(self._curves)), lower, upper)

    def _hold_to(self, pieces: Ints) -> None:
        curves, is_line = self._curves, self._is_line[pieces]
        below, above = curves.intercept[pieces].T
        self._limit(np.arange(len(curves)), (-np.inf,) * 3, (np.inf,) * 3)
        upper = curves.end[pieces], np.where(is_line, below, np.inf), np.where(is_line, np.inf, above)
        self._limit(pieces, (curves.start[pieces], below, -np.inf), upper)

    def _limit(self, pieces: Ints, lower: tuple[Floats | float, ...], upper: tuple[Floats | float, ...]) -> None:
        for rows, lo, hi in zip(self._rows[pieces].T, lower, upper, strict=True):
            self._nlp.rows.lower[rows], self._nlp.rows.upper[rows] = lo, hi
