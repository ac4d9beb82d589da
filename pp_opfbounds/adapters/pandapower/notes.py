"""Sentences on where runopp's network is not the one in the tables. Costs and voltages have their own."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_opfbounds.adapters.pandapower.cells import POWER_COLUMNS, demand_cells
from pp_opfbounds.adapters.pandapower.columns import (
    controllable,
    flags,
    has_capability_curve,
    in_service,
    numbers,
    remark,
    remark_mixed,
)
from pp_opfbounds.adapters.pandapower.controllers import controller_notes
from pp_opfbounds.adapters.pandapower.internals import WINDINGS, Conversion
from pp_opfbounds.adapters.pandapower.transformers import ignored_taps
from pp_opfbounds.adapters.pandapower.validation import DC_ELEMENTS
from pp_opfbounds.arrays import Bools
from pp_opfbounds.problem.case import Case

_IGNORED = ("svc", "ssc", "tcsc", "asymmetric_load", "asymmetric_sgen", *DC_ELEMENTS)


def ignored_elements(net: pandapowerNet) -> list[str]:
    sentence = "pandapower's runopp ignores {}, although in service, and so does this result."
    tables = {element: net[element] for element in _IGNORED if len(net.get(element, ()))}
    return [note for name, table in tables.items() for note in remark(sentence, name, table.index[in_service(table)])]


def network_notes(conversion: Conversion, case: Case) -> list[str]:
    return [
        *_topology(conversion, case),
        *_hidden_voltage_limits(conversion, case),
        *_injections(conversion),
        *_ratings(conversion, case),
        *_controls_and_options(conversion.net, case),
    ]


def open_ends(conversion: Conversion, case: Case) -> pd.DataFrame:
    """Return the `element` and `label` of the branch that ends in each bus of no table, by that bus's row."""
    is_open = np.ones(len(case.buses), dtype=bool)
    known = np.concatenate([conversion.bus_rows.to_numpy(), *conversion.inner_rows.values()])
    is_open[known[known >= 0]] = False
    ends = np.r_[case.branches.from_bus, case.branches.to_bus]
    at = np.flatnonzero(is_open[ends])
    live = np.flatnonzero(conversion.branches["row"].to_numpy() >= 0)
    return conversion.branches.iloc[np.tile(live, 2)[at]].set_axis(ends[at])


def depends_on_voltage(load: pd.DataFrame) -> Bools:
    shares = [numbers(load, column) for column in load.columns if str(column).startswith(("const_z", "const_i"))]
    return (np.nan_to_num(shares) != 0).any(axis=0) if shares else np.zeros(len(load), dtype=bool)


def _topology(conversion: Conversion, case: Case) -> Iterator[str]:
    net = conversion.net
    units, positions = conversion.unit_rows("ext_grid")
    is_free = np.isnan(case.buses.fixed_angle[case.units.bus[units]])
    sentence = (
        "pandapower's runopp ignores va_degree of {} and leaves that angle free, as the island has another slack."
    )
    yield from remark(sentence, "ext_grid", net.ext_grid.index[positions[is_free]])
    units, positions = conversion.unit_rows("gen")
    is_slack = flags(net.gen, "slack", default=False)[positions]
    is_free = is_slack & np.isnan(case.buses.fixed_angle[case.units.bus[units]])
    sentence = (
        "pandapower's runopp leaves the angle of {} free, as the island has another slack. "
        "runpp holds it, so its flows differ."
    )
    yield from remark(sentence, "gen", net.gen.index[positions[is_free]])


def _hidden_voltage_limits(conversion: Conversion, case: Case) -> Iterator[str]:
    net, buses = conversion.net, case.buses
    is_limited = (buses.vm_min > 0) | (buses.vm_max < 2)
    if len(net.switch):
        ends = open_ends(conversion, case)
        ends = ends[is_limited[ends.index]]
        sentence = "pandapower's runopp keeps the voltage at the open switch of {} between 0.9 and 1.1 pu."
        yield from remark_mixed(sentence, ends["element"], ends["label"])
    stars = conversion.inner_rows["trafo3w"]
    sentence = "pandapower's runopp applies the voltage limits of the HV bus to the star point of {} as well."
    yield from remark(sentence, "trafo3w", net.trafo3w.index[(stars >= 0) & is_limited[stars]])
    sentence = "pandapower's runopp ignores vm_pu of {} and lets the inner voltage vary within the limits of its bus."
    yield from remark(sentence, "xward", net.xward.index[conversion.inner_rows["xward"] >= 0])


def _injections(conversion: Conversion) -> Iterator[str]:
    net = conversion.net
    _, gens = conversion.unit_rows("gen")
    fixed = gens[~controllable(net.gen, "gen")[gens]]
    if len(fixed):
        p, scaling, low, high = (numbers(net.gen, c)[fixed] for c in ("p_mw", "scaling", "min_p_mw", "max_p_mw"))
        for ignored, where in (("scaling", p * scaling != p), ("P limits", (p < low) | (p > high))):
            sentence = f"pandapower's runopp fixes {{}} at p_mw, ignoring its {ignored}, as it is not controllable."
            yield from remark(sentence, "gen", net.gen.index[fixed[where]])

    for element in ("gen", "sgen", "load", "storage"):
        _, free = conversion.unit_rows(element)
        scaling = np.nan_to_num(numbers(net[element], "scaling"), nan=1.0)
        scaled = free[(controllable(net[element], element) & (scaling != 1))[free]]
        sentence = (
            "pandapower's runopp ignores the scaling of controllable {}; scale its limits, such as max_p_mw, instead."
        )
        yield from remark(sentence, element, net[element].index[scaled])

    for column in POWER_COLUMNS if len(net.sgen) else ():
        cells = demand_cells(conversion, "sgen", column)
        outside = (cells["value"] < cells["lowest"]) | (cells["value"] > cells["highest"])
        sentence = f"pandapower's runopp clips {column} of {{}} to its limits, although it is not controllable."
        yield from remark(sentence, "sgen", net.sgen.index[outside & (cells["row"] >= 0)])

    for element in ("gen", "sgen"):
        _, positions = conversion.unit_rows(element)
        curved = positions[has_capability_curve(net, element)[positions]]
        sentence = (
            "pandapower's runopp reads the capability curve of {} only at p_mw, and keeps those Q limits for every P."
        )
        yield from remark(sentence, element, net[element].index[curved])

    sentence = "pandapower's runopp ignores the voltage dependence of {} and uses constant power."
    yield from remark(sentence, "load", net.load.index[in_service(net.load) & depends_on_voltage(net.load)])


def _ratings(conversion: Conversion, case: Case) -> Iterator[str]:
    net, branches = conversion.net, conversion.branches
    live = branches[(branches["row"].to_numpy() >= 0) & (branches["element"].to_numpy() == "impedance")]
    sentence = "pandapower's runopp takes sn_mva of {} as a limit on its flow."
    yield from remark(sentence, "impedance", live["label"][np.isfinite(case.branches.rating[live["row"], 0])])

    for element, sides in (("line", ()), ("trafo", ("hv", "lv")), ("trafo3w", WINDINGS)):
        table = net[element]
        if not len(table):
            continue
        limit = np.where(in_service(table), numbers(table, "max_loading_percent"), np.nan)
        yield from remark(
            "max_loading_percent of {} is 0, which to pandapower's runopp means no limit.",
            element,
            table.index[limit == 0],
        )
        differs = np.zeros(len(table), dtype=bool)
        for side in sides:
            bus_kv = numbers(net.bus, "vn_kv")[net.bus.index.get_indexer(table[f"{side}_bus"])]
            differs |= ~np.isclose(numbers(table, f"vn_{side}_kv"), bus_kv)
        sentence = (
            "pandapower's runopp limits the current of {} by the buses' nominal voltages, not the rated ones, "
            "so loading_percent can pass max_loading_percent or stop short of it."
        )
        yield from remark(sentence, element, table.index[differs & (limit > 0)])


def _controls_and_options(net: pandapowerNet, case: Case) -> Iterator[str]:
    yield from controller_notes(net)
    yield from ignored_taps(net)
    if net.get("user_pf_options", {}).get("trafo_model") == "pi" and len(net.trafo) + len(net.trafo3w):
        yield 'pandapower\'s runopp ignores the option trafo_model="pi" and uses the T model for every transformer.'
    if case.flow_limit == "apparent" and np.isfinite(case.branches.rating).any():
        yield "The ratings limit apparent power here, whereas pandapower's runopp by default limits current."
