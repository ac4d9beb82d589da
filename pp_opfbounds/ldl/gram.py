"""The matrix H + J' W J, for sparse H and J and a diagonal W, with its factor."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.jit import Lanes, Record, independent, kernel
from pp_opfbounds.ldl.analysis import Elements, Entries, analyse
from pp_opfbounds.ldl.factor import Factor


@dataclass(frozen=True, eq=False)
class _Rows(Record):
    """Each row has an element to itself."""

    count: int
    start: Ints
    offset: Ints

    @kernel
    def square(self, terms: Floats, weights: Floats, values: Lanes) -> None:
        for row in range(self.count):
            own, size = terms[self.start[row] :], self.start[row + 1] - self.start[row]
            for j in range(size):
                column, factor = values[self.offset[row] + j * size :], weights[row] * own[j]
                for i in independent(size):
                    column[i] = factor * own[i]


class GramMatrix:
    """The patterns of H and J are settled at the start. Their numbers are given for each factorisation."""

    def __init__(self, upper: Entries, jacobian: sp.csr_array) -> None:
        """`upper` has the entries of H above its diagonal."""
        size = jacobian.shape[1]
        rows = sp.vstack([jacobian, sp.eye_array(size)], format="csr")
        start, members = rows.indptr.astype(np.intp), rows.indices.astype(np.intp)
        self._analysis = analysis = analyse(Elements(start, members), upper, np.zeros(size, bool))
        self._order = np.lexsort((analysis.position[members], np.repeat(np.arange(rows.shape[0]), np.diff(start))))
        self._rows = _Rows(rows.shape[0], start, analysis.fronts.offset)
        self._factor = Factor.of(analysis, np.zeros(len(upper.row)), 1)

    def factorise(self, diagonal: Floats, upper: Floats, jacobian: Floats, weights: Floats) -> bool:
        """Factorise the matrix of these numbers, and return whether it is positive definite."""
        terms = np.append(jacobian, np.ones(len(diagonal)))[self._order]
        self._rows.square(terms, np.append(weights, diagonal), self._factor.values)
        self._factor.entries[:] = upper[self._analysis.entry_order]
        self._factor.factorise(3e-16, 1e-300, 0.0)
        return bool(self._factor.has_expected_signs())

    def solve(self, right: Floats) -> Floats:
        x = np.empty((len(right), 1))
        x[self._analysis.position, 0] = right
        self._factor.solve(x)
        return x[self._analysis.position, 0]
