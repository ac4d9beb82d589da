"""All that serves the files which earlier releases wrote.

Up to 0.3, a net stood for the problem that pandapower's `runopp` solves. Their rows hold only where that is the
problem as it is written.
"""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.editor import Edits, merged
from pp_opfbounds.adapters.outages import switched_off
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.errors import InputError
from pp_opfbounds.pipeline.problem import Problem
from pp_opfbounds.pipeline.supply import can_lose_supply
from pp_opfbounds.problem.identity import Identity
from pp_opfbounds.scenarios.scenarios import Scenarios

COST_READINGS = ("runopp", "as_written")
"""These are the values of the option `costs`, which proofs, tables and the hashes of nets hold."""
UNREAD_OPTIONS = ("solver", "nlp_solver", "costs")
"""Checkpoints and proofs may hold these options, which change nothing today."""
_EMERGENCY_RATING = "max_loading_percent_nminus1"
"""This is the only limit after an outage that was read, and only by `secure=`."""
_CURVE = "curve", None
_LOST_LOAD = re.compile(r"\S+ MW of load is cut off(, .*? the cost leaves it out| in scenario [^;]*)(; )?")
_BLAMED = re.compile(r"[:;] (\w+ of [^;:]+) would have to be ")


def limit_in(reason: str) -> str:
    """Return the `limit` of a row that has none."""
    return found[1] if (found := _BLAMED.search(reason)) else ""


def without_lost_load(reason: str) -> str:
    """Return a row's reason less its words on lost load, which left out what the net itself had cut off."""
    return _LOST_LOAD.sub("", reason)


def hashes_of(source: Source) -> list[str]:
    """Return the hashes that a checkpoint may have of this input's cells."""
    return [source.hash_of_cells(), source.hash_of_cells(costs=COST_READINGS[1])]


def is_same_problem(problem: Problem, scenarios: Scenarios, net: str, identity: Identity | None) -> bool:
    """Return whether the rows of a checkpoint with this hash of a net, and this identity, hold for the study."""
    source, hashes = problem.source, hashes_of(problem.source)
    inputs = [scenarios.effects()] if scenarios.shortcut else [[each, *scenarios.effects()[1:]] for each in hashes]
    ours = [Identity.of(source.case, *each) for each in inputs]
    is_identical = identity is not None and any(
        identity.digest == each.digest or (net in hashes and identity.is_close_to(each)) for each in ours
    )
    # What leaves the net's own problem as it was does so in the scenarios too.
    harmless = set(_differences(source))
    if source.has_functions:  # without an identity, the rows are certified again
        is_alike = net in hashes and identity is None and harmless <= {_CURVE}
    else:
        is_alike = net in hashes and not harmless
    return (is_identical or is_alike) and not (
        _has_other_rules(problem, scenarios, net in hashes)
        or any(not harmless.issuperset(_differences(state)) for state in _states(problem, scenarios))
    )


def _states(problem: Problem, scenarios: Scenarios) -> Iterator[Source]:
    """Yield the net in each scenario. Those of the shortcut lie between two."""
    for each in (scenarios, *([problem.security.scenarios] if problem.security else [])):
        if each.shortcut and len(each):
            yield from (each.source.edited(edits, each.source.case) for edits in each.extremes())
        for position in range(0 if each.shortcut else len(each)):
            try:
                yield each.step(position).given
            except InputError:  # a row that fails is never stored, but this one may not have failed then
                continue


def _has_other_rules(problem: Problem, scenarios: Scenarios, has_same_cells: bool) -> bool:
    """Return whether the limits after an outage, or the rules on decisions, make a scenario another problem."""
    space, security = problem.net.space, problem.security
    pairs: list[tuple[Edits, Edits]] = []
    if not scenarios.shortcut:
        pairs += [(scenarios.changes(k), scenarios.edits(k)) for k in range(len(scenarios))]
    if security:
        limits = scenarios.limits_after({})
        read = {
            key: cells[_EMERGENCY_RATING].dropna() for key, cells in limits.stated.items() if _EMERGENCY_RATING in cells
        }
        outages = filter(None, (switched_off(security.scenarios.values(k)) for k in range(len(security))))
        pairs += [(merged(off, read), merged(off, limits.edits)) for off in outages if read or limits.edits]
        if (read and not has_same_cells) or (space and can_lose_supply(space.whole, security)):
            return True
    if space and ("switch", "closed") in problem.source.question.decided_keys:
        cells, net = space.table(None), problem.source.conversion.net  # type: ignore[attr-defined]
        if (net.switch["et"][cells["index"][cells["element"] == "switch"]] != "b").any():  # it makes an open end
            return True
    return any(scenarios.differ(*pair) for pair in pairs if not _are_equal(*pair))


def _are_equal(edits: Edits, others: Edits) -> bool:
    return edits.keys() == others.keys() and all(edits[key].equals(others[key]) for key in edits)


def _differences(source: Source) -> Iterator[tuple[str, Any]]:
    """Yield each element of a net that `runopp` may read otherwise than it is written, with the reason."""
    if (conversion := getattr(source, "conversion", None)) is None:
        return
    from pp_opfbounds.adapters.pandapower.columns import controllable, in_service, load_shares, numbers
    from pp_opfbounds.adapters.pandapower.costs import priced_units
    from pp_opfbounds.adapters.pandapower.elements import CONSUMERS
    from pp_opfbounds.adapters.pandapower.options import DEFAULTS, OF_RUNPP

    net, case = conversion.net, source.case
    yield from (("open end", source.label_bus(row)) for row in np.flatnonzero(conversion.is_open_end).tolist())
    yield from (("option", name) for name in OF_RUNPP if conversion.options[name] != DEFAULTS[name])
    unlike = ("trafo3w", "impedance", "xward", "dcline", "svc", "ssc", "tcsc", "asymmetric_load", "asymmetric_sgen")
    masks: dict[tuple[str, str], Any] = {(element, "model"): True for element in unlike}

    def differs_from_bus(table: pd.DataFrame, column: str, bus: str = "bus", own: str = "") -> Any:
        values = numbers(net.bus, own or column)[net.bus.index.get_indexer(table[bus])]
        return (numbers(table, column) != values) & (column in table)

    limits = pd.DataFrame({name: numbers(net.bus, name) for name in ("min_vm_pu", "max_vm_pu")}).fillna(-1)
    kinds = limits.groupby(conversion.bus_rows.to_numpy()).transform("nunique").max(axis=1).to_numpy()
    masks["bus", "fused"] = (kinds > 1) & (conversion.bus_rows.to_numpy() >= 0)
    masks["gen", "voltage"] = differs_from_bus(net.gen, "min_vm_pu") | differs_from_bus(net.gen, "max_vm_pu")
    masks["gen", "scaled"] = ~controllable(net.gen, "gen") & (numbers(net.gen, "scaling") != 1)
    masks["gen", "slack"] = (numbers(net.gen, "slack") == 1) & (len(net.gen) + len(net.ext_grid) > 1)
    masks["ext_grid", "further"] = net.ext_grid.index != 0
    masks["switch", "rated"] = numbers(net.switch, "in_ka") > 0
    masks["load", "dependent"] = load_shares(net.load, conversion.options).any(axis=(0, 1))
    is_off_nominal = (differs_from_bus(net.trafo, f"vn_{side}_kv", f"{side}_bus", "vn_kv") for side in ("hv", "lv"))
    masks["trafo", "rated"] = np.logical_or(*is_off_nominal) & (numbers(net.trafo, "max_loading_percent") > 0)
    is_beyond = (
        (numbers(net.sgen, power) < numbers(net.sgen, f"min_{power}"))
        | (numbers(net.sgen, power) > numbers(net.sgen, f"max_{power}"))
        for power in ("p_mw", "q_mvar")
    )
    masks["sgen", "clipped"] = np.logical_or(*is_beyond) & ~controllable(net.sgen, "sgen")
    poly, pwl = net.poly_cost, net.pwl_cost
    is_curved = np.any([numbers(poly, name) != 0 for name in ("cp0_eur", "cp2_eur_per_mw2", "cq2_eur_per_mvar2")], 0)
    masks["poly_cost", "moved"] = (priced_units(conversion, poly) < 0) | (numbers(poly, "cq0_eur") != 0)
    masks["poly_cost", "negated"] = is_curved & poly["et"].isin(CONSUMERS).to_numpy()
    masks["pwl_cost", "mixed"] = (priced_units(conversion, pwl) < 0) | (len(poly) > 0) | (pwl["power_type"] != "p")
    masks["pwl_cost", "negated"] = pwl["et"].isin(CONSUMERS).to_numpy()
    for (element, reason), mask in masks.items():
        yield from ((reason, (element, label)) for label in net[element].index[in_service(net[element]) & mask])
    if case.curves or len(case.rows) > len(source.question.rows):
        yield _CURVE
