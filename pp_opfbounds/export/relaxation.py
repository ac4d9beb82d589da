"""A relaxation, with its variables turned back from the solver's [-1, 1] into natural quantities."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from pyomo.core.expr import LinearExpression

from pp_opfbounds.adapters.source import Source
from pp_opfbounds.conic.expr import Cone, Expr
from pp_opfbounds.conic.program import Declaration
from pp_opfbounds.export.components import Export, Key
from pp_opfbounds.relaxations.angles import add_angles
from pp_opfbounds.relaxations.solving import Relaxed
from pp_opfbounds.rounding import Interval

_DEGREES = 180 / math.pi
_OF_BUSES = {"vm_squared": "vm_squared", "vm": "vm_pu"}
_FOR_USERS = (*_OF_BUSES, "output", "angle")
"""The variables that users write constraints in. They are always exported, and with their bounds."""


def export_relaxation(source: Source, relaxed: Relaxed, name: str) -> Any:
    """Return a solved relaxation as a Pyomo model, which starts at its solution."""
    export, model = _RelaxationExport(source, relaxed, name), relaxed.model
    for declaration in model.declarations:
        export.declare(declaration)
    export.add_linear_rows()
    export.add_cones()
    export.flow_expressions(export.affine(model.flow.real), export.affine(model.flow.imag))
    export.add_angle_differences()
    export.objective(export.affine(model.cost)[0])
    return export.model


class _RelaxationExport(Export):
    """It writes a solved model as a Pyomo model."""

    def __init__(self, source: Source, relaxed: Relaxed, name: str) -> None:
        super().__init__(source, name)
        self._relaxation, self._program = relaxed.model, relaxed.program
        self._start = relaxed.answer.x
        count = len(self._start)
        # The other boxes serve the verifier. As bounds they would make another model than the one named.
        self._bounded = self._program.enforced | ~np.isin(np.arange(count), self._program.matrix.indices)
        self._variable = np.empty(count, object)
        self._centre, self._scale = np.zeros(count), np.ones(count)
        """Each Pyomo variable is `centre + scale * x` of its column."""

    def declare(self, declaration: Declaration) -> None:
        """Add the Pyomo variables of one declaration, in natural units."""
        name, quantity = declaration.name, declaration.quantity
        if name == "output":
            quantity = quantity * self.output_factor
        elif name == "angle":
            pair = self._relaxation.include(add_angles).pairs.index
            name, quantity = (
                "pair_va_diff_degree",
                (quantity + self._relaxation.network.pairs.shift[pair]) * _DEGREES,
            )
        if not len(quantity.row) and declaration.name not in _FOR_USERS:
            return

        entry, column = quantity.row, quantity.column
        ends = quantity.range(self._program.box)
        bounded = self._bounded[column] | (declaration.name in _FOR_USERS)
        box = Interval(quantity.constant.copy(), quantity.constant.copy())
        box.lo[entry] = np.where(bounded, ends.lo[entry], -np.inf)
        box.hi[entry] = np.where(bounded, ends.hi[entry], np.inf)
        start = quantity.value(self._start).real
        if name == "output":
            variables = self.output_variables(box, start)
        elif name in _OF_BUSES:
            variables = self.bus_variables(_OF_BUSES[name], box, start)
        else:
            variables = self.variables(name, self._keys(declaration), box, start)
        for place, number in zip(column, entry, strict=True):
            self._variable[place] = variables[number]
        self._centre[column], self._scale[column] = quantity.constant[entry], quantity.coefficient

    def _keys(self, declaration: Declaration) -> list[Key]:
        """Return each variable's key: its bus or its pair of buses, and a running number where that is not enough."""
        if declaration.owner is None:
            return [(number,) for number in range(len(declaration.quantity))]
        pairs = self._relaxation.network.pairs
        owners = self.buses + [self.buses[i] + self.buses[j] for i, j in zip(pairs.from_bus, pairs.to_bus, strict=True)]
        keys = [owners[owner] for owner in declaration.owner]
        if len(set(keys)) == len(keys):
            return keys
        numbers: defaultdict[Key, Iterator[int]] = defaultdict(itertools.count)
        return [(*key, next(numbers[key])) for key in keys]

    def affine(self, quantities: Expr, normalise: bool = False) -> list[Any]:
        """Return real quantities as Pyomo expressions. With `normalise`, each is divided by its largest coefficient."""
        slope = quantities.coefficient / self._scale[quantities.column]
        matrix = sp.csr_array((slope, (quantities.row, quantities.column)), shape=(len(quantities), len(self._scale)))
        constant = quantities.constant - matrix @ self._centre
        expressions = []
        for row in range(len(quantities)):
            terms = slice(matrix.indptr[row], matrix.indptr[row + 1])
            size = (np.abs(matrix.data[terms]).max(initial=0.0) if normalise else 0.0) or 1.0
            expressions.append(
                LinearExpression(
                    constant=float(constant[row] / size),
                    linear_coefs=(matrix.data[terms] / size).tolist(),
                    linear_vars=self._variable[matrix.indices[terms]].tolist(),
                )
            )
        return expressions

    def add_linear_rows(self) -> None:
        """Add the equations and inequalities.

        Rows without a variable are left out: one that failed would have proved the net infeasible.
        """
        program = self._program
        cone, has_terms = program.cone[program.cone_of_row], np.diff(program.matrix.indptr) > 0
        zero, nonnegative = (
            self.affine(program.rows[has_terms & (cone == kind)], normalise=True)
            for kind in (Cone.ZERO, Cone.NONNEGATIVE)
        )
        self.constraints("equality", {(number,): row == 0 for number, row in enumerate(zero)})
        self.constraints("inequality", {(number,): row >= 0 for number, row in enumerate(nonnegative)})

    def add_cones(self) -> None:
        """Add each cone as `x1^2 + ... <= x0^2` with x0 >= 0, which is smooth, and is what conic solvers detect."""
        program = self._program
        chosen = program.cone == Cone.SECOND_ORDER
        rows, sizes = program.rows[chosen[program.cone_of_row]], program.cone_size[chosen].tolist()
        keys: list[Key] = [(cone, place) for cone, size in enumerate(sizes) for place in range(size)]
        lo = np.array([-np.inf if place else 0.0 for _, place in keys])
        terms = self.variables("cone_term", keys, Interval(lo, np.full(len(lo), np.inf)), rows.value(self._start).real)
        links = zip(keys, terms, self.affine(rows), strict=True)
        self.constraints("cone_link", {key: term == row for key, term, row in links})
        term = self.model.cone_term
        self.constraints(
            "cone",
            {
                (cone,): sum(term[cone, place] ** 2 for place in range(1, size)) <= term[cone, 0] ** 2
                for cone, size in enumerate(sizes)
            },
        )

    def add_angle_differences(self) -> None:
        """Add each branch's angle difference: its pair's variable if there is one, else the product's argument."""
        model = self._relaxation
        network, product = model.network, model.pairs.product
        # By the half-angle formula, since Pyomo has no atan2.
        angles = [
            2 * _DEGREES * pyo.atan(imag / (pyo.sqrt(real**2 + imag**2) + real)) + _DEGREES * shift
            for real, imag, shift in zip(
                self.affine(product.real),
                self.affine(product.imag),
                network.pairs.shift.tolist(),
                strict=True,
            )
        ]
        if model.has(add_angles):
            variables = self.model.pair_va_diff_degree.values()
            for pair, variable in zip(model.include(add_angles).pairs.index, variables, strict=True):
                angles[pair] = variable
        branches = zip(network.pair_of_branch, network.backward, strict=True)
        self.branch_expressions(
            "va_diff_degree", (-angles[pair] if backward else angles[pair] for pair, backward in branches)
        )
