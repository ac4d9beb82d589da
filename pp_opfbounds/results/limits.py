"""Tightened limits, by the user's indices and in the user's units."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Floats
from pp_opfbounds.problem.case import Point
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.network import TWO_PI, Network
from pp_opfbounds.results.outward import round_down, round_up
from pp_opfbounds.rounding import Interval

HoldFor = Literal["feasible", "optimal"]


@dataclass(frozen=True, eq=False, repr=False)
class TightenedLimits:
    """These are the proved ranges of voltages and of their differences. All are NaN if there is no feasible point."""

    bus: pd.DataFrame
    branch: pd.DataFrame
    hold_for: HoldFor
    """"feasible": every feasible point lies within them. "optimal": every point as cheap as the best solution."""
    angle_shrinkage_percent: float
    """How much narrower the branches' angle ranges are than the case's own (360 degrees without limits), in sum."""
    vm_shrinkage_percent: float
    """How much narrower the buses' voltage ranges are than the case's own, in sum."""
    directions_known: int
    """The number of branches on which the sign of the angle difference, less the shift, is known."""
    notes: list[str]
    _stated_bus: pd.DataFrame = field(repr=False)
    _stated_branch: pd.DataFrame = field(repr=False)
    _branch_names: list[str] = field(repr=False)
    _why_none: str = field(default="No limits: it is proved that there is no feasible point.", repr=False)

    def __repr__(self) -> str:
        branches = self.branch["va_diff_degree_lower"].count()
        lines = [
            f"Limits that hold for every {self.hold_for} point.",
            f"  angle ranges     {self.angle_shrinkage_percent:.1f} % narrower",
            f"  voltage ranges   {self.vm_shrinkage_percent:.1f} % narrower",
            f"  direction known  on {self.directions_known} of {branches} branches",
        ]
        if not self.bus["vm_pu_lower"].count():
            lines = [self._why_none]
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])


def describe_limits(
    source: Source,
    network: Network,
    limits: Limits | None,
    hold_for: HoldFor,
    solution: Point | None = None,
    *,
    flows: bool = False,
    notes: list[str] | None = None,
) -> TightenedLimits:
    """Return the limits by the user's indices, rounded outward. `limits` is None when there is no feasible point."""
    case, pairs, pair = source.case, network.pairs, network.pair_of_branch
    stated_vm = Interval(case.buses.vm_min, case.buses.vm_max)

    def per_branch(difference: Interval) -> Interval:
        return Interval.where(network.backward, -difference[pair], difference[pair])

    def degrees(angle: Interval) -> Interval:
        return per_branch((angle + pairs.shift) * (360.0 / TWO_PI))

    def unknown(count: int) -> Interval:
        return Interval.of(np.full(count, np.nan))

    vm = limits.vm if limits else unknown(len(case.buses))
    angle = degrees(limits.angle) if limits else unknown(len(pair))
    bus = _range("vm_pu", vm) | {"vm_pu": np.full(len(vm), np.nan), "va_degree": np.full(len(vm), np.nan)}
    branch = _range("va_diff_degree", angle) | _range("vm_diff_pu", per_branch(limits.vm_diff) if limits else angle)
    branch["va_diff_degree"] = np.full(len(pair), np.nan)
    if solution is not None:
        bus |= {"vm_pu": solution.vm, "va_degree": np.degrees(solution.va)}
        difference = np.degrees(solution.va[case.branches.from_bus] - solution.va[case.branches.to_bus])
        branch["va_diff_degree"] = difference - 360 * np.round((difference - angle.mid) / 360)
    if flows:
        for name, first in (("p_from_mw", 0), ("q_from_mvar", 2 * len(pair))):
            branch |= _range(name, limits.flow[first : first + len(pair)] * case.base_mva if limits else angle)

    stated_angle = degrees(network.angle_limits)
    off_shift = (angle.mid - np.degrees(case.branches.shift) + 180) % 360 - 180
    signed = np.abs(off_shift) > angle.width / 2
    return TightenedLimits(
        by_index(bus, source.bus_rows),
        by_index(branch, source.branch_rows),
        hold_for,
        _shrinkage(stated_angle, angle),
        _shrinkage(stated_vm, vm),
        int(signed.sum()),
        notes or [],
        by_index(_range("vm_pu", stated_vm), source.bus_rows),
        by_index(_range("va_diff_degree", stated_angle), source.branch_rows),
        [f"{source.name_element(*branch)} {winding}".strip() for *branch, winding in source.branch_rows.index],
    )


def no_limits(source: Source, why: str) -> TightenedLimits:
    """Return tables of NaN, which print as `why`."""
    return replace(describe_limits(source, Network(source.case), None, "feasible"), _why_none=why)


def _range(name: str, interval: Interval) -> dict[str, Floats]:
    return {f"{name}_lower": round_down(interval.lo), f"{name}_upper": round_up(interval.hi)}


def by_index(columns: dict[str, Floats], rows: pd.Series) -> pd.DataFrame:
    """Return the columns under the user's index. An element outside the case has row -1, and gets NaN."""
    return pd.DataFrame(
        {name: np.append(values, np.nan)[rows.to_numpy()] for name, values in columns.items()},
        index=rows.index,
    )


def _shrinkage(before: Interval, after: Interval) -> float:
    total = before.width.sum()
    return float(np.maximum(100 * (1 - after.width.sum() / total), 0.0)) if total > 0 else 0.0
