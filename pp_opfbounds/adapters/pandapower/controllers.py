"""Notes on a net's controllers, of which the OPF sees only what they have written into the tables."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet
from pandapower.control import ConstControl

from pp_opfbounds.adapters.editor import Key
from pp_opfbounds.adapters.idle_profiles import idle_profiles
from pp_opfbounds.adapters.pandapower.columns import in_service, numbers, remark
from pp_opfbounds.errors import InputError


def controller_notes(net: pandapowerNet) -> Iterator[str]:
    if len(net.controller):
        table = net.controller[in_service(net.controller)]
        has_run = np.array([isinstance(each, ConstControl) and each.applied for each in table["object"]], bool)
        sentence = "runopp does not run {} itself; run_control and run_timeseries do."
        yield from remark(sentence, "controller", table.index[~has_run])


def refuse_idle_profiles(net: pandapowerNet) -> None:
    """Raise an `InputError` if a ConstControl feeds a profile into a set point that the OPF chooses."""
    for sentence in _idle_profiles(net):
        raise InputError(sentence)


def _idle_profiles(net: pandapowerNet) -> Iterator[str]:
    driven: dict[Key, list[int]] = {}
    for each in net.controller["object"][in_service(net.controller)] if len(net.controller) else ():
        if isinstance(each, ConstControl) and each.data_source is not None:
            driven.setdefault((each.element, each.variable), []).extend(np.ravel(each.element_index).tolist())
    unknown = {key: pd.DataFrame(np.nan, [0], net[key[0]].index.intersection(labels)) for key, labels in driven.items()}
    return idle_profiles(lambda key: pd.Series(numbers(net[key[0]], key[1]), net[key[0]].index), unknown)
