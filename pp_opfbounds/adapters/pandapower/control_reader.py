"""A net's taps, shunt steps, switches, branches and units, as things to decide."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_opfbounds.adapters.control_reader import ControlReader, Footprint, Role, edits_of_states
from pp_opfbounds.adapters.editor import Edits, Key
from pp_opfbounds.adapters.pandapower import internals, network, transformers, units
from pp_opfbounds.adapters.pandapower.columns import controllable, flags, load_shares, numbers, with_index_as_columns
from pp_opfbounds.adapters.pandapower.conversion import Conversion, convert
from pp_opfbounds.adapters.pandapower.cut_off import ENDS
from pp_opfbounds.adapters.pandapower.editor import with_edits
from pp_opfbounds.adapters.pandapower.elements import LOAD_LIKE, SWITCHED
from pp_opfbounds.adapters.pandapower.ratings import ratings, switch_limits
from pp_opfbounds.adapters.pandapower.validation import mend
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Complexes, Floats, Ints
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Branches

_ANY_OHMS = 1.0
"""Any impedance keeps pandapower from fusing a switch's buses. The switch's variants do not use it."""
_MOST_STEPS = 1000
"""No real tap changer or shunt has more steps, so a wider range is a placeholder and counts as none."""
_ROUNDING = 1e-9
"""Steps that differ by less than this are the same, as saving a net can move them."""
_CHARACTERISTICS = {
    "trafo": ("tap_dependency_table", "trafo_characteristic_table"),
    "trafo3w": ("tap_dependency_table", "trafo_characteristic_table"),
    "shunt": ("step_dependency_table", "shunt_characteristic_table"),
}
"""By element, the column that turns a characteristic on, and the table that holds it."""


class NetControlReader(ControlReader[Source]):
    """It knows which cells of a net can be decided."""

    roles: ClassVar = {
        ("trafo", "tap_pos"): Role.TAP,
        ("trafo3w", "tap_pos"): Role.TAP,
        ("shunt", "step"): Role.SHUNT,
        ("switch", "closed"): Role.SWITCH,
        ("line", "in_service"): Role.SERVICE,
        ("trafo", "in_service"): Role.SERVICE,
        ("line", "parallel"): Role.TAP,
        ("trafo", "parallel"): Role.TAP,
        ("line", "std_type"): Role.TAP,
        **dict.fromkeys(((element, "in_service") for element in ("gen", *LOAD_LIKE)), Role.UNIT),
    }

    def __init__(self, source: Source, net: pandapowerNet, conversion: Conversion) -> None:
        super().__init__(source)
        self._given_net = net
        self._conversion, self._net = conversion, conversion.net

    def present(self, key: Key) -> pd.Series:
        table = self._net[key[0]]
        if key[1] == "std_type":
            return table[key[1]].astype(object).where(table[key[1]].notna(), None)
        return pd.Series(numbers(table, key[1]), table.index)

    def why_kept(self, key: Key, label: int) -> str:
        row = self._net[key[0]].loc[[label]]
        if key[0] == "gen" and flags(row, "slack", default=False)[0]:
            return "it is a slack, and a power flow needs that"
        is_dependent = key[0] == "load" and load_shares(row, self._conversion.options).any()
        return "it depends on its voltage" if is_dependent and not controllable(row, "load")[0] else ""

    def own_values(self, key: Key, label: int) -> tuple[float, ...] | str:
        if key[1] in ("parallel", "std_type"):
            return f"Give the values: decide={{{key!r}: {{{label}: [...]}}}}."
        row = self._net[key[0]].loc[[label]]
        if key[0] == "shunt":
            lowest, highest, cure = 0.0, numbers(row, "max_step")[0], "Set max_step to 1 or more"
        else:
            lowest, highest, cure = numbers(row, "tap_min")[0], numbers(row, "tap_max")[0], "Set tap_min below tap_max"
        if not 0 < highest - lowest <= _MOST_STEPS:
            return f"{cure}, or give the values: decide={{{key!r}: {{{label}: [...]}}}}."
        return tuple(np.arange(lowest, highest + _ROUNDING).tolist())

    def why_idle(self, key: Key, label: int) -> str:
        element, table = key[0], self._net[key[0]]
        if key[1] in ("parallel", "std_type"):
            return ""
        for cause, _ in transformers.why_ignored(table.loc[[label]], element, key[1]):
            column = cause.split()[0]
            return f"its {cause}. Set net.{element}.{column}" + (' = "Ratio".' if column.endswith("type") else ".")
        # pandapower looks a characteristic's row up by its id alone, so such transformers all get the last one's tap.
        ids = pd.Series(numbers(table, "id_characteristic_table"), table.index)
        ids = ids[flags(table, "tap_dependency_table", default=False)].dropna()
        if label in ids.index[ids.duplicated(keep=False)]:
            return "pandapower mixes up transformers that share an id_characteristic_table. Give each its own."
        return ""

    def why_undefined(self, key: Key, label: int, values: Sequence[Any]) -> str:
        if key[1] == "parallel":
            return (
                "" if all(value >= 1 and value % 1 == 0 for value in values) else "they must be whole numbers from 1."
            )
        if key[1] == "std_type":
            unknown = [value for value in values if value not in self._net.std_types["line"]]
            return f"net.std_types has no line type {unknown[0]!r}." if unknown else ""
        row = self._net[key[0]].loc[[label]]
        flag, name = _CHARACTERISTICS[key[0]]
        if not (flags(row, flag, default=False)[0] and name in self._net):
            return ""
        table, own = with_index_as_columns(self._net[name]), numbers(row, "id_characteristic_table")[0]
        steps = numbers(table, "step")[numbers(table, "id_characteristic") == own]
        if not (missing := np.setdiff1d(values, steps)).size:
            return ""
        return (
            f"net.{name} has no step {missing[0]:g} for id_characteristic {own:g}. "
            f"Add that row, or give the values: decide={{{key!r}: {{{label}: [...]}}}}."
        )

    def closed(self, states: Mapping[tuple[Key, int], bool]) -> Source:
        edits = edits_of_states(states)
        for element in (each for each in LOAD_LIKE if (each, "in_service") in edits):
            # A fixed element becomes a unit with its own power as both limits.
            table = self._net[element].loc[edits[element, "in_service"].index]
            if len(table := table[~controllable(table, element)]):
                edits[element, "controllable"] = pd.Series(1.0, table.index)
                for column, side in itertools.product(("p_mw", "q_mvar"), ("min", "max")):
                    edits[element, f"{side}_{column}"] = (table[column] * table["scaling"]).astype(float)
        if ("switch", "closed") in edits:
            switches = self._net.switch.loc[edits["switch", "closed"].index]
            edits["switch", "z_ohm"] = pd.Series(_ANY_OHMS, switches.index[_is_ideal(switches)])
            if (numbers(switches, "in_ka") > 0).any():  # each holds only while its switch is closed
                edits["switch", "in_ka"] = pd.Series(np.nan, switches.index)
            if self._conversion.options["neglect_open_switch_branches"]:
                raise InputError("decide: switches cannot be decided with the option neglect_open_switch_branches.")
        return self.source.edited(edits) if edits else self.source

    def footprints(self, key: Key, labels: Sequence[int], given: Source) -> Iterator[Footprint]:
        element, table = key[0], self._net[key[0]].loc[labels]
        if element == "shunt":
            return (Footprint(bus=row) for row in self._conversion.rows_at(table).tolist())
        if self.roles.get(key) is Role.UNIT:
            rows, positions = self._conversion.unit_rows(element)
            unit = dict(zip(self._net[element].index[positions], rows.tolist(), strict=True))
            is_fixed = (given.editor.present((element, "controllable")) > 0).eq(False) & (element != "gen")
            return (Footprint(unit=unit.get(label, -1), is_fixed=bool(is_fixed[label])) for label in labels)
        if element != "switch":
            return (Footprint([row for row in self._rows[element, label] if row >= 0]) for label in labels)
        stated = (given.editor.present((element, column)).loc[labels] for column in ("in_ka", "z_ohm"))
        return map(self._of_switch, labels, table["et"], table["bus"], table["element"], *stated)

    def _of_switch(self, label: int, kind: str, bus: int, other: int, in_ka: float, z_ohm: float) -> Footprint:
        if kind == "b":
            rows, branches = self._rows.get(("switch", label), []), self.source.case.branches
            is_ideal = not z_ohm > 0
            rows = [row for row in rows if row >= 0 and branches.from_bus[row] != branches.to_bus[row]]
            return Footprint(rows, is_ideal=is_ideal, rating=self._rating(label, np.nan if is_ideal else in_ka))
        if (kind, other, bus) in self._open_ends:  # another switch holds this end open
            return Footprint()
        element = SWITCHED[kind]
        if not (rows := self._rows.get((element, other), [])):
            raise InputError(f"switch {label}: its element is not in the {element} table.")
        buses = self._buses[element][other]
        side = 1 if element == "line" and buses[1] == bus else buses.index(bus) if bus in buses else len(buses) - 1
        own = rows[side if element == "trafo3w" else 0]
        if own < 0:
            return Footprint()
        return Footprint([row for row in rows if row >= 0], end=(own, min(side, 1)), rating=self._rating(label, in_ka))

    def _rating(self, label: int, in_ka: float) -> tuple[float, ...]:
        """Return the limits that a closed switch puts on both ends of its branch."""
        if not in_ka > 0:
            return np.inf, np.inf
        mva = self._mva_per_ka[:, self._net.switch.index.get_loc(label)] * in_ka
        return tuple(np.nan_to_num(mva / self._net.sn_mva, nan=np.inf, posinf=np.inf).tolist())

    @cached_property
    def _mva_per_ka(self) -> Floats:
        return switch_limits(self._conversion)[1]

    @cached_property
    def _buses(self) -> dict[str, dict[int, list[int]]]:
        """By table and label, the buses of each branch."""
        tables = {element: self._net[element][list(ends)] for element, ends in ENDS.items() if len(self._net[element])}
        return {name: dict(zip(each.index, each.to_numpy().tolist(), strict=True)) for name, each in tables.items()}

    @cached_property
    def _open_ends(self) -> set[tuple[str, int, int]]:
        """The `et`, `element` and `bus` of each open switch."""
        switches = self._net.switch[~flags(self._net.switch, "closed", default=True)]
        return set(zip(switches["et"], switches["element"], switches["bus"], strict=True))

    @cached_property
    def _rows(self) -> dict[tuple[str, int], list[int]]:
        """The case's rows of each element, in the order of its windings. One that is outside the problem is -1."""
        branches = self._conversion.branches
        rows: dict[tuple[str, int], list[int]] = {}
        for element, label, row in zip(branches["element"], branches["label"], branches["row"], strict=True):
            rows.setdefault((element, label), []).append(row)
        return rows

    def slack_buses(self) -> Ints:
        return np.unique(self.source.case.units.bus[units.is_slack(self._conversion)])

    def grid_with(self, edits: Edits) -> tuple[Branches, Complexes]:
        with internals.silence():
            inputs = internals.copy_inputs(with_edits(self._given_net, edits))
            mend(inputs)
            conversion = convert(inputs, self._conversion.options)
            limits = ratings(conversion, self.source.case.flow_limit).limits
            return network.read_branches(conversion, limits), network.read_shunts(conversion)

    def check_fusing(self, buses: Ints, name: str) -> None:
        net, angles = self._net, self.source.case.buses.fixed_angle[buses]
        own = net.bus[np.isin(self._conversion.bus_rows, buses)]
        if own["vn_kv"].nunique() > 1:
            raise InputError(
                f"decide: {name} would fuse buses whose vn_kv differ, and pandapower then keeps only one of them. "
                "Make it the same at these buses, or give the switch a z_ohm."
            )
        if len(np.unique(angles[np.isfinite(angles)])) > 1:
            raise InputError(
                f"decide: {name} would fuse slacks whose angles differ. Make them the same, or give the switch a z_ohm."
            )


def _is_ideal(switches: pd.DataFrame) -> np.ndarray:
    return (switches["et"] == "b").to_numpy() & ~(numbers(switches, "z_ohm") > 0)
