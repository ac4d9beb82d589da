"""The costs as the tables state them: each on its own element, as a function of the power in its result table."""

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_opfbounds.adapters.losses import POINTER
from pp_opfbounds.adapters.matrices import MAX_SEGMENTS, corners_of
from pp_opfbounds.adapters.pandapower.columns import in_service, numbers, remark
from pp_opfbounds.adapters.pandapower.conversion import Conversion
from pp_opfbounds.adapters.pandapower.elements import CONSUMERS, TAKERS_OF_P
from pp_opfbounds.arrays import Bools, Floats, Ints
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Costs

COEFFICIENTS = {
    "p": ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2"),
    "q": ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"),
}
_TAKEN = {"p": TAKERS_OF_P, "q": CONSUMERS}


def read_costs(conversion: Conversion) -> tuple[Costs, list[str]]:
    """Return the net's costs, and notes on them."""
    net, count, base = conversion.net, len(conversion.units), conversion.net.sn_mva
    polynomial, first_output = np.zeros((2 * count, 3)), {"p": 0, "q": count}
    if not len(net.poly_cost) + len(net.pwl_cost):
        polynomial[:count, 1] = base * ~conversion.is_only_driven
        takes = " minus controllable demand" if conversion.units["element"].isin(CONSUMERS).any() else ""
        note = f"The net has no costs, so generation{takes} is minimised, in MW, as in pandapower. {POINTER}"
        return Costs(polynomial, np.empty(0, np.intp), np.empty(0), np.empty(0)), [note]
    poly_units, pwl_units = priced_units(conversion, net.poly_cost), priced_units(conversion, net.pwl_cost)
    poly = net.poly_cost[poly_units >= 0]
    for power, columns in COEFFICIENTS.items():
        scale = np.where(np.isin(poly["et"], _TAKEN[power]), -base, base)
        outputs = first_output[power] + poly_units[poly_units >= 0]
        for degree, column in enumerate(columns):
            polynomial[outputs, degree] = numbers(poly, column) * scale**degree

    if sum(map(len, net.pwl_cost["points"])) > MAX_SEGMENTS:
        raise InputError(f"The costs in pwl_cost have more than the limit of {MAX_SEGMENTS:,} segments.")
    segments = [np.empty((3, 0))]
    for (label, cost), unit in zip(net.pwl_cost[pwl_units >= 0].iterrows(), pwl_units[pwl_units >= 0], strict=True):
        slope, intercept = _lines(label, np.array(cost["points"], dtype=float))
        sign = -1 if cost["et"] in _TAKEN[cost["power_type"]] else 1
        slope, intercept = sign * base * slope[::sign], intercept[::sign]
        output = first_output[cost["power_type"]] + unit
        if len(slope) == 1:
            polynomial[output, 1] = slope[0]
        else:
            segments.append(np.array([np.full(len(slope), output), slope, intercept]))
    owners, slopes, intercepts = np.hstack(segments)
    order = np.argsort(owners, kind="stable")
    notes = _left_out(conversion, net.poly_cost[poly_units < 0], net.pwl_cost[pwl_units < 0])
    if not (np.r_[poly_units, pwl_units] >= 0).any():
        notes.append("No cost belongs to a dispatchable element, so every solution costs 0.")
    return Costs(polynomial, owners[order].astype(np.intp), slopes[order], intercepts[order]), notes


def priced_units(conversion: Conversion, costs: pd.DataFrame) -> Ints:
    """Return the unit that each row of a cost table is for, or -1. A dcline's cost is that of its from end."""
    units = conversion.units[(conversion.units["terminal"].to_numpy() != "to") & ~conversion.is_only_driven]
    rows = dict(zip(zip(units["element"], units["label"], strict=True), units.index, strict=True))
    return np.array([rows.get(key, -1) for key in zip(costs["et"], costs["element"], strict=True)], np.intp)


def has_terms(poly_cost: pd.DataFrame, power: str) -> Bools:
    """Return which polynomials depend on "p", or on "q"."""
    return np.any([numbers(poly_cost, column) != 0 for column in COEFFICIENTS[power][1:]], axis=0)


def is_priced_on_p(net: pandapowerNet, element: str) -> Bools:
    """Return which elements have a cost on P. A price of zero is one, unless its row is there for the sake of Q."""
    poly, pwl = net.poly_cost, net.pwl_cost
    on_p = (poly, has_terms(poly, "p") | ~has_terms(poly, "q")), (pwl, pwl["power_type"].to_numpy() == "p")
    labels = [table["element"].to_numpy()[chosen & (table["et"].to_numpy() == element)] for table, chosen in on_p]
    return np.isin(net[element].index, np.concatenate(labels))


def _lines(label: object, points: Floats) -> tuple[Floats, Floats]:
    """Return the slopes and intercepts of a continuous cost, in order. As in pandapower, the first meets the origin."""
    start, end, slope = points.T
    intercept, order = np.r_[0.0, np.cumsum(-np.diff(slope) * start[1:])], np.argsort(slope, kind="stable")
    if (np.diff(slope[np.argsort(start + end)]) < 0).any():
        if (np.diff(start) <= 0).any():
            raise InputError(f"pwl_cost {label}: a cost that is not convex needs its segments in order of power.")
        order = corners_of(slope)
    return slope[order], intercept[order]


def _left_out(conversion: Conversion, *costs: pd.DataFrame) -> list[str]:
    """Return notes on costs that have no unit. That of an element out of service is as meant, and gets none."""
    net, causes = conversion.net, dict[str, list[tuple[str, int]]]()
    for element, label in (key for table in costs for key in zip(table["et"], table["element"], strict=True)):
        if label not in net[element].index:
            cause = "no such element exists; correct the cost's et or element"
        elif not in_service(row := net[element].loc[[label]])[0]:
            continue
        elif element != "dcline" and conversion.rows_at(row)[0] >= 0:
            cause = "only a controllable element's cost counts; set controllable=True"
        else:
            cause = "the bus there is cut off or out of service"
        causes.setdefault(cause, []).append((element, label))
    sentences = {f"The cost of {{}} is left out: {cause}.": zip(*keys, strict=True) for cause, keys in causes.items()}
    return [note for sentence, keys in sentences.items() for note in remark(sentence, *keys)]
