"""The numbers of a program, in the order of its layout."""

from dataclasses import dataclass

import numpy as np

from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.conic.solvers.builtin.layout import Layout
from pp_opfbounds.conic.solvers.builtin.vectors import Sparse
from pp_opfbounds.conic.solvers.standard_form import StandardForm
from pp_opfbounds.jit import Record


@dataclass(frozen=True, eq=False)
class Problem(Record):
    """Minimise c'x, subject to E x + e = 0 and s = G x + h in the cones.

    The unknowns u hold x and the equations' multipliers y. With g = (c, e) and K = [0 E'; E 0], an optimum has
    `g + K u - G'z = 0` and `s'z = 0`, for duals z in the dual cones.
    """

    equations: Sparse
    """The matrix K."""
    rows: Sparse
    """The matrix G."""
    transposed: Sparse
    boxes_transposed: Sparse
    """The part of G' that comes from the variables' boxes."""
    constant: Floats
    """The vector h."""
    first_box_row: int
    equation_constant: Floats
    """The vector e, with zeros in the places of x."""
    equation_error: Floats
    is_variable: Ints
    lo: Floats
    """Each variable lies between `lo` and `hi`. Both are zero in the places of y."""
    hi: Floats
    equation_terms: Floats

    @classmethod
    def of(cls, form: StandardForm, layout: Layout) -> "Problem":
        coefficients = np.append(form.matrix.data, [-1.0, 1.0])
        slack_reach = abs(form.matrix[layout.long_rows]) @ form.box.magnitude + abs(form.constant[layout.long_rows])
        constant = np.append(form.constant, np.zeros(len(slack_reach)))
        equation_constant, equation_error, lo, hi = np.zeros((4, len(layout.analysis.position)))
        equation_constant[layout.multipliers] = constant[layout.equation_rows]
        equation_error[layout.multipliers] = form.error[layout.equation_rows]
        lo[layout.variables] = np.append(form.box.lo, np.zeros(len(slack_reach)))
        hi[layout.variables] = np.append(form.box.hi, slack_reach)
        is_variable = np.zeros(len(lo), np.intp)
        is_variable[layout.variables] = 1
        return cls(
            layout.equations.filled(coefficients),
            layout.rows.filled(coefficients),
            layout.transposed.filled(coefficients),
            layout.boxes_transposed.filled(coefficients),
            constant[layout.cone_rows],
            layout.first_box_row,
            equation_constant,
            equation_error,
            is_variable,
            lo,
            hi,
            coefficients[layout.equation_source],
        )
