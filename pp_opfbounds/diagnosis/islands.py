"""Parts of a problem that are cut off from the rest. No change of a limit is the right answer to those."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pp_opfbounds.ac.check import TOLERANCE
from pp_opfbounds.adapters.adviser import because_of, first_few
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Bools, Ints
from pp_opfbounds.problem.case import Case
from pp_opfbounds.problem.graphs import islands

_MOST_NOTES = 10
"""This many islands get a note each, and the rest are counted."""
_MOST_NAMED = 3
"""A note names this many of its island's buses."""
_NO_ROWS = np.empty(0, np.intp)


class Island(NamedTuple):
    """An island is a part of the problem that is cut off from the main one."""

    note: str
    is_unbalanced: bool
    """Whether its units cannot match its load, so that the problem has no solution."""
    is_dead: bool = False
    """Whether it needs power and has no unit at all."""


def cut_off_islands(source: Source) -> list[Island]:
    """Return the islands that deserve a note, the worst first.

    Islands that each have a reference bus and can balance are taken to be meant.
    """
    buses, (count, island) = source.case.buses, _islands(source)
    if count == 1:
        return []
    has_reference = np.bincount(island, ~np.isnan(buses.fixed_angle)) > 0
    has_units = np.isin(np.arange(count), island[source.case.units.bus])
    main = np.lexsort((has_reference, np.bincount(island), has_units))[-1]
    found = []
    for number in np.delete(np.arange(count), main):
        inside = island == number
        described = _with_units(source, inside) if has_units[number] else _without_units(source, inside)
        if described and (described.is_unbalanced or not (has_reference[number] and has_reference[main])):
            found.append((described, inside))
    found.sort(key=lambda entry: (not entry[0].is_dead, not entry[0].is_unbalanced))
    islands = [
        described._replace(note=described.note.format(because_of(source.adviser.open_links(inside))))
        for described, inside in found[:_MOST_NOTES]
    ]
    if rest := len(found) - len(islands):
        islands.append(Island(f"Further parts that are cut off: {rest}.", False))
    return islands


def is_supplied(source: Source) -> pd.Series:
    """Return, for each of the user's buses, whether it is in the problem and some unit is connected to it."""
    return pd.Series(connected_to(source, source.case.units.bus), source.bus_rows.index)


def connected_to(source: Source, buses: Ints, without: Ints = _NO_ROWS) -> Bools:
    """Return which of the user's buses are connected to one of these of the case, `without` some of its branches."""
    island, rows = zones_between(source.case, without), source.bus_rows.to_numpy()
    return (rows >= 0) & np.isin(island, island[buses])[rows]


def slack_buses(source: Source) -> Ints:
    units = source.case.units
    return units.bus[source.free_outputs[: len(units)]]


def unserved_loads(source: Source, supplied: Bools | None = None) -> pd.Series:
    """Return the MW of load at each of the user's buses that has some, and is not among those `supplied`."""
    supplied = is_supplied(source).to_numpy() if supplied is None else supplied
    if supplied.all():
        return pd.Series(dtype=float)
    loads = source.editor.bus_loads()
    return loads[~supplied & (loads > 0)]


def stranded_slack(before: Source, after: Source) -> str | None:
    """Return words on a slack that an outage has parted from most of its load, so that it cannot meet its limits."""
    case, island = after.case, _islands(after)[1]
    was = {before.label_unit(row): bus for row, bus in enumerate(before.case.units.bus.tolist())}
    for unit in np.flatnonzero(after.free_outputs[: len(case.units)]).tolist():
        if (bus := was.get(after.label_unit(unit))) is None:
            continue
        inside, own = island == island[case.units.bus[unit]], case.units.bus[[unit]]
        had = before.editor.bus_loads()[connected_to(before, np.array([bus]))]
        has = after.editor.bus_loads()[connected_to(after, own)]
        least = case.units.output_min[np.flatnonzero(inside[case.units.bus])].sum()
        cannot_run = least > case.buses.demand.real[inside].sum()
        if cannot_run and (parted := had.drop(has.index, errors="ignore").sum()) > had.sum() / 2:
            return f"cuts the slack, {after.name_unit(unit)}, off from {parted:.4g} MW of load"
    return None


def zones_between(case: Case, rows: Ints) -> Ints:
    """Return the number of each bus's island, were these branches taken out."""
    return islands(len(case.buses), np.delete(case.branches.from_bus, rows), np.delete(case.branches.to_bus, rows))


def _islands(source: Source) -> tuple[int, Ints]:
    buses, branches = source.case.buses, source.case.branches
    island = islands(len(buses), branches.from_bus, branches.to_bus)
    return int(island.max(initial=-1)) + 1, island


def _without_units(source: Source, inside: Bools) -> Island | None:
    """Describe an island that has no unit, or return None if it needs no power."""
    buses, branches = source.case.buses, source.case.branches
    demand = buses.demand[inside]
    own = inside[branches.from_bus]
    yff, yft, ytf, ytt = branches.yff[own], branches.yft[own], branches.ytf[own], branches.ytt[own]
    is_charged = abs(yff * ytt - yft * ytf) > TOLERANCE * abs(yff + ytt)
    leaks = is_charged.any() or (abs(buses.shunt[inside]) > TOLERANCE).any()
    if not ((abs(demand) > TOLERANCE).any() or (leaks and buses.vm_min[inside].any())):
        return None
    load = f" ({demand.real.sum() * source.case.base_mva:.4g} MW)" if demand.real.any() else ""
    generator = "dispatchable generator" if (demand.real < 0).any() else "generator"
    return Island(f"{_subject(source, inside, load)} cut off from every {generator}: {{}}.", True, is_dead=True)


def _with_units(source: Source, inside: Bools) -> Island:
    """Describe an island by what its units can give against its load. The note has a gap, `{}`, for the cause."""
    case = source.case
    units, room = np.flatnonzero(inside[case.units.bus]), TOLERANCE * case.base_mva
    least, most = (limits[units] * case.base_mva for limits in (case.units.output_min, case.units.output_max))
    demand = case.buses.demand[inside] * case.base_mva
    can_give, can_take = most > room, least < -room
    lowest_load, highest_load = (demand.real.sum() - limits.clip(max=0.0).sum() for limits in (most, least))
    least_given, most_given = (limits.clip(min=0.0).sum() for limits in (least, most))

    def names(chosen: Bools) -> str:
        return first_few([source.name_unit(unit) for unit in units[chosen].tolist()])

    def island(finding: str, is_unbalanced: bool) -> Island:
        return Island(f"{_subject(source, inside)} cut off: {{}}. {finding}.", bool(is_unbalanced))

    def load(bound: str, value: float) -> str:
        return f"The load there is {bound * bool(highest_load - lowest_load > room)}{value:.4g} MW"

    if lowest_load > most_given + room:
        supply = f"{names(can_give)} can give only {most_given:.4g} MW" if can_give.any() else "no unit can give any"
        return island(f"{load('at least ', lowest_load)}, but {supply}", True)
    if not (can_take.any() or demand.any()):
        have = "have" if len(units) > 1 else "has"
        advice = "reconnect that part, or take its buses out of service"
        return island(f"So {names(~can_take)} {have} no load to serve: {advice}", least_given > room)
    if highest_load < -room:
        return island(f"The fixed generation there exceeds all load by {-highest_load:.4g} MW", True)
    if highest_load < least_given - room:
        return island(f"{load('at most ', highest_load)}, but {names(least > 0)} must give {least_given:.4g} MW", True)
    if can_give.any():
        return island(f"That part runs as an island, on {names(can_give)}", False)
    if can_take.any() and not (demand.real < 0).any():
        return island(f"Nothing there can supply {names(can_take)}", False)
    return island("That part runs as an island", False)


def _subject(source: Source, inside: Bools, remark: str = "") -> str:
    """Return the start of a sentence on an island, such as "bus 3 and bus 4 are"."""
    rows = np.intersect1d(np.flatnonzero(inside), source.bus_rows).tolist() or np.flatnonzero(inside).tolist()
    names = [source.name_bus(row) for row in rows[:_MOST_NAMED]] + [""] * (len(rows) - _MOST_NAMED)
    return f"{first_few(names, _MOST_NAMED)}{remark} {'are' if len(rows) > 1 else 'is'}"
