"""A net's tap controllers."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pp_opfbounds.adapters.editor import Key
from pp_opfbounds.adapters.pandapower import transformers
from pp_opfbounds.adapters.pandapower.columns import flags, in_service, numbers
from pp_opfbounds.adapters.pandapower.controllers import TAP, active
from pp_opfbounds.adapters.pandapower.conversion import Conversion
from pp_opfbounds.adapters.tap_controllers import TapController, refusal

_TAP_COLUMNS = ("tap_pos", "tap_min", "tap_max", "tap_step_percent", "tap_step_degree")


def read_tap_controllers(conversion: Conversion) -> list[TapController]:
    """Return the controllers that can move a voltage. Those that always move together, as parallel ones do, are one."""
    alike, controllers = dict[TapController, TapController](), [*_controllers(conversion)]
    taps = Counter(each.number for each in controllers if each.is_continuous)
    for each in controllers:
        number = each.number if taps[each.number] > 1 else -1  # a continuous one moves each tap when any has to
        known = alike.get(key := replace(each, name="", number=number, labels=()))
        alike[key] = replace(known, labels=(*known.labels, *each.labels)) if known else each
    return list(alike.values())


def controlled_taps(conversion: Conversion) -> dict[tuple[Key, int], str]:
    """Return the controller of each tap that works, even if only a scenario puts it in service."""
    return {
        ((each.element, "tap_pos"), label): f"controller {number}, a {type(each).__name__}"
        for number, each in active(conversion.net, conversion.options, *TAP)
        for label in np.ravel(each.element_index).tolist()
        if not any(transformers.why_ignored(conversion.net[each.element].loc[[label]], each.element, "tap_pos"))
    }


def idle_notes(conversion: Conversion) -> Iterator[str]:
    for number, controller in active(conversion.net, conversion.options, *TAP):
        table = conversion.net[controller.element].loc[np.ravel(controller.element_index)]
        for cause, _ in list(transformers.why_ignored(table, controller.element, "tap_pos"))[:1]:
            yield f"As in runpp, controller {number} moves no voltage, since its {controller.element}'s {cause}."


def _controllers(conversion: Conversion) -> Iterator[TapController]:
    net, branches = conversion.net, conversion.branches
    for number, controller in active(net, conversion.options, *TAP):
        element, labels = controller.element, np.ravel(controller.element_index).tolist()
        live = branches["label"][(branches["element"] == element) & (branches["row"] >= 0)].tolist()
        acting, watched = set[int](), dict[int, str]()
        for place, label in enumerate(labels):
            row = net[element].loc[[label]]
            bus = row[f"{controller.side}_bus"].iloc[0]
            is_held = bus in net.ext_grid["bus"].to_numpy()[in_service(net.ext_grid)]
            name = f"controller {number}, the {type(controller).__name__} of {element} {label}"
            if is_held and len(labels) > 1:
                raise refusal(name, "an ext_grid holds the voltage that it is to control")
            is_locked = numbers(row, "tap_min")[0] == numbers(row, "tap_pos")[0] == numbers(row, "tap_max")[0]
            if is_held or conversion.bus_rows[bus] < 0 or is_locked:
                continue
            watched[conversion.bus_rows[bus]] = name
            if label in live and not any(transformers.why_ignored(row, element, "tap_pos")):
                acting.add(conversion.bus_rows[bus])
                yield _read(conversion, name, number, controller, place, row)
        if acting and type(controller).__name__ == "ContinuousTapControl":
            for name in (name for bus, name in watched.items() if bus not in acting):
                raise refusal(name, "a voltage that this tap cannot move drives the others. Give each tap a controller")


def _read(conversion: Conversion, name: str, number: int, controller: Any, place: int, row: Any) -> TapController:
    def own(attribute: str) -> float:
        return float(np.broadcast_to(getattr(controller, attribute), np.size(controller.element_index))[place])

    def ratio(side: str) -> float:
        return float(row[f"vn_{side}_kv"].iloc[0] / conversion.net.bus.at[row[f"{side}_bus"].iloc[0], "vn_kv"])

    start, lowest, highest, percent, degrees = (float(numbers(row, column)[0]) for column in _TAP_COLUMNS)
    if not (lowest <= start <= highest and np.isfinite([lowest, highest, percent]).all()):
        raise refusal(name, "it needs a tap_step_percent, and a tap_pos between tap_min and tap_max")
    side = controller.side
    turns = (row["tap_side"].iloc[0] != "hv") + (side == "hv") + (percent < 0) + (np.cos(np.radians(degrees)) < 0)
    bus, element = int(conversion.bus_rows[row[f"{side}_bus"].iloc[0]]), controller.element
    common = name, number, element, (int(row.index[0]),), bus, start, lowest, highest, (-1) ** int(turns)
    if type(controller).__name__ == "DiscreteTapControl":
        if (start - lowest) % 1 or (highest - start) % 1 or not own("vm_lower_pu") < own("vm_upper_pu"):
            raise refusal(name, "it needs a tap_pos at a whole step, and vm_lower_pu below vm_upper_pu")
        return TapController(*common, own("vm_lower_pu"), own("vm_upper_pu"))
    if not controller.check_tap_bounds or percent < 0:
        raise refusal(name, "check_tap_bounds=False and a negative tap_step_percent are not modelled")
    if degrees % 180 > 0 or flags(row, "tap_dependency_table", default=False)[0]:
        raise refusal(name, "a continuous tap that changes more than the ratio is not modelled")
    wanted, tolerance = own("vm_set_pu"), own("tol")
    gain = 100 / percent / (ratio("mv" if side == "mv" else "lv") / ratio("hv"))
    return TapController(*common, wanted / (1 + tolerance), wanted / (1 - tolerance), wanted, gain)
