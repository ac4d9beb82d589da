"""Someone else's solution, judged against the equations and limits."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pp_opfbounds.ac.check import mismatch, off_curves, rough_tolerance
from pp_opfbounds.ac.limits import limited_values, limits_of, outward
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.problem.case import LimitKind, Point

_COLUMNS = {"element": object, "index": np.int64, "limit": object, "value": float, "result": float}
_BALANCES = {"p_balance_mw": "MW", "q_balance_mvar": "Mvar"}
_MOST_PRINTED = 5
"""A printed check shows this many violations. Its table has them all."""

_Violation = tuple[float, tuple[str, int, str | int, float, float]]
"""A violation's size, per unit, and its row of `violations`."""


@dataclass(frozen=True, eq=False, repr=False)
class SolutionCheck:
    """This is what `check_solution` makes of some results. Print it for the same in words."""

    feasible: bool
    """Whether the results meet the AC equations and all limits, to the tolerance."""
    cost: float
    """The cost of the results as they are, feasible or not, or the value of your objective."""
    max_violation: float
    """The most by which they miss an equation or a limit, per unit or in radians."""
    violations: pd.DataFrame
    """The misses beyond the tolerance, the worst first. `value` is the limit, and `result` what stands against it."""
    _source: Source = field(repr=False)

    def _describe(self, count: int) -> list[str]:
        lines = []
        for element, index, limit, value, result in self.violations.head(count).itertuples(index=False):
            name, word = self._source.name_limit(element, index, limit)
            if unit := _BALANCES.get(limit) if element != "constraint" else None:
                lines.append(f"the balance at {name} misses by {abs(result):.4g} {unit}")
            else:
                lines.append(f"{name} is at {result:.6g}, against {word} = {value:.6g}")
        return lines

    @property
    def _amount(self) -> str:
        return f"{self._source.question.sense.either('cost', 'reach')} {self.cost:.7g}"

    def __repr__(self) -> str:
        if self.feasible:
            return f"Feasible: the results meet the AC equations and all limits. They {self._amount}."
        more = len(self.violations) - _MOST_PRINTED
        lines = self._describe(_MOST_PRINTED) + [f"and {more} more in `violations`"] * (more > 0)
        return "\n  ".join([f"Not feasible: the results, which {self._amount}, break these conditions.", *lines])


def judge(source: Source, point: Point, tolerance: float) -> SolutionCheck:
    """Check a point against the source's equations and limits, and name the cells that it violates."""
    with np.errstate(over="ignore", invalid="ignore"):
        kinds = [*_of_equations(source, point, tolerance), *_of_limits(source, point, tolerance)]
        kinds += _of_bands(source, point, tolerance)
        cost = source.objective_at(point)
    worst, found = max(size for size, _ in kinds), [row for _, rows in kinds for row in rows]
    by_cell: dict[tuple[object, ...], tuple[object, ...]] = {}
    for _, row in sorted(found, key=lambda each: -each[0]):
        by_cell.setdefault(row[:3], row)  # one cell can stand behind several limits
    columns = zip(_COLUMNS.items(), zip(*by_cell.values(), strict=True) if found else [()] * len(_COLUMNS), strict=True)
    frame = pd.DataFrame({name: pd.Series(values, dtype=kind) for (name, kind), values in columns})
    return SolutionCheck(worst <= tolerance, cost, worst, frame, source)


def judge_stored(source: Source) -> SolutionCheck | None:
    """Check the input's own results. Return None unless it holds some for this very problem; a flat start is none."""
    point = source.stored_point
    if point is None or source.stored_setting or source.refusal or not (source.claims_solution or np.ptp(point.va) > 0):
        return None
    return judge(source, point, rough_tolerance(point))


def fault_of(check: SolutionCheck) -> str:
    """Return a note on the worst violation of the input's own results."""
    others = len(check.violations) - 1
    more = f", and {others} more" if others else ""
    they = check._source.question.sense.either("As the costs are written, they", "They")
    return (
        f"The input's own results are not feasible: {check._describe(1)[0]}{more}. "
        f"{they} {check._amount}. See check_solution."
    )


def _sizes(excess: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(excess), np.inf, excess)


def _of_equations(source: Source, point: Point, tolerance: float) -> Iterator[tuple[float, list[_Violation]]]:
    """Yield, for each kind of equation, the largest violation and all that exceed the tolerance."""
    case = source.case
    surplus, fixed = -mismatch(case, point), case.buses.fixed_angle
    rotation = np.where(np.isnan(fixed), 0.0, np.angle(np.exp(1j * (point.va - fixed))))
    for limit, miss, value, result in (
        ("p_balance_mw", surplus.real, 0 * rotation, surplus.real * case.base_mva),
        ("q_balance_mvar", surplus.imag, 0 * rotation, surplus.imag * case.base_mva),
        ("va_degree", rotation, np.degrees(fixed), np.degrees(point.va)),
    ):
        size = _sizes(abs(miss))
        buses = np.flatnonzero(size > tolerance).tolist()
        yield float(size.max()), [(size[k], (*source.label_bus(k), limit, value[k], result[k])) for k in buses]
    outputs, size = off_curves(case, point)
    rows: list[_Violation] = []
    for output, miss in zip(outputs.tolist(), size.tolist(), strict=True):
        if miss > tolerance:
            is_reactive, unit = divmod(output, len(case.units))
            limit = "curve_miss_mvar" if is_reactive else "loss_miss_mw"
            rows.append((miss, (*source.label_unit(unit)[:2], limit, 0.0, miss * case.base_mva)))
    yield float(size.max(initial=0.0)), rows


def _of_bands(source: Source, point: Point, tolerance: float) -> Iterator[tuple[float, list[_Violation]]]:
    """Yield, for each tap controller, by how much it is not at rest, and that as a row if it exceeds the tolerance."""
    for each in source.tap_controllers:
        miss = each.miss(vm := float(point.vm[each.bus]))
        yield miss, [(miss, ("controller", each.number, *each.cell_missed(vm), vm))] if miss > tolerance else []


def _of_limits(source: Source, point: Point, tolerance: float) -> Iterator[tuple[float, list[_Violation]]]:
    """Yield, for each kind of limit, the largest violation and all that exceed the tolerance."""
    for kind in LimitKind:
        limits = limits_of(source.case, kind)
        beyond = limited_values(source.case, point, kind) - limits
        size = _sizes(np.where(np.isfinite(limits), outward(kind) * beyond, 0.0))
        positions, rows = np.flatnonzero(size > tolerance), []
        for k, cell in zip(positions.tolist(), source.cells_behind(kind, positions), strict=True):
            cell = cell or source.implied_cell(kind, k)
            rows.append((size[k], (*cell[:4], cell.value + beyond[k] / cell.scale)))
        yield float(size.max(initial=0.0)), rows
