"""Notes on a net's controllers, of which the OPF sees only what they have written into the tables."""

import warnings
from collections.abc import Iterator
from weakref import WeakValueDictionary

import numpy as np
from pandapower.auxiliary import pandapowerNet
from pandapower.control import ConstControl

from pp_opfbounds.adapters.pandapower.columns import controllable, in_service, remark

_SET_POINTS = {
    **dict.fromkeys(("sgen", "load", "storage"), ("p_mw", "q_mvar", "scaling")),
    "gen": ("p_mw", "vm_pu", "scaling"),
    "ext_grid": ("vm_pu",),
}
_warned: WeakValueDictionary[tuple[int, str], pandapowerNet] = WeakValueDictionary()


def controller_notes(net: pandapowerNet) -> Iterator[str]:
    if len(net.controller):
        table = net.controller[in_service(net.controller)]
        has_run = np.array([isinstance(each, ConstControl) and each.applied for each in table["object"]], bool)
        yield from _idle_profiles(net)
        sentence = "runopp does not run {} itself; run_control and run_timeseries do."
        yield from remark(sentence, "controller", table.index[~has_run])


def warn_of_idle_profiles(net: pandapowerNet, stacklevel: int) -> None:
    """Warn, once for each net, of profiles that the OPF does not follow.

    run_timeseries shows nobody the notes, and Python's own filter would repeat the warning at every step.
    """
    for sentence in _idle_profiles(net):
        if (id(net), sentence) not in _warned:
            warnings.warn(sentence, stacklevel=stacklevel + 1)
            _warned[id(net), sentence] = net


def _idle_profiles(net: pandapowerNet) -> Iterator[str]:
    """Yield notes on profiles for set points that the OPF chooses itself, unless the limits have profiles too."""
    driven: dict[tuple[str, str], list[int]] = {}
    for each in net.controller["object"][in_service(net.controller)] if len(net.controller) else ():
        if isinstance(each, ConstControl) and each.data_source is not None:
            driven.setdefault((each.element, each.variable), []).extend(np.ravel(each.element_index).tolist())
    for (element, column), labels in driven.items():
        if column in _SET_POINTS.get(element, ()):
            table, quantity = net[element], "p_mw" if column == "scaling" else column
            limited = [label for side in ("min", "max") for label in driven.get((element, f"{side}_{quantity}"), [])]
            is_idle = in_service(table) & controllable(table, element) & table.index.isin(set(labels) - set(limited))
            is_availability = quantity == "p_mw" and element in ("gen", "sgen")
            instead = "max_p_mw" if is_availability else f"min_{quantity} and max_{quantity}"
            if column == "vm_pu":
                instead = f"the bus's {instead}"
                is_idle &= ~table["bus"].isin(driven.get(("bus", "max_vm_pu"), [])).to_numpy()
            sentence = (
                f"runopp does not follow the {column} profile of controllable {{}}. "
                f"Put the profile on {instead}, or set controllable=False."
            )
            yield from remark(sentence, element, table.index[is_idle])
