"""A case's rows and objective, in a nonlinear program."""

import numpy as np

from pp_opfbounds.ac.check import linear_values, sum_values
from pp_opfbounds.ac.nlp import ElementFunction, Nlp, Terms
from pp_opfbounds.arrays import Bools, Complexes, Floats, Ints, Numbers
from pp_opfbounds.problem.case import Case, Point
from pp_opfbounds.problem.rows import MAXIMUM, Linear, Operand, Pieces, Sums

OBJECTIVE = -1
"""This takes the place of a row's number for a sum that goes into the objective."""

_VM_STEP = 0.1
"""`largest_rise` moves a voltage by this many per unit."""
_SQUARE = ElementFunction(lambda x, c: [c[0] * (c[1] * x[0] + c[2]) ** 2], 1, 3)


def largest_rise(case: Case, point: Point, step: float) -> float:
    """Return how far one term of the objective can rise from the point, if a power moves by `step`."""
    objective = case.objective.without_maxima()
    inner = objective.inner
    linear, inside = (
        abs(part.weight) * np.where(part.operand == Operand.VM, _VM_STEP, step) for part in (objective.linear, inner)
    )
    size, power = abs(linear_values(case, point, inner))[inner.entry], objective.power[inner.entry]
    return float(np.r_[linear, objective.weight[inner.entry] * ((size + inside) ** power - size**power)].max(initial=0))


class SumTerms:
    """It adds each of some sums to a row of the program, or to its objective.

    Flows are nonlinear in the voltages, so their terms are only listed here, for the model to add.
    """

    def __init__(self, nlp: Nlp, case: Case, variables: Ints, sums: Sums, rows: Ints) -> None:
        """Add each sum to its entry of `rows`. `variables` are the outputs, the scalars and the voltage magnitudes."""
        self._nlp, self._case, self._variables = nlp, case, variables
        self._flows: list[tuple[Ints, Ints, Numbers]] = []
        self.priced: list[tuple[Ints, Floats]] = []
        """Variables with their coefficients in the objective."""
        self._squares: list[tuple[Ints, Floats, Ints]] = []
        self._bends: list[tuple[Ints, Linear, Bools]] = []
        self._maxima: list[tuple[Ints, Pieces]] = []
        self._add_sums(sums, rows)

    def squares(self, in_objective: bool) -> Terms:
        """Return the squares that go into the objective, or into rows. A maximum of the objective has rows too."""
        variables, constants, rows = (np.concatenate(each, axis=-1) for each in zip(*self._squares, strict=True))
        chosen = (rows == OBJECTIVE) == in_objective
        return Terms(_SQUARE, variables[None, chosen], constants[:, chosen], rows[None, chosen].clip(0))

    def _add_sums(self, sums: Sums, rows: Ints) -> None:
        nlp, case, variables = self._nlp, self._case, self._variables
        self._add(sums.linear, rows)
        if sums.pieces:
            self._add_maxima(sums.keeping(sums.power == MAXIMUM), rows)
            sums = sums.keeping(sums.power != MAXIMUM)

        inner, is_square = sums.inner, sums.power == 2
        lone = np.flatnonzero(inner.lone_terms & (inner.operand <= Operand.VM) & is_square[inner.entry])
        variable, slope, offset = np.full(len(inner), -1), np.ones(len(inner)), np.zeros(len(inner))
        direct = inner.entry[lone]
        variable[direct], slope[direct] = variables[case.places(inner)[lone]], inner.weight[lone]
        offset[direct] = inner.constant[direct]

        # Any other bend gets a variable: equal to the inside of a square, or above both signs of an absolute value.
        other = np.flatnonzero(variable < 0)
        variable[other] = nlp.variables.add(np.full(len(other), -np.inf), np.inf)
        self._bends.append((variable[other], inner[other], is_square[other]))
        for sign, chosen in ((1.0, other), (-1.0, other[~is_square[other]])):
            signed = inner[chosen] * sign
            ties = nlp.rows.add(np.where(is_square[chosen], -signed.constant, -np.inf), -signed.constant)
            self._add(signed, ties)
            nlp.add_linear(ties, variable[chosen], -1.0)

        row = rows[sums.entry]
        self._add_variables(row[~is_square], variable[~is_square], sums.weight[~is_square])
        constants = np.array([sums.weight, slope, offset])
        self._squares.append((variable[is_square], constants[:, is_square], row[is_square]))

    def _add_maxima(self, maxima: Sums, rows: Ints) -> None:
        """Give each maximum a variable above all its pieces, in the units of the operand that weighs most in them."""
        assert maxima.pieces is not None
        nlp, bend, terms = self._nlp, maxima.pieces.bend, maxima.pieces.sums.without_maxima().terms
        unit = np.zeros(len(maxima.inner))
        np.maximum.at(unit, bend[terms.entry], abs(terms.weight))
        unit[unit == 0] = 1.0
        pieces = maxima.pieces.sums * (1 / unit[bend])
        largest = nlp.variables.add(np.full(len(unit), -np.inf), np.inf)
        ties = nlp.rows.add(np.full(len(bend), -np.inf), -pieces.linear.constant)
        nlp.add_linear(ties, largest[bend], -1.0)
        self._add_sums(pieces, ties)
        self._add_variables(rows[maxima.entry], largest, maxima.weight * unit)
        self._maxima.append((largest, Pieces(pieces, bend)))

    @property
    def flows(self) -> tuple[Ints, Ints, Complexes]:
        """The terms on flows: their rows, their branch ends, and the weight of P plus j times that of Q."""
        rows, ends, weights = map(np.concatenate, zip(*self._flows, strict=True))
        return rows, ends, weights

    def start_at(self, case: Case, point: Point, x: Floats) -> None:
        """Set the bends' own variables in `x`."""
        for own, inner, is_square in self._bends:
            values = linear_values(case, point, inner)
            x[own] = np.where(is_square, values, abs(values))
        for own, pieces in self._maxima:
            x[own] = pieces.largest(sum_values(case, point, pieces.sums), len(own))

    def _add(self, linear: Linear, rows: Ints) -> None:
        """Add each entry's terms to its row, and leave out the constants."""
        places, row, is_flow = self._case.places(linear), rows[linear.entry], linear.operand > Operand.VM
        self._add_variables(row[~is_flow], self._variables[places[~is_flow]], linear.weight[~is_flow])
        is_reactive, end = np.divmod(places[is_flow] - len(self._variables), max(2 * len(self._case.branches), 1))
        self._flows.append((row[is_flow], end, linear.weight[is_flow] * np.where(is_reactive, 1j, 1.0)))

    def _add_variables(self, rows: Ints, variables: Ints, weights: Floats) -> None:
        is_priced = rows == OBJECTIVE
        self._nlp.add_linear(rows[~is_priced], variables[~is_priced], weights[~is_priced])
        self.priced.append((variables[is_priced], weights[is_priced]))
