"""An assembled conic program, and the builder that collects its variables and rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from pp_opfbounds.arrays import Bools, Floats, Ints, expand_ranges
from pp_opfbounds.conic.expr import Cone, Constraint, Expr
from pp_opfbounds.conic.forms import Forms
from pp_opfbounds.rounding import Interval

_FIXED_WIDTH = 1e-9
"""A quantity known this well gets no variable: its width becomes error."""
_LARGEST_DUAL_SIZE = 1e4
"""The cap on `Program.dual_size`, so that the duals of a failed solve cannot scale the next objective away."""


@dataclass(frozen=True, eq=False)
class Program:
    """The points x in `box` for which `matrix @ x + constant`, give or take `error`, lies in the cones."""

    matrix: sp.csr_array
    constant: Floats
    error: Floats
    cone: Ints
    """The kind of each cone, in the order of the rows."""
    cone_size: Ints
    box: Interval
    """The range of each variable, which lies within [-1, 1]."""
    enforced: Bools
    """Variables whose box a solver has to be told. The verifier uses every box."""
    unit: Floats
    """The size that each variable is likely to have, for the solver's scaling."""
    forms: Forms | None = None
    """Those of the cone of that kind, if there is one."""
    spared: Ints = field(default_factory=lambda: np.empty(0, np.intp))
    """Rows whose cones a solver of forms leaves out, since the forms imply them or they are unlikely to bind."""
    dual_size: float = 1.0
    """The size that the largest dual is likely to have, as `measure_duals` gives it."""
    ample: Callable[[], float] | None = None
    """A bound on the objective at which a solver may stop. It can fall while the solver runs."""
    aims: Callable[[int], tuple[float, float]] | None = None
    """For an objective, by its number: a bound that is known already, and the least gain that is worth an iteration."""

    def measure_duals(self, objective: Floats, duals: Floats) -> float:
        """Return the largest product of a row's size and its dual, as a multiple of the objective's largest term."""
        pull = np.abs(np.nan_to_num(duals, posinf=0.0, neginf=0.0)) * (abs(self.matrix) @ self.unit)
        largest_term = np.abs(objective * self.unit).max(initial=0.0)
        return float(np.clip(pull.max(initial=0.0) / largest_term, 1.0, _LARGEST_DUAL_SIZE)) if largest_term else 1.0

    def broken_cones(self, x: Floats) -> Bools:
        """Return which of the nonnegative and the second-order cones this point lies outside."""
        values = self.matrix @ x + self.constant
        head = values[self.cone_start]
        return (head < 0) | (np.bincount(self.cone_of_row, values**2) > 2 * head**2)

    @property
    def rows(self) -> Expr:
        return Expr.from_matrix(self.matrix, self.constant, self.error)

    @cached_property
    def cone_start(self) -> Ints:
        return np.cumsum(self.cone_size) - self.cone_size

    @cached_property
    def cone_of_row(self) -> Ints:
        return np.repeat(np.arange(len(self.cone)), self.cone_size)

    @cached_property
    def blocks(self) -> list[tuple[Cone, Ints]]:
        """Cones of like kind and size, with their rows as an array of shape (cones, size)."""
        key = self.cone_size * len(Cone) + self.cone
        return [
            (Cone(like % len(Cone)), self.cone_start[key == like, None] + np.arange(like // len(Cone)))
            for like in np.unique(key).tolist()
        ]

    @cached_property
    def _columns_in_cones(self) -> tuple[sp.csr_array, Ints]:
        terms = self.matrix.tocoo()
        where = (terms.col, self.cone_of_row[terms.row])
        incidence = sp.csr_array((np.ones(terms.nnz), where), shape=(len(self.box), len(self.cone)))
        return incidence, np.bincount(incidence.indices, minlength=len(self.cone))

    def _cones_within(self, columns: Ints) -> Ints:
        """Return the cones that mention no variables but these, in time that depends on these alone."""
        incidence, columns_per_cone = self._columns_in_cones
        starts = incidence.indptr[columns]
        terms, _ = expand_ranges(starts, incidence.indptr[columns + 1] - starts)
        cones, counts = np.unique(incidence.indices[terms], return_counts=True)
        return cones[counts == columns_per_cone[cones]]

    def restricted(self, columns: Ints) -> Program:
        """Return the relaxation that keeps only the sorted `columns`, and the cones that need no others."""
        return self.selection(self._cones_within(columns), columns)

    def selection(self, cones: Ints, columns: Ints) -> Program:
        """Return the program of these cones over the sorted `columns`, which must include all that they mention."""
        rows, _ = expand_ranges(self.cone_start[cones], self.cone_size[cones])
        kept = self.matrix[rows]
        renumbered = (kept.data, np.searchsorted(columns, kept.indices), kept.indptr)
        return Program(
            sp.csr_array(renumbered, shape=(len(rows), len(columns))),
            self.constant[rows],
            self.error[rows],
            self.cone[cones],
            self.cone_size[cones],
            self.box[columns],
            self.enforced[columns],
            self.unit[columns],
        )


@dataclass(frozen=True, eq=False)
class Declaration:
    """A vector of named quantities, each a scaled and shifted variable or, if its box is a point, a constant."""

    name: str
    quantity: Expr
    owner: Ints | None
    """A label for each entry, whose meaning is the caller's."""


class Builder:
    """Collects variables and constraints. Rows keep the order in which they were added."""

    def __init__(self) -> None:
        self._boxes = [Interval.unbounded(0)]
        self._enforced = [np.empty(0, bool)]
        self._units = [np.empty(0)]
        self._constraints: list[Constraint] = []
        self._forms: Forms | None = None
        self._spared: Ints = np.empty(0, np.intp)
        self.declarations: list[Declaration] = []
        self.column_count = 0
        self.row_count = 0

    @property
    def box(self) -> Interval:
        return Interval.concatenate(self._boxes)

    def variable(
        self, name: str, box: Interval, owner: Ints | None = None, *, enforce: Any = False, typical: Any = 1.0
    ) -> Expr:
        """Declare new quantities that are known to lie in the finite `box`, and return them.

        With `enforce`, the solver is told of the box. A box much wider than `typical` is taken for a formality: the
        variable is then centred near zero.
        """
        if not (np.isfinite(box.lo) & np.isfinite(box.hi) & ~box.empty).all():
            raise ValueError(f"{name} needs a finite box that is not empty")
        free = np.flatnonzero(box.width > _FIXED_WIDTH)
        roomy = box.width > 2 * typical
        centre = np.where(roomy, np.clip(0.0, box.lo, box.hi), box.mid)
        offset = box - centre
        scale = offset.magnitude
        self._boxes.append((offset / scale)[free] & Interval(-1.0, 1.0))
        self._enforced.append(np.broadcast_to(enforce, len(box))[free])
        self._units.append(np.minimum(typical / scale, 1.0)[free])
        columns = self.column_count + np.arange(len(free))
        self.column_count += len(free)
        quantity = Expr(free, columns, scale[free], centre, np.where(box.width > _FIXED_WIDTH, 0.0, scale))
        self.declarations.append(Declaration(name, quantity, owner))
        return quantity

    def add(self, constraint: Constraint) -> slice:
        """Add a constraint, and return the place of its rows among the program's, and so among the duals."""
        if np.iscomplexobj(constraint.rows.coefficient) or np.iscomplexobj(constraint.rows.constant):
            raise TypeError("a constraint's rows must be real")
        self._constraints.append(constraint)
        self.row_count += len(constraint.rows)
        return slice(self.row_count - len(constraint.rows), self.row_count)

    def add_forms(self, quantities: Expr, forms: Forms, spared: Ints) -> slice:
        """State that these quantities, each with a variable of its own, are the forms. Return the place of the rows."""
        if self._forms or not np.array_equal(quantities.row, np.arange(len(quantities))):
            raise ValueError("a program has one cone of forms, with one variable in each row")
        self._forms, self._spared = forms, spared
        return self.add(Constraint(Cone.FORMS, quantities, len(quantities)))

    def add_within(self, quantity: Expr, interval: Interval) -> list[tuple[Bools, slice, float]]:
        """Hold quantities to the finite ends of their intervals.

        Return, for the pinned ones and for each end, which quantities have a row, those rows, and their sign.
        """
        pinned = interval.lo == interval.hi
        above, below = np.isfinite(interval.lo) & ~pinned, np.isfinite(interval.hi) & ~pinned
        return [
            (pinned, self.add(quantity[pinned].equals(interval.lo[pinned])), 1.0),
            (above, self.add(quantity[above] >= interval.lo[above]), 1.0),
            (below, self.add(quantity[below] <= interval.hi[below]), -1.0),
        ]

    def program(self, first_row: int = 0) -> Program:
        """Assemble the rows, from `first_row` on."""
        ends = np.cumsum([len(c.rows) for c in self._constraints])
        constraints = [c for c, end in zip(self._constraints, ends, strict=True) if end > first_row]
        rows = Expr.concatenate([c.rows for c in constraints]).merged()
        counts = np.array([len(c) for c in constraints], np.intp)
        return Program(
            _matrix(rows, self.column_count),
            rows.constant,
            rows.error,
            np.repeat(np.array([c.cone for c in constraints], np.intp), counts),
            np.repeat(np.array([c.size for c in constraints], np.intp), counts),
            self.box,
            np.concatenate(self._enforced),
            np.concatenate(self._units),
            self._forms,
            self._spared,
        )


def _matrix(rows: Expr, column_count: int) -> sp.csr_array:
    """Return the coefficients as a matrix. The rows must have one term per variable, so that nothing is rounded."""
    return sp.csr_array((rows.coefficient, (rows.row, rows.column)), shape=(len(rows), column_count))
