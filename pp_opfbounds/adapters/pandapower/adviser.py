"""Explanations in the words of a net."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_opfbounds.ac.prices import Prices
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.adapters.adviser import Adviser, Held
from pp_opfbounds.adapters.pandapower import cut_off, internals, stored
from pp_opfbounds.adapters.pandapower.cells import CONSUMERS, POWER_COLUMNS
from pp_opfbounds.adapters.pandapower.columns import flags, named, numbers, remark_mixed
from pp_opfbounds.adapters.pandapower.held import find_held
from pp_opfbounds.adapters.pandapower.internals import Conversion
from pp_opfbounds.arrays import Bools, Floats
from pp_opfbounds.problem.case import Case, Point

_LARGE_SHIFT = np.radians(45.0)
"""From its flat start, runopp gets past a shift of 30 degrees, and rarely past one of 60."""
_NO_POWER = 1e-3
"""As a share of all fixed demand and generation."""


class NetAdviser(Adviser):
    how_to_get_results = (
        "To get its results, call write_solution(net) on this certificate, or use pp_opfbounds.runopp(net)."
    )

    def __init__(self, net: pandapowerNet, conversion: Conversion, case: Case) -> None:
        """`net` is the user's, and must not change while the adviser is in use."""
        self._net, self._conversion, self._case = net, conversion, case
        dropped = cut_off.dropped_part(conversion)
        self.cut_off_plants = [dropped.note] if dropped and dropped.has_plants else []

    def open_links(self, inside: Bools) -> list[str]:
        rows = self._conversion.bus_rows
        return cut_off.open_links(self._conversion.net, rows.index[(rows >= 0) & inside[rows]])

    def one_way_units(self) -> Bools:
        return ~self._conversion.units["element"].isin(["ext_grid", "storage"]).to_numpy()

    def areas(self, element: str, indices: Sequence[int]) -> list[str]:
        bus, table = self._conversion.net.bus, self._conversion.net[element]
        end = next((column for column in ("bus", "from_bus", "hv_bus") if column in table), None)
        buses = table.loc[indices, end] if end else indices
        for column, words in (("zone", "in zone {}"), ("vn_kv", "at {} kV")):
            if column in bus and bus[column].notna().all() and bus[column].nunique() > 1:
                return [words.format(str(value).removesuffix(".0")) for value in bus.loc[buses, column]]
        return []

    def held(self, point: Point | None, prices: Prices | None) -> list[Held]:
        return list(find_held(self._conversion, point, prices))

    def on_solution(self, point: Point) -> list[str]:
        return [*self._absurd_powers(point), *self._why_runopp_fails()]

    def on_no_solution(self) -> list[str]:
        if not _looks_converted(self._net):
            return []
        return [
            "This net looks converted from a MATPOWER case. The conversion changes the problem (among other things, "
            "it fixes the slack's voltage), so the original may have a solution: certify its .m file directly."
        ]

    def _absurd_powers(self, point: Point) -> Iterator[str]:
        """Powers that no limit holds, and that are out of all proportion or flow the wrong way."""
        net, units, base = self._conversion.net, self._case.units, self._case.base_mva
        power = base * point.output.reshape(2, -1)
        unlimited = np.isinf(np.where(point.output > 0, units.output_max, units.output_min)).reshape(2, -1)
        whole_net = base * (abs(self._case.buses.demand).sum() or 1.0)
        for element in ("gen", "sgen", "load", "storage"):
            rows, positions = self._conversion.unit_rows(element)
            if not unlimited[:, rows].any():
                continue
            table, own = net[element].iloc[positions], power[:, rows]
            size = np.nan_to_num([abs(numbers(table, column)) for column in ("p_mw", "q_mvar", "sn_mva")]).max(axis=0)
            absurd = (abs(own) > np.maximum(2 * size, whole_net)) | ((size > 0) & (abs(own) > 10 * size))
            if element != "storage":
                absurd[0] |= own[0] * (1 if element in CONSUMERS else -1) > 0
            absurd &= unlimited[:, rows] & (abs(own) > _NO_POWER * whole_net) & ~flags(table, "slack", default=False)
            if absurd.any():
                yield _absurd_note(element, table, own, absurd)

    def _why_runopp_fails(self) -> list[str]:
        conversion, branches = self._conversion, self._case.branches
        converged = stored.runopp_converged(self._net, conversion)
        shifted = np.flatnonzero(abs(np.angle(np.exp(1j * branches.shift))) > _LARGE_SHIFT)
        if converged or (converged is None and not len(shifted)):
            return []
        if not len(shifted):
            other = "pf" if internals.last_init(self._net) == "flat" else "flat"
            return [f'pandapower\'s runopp missed this solution from its start point; init="{other}" may help.']
        idle = flat_start(self._case).va
        left_over = np.angle(np.exp(1j * (idle[branches.from_bus] - idle[branches.to_bus] - branches.shift)))
        if abs(left_over).max() < 1e-6 and conversion.options["calculate_voltage_angles"]:
            remedy = "calculate_voltage_angles=False helps, and here changes only the angles"
        else:
            remedy = 'running runpp first and passing init="results" can help'
        culprits = conversion.branches[conversion.branches["row"].isin(shifted)]
        sentence = (
            f"pandapower's runopp tends to fail here, as its flat start ignores the phase shift of {{}}; {remedy}."
        )
        return remark_mixed(sentence, culprits["element"], culprits["label"])


def _absurd_note(element: str, table: pd.DataFrame, power: Floats, absurd: Bools) -> str:
    is_reactive, worst = np.unravel_index(np.argmax(abs(power) * absurd), power.shape)
    labels, value = table.index, power[is_reactive, worst]
    columns = [f"{side}_{column}" for column in POWER_COLUMNS for side in ("min", "max")]
    is_unset = np.array([~(abs(numbers(table, column)) < 1e9) for column in columns])
    culprits = labels[absurd.any(axis=0) & is_unset[is_unset[:, worst]].all(axis=0)]
    missing = "P or Q limits" if is_unset[:, worst].all() else " or ".join(np.array(columns)[is_unset[:, worst]])
    is_one = len(culprits) == 1
    if element == "gen":  # Its Q is free whether or not it is controllable.
        subject, ending = "has" if is_one else "have", "."
    else:
        subject = "is controllable and has" if is_one else "are controllable and have"
        ending = ", or controllable=False. pandapower can turn an empty one into True when another element is created."
    return (
        f"{named(element, culprits)} {subject} no {missing or 'limit'}; in the solution "
        f"{'it' if is_one else f'{element} {labels[worst]}'} {'gives' if value > 0 else 'takes'} "
        f"{abs(value):.3g} {'Mvar' if is_reactive else 'MW'}. Set limits{ending}"
    )


def _looks_converted(net: pandapowerNet) -> bool:
    """Saving drops the converter's own mark, but its numbered zones and its lines of 1 km without a type stay."""
    if internals.has_converters_mark(net):
        return True
    if "zone" not in net.bus or "std_type" not in net.line or not len(net.line):
        return False
    has_zones = pd.to_numeric(net.bus["zone"], errors="coerce").notna().all()
    return bool(has_zones and (net.line["length_km"] == 1).all() and net.line["std_type"].isna().all())
