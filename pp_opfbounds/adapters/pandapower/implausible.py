"""Notes on a solution that meets all limits, but that the real equipment could not follow."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pp_opfbounds.ac.check import TOLERANCE
from pp_opfbounds.adapters.pandapower.columns import controllable, flags, named, numbers, remark
from pp_opfbounds.adapters.pandapower.conversion import Conversion
from pp_opfbounds.adapters.pandapower.converted import rated_mva
from pp_opfbounds.adapters.pandapower.elements import CONSUMERS, NO_LIMIT, POWER_COLUMNS
from pp_opfbounds.adapters.pandapower.facts import firing_angles
from pp_opfbounds.adapters.pandapower.voltage_limits import MISSING_LIMITS
from pp_opfbounds.arrays import Bools, Floats
from pp_opfbounds.problem.case import Case, Point

PLANTS = ("gen", "sgen", "storage")
_NO_POWER = 1e-3
"""A power is negligible below this share of all fixed demand and generation, or of a storage's own limit."""
_REAL_VM = 0.8, 1.2
"""A voltage outside this range gets a note, if its bus has no limit on that side."""
_OVERLOAD = 1.01
"""A plant gets a note above this multiple of its sn_mva, so that one at its very rating does not."""
_SHORTEST_STEP_HOURS = 5 / 60
"""A storage gets a note if it could not keep up its power even for this long."""
_ABSURD_BESIDE_NET, _ABSURD = 2, 10
"""An unlimited power is absurd above the second multiple of the element's stated size, or above the first if it also
exceeds the whole net's power."""


def notes(conversion: Conversion, case: Case, point: Point) -> list[str]:
    checks = _unlimited_voltages, _absurd_powers, _above_ratings, _beyond_unread_limits, _exhausted_storages
    return [note for check in checks for note in check(conversion, case, point)]


def _unlimited_voltages(conversion: Conversion, case: Case, point: Point) -> Iterator[str]:
    bus, rows = conversion.net.bus, conversion.bus_rows.to_numpy()
    sides = ("min_vm_pu", -1, case.buses.vm_min), ("max_vm_pu", 1, case.buses.vm_max)
    for (column, outward, limits), real, none in zip(sides, _REAL_VM, MISSING_LIMITS, strict=True):
        beyond = outward * (point.vm[rows] - real) * ((rows >= 0) & (limits[rows] == none))
        if len(labels := bus.index[beyond > 0]):
            vm = point.vm[rows[beyond.argmax()]]
            default = ", which is pandapower's default limit" * bool(abs(vm - none) < 1e-3)
            yield (
                f"{named('bus', labels)} {'have' if len(labels) > 1 else 'has'} no {column}, and the solution puts "
                f"{f'bus {bus.index[beyond.argmax()]}' if len(labels) > 1 else 'it'} at {vm:.3g} pu{default}. "
                "Give the buses min_vm_pu and max_vm_pu, such as 0.9 and 1.1."
            )


def _above_ratings(conversion: Conversion, case: Case, point: Point) -> Iterator[str]:
    apparent = case.base_mva * np.hypot(*point.output.reshape(2, -1))
    for element in PLANTS:
        rows, positions = conversion.unit_rows(element)
        if not len(rows):
            continue
        table = conversion.net[element]
        loading = apparent[rows] / rated_mva(conversion.net, element)[positions]
        if len(labels := table.index[positions[loading > _OVERLOAD]]):
            runs = "run at up to" if len(labels) > 1 else "runs at"
            yield (
                f"{named(element, labels)} {runs} {100 * loading.max():.0f} % of sn_mva, "
                "which is no limit. Narrow the P and Q limits to fit it."
            )


def _beyond_unread_limits(conversion: Conversion, case: Case, point: Point) -> Iterator[str]:
    net, (p, q) = conversion.net, case.base_mva * point.output.reshape(2, -1)
    rows, positions = conversion.unit_rows("gen")
    is_beyond = np.zeros(len(rows), bool)
    for column, power in zip(POWER_COLUMNS, (p[rows], q[rows]), strict=True):
        least, most = (numbers(net.gen, f"{side}_{column}")[positions] for side in ("min", "max"))
        is_beyond |= np.fmax(least - power, power - most) > TOLERANCE * case.base_mva
    sentence = (
        "The solution puts {} beyond its P or Q limits, which hold only for a controllable gen. "
        "Make it controllable, with equal limits on what is to stay fixed."
    )
    yield from remark(sentence, "gen", net.gen.index[positions[is_beyond & ~controllable(net.gen, "gen")[positions]]])
    rows, positions = conversion.unit_rows("svc")
    if len(svc := net.svc.iloc[positions]):
        kv = numbers(net.bus.loc[svc["bus"]], "vn_kv") * point.vm[case.units.bus[rows]]
        angle = firing_angles(svc, -q[rows] / kv**2)
        is_beyond = (angle < numbers(svc, "min_angle_degree")) | (angle > numbers(svc, "max_angle_degree"))
        sentence = "As in runpp, {} holds set_vm_pu with a firing angle beyond min_angle_degree or max_angle_degree."
        yield from remark(sentence, "svc", svc.index[is_beyond])


def _exhausted_storages(conversion: Conversion, case: Case, point: Point) -> Iterator[str]:
    rows, positions = conversion.unit_rows("storage")
    if not len(rows):
        return
    table = conversion.net.storage
    capacity, reserve, soc = (numbers(table, c)[positions] for c in ("max_e_mwh", "min_e_mwh", "soc_percent"))
    stored, given = capacity * soc / 100, case.base_mva * point.output[rows]
    for power, energy, verb, state, column in (
        (given, stored - np.nan_to_num(reserve), "discharge", "empty", "min_p_mw"),
        (-given, capacity - stored, "charge", "full", "max_p_mw"),
    ):
        is_running = power > _NO_POWER * np.fmin(abs(numbers(table, column)[positions]), capacity).clip(min=1e-3)
        if (wrong := is_running & (energy < power * _SHORTEST_STEP_HOURS)).any():
            nearly = "nearly " * bool((energy[wrong] > 0).any())
            is_, runs = ("are", verb) if wrong.sum() > 1 else ("is", f"{verb}s")
            yield (
                f"{named('storage', table.index[positions[wrong]])} {is_} {nearly}{state} by soc_percent, yet {runs} "
                f"{power[wrong].sum():.3g} MW, as only a schedule limits its charge. Set {column} to 0."
            )


def _absurd_powers(conversion: Conversion, case: Case, point: Point) -> Iterator[str]:
    """Yield notes on powers that no limit holds, and that are out of all proportion or flow the wrong way."""
    net, units, base = conversion.net, case.units, case.base_mva
    power = base * point.output.reshape(2, -1)
    unlimited = np.isinf(np.where(point.output > 0, units.output_max, units.output_min)).reshape(2, -1)
    whole_net = base * case.typical_power
    for element in ("gen", "sgen", "load", "storage"):
        rows, positions = conversion.unit_rows(element)
        if not unlimited[:, rows].any():
            continue
        table, own = net[element].iloc[positions], power[:, rows]
        size = np.nan_to_num([abs(numbers(table, column)) for column in ("p_mw", "q_mvar", "sn_mva")]).max(axis=0)
        absurd = (abs(own) > np.maximum(_ABSURD_BESIDE_NET * size, whole_net)) | (
            (size > 0) & (abs(own) > _ABSURD * size)
        )
        if element != "storage":
            absurd[0] |= own[0] * (1 if element in CONSUMERS else -1) > 0
        absurd &= controllable(table, element)
        absurd &= unlimited[:, rows] & (abs(own) > _NO_POWER * whole_net) & ~flags(table, "slack", default=False)
        if absurd.any():
            yield _absurd_note(element, table, own, absurd)


def _absurd_note(element: str, table: pd.DataFrame, power: Floats, absurd: Bools) -> str:
    is_reactive, worst = np.unravel_index(np.argmax(abs(power) * absurd), power.shape)
    labels, value = table.index, power[is_reactive, worst]
    columns = [f"{side}_{column}" for column in POWER_COLUMNS for side in ("min", "max")]
    is_unset = np.array([~(abs(numbers(table, column)) < NO_LIMIT) for column in columns])
    culprits = labels[absurd.any(axis=0) & is_unset[is_unset[:, worst]].all(axis=0)]
    missing = "P or Q limits" if is_unset[:, worst].all() else " or ".join(np.array(columns)[is_unset[:, worst]])
    is_one = len(culprits) == 1
    subject = "has" if is_one else "have"
    return (
        f"{named(element, culprits)} {subject} no {missing or 'limit'}; in the solution "
        f"{'it' if is_one else f'{element} {labels[worst]}'} {'gives' if value > 0 else 'takes'} "
        f"{abs(value):.3g} {'Mvar' if is_reactive else 'MW'}. Set limits."
    )
