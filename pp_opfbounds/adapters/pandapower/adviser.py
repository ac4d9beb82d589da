"""Explanations in the words of a net."""

from collections.abc import Iterator, Sequence

import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_opfbounds.ac.prices import Prices
from pp_opfbounds.adapters.adviser import Adviser, Held, TapChanger, first_few
from pp_opfbounds.adapters.editor import Key
from pp_opfbounds.adapters.pandapower import cut_off, implausible, transformers
from pp_opfbounds.adapters.pandapower.columns import numbers
from pp_opfbounds.adapters.pandapower.conversion import Conversion
from pp_opfbounds.adapters.pandapower.converted import looks_converted, rated_mva
from pp_opfbounds.adapters.pandapower.elements import POWER_COLUMNS
from pp_opfbounds.adapters.pandapower.held import find_held
from pp_opfbounds.arrays import Bools
from pp_opfbounds.problem.case import Case, Point


class NetAdviser(Adviser):
    """The `Adviser` of a pandapower net."""

    how_to_get_results = (
        "To get $its_results, call write_solution(net) on $certificate, or use pp_opfbounds.runopp(net)."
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

    def windings(self) -> pd.DataFrame:
        return transformers.windings(self._conversion)

    def tap_changers(self) -> list[TapChanger]:
        return list(transformers.tap_changers(self._conversion))

    def why_unread(self, key: Key, labels: pd.Index) -> str:
        element, column = key
        causes = transformers.why_ignored(self._net[element].loc[labels], element, column)
        return first_few([cause for cause, _ in causes])

    def on_solution(self, point: Point) -> list[str]:
        return implausible.notes(self._conversion, self._case, point)

    def on_conflicts(self, conflicts: pd.DataFrame) -> list[str]:
        passed = [
            f"{column} = {value:g} of {element} {index} is beyond {limit}"
            for element, index, column, _, value in conflicts.itertuples(index=False)
            if (limit := next(self._passed_limits(element, index, column, value), None))
        ]
        return (
            [f"In the conflicts, {first_few(passed, 2)}. That is no limit here, so mind it yourself."] if passed else []
        )

    def _passed_limits(self, element: str, index: int, column: str, value: float) -> Iterator[str]:
        """Yield the limits in the tables that a suggested value lies beyond.

        A set point wins over its own limits and its bus's, and sn_mva is no limit.
        """
        net = self._conversion.net
        owners = [(element, index)] if column in ("vm_pu", "p_mw") else []
        if column == "vm_pu" and element != "xward":
            owners.append(("bus", net[element].at[index, "bus"]))
        for table, label in owners:
            for limit, outward in ((f"min_{column}", -1), (f"max_{column}", 1)):
                bound = numbers(net[table].loc[[label]], limit)[0]
                if outward * (value - bound) > 0:
                    yield f"{limit} = {bound:g} of {table} {label}"
        if element in implausible.PLANTS and column.endswith(POWER_COLUMNS):
            rating = rated_mva(net, element)[net[element].index.get_loc(index)]
            if abs(value) > rating:
                yield f"its sn_mva of {rating:g}"

    def on_no_solution(self) -> list[str]:
        if not looks_converted(self._net):
            return []
        return [
            "This net looks converted from a MATPOWER case. The conversion changes the problem (among other things, "
            "it fixes the slack's voltage), so the original may have a solution: certify its .m file directly."
        ]
