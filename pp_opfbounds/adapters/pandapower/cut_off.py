"""What parts some buses of a net from the rest, and the parts that are left out for it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_opfbounds.adapters.adviser import because_of, first_few
from pp_opfbounds.adapters.pandapower.columns import flags, in_service, named, numbers
from pp_opfbounds.adapters.pandapower.conversion import Conversion
from pp_opfbounds.arrays import Bools

ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
}
SWITCH_TYPES = {"line": "l", "trafo": "t", "trafo3w": "t3"}


class DroppedPart(NamedTuple):
    """The note on the buses that are left out, and whether any plants go with them."""

    note: str
    has_plants: bool


def dropped_part(conversion: Conversion) -> DroppedPart | None:
    """Describe the buses in service that no slack reaches, or return None if there are none."""
    net = conversion.net
    buses = net.bus.index[in_service(net.bus) & (conversion.bus_rows.to_numpy() < 0)]
    if not len(buses):
        return None
    tables = {element: net[element] for element in ("load", "gen", "sgen", "storage")}
    there = {name: table[in_service(table) & np.isin(table["bus"], buses)] for name, table in tables.items()}
    load = there.pop("load")
    plants = [named(element, table.index) for element, table in there.items() if len(table)]
    load_mw = np.nansum(numbers(load, "p_mw") * numbers(load, "scaling"))
    lost = first_few([*plants, *[f"{load_mw:.4g} MW of load"] * bool(len(load))], most=4)
    note = (
        f"No slack reaches {named('bus', buses)}, which {'are' if len(buses) > 1 else 'is'} cut off: "
        f"{because_of(open_links(net, buses))}. "
        f"So that part of the net is left out{f', with {lost}' * bool(lost)}."
    )
    return DroppedPart(note, bool(plants))


def open_links(net: pandapowerNet, buses: pd.Index) -> list[str]:
    """Return what parts these buses from the others: open switches, and branches or buses out of service."""
    return list(dict.fromkeys(_open_links(net, buses)))


def _open_links(net: pandapowerNet, buses: pd.Index) -> Iterator[str]:
    switch, idle_buses = net.switch, net.bus.index[~in_service(net.bus)]
    is_open = ~flags(switch, "closed", default=True)

    def on_border(table: pd.DataFrame, ends: tuple[str, ...]) -> Bools:
        inside = np.isin(table[list(ends)].to_numpy(), buses)
        return np.ptp(inside.astype(int), axis=1) > 0

    def idle_ends(table: pd.DataFrame, ends: tuple[str, ...]) -> list[str]:
        return [f"bus {bus} is out of service" for bus in np.intersect1d(table[list(ends)].to_numpy(), idle_buses)]

    for element, ends in ENDS.items():
        if len(net[element]):
            border = net[element][on_border(net[element], ends)]
            yield from (f"{element} {label} is out of service" for label in border.index[~in_service(border)])
            if len(switch):
                on_them = (switch["et"] == SWITCH_TYPES.get(element)) & switch["element"].isin(border.index)
                for label, branch in switch["element"][is_open & on_them].items():
                    yield f"switch {label} on {element} {branch} is open"
            yield from idle_ends(border, ends)
    if len(switch):
        couplers = (switch["et"].to_numpy() == "b") & on_border(switch, ("bus", "element"))
        yield from (f"switch {label} is open" for label in switch.index[couplers & is_open])
        yield from idle_ends(switch[couplers], ("bus", "element"))
