"""A case's own linear constraints, l <= A x <= u.

As in MATPOWER's manual (section 7.1), x holds the angle of every bus, then the magnitudes, then every generator's P,
then its Q, all per unit and in the order of the rows.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from pp_opfbounds.adapters.magnitudes import LARGEST
from pp_opfbounds.adapters.matpower.data import CaseData, as_matrix, is_empty
from pp_opfbounds.arrays import Floats
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.rows import Linear, Operand, Rows, Sums
from pp_opfbounds.questions.posing import Posed


class _Entries(NamedTuple):
    matrix: sp.coo_array
    lower: Floats
    upper: Floats


def with_own_constraints(posed: Posed, data: CaseData) -> Posed:
    """Return the posed question with the rows of the case's A, l and u added."""
    if not data.constraints:
        return posed
    matrix, lower, upper = _read(data.constraints)
    buses, gens = len(data.bus.matrix), len(data.gen.matrix)
    if matrix.shape[1] < 2 * (buses + gens):
        raise InputError(f"A has {matrix.shape[1]} columns, but an AC OPF of this case needs {2 * (buses + gens)}.")
    refused = {
        "a value that is not a number, or too large": ~(abs(matrix.data) <= LARGEST),
        "a term on a voltage angle, which cannot be certified": matrix.col < buses,
        "a term on a user variable, which cannot be certified": matrix.col >= 2 * (buses + gens),
    }
    for fault, where in refused.items():
        for term in np.flatnonzero(where)[:1]:
            raise InputError(f"Row {matrix.row[term] + 1} of A has {fault}, in column {matrix.col[term] + 1}.")

    # MATPOWER deletes the columns of what is out of service.
    operand = np.repeat([Operand.VM, Operand.P, Operand.Q], [buses, gens, gens])[matrix.col - buses]
    element = np.r_[data.bus.positions(), data.gen.positions(), data.gen.positions()][matrix.col - buses]
    terms = Linear.of(operand, element, matrix.data).keeping(element >= 0)
    rows = Rows(Sums.of(terms.sum_by(matrix.row.astype(np.intp), len(lower))), lower, upper)
    return posed.limited(rows, [("l", "u")] * len(lower), list(range(1, len(lower) + 1)))


def _read(fields: Mapping[str, Any]) -> _Entries:
    if is_empty(fields.get("A")):
        raise InputError(f"The case has {' and '.join(fields)}, but no matrix A for them to limit.")
    matrix = sp.coo_array(fields["A"] if sp.issparse(fields["A"]) else as_matrix(fields, "A"))
    if np.iscomplexobj(matrix.data):
        raise InputError("A must be a matrix of real numbers.")
    matrix = sp.coo_array(matrix, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    count = matrix.shape[0]
    lower, upper = (
        as_matrix(fields, name).ravel() if name in fields else np.full(count, none)
        for name, none in (("l", -np.inf), ("u", np.inf))
    )
    if not len(lower) == len(upper) == count:
        raise InputError(f"A has {count} rows, but l has {len(lower)} and u has {len(upper)}.")
    for row in np.flatnonzero(~(lower <= upper) | (lower > LARGEST) | (upper < -LARGEST))[:1]:
        raise InputError(f"Row {row + 1} of A has limits that no value meets: l = {lower[row]:g}, u = {upper[row]:g}.")
    return _Entries(matrix, lower, upper)
