"""The charge of a net's storages from step to step.

A step keeps a share of the charge, and loses the rest by self-discharge. With the charging power s, what is kept
rises by `efficiency * s` if s is positive, and else by `s / efficiency`. That is the lesser of the two, so the rise is
at most both, and equal to one of them.
"""

import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.adviser import first_few
from pp_opfbounds.adapters.editor import NoSuchColumn
from pp_opfbounds.adapters.source import Cell, Source
from pp_opfbounds.arrays import Bools, Floats, Ints
from pp_opfbounds.errors import InputError
from pp_opfbounds.joint.problem import Exclusive
from pp_opfbounds.joint.stack import across
from pp_opfbounds.problem.case import Case, Scalars
from pp_opfbounds.problem.rows import Linear, Operand, Rows
from pp_opfbounds.scenarios.columns import what_to_choose
from pp_opfbounds.scenarios.scenarios import Scenarios
from pp_opfbounds.scenarios.steps import Step

POWER = "res_storage", "p_mw"
CHARGE = "res_storage", "soc_percent"
_ENERGY_LIMITS = "min_e_mwh", "max_e_mwh"
_EFFICIENCY, _SELF_DISCHARGE = "efficiency_percent", "self-discharge_percent_per_day"
"""These are SimBench's columns."""
STORAGE_COLUMNS = [("storage", name) for name in (*_ENERGY_LIMITS, _EFFICIENCY, _SELF_DISCHARGE)]
"""A schedule reads these in each step, though the step's own OPF does not."""

_ROUNDING = 1e-12
"""Limits on a charge are wider by this share of the capacity, so that converting them to per unit excludes nothing."""
_NOTICED_PERCENT = 1e-6
"""A charge that misses a limit by fewer percent gets no note."""
_NOTICED_MW = 1e-6
"""A power limit that is nearer to zero counts as zero in a note."""
_LEAST_REACH = 1e-6
"""No reach is below this share of the capacity, which keeps the rounding of a secant within its margin."""


class Storages:
    """It states the storages' charges as scalars, and the rows that carry them from step to step.

    Its arrays have a row per step, and a column per storage that is controllable in some step.
    """

    def __init__(
        self, profiles: Scenarios, steps: Sequence[Step], step_hours: float, efficiency: Any, final_soc_percent: Any
    ) -> None:
        net, self._profiles, self._count = profiles.source, profiles, len(steps)
        self._step_hours, self._base = step_hours, net.case.base_mva
        has_table = POWER in net.layout.columns
        self.labels = net.layout.labels[POWER[0]] if has_table else pd.Index([], dtype=np.int64)
        powers = profiles.result_terms(steps, POWER) if len(self.labels) else []
        self.is_scheduled: Bools = sum((power.term_counts for power in powers), np.zeros(len(self.labels))) > 0
        self.scheduled, self._shape = self.labels[self.is_scheduled], (len(steps), int(self.is_scheduled.sum()))
        self._efficiency, self._kept = self._losses(efficiency)
        self._capacity, self.start_percent = (_column(net, name, self.labels) for name in ("max_e_mwh", "soc_percent"))
        self._final_percent = self._by_storage("final_soc_percent", final_soc_percent, self.start_percent)
        self._asked_percent = self._by_storage("final_soc_percent", final_soc_percent, np.nan)
        self._least, self._most = (self._by_step(name)[:, self.is_scheduled] for name in _ENERGY_LIMITS)
        self._least = np.nan_to_num(self._least)
        self._check(np.nan_to_num(_column(net, "min_e_mwh", self.labels)))

        # A charge is in per unit times steps, so that it weighs as much in a row as a power does.
        self._per_mwh = 1 / (self._base * step_hours)
        full = self._capacity[self.is_scheduled] * self._per_mwh
        lower, upper = self._least * self._per_mwh - _ROUNDING * full, self._most * self._per_mwh + _ROUNDING * full
        self.scalars = Scalars(lower.ravel(), upper.ravel())
        self.scalar_steps = np.arange(len(steps)).repeat(self._shape[1])
        self.idle_charges = np.tile(self.start_percent[self.is_scheduled] / 100 * full, len(steps))
        own = {each: each[self.is_scheduled] for each in set(powers)}
        power = Linear.concatenate([across(number, own[each]) for number, each in enumerate(powers)])
        power = replace(power, weight=power.weight / self._base, constant=power.constant / self._base)
        ranges = [_range(step.case, own[each]) for step, each in zip(steps, powers, strict=False)]
        range_mw = np.concatenate([np.empty((2, 0)), *ranges], axis=1)
        self.rows, self.exclusive = self._rows(power, full, np.maximum(upper.max(axis=0), full), range_mw)
        self.input_notes = self._on_one_way(range_mw)
        """Notes on the storages' cells, which hold with or without a solution."""

    def _on_one_way(self, range_mw: Floats) -> list[str]:
        """Return notes on the controllable storages that no step lets charge, or discharge."""
        lowest, highest = range_mw.reshape(2, *self._shape)
        barred = {
            "charge, as max_p_mw is not above 0": (highest < _NOTICED_MW).all(axis=0),
            "discharge, as min_p_mw is not below 0": (lowest > -_NOTICED_MW).all(axis=0),
        }
        return [f"{_named(self.scheduled[mask])} can never {way}." for way, mask in barred.items() if mask.any()]

    def _by_step(self, name: str) -> Floats:
        """Return a column of all storages, with a row for each step."""
        try:
            return self._profiles.by_row(("storage", name))[: self._count]
        except NoSuchColumn:  # the check names the storage that needs the column
            return np.full((self._count, len(self.labels)), np.nan)

    def _losses(self, given: Any) -> tuple[Floats, Floats]:
        """Return the efficiency of all storages in each step, and the share of their charge that the step keeps."""
        stated, daily = map(self._by_step, (_EFFICIENCY, _SELF_DISCHARGE))
        # Despite the column's name, SimBench's grids have a fraction there.
        own = np.where(np.isnan(stated), 1.0, np.where(stated > 1, stated / 100, stated))
        efficiency = self._by_storage("efficiency", given, own)
        is_sound, daily = (efficiency > 0) & (efficiency <= 1), np.where(np.isnan(daily), 0.0, daily)
        for step, k in np.argwhere(~is_sound & self.is_scheduled).tolist():
            name, value = f"storage {self.labels[k]}", efficiency[step, k]
            if value == own[step, k]:
                raise InputError(f"{name}: {_EFFICIENCY} is {stated[step, k]:g}, but must be above 0 and at most 100.")
            hint = f" For {value:g} %, pass {value / 100:g}." if 1 < value <= 100 else ""
            raise InputError(f"{name}: efficiency is {value:g}, but must be above 0 and at most 1.{hint}")
        is_share = (daily >= 0) & (daily <= 100)
        for step, k in np.argwhere(~is_share & self.is_scheduled).tolist():
            raise InputError(
                f"storage {self.labels[k]}: {_SELF_DISCHARGE} is {daily[step, k]:g}, but must be from 0 to 100."
            )
        kept = np.where(is_share, 1 - daily / 100, np.nan) ** (self._step_hours / 24)
        return np.where(is_sound, efficiency, np.nan), kept

    def _rows(self, power: Linear, full: Floats, highest: Floats, range_mw: Floats) -> tuple[Rows, Exclusive]:
        """Return the rows for the final charges and for each step's rise, and the exclusive pairs of lossy storages."""
        (step_count, count), own = self._shape, np.arange(len(power))
        start, final = (each[self.is_scheduled] / 100 * full for each in (self.start_percent, self._final_percent))
        efficiency, kept = (each[:, self.is_scheduled].ravel() for each in (self._efficiency, self._kept))
        earlier = Linear.of(Operand.SCALAR, own - count).keeping(own >= count)
        earlier += Linear.constants(np.pad(start, (0, len(own) - count)))
        rise = Linear.of(Operand.SCALAR, own) + earlier * -kept
        lossy = np.flatnonzero(efficiency < 1)
        rows = [
            Rows.within(Linear.of(Operand.SCALAR, own[len(own) - count :]), final - _ROUNDING * full, np.inf),
            Rows.within(rise + power * -efficiency, np.where(efficiency < 1, -np.inf, 0.0), 0.0),
            Rows.within((rise * efficiency + power * -1.0)[lossy], -np.inf, 0.0),
        ]

        # The first row has slack while the storage discharges, and the second while it charges. What is kept lies
        # between zero and the highest charge, so no rise goes beyond that either way.
        lowest_power, highest_power = range_mw / self._base
        highest = np.tile(highest, step_count) * (1 + 10 * _ROUNDING)
        discharging = np.minimum(-lowest_power, highest * efficiency) * (1 / efficiency - efficiency)
        charging = np.minimum(highest_power, highest / efficiency) * (1 - efficiency**2)
        reach = np.maximum([discharging, charging], _LEAST_REACH * highest / efficiency)[:, lossy]
        pairs = count + np.array([lossy, len(own) + np.arange(len(lossy))])
        return Rows.concatenate(rows), Exclusive(pairs, reach, lossy % max(count, 1))

    def cell_of(self, row: int, is_upper: bool) -> tuple[int, Cell] | None:
        if row >= self._shape[1]:
            return None
        final, capacity = (float(each[self.is_scheduled][row]) for each in (self._final_percent, self._capacity))
        scale = capacity / 100 * self._per_mwh
        return self._shape[0] - 1, Cell("storage", int(self.scheduled[row]), "final_soc_percent", final, scale)

    def charges(self, steps: Ints, labels: Ints) -> Linear:
        """Return `soc_percent` of these storages at the end of these steps, in the scalars."""
        at = self.scheduled.get_indexer(labels)
        for label in labels[at < 0][:1]:
            raise InputError(f"storage {label} is not controllable, so its soc_percent has no stand-in. Leave it out.")
        full = self._capacity[self.is_scheduled][at] * self._per_mwh
        return Linear.of(Operand.SCALAR, steps * self._shape[1] + at, 100 / full)

    def binding_charges(self, scalar_prices: Floats) -> tuple[Ints, Any, Any]:
        """Return the steps in which a charge has a price, the cells that limit it, as arrays, and those prices."""
        prices = scalar_prices[: len(self.scalars)].reshape(self._shape)
        step, storage = np.nonzero(prices)
        is_upper = prices[step, storage] < 0
        values = np.where(is_upper, self._most[step, storage], self._least[step, storage])
        names = np.array(_ENERGY_LIMITS, object)[is_upper * 1]
        cells: Any = "storage", self.scheduled[storage], names, values, self._per_mwh
        return step, Cell(*cells), prices[step, storage]

    def soc_percent(self, scalars: Floats, power_mw: Floats) -> Floats:
        """Return the charge of all storages at the end of each step. A fixed one just follows its power."""
        rise = np.minimum(power_mw * self._efficiency, power_mw / self._efficiency) * self._step_hours
        energy, charge = np.empty_like(rise), self.start_percent / 100 * self._capacity
        for step, kept in enumerate(self._kept):
            energy[step] = charge = kept * charge + rise[step]
        energy[:, self.is_scheduled] = (scalars[: len(self.scalars)].reshape(self._shape) / self._per_mwh).clip(
            self._least, self._most
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            return energy / self._capacity * 100

    def notes(self, soc_percent: Floats) -> list[str]:
        """Return notes on the storages that no step can control, if their charge misses what was asked."""
        is_outside = (abs(soc_percent - 50) > 50 + _NOTICED_PERCENT).any(axis=0)
        is_short = soc_percent[-1] < self._asked_percent - _NOTICED_PERCENT
        return [
            *(
                f"storage {label} is not controllable, so nothing limits its charge, which goes outside 0 to 100 %."
                for label in self.labels[is_outside & ~self.is_scheduled][:1]
            ),
            *(
                f"storage {label} ends below final_soc_percent, since no step has it both supplied and controllable."
                for label in self.labels[is_short & ~self.is_scheduled][:1]
            ),
        ]

    def _by_storage(self, name: str, given: Any, default: Any) -> Floats:
        """Return an argument's value for each storage. A Series may leave out those that take the default."""
        values = np.zeros(len(self.labels)) + default
        if given is None:
            return values
        if isinstance(given, numbers.Real) and not isinstance(given, bool):
            return np.full_like(values, given)
        given = pd.Series(given) if isinstance(given, dict) else given
        if not (isinstance(given, pd.Series) and given.index.is_unique and pd.api.types.is_numeric_dtype(given)):
            raise InputError(f"{name} must be a number, or a Series of numbers by storage, not {given!r}.")
        for label in given.index[~given.index.isin(self.labels)].tolist():
            choice = what_to_choose("storage", self.labels)
            raise InputError(f"{name} names storage {label!r}, which the net does not have. {choice}")
        values[..., self.labels.get_indexer(given.index)] = given.to_numpy(float)
        return values

    def _check(self, least: Floats) -> None:
        for k in np.flatnonzero(self.is_scheduled).tolist():
            name, capacity, start = f"storage {self.labels[k]}", self._capacity[k], self.start_percent[k]
            final = self._final_percent[k]
            if not 0 < capacity < np.inf:
                raise InputError(f"{name} is controllable, so it needs a positive max_e_mwh, not {capacity}.")
            if np.isnan(start):
                raise InputError(f"{name} is controllable, so it needs soc_percent, its charge at the start.")
            if not 0 <= least[k] <= capacity:
                raise InputError(f"{name}: min_e_mwh is {least[k]:g}, but must be from 0 to max_e_mwh, {capacity:g}.")
            if not (1 - _ROUNDING / 2) * 100 * least[k] / capacity <= start <= 100:
                raise InputError(
                    f"{name}: soc_percent is {start:g}, but min_e_mwh and max_e_mwh allow only "
                    f"{100 * least[k] / capacity:g} to 100."
                )
            if not 0 <= final <= 100:
                raise InputError(f"{name}: final_soc_percent is {final:g}, but must be from 0 to 100.")
        is_sound = (self._least >= 0) & (self._least <= self._most) & np.isfinite(self._most)
        for step, k in np.argwhere(~is_sound).tolist():
            raise InputError(
                f"storage {self.scheduled[k]}: in row {step} of the profiles, min_e_mwh is {self._least[step, k]:g} "
                f"and max_e_mwh is {self._most[step, k]:g}. They must be finite, in that order, and not negative."
            )


def _named(labels: pd.Index) -> str:
    return f"storage {first_few([*map(str, labels)])}"


def _column(source: Source, name: str, labels: pd.Index) -> Floats:
    try:
        return source.editor.present(("storage", name)).loc[labels].to_numpy(float) if len(labels) else np.empty(0)
    except NoSuchColumn:  # the check names the storage that needs the column
        return np.full(len(labels), np.nan)


def _range(case: Case, power: Linear) -> Floats:
    """Return the least and the most of each storage's power, which is a constant or a multiple of one output."""
    units, ends = case.units, np.array([power.constant, power.constant])
    ends[:, power.entry] = np.sort(
        np.array([units.output_min, units.output_max])[:, power.element] * power.weight, axis=0
    )
    return ends
