"""The branches of a controlled tap, at one of its positions or anywhere between two."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pp_opfbounds.adapters.tap_controllers import TapController
from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.joint.contingencies import with_meter
from pp_opfbounds.problem.case import Branches, Buses, Case
from pp_opfbounds.problem.rows import Linear, Operand, Rows

_SAME = 1e-9
"""Admittances that agree to this share are equal, but for rounding."""


@dataclass(frozen=True, eq=False)
class TapChanger:
    """A controller with the rows of its branches, and those branches at each of its `samples`."""

    controller: TapController
    rows: Ints
    grids: Sequence[Branches]

    @cached_property
    def is_ratio(self) -> bool:
        """Whether its positions differ only by an ideal transformer, whose ratio moves evenly."""
        ideal = (_behind(self.grids[0], self._ratio_at(each)) for each in self.controller.samples)
        return all(map(_are_alike, ideal, self.grids))

    @cached_property
    def _full_ratio(self) -> Floats:
        lowest, highest = self.grids[0], self.grids[-1]
        ratio = np.sqrt(abs(np.array([lowest.yff / highest.yff, lowest.ytt / highest.ytt])))
        return np.where(abs(ratio - 1) < _SAME, 1.0, ratio)

    def _ratio_at(self, position: float) -> Floats:
        """Return the ratio at each end, in shape (2, rows), that leads from the lowest position to this one."""
        own = self.controller
        return 1 + (self._full_ratio - 1) * (position - own.lowest) / (own.highest - own.lowest)

    def between(self, case: Case, lowest: float, highest: float, near: float | None = None) -> Case:
        """Return the case with the tap anywhere between two positions. With `near`, the ratings are exact there."""
        case = self._moved(case, lowest)
        if lowest == highest:
            return case
        ratio, outer = self._ratio_at(highest) / self._ratio_at(lowest), case.branches.ends[:, self.rows]
        rated = np.maximum(ratio, 1.0) * (1 + _SAME) if near is None else self._ratio_at(near) / self._ratio_at(lowest)
        for bus, full in dict.fromkeys(zip(outer[ratio != 1].tolist(), ratio[ratio != 1].tolist(), strict=True)):
            side, row = np.nonzero(is_own := (outer == bus) & (ratio == full))
            factor = float(rated[is_own][0]) if case.flow_limit == "current" else 1.0
            case = _with_free_ratio(_reconnected(case, side, self.rows[row], factor), bus, full)
        return case

    def position_at(self, ratios: Floats, lowest: float, highest: float) -> float:
        """Return the position at which the free ratios of `between` have these values, in shape (2, rows)."""
        if lowest == highest:
            return lowest
        full = self._ratio_at(highest) / self._ratio_at(lowest)
        share = np.mean((ratios[full != 1] - 1) / (full[full != 1] - 1))
        return float(np.clip(lowest + share * (highest - lowest), lowest, highest))

    def _moved(self, case: Case, position: float) -> Case:
        """Return the case, which has the tap at its start, with the tap at a position. A slot stays one."""
        own, ends, choices = self.controller, case.branches.ends[:, self.rows], case.choices
        if own.is_continuous:
            ports = _behind(self.grids[0], self._ratio_at(position))
        else:
            ports = self.grids[round(position - own.lowest)]
        ports, is_slot = replace(ports, from_bus=ends[0], to_bus=ends[1]), np.zeros(len(self.rows), bool)
        if choices:
            variants, ratio = choices.variants, np.ones((2, len(case.branches)))
            ratio[:, self.rows] = self._ratio_at(position) / self._ratio_at(own.start)
            choices = replace(
                choices, variants=replace(variants, ports=_behind(variants.ports, ratio[:, variants.branch]))
            )
            is_slot = np.isin(self.rows, variants.branch)
        return replace(case, branches=case.branches.with_rows(self.rows[~is_slot], ports[~is_slot]), choices=choices)


def _behind(ports: Branches, ratio: Floats) -> Branches:
    """Return the branches behind ideal transformers, whose ratios at both ends have the shape (2, branches)."""
    near, far = ratio
    mutual = {"yft": ports.yft / (near * far), "ytf": ports.ytf / (near * far)}
    return replace(ports, yff=ports.yff / near**2, ytt=ports.ytt / far**2, ratio=ports.ratio * near / far, **mutual)


def _are_alike(one: Branches, other: Branches) -> bool:
    names = "yff", "yft", "ytf", "ytt", "rating"
    return all(np.allclose(getattr(one, name), getattr(other, name), rtol=_SAME, atol=0.0) for name in names)


def _reconnected(case: Case, sides: Ints, rows: Ints, factor: float) -> Case:
    """Return the case with these ends of branches at the bus that is added next, and their ratings times a factor."""
    is_moved, inner = np.zeros((2, len(case.branches)), bool), len(case.buses)
    is_moved[sides, rows] = True

    def moved(ports: Branches, is_own: np.ndarray) -> Branches:
        near, far = np.where(is_own, inner, ports.ends)
        return replace(ports, from_bus=near, to_bus=far, rating=ports.rating * np.where(is_own, factor, 1.0).T)

    if choices := case.choices:
        variants, is_own = choices.variants, is_moved[:, choices.variants.branch]
        fed = np.where((is_own & (variants.ports.ends == variants.fed_bus)).any(axis=0), inner, variants.fed_bus)
        choices = replace(choices, variants=replace(variants, ports=moved(variants.ports, is_own), fed_bus=fed))
    return replace(case, branches=moved(case.branches, is_moved), choices=choices)


def _with_free_ratio(case: Case, bus: int, full: float) -> Case:
    """Return the case with a new bus, behind an ideal transformer from this one whose ratio lies between 1 and `full`.

    Two units carry the power across, and a meter holds the angles equal.
    """
    inner, unit, meter = len(case.buses), len(case.units), len(case.branches)
    least, most, ends = min(full, 1.0) * (1 - _SAME), max(full, 1.0) * (1 + _SAME), np.array([bus, inner])
    new = case.buses.vm_min[bus] / most, case.buses.vm_max[bus] / least, 0, 0, np.nan, 0
    case = replace(case, buses=Buses(*map(np.append, vars(case.buses).values(), new)))
    case = with_meter(case.with_units(ends, np.full(4, -np.inf), np.full(4, np.inf)), (case.typical_power, 0.0), ends)
    carried = Linear.of([Operand.P, Operand.P, Operand.Q, Operand.Q, Operand.P_FROM], [*[unit, unit + 1] * 2, meter])
    turns = Linear.of(Operand.VM, [bus, inner] * 2, [1.0, -least, -1.0, most])
    rows = (
        Rows.within(carried.sum_by(np.array([0, 0, 1, 1, 2]), 3), 0.0, 0.0),
        Rows.within(turns.sum_by(np.array([0, 0, 1, 1]), 2), 0.0, np.inf),
    )
    return replace(case, rows=Rows.concatenate([case.rows, *rows]), regulation=None)
