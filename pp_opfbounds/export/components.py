"""The components that all exported models share, by the user's indices and in the user's units."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pyomo.environ as pyo

from pp_opfbounds.ac.model import NARROW
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Floats
from pp_opfbounds.rounding import Interval

Key: TypeAlias = tuple[int | str, ...]

_CONSUMERS = ("load", "storage", "dcline")
"""The elements whose power pandapower counts as drawn from the bus."""


class Export:
    """A Pyomo model in the making, and a key for each row of the case."""

    def __init__(self, source: Source, name: str) -> None:
        self.case = case = source.case
        self.model = pyo.ConcreteModel(name)
        self._sense = source.question.sense

        self._row_of_bus: dict[Key, int] = {(label,): row for label, row in source.bus_rows.items() if row >= 0}
        first = {row: key for key, row in reversed(self._row_of_bus.items())}
        self.buses: list[Key] = [first.get(row) or (source.name_bus(row),) for row in range(len(case.buses))]
        """The key of each bus. One that the user has no index for goes by its description."""
        listed = {row: _without_blanks(label) for label, row in source.branch_rows.items()}
        self.branches: list[Key] = [listed.get(row, ("inner", row)) for row in range(len(case.branches))]
        self.units = [_without_blanks(source.label_unit(row)) for row in range(len(case.units))]
        sign = [-1.0 if unit[0] in _CONSUMERS else 1.0 for unit in self.units]
        self.output_factor: Floats = np.tile(sign, 2) * case.base_mva
        """The factors that turn the case's outputs into `p_mw` and `q_mvar`."""

    def variables(self, name: str, keys: Sequence[Key], box: Interval, start: Floats) -> list[Any]:
        """Add an indexed variable, and return its members. Those whose box is all but a point are fixed."""
        component = pyo.Var(_index(keys))
        self.model.add_component(name, component)
        variables = [component[key] for key in keys]
        values = np.clip(start, box.lo, box.hi).tolist()
        for variable, lo, hi, value in zip(variables, box.lo.tolist(), box.hi.tolist(), values, strict=True):
            variable.bounds, variable.value = (lo, hi), value
            if hi - lo < NARROW:
                variable.fix((lo + hi) / 2)
        return variables

    def bus_variables(self, name: str, box: Interval, start: Floats) -> list[Any]:
        """Add a variable for each bus of the case, and return those.

        Buses that a switch fuses with one of them get their own, held equal to it.
        """
        fused = {key: row for key, row in self._row_of_bus.items() if key != self.buses[row]}
        rows = np.array([*range(len(self.buses)), *fused.values()], np.intp)
        variables = self.variables(name, [*self.buses, *fused], box[rows], start[rows])
        if fused:
            twins = zip(fused.items(), variables[len(self.buses) :], strict=True)
            ties = {key: twin == variables[row] for (key, row), twin in twins if not twin.fixed}
            self.constraints(f"fused_{name}", ties)
        return variables[: len(self.buses)]

    def output_variables(self, box: Interval, start: Floats) -> list[Any]:
        """Add the units' variables, and return all `p_mw` followed by all `q_mvar`."""
        p, q = slice(len(self.units)), slice(len(self.units), None)
        return [
            *self.variables("p_mw", self.units, box[p], start[p]),
            *self.variables("q_mvar", self.units, box[q], start[q]),
        ]

    def branch_expressions(self, name: str, expressions: Iterable[Any]) -> None:
        self.expressions(name, dict(zip(self.branches, expressions, strict=True)))

    def flow_expressions(self, p: Sequence[Any], q: Sequence[Any]) -> None:
        """Add the branches' flows, given the per-unit power into all from ends and then into all to ends."""
        count, base = len(self.branches), self.case.base_mva
        for side, ends in (("from", slice(count)), ("to", slice(count, None))):
            self.branch_expressions(f"p_{side}_mw", (base * flow for flow in p[ends]))
            self.branch_expressions(f"q_{side}_mvar", (base * flow for flow in q[ends]))

    def objective(self, cost: Any) -> None:
        """Add the objective, in its own sign, given what the case minimises."""
        sense = self._sense
        self.model.cost = pyo.Objective(expr=sense.turned(cost), sense=sense.either(pyo.minimize, pyo.maximize))

    def expressions(self, name: str, by_key: Mapping[Key, Any]) -> None:
        self._fill(name, pyo.Expression(_index(by_key)), by_key)

    def constraints(self, name: str, by_key: Mapping[Key, Any]) -> None:
        self._fill(name, pyo.Constraint(_index(by_key)), by_key)

    def _fill(self, name: str, component: Any, by_key: Mapping[Key, Any]) -> None:
        """Add a component and set its members. A rule would stay on it, and a local function cannot be pickled."""
        self.model.add_component(name, component)
        for key, expression in by_key.items():
            component[key] = expression


def scaled(lo: Floats, hi: Floats, factor: Any) -> Interval:
    """Return limits times a factor, not rounded outward: a point stays a point, and a limit reads as it was written."""
    ends = np.array([lo, hi]) * factor + 0.0
    return Interval(ends.min(axis=0), ends.max(axis=0))


def within(lo: float, expression: Any, hi: float) -> Any:
    """Return the Pyomo constraint lo <= expression <= hi, as an equation if the two are all but equal."""
    if hi - lo < NARROW:
        return expression == (lo + hi) / 2
    return (lo if math.isfinite(lo) else None, expression, hi if math.isfinite(hi) else None)


def _index(keys: Iterable[Key]) -> Any:
    return pyo.Set(initialize=list(keys), dimen=None)


def _without_blanks(label: Key) -> Key:
    return tuple(part for part in label if part != "")
