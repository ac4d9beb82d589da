"""Any source's problem in MATPOWER's matrices, exactly or not at all."""

from dataclasses import replace
from enum import IntEnum
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp

from pp_opfbounds.ac.prices import Prices
from pp_opfbounds.adapters.matpower.columns import Branch, Bus, BusType, Gen
from pp_opfbounds.adapters.matrices import COST, PIECEWISE, POLYNOMIAL
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Bools, Floats
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import LimitKind, Point
from pp_opfbounds.problem.rows import Operand
from pp_opfbounds.questions.cost_sums import upper_envelope

_ROUNDING = 1e-12
"""Admittances that differ by less than this share of a branch's series admittance are the same."""
_NO_LOAD_MW = 1e-12
"""With a PMAX of exactly zero, MATPOWER would take a unit for a load of constant power factor."""


class Conversion:
    """It has a row for each bus, branch and unit of a source's case, in their order.

    A MATPOWER branch has no iron losses, and one rating. One that needs more is *split* into the two arms of a T,
    with its shunt at a new bus between them. Those buses and the second arms come last.
    """

    def __init__(self, source: Source) -> None:
        self._source, self._case = source, source.case
        branches = self._case.branches
        self._refuse_branches(~branches.is_coupled, "is open")
        self._tap = tap = branches.ratio * np.exp(1j * branches.shift)
        self._series = series = -branches.ytf * tap
        self._shunts = at_from, at_to = branches.yff * branches.ratio**2 - series, branches.ytt - series

        def is_zero(admittance: Any) -> Bools:
            return abs(admittance) <= _ROUNDING * abs(series)

        self._refuse_branches(~is_zero(branches.yft * tap.conj() + series), "has another impedance in each direction")
        self._refuse_branches((branches.rating == 0).any(axis=1), "has a rating of zero")
        has_one_rating = np.isclose(branches.rating[:, 0], branches.rating[:, 1], rtol=_ROUNDING, atol=0.0)
        is_split = ~(is_zero(at_from - at_to) & is_zero(at_to.real) & has_one_rating)
        self._refuse_branches(is_split & (is_zero(at_from) != is_zero(at_to)), "has a shunt at only one end")
        is_limited = np.isfinite(branches.angle_min) | np.isfinite(branches.angle_max)
        is_limited |= np.isfinite(branches.rating).any(axis=1) & (self._case.flow_limit == "apparent")
        fault = "has iron losses or unequal ends, together with a limit on its apparent power or its angle"
        self._refuse_branches(is_split & is_limited, fault)

        self._split = split = np.flatnonzero(is_split)
        is_bare, star = is_zero(at_to)[split], (at_from + at_to + at_from * at_to / series)[split]
        self._star_shunt = np.where(is_bare, 0.0, star)
        shares = np.where(is_bare, 0.5, np.array([at_to[split], at_from[split]]) / np.where(is_bare, 1.0, star))
        self._arms = first, second = shares / series[split]
        self._star_weights = np.array([second / tap[split], first]) / (
            first + second + first * second * self._star_shunt
        )
        """The voltage of each new bus, as factors of those at its branch's ends."""
        # The current in the first arm is the ratio times that at the from end, and a rating limits the larger.
        self._rating_factor = np.where(is_split, np.maximum(branches.ratio, 1.0), 1.0)

    @property
    def fields(self) -> dict[str, Any]:
        source, case = self._source, self._case
        branches = [source.name_branch(row) for row in range(len(case.branches))]
        split = [branches[row] for row in self._split]
        return {
            "version": "2",
            "baseMVA": case.base_mva,
            "bus": self._bus(),
            "gen": self._gen(),
            "branch": self._branch(),
            "gencost": self._gencost(),
            **self._constraints(),
            "bus_name": [*map(source.name_bus, range(len(case.buses))), *(f"the middle of {each}" for each in split)],
            "gen_name": [*map(source.name_unit, range(len(case.units)))],
            "branch_name": [*branches, *(f"the second half of {each}" for each in split)],
        }

    def point(self, point: Point) -> Point:
        """Return a point of the source's case with the voltages of the new buses."""
        ends = self._case.branches.ends[:, self._split]
        star = (self._star_weights * (point.vm * np.exp(1j * point.va))[ends]).sum(axis=0)
        va = point.va[ends[1]] + np.angle(star * np.exp(-1j * point.va[ends[1]]))
        return replace(point, vm=np.r_[point.vm, abs(star)], va=np.r_[point.va, va])

    def prices(self, prices: Prices) -> Prices:
        """Return the prices for the new rows too. That of a demand at a new bus is not known."""
        none = np.zeros(len(self._split))
        at_from, at_to = prices.rating[0] / self._rating_factor, np.r_[prices.rating[1], prices.rating[1, self._split]]
        at_to[self._split] = 0.0
        return replace(
            prices,
            demand=np.r_[prices.demand, none + complex(np.nan, np.nan)],
            vm=np.r_[prices.vm, none],
            rating=np.array([np.r_[at_from, none], at_to]),
            angle=np.r_[prices.angle, none],
        )

    def _bus(self) -> Floats:
        source, case, buses, none = self._source, self._case, self._case.buses, np.zeros(len(self._split))
        for row in np.flatnonzero(buses.current_demand)[:1]:
            _refuse(f"{source.name_bus(row)} has a load of constant current")
        kind, ends = np.full(len(buses), BusType.PQ), case.branches.ends[:, self._split]
        kind[case.units.bus[source.free_outputs[len(case.units) :]]] = BusType.PV
        kind[~np.isnan(buses.fixed_angle)] = BusType.REF
        demand, shunt = np.r_[buses.demand, none] * case.base_mva, np.r_[buses.shunt, self._star_shunt] * case.base_mva
        out_of_reach = 1.01 * (abs(self._star_weights) * buses.vm_max[ends]).sum(axis=0)
        columns = {
            Bus.BUS_I: np.arange(len(demand)) + 1,
            Bus.BUS_TYPE: np.r_[kind, none + BusType.PQ],
            **{Bus.PD: demand.real, Bus.QD: demand.imag, Bus.GS: shunt.real, Bus.BS: shunt.imag},
            **{Bus.BUS_AREA: 1, Bus.ZONE: 1, Bus.VM: 1},
            Bus.VA: np.r_[np.degrees(np.nan_to_num(buses.fixed_angle)), none],
            Bus.BASE_KV: np.r_[source.base_kv, source.base_kv[ends[1]]],
            Bus.VMAX: np.r_[buses.vm_max, out_of_reach],
            Bus.VMIN: np.r_[buses.vm_min, none],
        }
        return _matrix(len(demand), Bus.VMIN, columns)

    def _gen(self) -> Floats:
        case, units = self._case, self._case.units
        for output in case.curves.y[:1].tolist():
            _refuse(f"{self._source.name_unit(output % len(units))} follows a curve that is not convex")
        (p_min, q_min), (p_max, q_max) = (
            np.split(end * case.base_mva, 2) for end in (units.output_min, units.output_max)
        )
        p_max[(p_min < 0) & (p_max == 0) & ((q_min != 0) | (q_max != 0))] = _NO_LOAD_MW
        columns = {
            **{Gen.GEN_BUS: units.bus + 1, Gen.VG: 1, Gen.MBASE: case.base_mva, Gen.GEN_STATUS: 1},
            **{Gen.PMIN: p_min, Gen.PMAX: p_max, Gen.QMIN: q_min, Gen.QMAX: q_max},
        }
        return _matrix(len(units), Gen.APF, columns)

    def _branch(self) -> Floats:
        branches, split, none = self._case.branches, self._split, np.zeros(len(self._split))
        stars = len(self._case.buses) + np.arange(len(split))
        to_bus, impedance, charging = branches.to_bus.copy(), 1 / self._series, np.add(*self._shunts).imag
        to_bus[split], impedance[split], charging[split] = stars, self._arms[0], 0.0
        impedance = np.r_[impedance, self._arms[1]]
        rating = np.r_[branches.rating[:, 0] * self._rating_factor, branches.rating[split, 1]] * self._case.base_mva
        is_line = (branches.ratio == 1) & (branches.shift == 0) & np.equal(*self._source.base_kv[branches.ends])
        columns = {
            Branch.F_BUS: np.r_[branches.from_bus, stars] + 1,
            Branch.T_BUS: np.r_[to_bus, branches.to_bus[split]] + 1,
            **{Branch.BR_R: impedance.real, Branch.BR_X: impedance.imag, Branch.BR_B: np.r_[charging, none]},
            Branch.RATE_A: np.nan_to_num(rating, posinf=0.0),
            Branch.TAP: np.r_[np.where(is_line, 0.0, branches.ratio), none],
            Branch.SHIFT: np.r_[np.degrees(branches.shift), none],
            Branch.BR_STATUS: 1,
            Branch.ANGMIN: np.r_[np.nan_to_num(np.degrees(branches.angle_min), neginf=-360), none - 360],
            Branch.ANGMAX: np.r_[np.nan_to_num(np.degrees(branches.angle_max), posinf=360), none + 360],
        }
        return _matrix(len(impedance), Branch.ANGMAX, columns)

    def _gencost(self) -> Floats:
        case, costs, count = self._case, self._case.costs, len(self._case.units)
        if len(case.objective.terms.entry):
            _refuse("the objective is not a linear sum of the units' powers and of the net's cost")
        for output in costs.curves.x[:1].tolist():
            _refuse(f"{self._source.name_unit(output % count)} has a piecewise cost that is not convex")
        polynomial = costs.polynomial.copy()
        polynomial[:1, 0] += case.objective.linear.constant.sum()
        has_q_costs, rows = polynomial[count:].any() or (costs.segment_output >= count).any(), []
        for output, own in enumerate(polynomial[: count * (1 + has_q_costs)]):
            if not (lines := costs.segment_output == output).any():
                rows.append([POLYNOMIAL, 0, 0, len(own), *(own / case.base_mva ** np.arange(len(own)))[::-1]])
                continue
            if own[2:].any():
                _refuse(f"{self._source.name_unit(output % count)} has both a curved and a piecewise linear cost")
            slope, intercept = upper_envelope(
                costs.segment_slope[lines] + own[1], costs.segment_intercept[lines] + own[0]
            )
            kinks = -np.diff(intercept) / np.diff(slope)
            ends = np.nan_to_num([case.units.output_min[output], case.units.output_max[output]], posinf=0, neginf=0)
            x = np.r_[np.r_[ends, kinks].min() - 1 / case.base_mva, kinks, np.r_[ends, kinks].max() + 1 / case.base_mva]
            y = (np.outer(x, slope) + intercept).max(axis=1)
            rows.append([PIECEWISE, 0, 0, len(x), *np.c_[x * case.base_mva, y].ravel()])
        width = max(map(len, rows), default=COST)
        return np.array([[*row, *[0] * (width - len(row))] for row in rows], float)

    def _constraints(self) -> dict[str, Any]:
        """Return the case's rows as A, l and u."""
        case, rows, linear = self._case, self._case.rows, self._case.rows.sums.linear
        if not len(rows):
            return {}
        for row in np.r_[rows.sums.entry, linear.entry[linear.operand > Operand.VM]][:1]:
            (cell,) = self._source.cells_behind(LimitKind.ROW_MAX, np.array([row]))
            name = self._source.name_limit(*cell[:3])[0] if cell else "a limit"
            _refuse(f"{name} is not linear in the units' powers and the voltages")
        buses, units = len(case.buses) + len(self._split), len(case.units)
        column = np.where(linear.operand == Operand.VM, buses, 2 * buses + units * linear.operand) + linear.element
        matrix = sp.csc_array((linear.weight, (linear.entry, column)), (len(rows), 2 * (buses + units)))
        return {
            "A": matrix,
            "l": (rows.row_min - linear.constant)[:, None],
            "u": (rows.row_max - linear.constant)[:, None],
        }

    def _refuse_branches(self, is_bad: Bools, fault: str) -> None:
        for row in np.flatnonzero(is_bad)[:1]:
            _refuse(f"{self._source.name_branch(row)} {fault}")


def _matrix(count: int, last: IntEnum, columns: dict[Any, Any]) -> Floats:
    matrix = np.zeros((count, last + 1))
    for column, values in columns.items():
        matrix[:, column] = values
    return matrix


def _refuse(fault: str) -> NoReturn:
    raise InputError(f"A MATPOWER case cannot hold this problem: {fault}.")
