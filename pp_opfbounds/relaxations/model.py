"""The second-order cone relaxation of a case, to which every other part adds rows."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from pp_opfbounds.arrays import Floats
from pp_opfbounds.conic.expr import Expr
from pp_opfbounds.problem.limits import Limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.relaxations.costs import output_costs
from pp_opfbounds.relaxations.curves import add_hulls
from pp_opfbounds.relaxations.options import OptionTerms
from pp_opfbounds.relaxations.pair_model import Fact, PairModel
from pp_opfbounds.relaxations.sums import Magnitudes, SumWriter, add_magnitudes
from pp_opfbounds.rounding import Interval

T = TypeVar("T")


class Model(PairModel):
    """The cone relaxation within given limits: a `PairModel` with the balances, the case's rows and the cost."""

    def __init__(self, network: Network, limits: Limits) -> None:
        super().__init__(network.given(limits), limits)
        self._results: dict[Callable[[Model], Any], Any] = {}
        self.options = OptionTerms(self) if self.network.is_slot.any() else None
        """The terms of the choices that are still open, or None if there are none."""
        if self.options:
            self.flow = self.flow + self.options.flow
        self.magnitudes: Magnitudes | None = None
        self._add_balance()
        self._add_curves()
        objective = self._add_sums()
        self.output_cost = output_costs(
            self, network.case.costs, self.output, limits.output, network.case.typical_power
        )
        self.stated_cost = Expr.concatenate([self.output_cost, objective]).sum().merged()
        self.cost = self.stated_cost
        """What a solve minimises. A part may change it."""
        segments = np.arange(len(network.case.costs.convex_part.segment_output))
        self.facts.append(Fact("segment", segments, slice(self.row_count - len(segments), self.row_count)))

    def shares_at(self, x: Floats) -> Floats:
        """Return the share of each option at a point of this model."""
        return self.options.share.value(x).clip(0.0, 1.0) if self.options else self.limits.option.hi

    def scalars_at(self, x: Floats) -> Floats:
        return next((each.quantity.value(x) for each in self.declarations if each.name == "scalar"), np.empty(0))

    def row_prices(self, duals: Floats) -> Floats:
        """Return the multipliers of the case's rows: positive at a lower limit, and negative at an upper one."""
        return self.duals_of("coupling", len(self.network.case.rows), duals)

    def duals_of(self, name: str, count: int, duals: Floats) -> Floats:
        """Return the multipliers of the facts of this name, by their `count` elements."""
        prices = np.zeros(count)
        for fact in self.facts:
            if fact.name == name:
                prices[fact.elements] += fact.scale * duals[fact.rows]
        return prices

    @property
    def parts(self) -> list[Callable[["Model"], Any]]:
        return list(self._results)

    def has(self, part: Callable[["Model"], Any]) -> bool:
        return part in self._results

    def include(self, part: Callable[["Model"], T]) -> T:
        """Add a part unless it is there already, and return what it made."""
        if part not in self._results:
            self._results[part] = part(self)
        result: T = self._results[part]
        return result

    def _add_balance(self) -> None:
        network, case = self.network, self.network.case
        units = case.units
        self.output = self.bus_variable(
            "output", self.limits.output, np.tile(units.bus, 2), enforce=True, typical=network.case.typical_power
        )
        generation = self.output[: len(units)] + 1j * self.output[len(units) :]
        self.demand = self.bus_variable(
            "demand", self.limits.demand, np.tile(np.arange(network.bus_count), 2), enforce=True
        )
        demand = self.demand[: network.bus_count] + 1j * self.demand[network.bus_count :]
        self.injection = generation.sum_by(units.bus, network.bus_count) - demand
        """The power that each bus sends into its branches and its shunt."""
        if case.buses.current_demand.any():
            self.injection = self.injection - self._vm * case.buses.current_demand
        mismatch = (
            self.injection - self.w * case.buses.shunt.conj() - self.flow.sum_by(network.ends.bus, network.bus_count)
        )
        buses = np.arange(network.bus_count)
        self.state("balance", buses, mismatch.real.equals(0.0))
        self.state("balance", network.bus_count + buses, mismatch.imag.equals(0.0))

    @cached_property
    def _vm(self) -> Expr:
        vm, self.magnitudes = add_magnitudes(self, self.network.case, self.limits, self.w)
        return vm

    def _add_curves(self) -> None:
        """Relax the case's curves. Only one that follows a voltage needs variables for |V|."""
        case = self.network.case
        if curves := case.curves:
            operands = self.output
            if len(case.followed_buses):
                operands = case.curve_operands(self.output, self._vm, Expr.concatenate)
            box = case.curve_operands(self.limits.output, self.limits.vm, Interval.concatenate)
            add_hulls(self, curves, operands, box)

    def _add_sums(self) -> Expr:
        """Add the case's rows, and return the entries of its objective."""
        case, rows = self.network.case, self.network.case.rows
        if not len(rows) + len(case.objective):
            return Expr.of(0.0, 0)
        share = self.options.share if self.options else Expr.of(self.limits.option.hi, len(self.limits.option))
        writer = SumWriter(self, self.output, self._vm, share)
        self.state_within("coupling", np.arange(len(rows)), writer.rows(), Interval(rows.row_min, rows.row_max))
        return writer.objective()
