"""Notes on a net's controllers, of which the OPF sees only what they have written into the tables."""

from collections.abc import Iterator

import numpy as np
from pandapower.auxiliary import pandapowerNet
from pandapower.control import ConstControl

from pp_opfbounds.adapters.pandapower.columns import controllable, in_service, remark

_POWERS = {"p_mw": "max_p_mw", "q_mvar": "min_q_mvar and max_q_mvar", "scaling": "max_p_mw"}
_VOLTAGE = {"vm_pu": "min_vm_pu and max_vm_pu of the bus"}
_LIMITS_INSTEAD = dict.fromkeys(("sgen", "load", "storage"), _POWERS) | {
    "gen": _POWERS | _VOLTAGE,
    "ext_grid": _VOLTAGE,
}


def controller_notes(net: pandapowerNet) -> Iterator[str]:
    if len(net.controller):
        table = net.controller[in_service(net.controller)]
        has_run = np.array([isinstance(each, ConstControl) and each.applied for each in table["object"]], bool)
        yield from idle_profiles(net)
        sentence = "runopp does not run {} itself; run_control and run_timeseries do."
        yield from remark(sentence, "controller", table.index[~has_run])


def idle_profiles(net: pandapowerNet) -> Iterator[str]:
    """Profiles for set points that the OPF chooses itself. One that drives the limits as well is as meant."""
    driven: dict[tuple[str, str], list[int]] = {}
    for each in net.controller["object"][in_service(net.controller)] if len(net.controller) else ():
        if isinstance(each, ConstControl) and each.data_source is not None:
            driven.setdefault((each.element, each.variable), []).extend(np.ravel(each.element_index).tolist())
    for (element, column), labels in driven.items():
        if instead := _LIMITS_INSTEAD.get(element, {}).get(column):
            table, quantity = net[element], "p_mw" if column == "scaling" else column
            limited = [label for side in ("min", "max") for label in driven.get((element, f"{side}_{quantity}"), [])]
            is_idle = in_service(table) & controllable(table, element) & table.index.isin(set(labels) - set(limited))
            if column == "vm_pu":
                is_idle &= ~table["bus"].isin(driven.get(("bus", "max_vm_pu"), [])).to_numpy()
            sentence = (
                f"runopp does not follow the {column} profile of controllable {{}}. "
                f"Put the profile on {instead}, or set controllable=False."
            )
            yield from remark(sentence, element, table.index[is_idle])
