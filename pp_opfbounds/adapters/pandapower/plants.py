"""The plants that a `DERController` drives, as curves and rows."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pp_opfbounds.adapters.pandapower.columns import capability_curve_ids, controllable, load_shares, numbers
from pp_opfbounds.adapters.pandapower.controllers import DER, active
from pp_opfbounds.adapters.pandapower.conversion import Conversion
from pp_opfbounds.adapters.pandapower.elements import CONSUMERS, LOAD_LIKE
from pp_opfbounds.adapters.pandapower.q_rules import QRule
from pp_opfbounds.adapters.tap_controllers import ON_THE_WAY, refusal
from pp_opfbounds.arrays import Floats
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Case
from pp_opfbounds.problem.curves import Curves
from pp_opfbounds.problem.rows import Linear, Operand, Rows, Sums
from pp_opfbounds.rounding import Interval

_ONE_VALUE = 1e-6
"""A range of P that is narrower than this share of sn_mva is a set point."""
_USUAL_ERROR, _LARGEST_ERROR = 1e-6, 1e-4
"""A controller's `max_q_error` and `max_p_error` may be pandapower's default, or this share of sn_mva."""
_MOST_CUTS, _SETTLED = 1000, 1e-9
"""Saturation cuts a fixed P in at most this many steps, until less than this share of sn_mva is left to cut."""


class Plant(NamedTuple):
    """What a controller does to one unit."""

    name: str
    """Words for the controller and its element."""
    unit: int
    curves: Curves
    rows: Rows
    follows: bool
    """Whether the controller sets Q. If not, it only limits it."""
    has_memory: bool
    """Whether it could stay where an earlier state has pushed it, so that its rest in a scenario is not known."""
    first_q: float
    """The injection that the table has, per unit."""
    damping: float
    cut_p: float | None = None
    """The injection, per unit, to which its saturation cuts a fixed P."""
    is_pushed: bool = False
    """Whether its Q is fixed until an area pushes it, and never returns from there."""


class _Cells(NamedTuple):
    """What the table says of one element."""

    bus: float
    q_mvar: float
    scaling: float
    is_free: float
    is_voltage_dependent: float
    least_q_mvar: float
    """The power flow clips `q_mvar` to this and `most_q_mvar`. NaN stands for a capability curve."""
    most_q_mvar: float


def read_plants(conversion: Conversion, case: Case, has_taps: bool) -> list[Plant]:
    net, plants = conversion.net, []
    units = {element: dict(zip(*conversion.unit_rows(element)[::-1], strict=True)) for element in LOAD_LIKE}
    controllers = active(net, conversion.options, DER)
    cells = {element: _cells(conversion, element) for element in {each.element for _, each in controllers}}
    vm_ranges = np.c_[case.buses.vm_min, case.buses.vm_max]
    if has_taps:  # where a tap comes to rest also depends on the Q at voltages beyond the limits
        vm_ranges = vm_ranges.clip([-np.inf, ON_THE_WAY[1]], [ON_THE_WAY[0], np.inf])
    for number, controller in controllers:
        element, labels = controller.element, controller.element_index
        for place, position in enumerate(net[element].index.get_indexer(labels).tolist()):
            if (unit := units[element].get(position)) is not None:
                name = f"controller {number}, the DERController of {element} {labels[place]}"
                own, vm_range = _Cells(*cells[element][:, position]), vm_ranges[case.units.bus[unit]]
                try:
                    plants.append(_plant(name, controller, place, case, unit, own, vm_range))
                except InputError as error:
                    raise refusal(name, str(error)) from None
    return plants


def _cells(conversion: Conversion, element: str) -> Floats:
    """Return the fields of `_Cells`, with a column for each element."""
    table, options = conversion.net[element], conversion.options
    is_dependent = load_shares(table, options).any(axis=(0, 1)) & (element == "load")
    clips = np.array([[-np.inf], [np.inf]]).repeat(len(table), axis=1)
    if element == "sgen" and options["enforce_q_lims"]:
        stated = np.array([numbers(table, "min_q_mvar"), numbers(table, "max_q_mvar")])
        clips = np.where(np.isnan(stated), clips, stated)
        clips[:, ~np.isnan(capability_curve_ids(conversion.net, element))] = np.nan
    plain = (numbers(table, column) for column in ("bus", "q_mvar", "scaling"))
    return np.array([*plain, controllable(table, element), is_dependent, *clips])


def refuse_lasting_changes(plants: list[Plant], has_taps: bool) -> None:
    """Raise an `InputError` if other controllers, on their way, could change a plant's fixed power for good."""
    is_alone = not has_taps and sum(each.follows for each in plants) == 1
    for plant in plants:
        if plant.cut_p is not None and has_taps:
            raise refusal(plant.name, "its saturation cuts its P while the taps move. Lower its p_mw to what is left")
        if plant.is_pushed and not is_alone:
            raise refusal(
                plant.name,
                "its area may change its q_mvar for good while other controllers move. "
                "Give it a q_model, such as a QModelConstQ",
            )


def with_plants(case: Case, plants: list[Plant]) -> Case:
    if not plants:
        return case
    assert case.regulation is not None
    follows = np.isin(np.arange(2 * len(case.units)), [len(case.units) + each.unit for each in plants if each.follows])
    lower, upper = case.units.output_min.copy(), case.units.output_max.copy()
    for each in (each for each in plants if each.cut_p is not None):
        lower[each.unit] = upper[each.unit] = each.cut_p
    return replace(
        case,
        units=replace(case.units, output_min=lower, output_max=upper),
        rows=Rows.concatenate([case.rows, *(each.rows for each in plants if len(each.rows))]),
        curves=Curves.concatenate([case.curves, *(each.curves for each in plants)]),
        regulation=replace(case.regulation, follows=follows),
    )


def _plant(name: str, controller: Any, place: int, case: Case, unit: int, cells: _Cells, vm_range: Floats) -> Plant:
    count, units, own, is_free = len(case.units), case.units, len(controller.element_index), cells.is_free
    sn_mva = float(np.asarray(controller.sn_mva, float)[place])
    scaling = cells.scaling if abs(cells.scaling) > 0 else 1.0
    if scaling < 0:
        raise InputError("it needs a positive scaling")
    if cells.is_voltage_dependent:
        raise InputError("a load that is both driven and voltage-dependent is not modelled")
    if not controller.damping_coef >= 1:
        raise InputError("a damping_coef below 1 lets it overshoot, which is not modelled")
    if controller.max_q_error > (error := max(_USUAL_ERROR, _LARGEST_ERROR * sn_mva)):
        raise InputError(f"its max_q_error lets Q rest off its curve, which is not modelled. Lower it to {error:g}")
    if np.asarray(controller.bus)[place] != cells.bus:
        raise InputError("it still reads the voltage of the bus that the element had before")
    size = (-1 if controller.element in CONSUMERS else 1) * sn_mva * scaling / case.base_mva
    p_range = np.sort(np.array([units.output_min[unit], units.output_max[unit]]) / size)
    if not is_free or p_range[1] - p_range[0] < _ONE_VALUE:
        p_range[:] = p_range.mean()
    if p_range[0] < -_ONE_VALUE:
        raise InputError(f"it takes a negative P for zero. Let {'min_p_mw' if is_free else 'p_mw'} be at least 0")
    p_range, q_set = p_range.clip(0.0), float(np.nan_to_num(cells.q_mvar)) / sn_mva
    most = float(np.broadcast_to(np.array(controller.saturate_sn_mva, float), own)[place]) / sn_mva
    most = most if getattr(controller, "saturate_sn_mva_activated", True) else np.inf  # pandapower 3.0 has no switch
    model, is_chosen = controller.q_model, bool(is_free) and controller.q_model is None
    if model is None or type(model).__name__ == "QModelConstQ":
        model = q_set if model is None else float(np.broadcast_to(model.q_pu, own)[place])
    rule = QRule(model, controller.pqv_area)
    curves = rule.areas(p_range) if is_chosen else [rule.of_one(p_range, vm_range)]

    rows, may_saturate = Rows.none(), bool(np.isfinite(most)) and (is_chosen or _largest(curves[0], p_range) > most)
    if (may_saturate or rule.area is not None) and _is_rigid(controller.q_model):
        raise InputError("pandapower cannot limit the Q of its model. Give it a QModelConstQ of a float, such as 0.0")
    cut_p = None
    if may_saturate and not is_free and (controller.q_prio or p_range[0] > most):
        left = _saturated_p(rule, controller, p_range[0], most)
        cut_p, p_range = float(left * size) if left < p_range[0] else None, np.full(2, left)
    if cut_p is not None and controller.max_p_error > error:
        raise InputError(f"its max_p_error lets P rest above its saturation. Lower it to {error:g}")
    if may_saturate and not is_chosen:
        cap = _cap(most, p_range, bool(controller.q_prio))
        curves = [replace(rule, cap=cap).of_one(p_range, vm_range)]
    if not is_chosen and (cells.least_q_mvar, cells.most_q_mvar) != (-np.inf, np.inf):
        q_mvar = _q_range(curves[0], p_range) * sn_mva
        if not (cells.least_q_mvar - error <= q_mvar.lo and q_mvar.hi <= cells.most_q_mvar + error):
            raise InputError("enforce_q_lims may clip the Q that it sets. Make those limits its pqv_area instead")
    if cuts_p := bool(may_saturate and is_free and (is_chosen or controller.q_prio)):
        squares = Sums.bends(Linear.of([Operand.P, Operand.Q], [unit, unit], 1 / size), 2).sum()
        rows = Rows(squares, np.array([-np.inf]), np.array([most**2]))
    placed = [
        curve.scaled(1.0 if by_voltage else size, size).between(unit + 2 * count * by_voltage, unit + count)
        for by_voltage, curve in curves
    ]
    keeps_q = controller.q_model is None and rule.has_voltage_area
    has_memory = keeps_q or (cuts_p and not is_chosen and curves[0][0] and len(curves[0][1]) > 1)
    dynamics = q_set * size, float(controller.damping_coef), cut_p, keeps_q and not is_chosen
    return Plant(name, unit, Curves.concatenate(placed), rows, not is_chosen, has_memory, *dynamics)


def _is_rigid(model: Any) -> bool:
    """Return whether a model gives a scalar, which pandapower fails to limit, or integers, which it then truncates."""
    return type(model).__name__ == "QModelCosphiSn" or np.asarray(getattr(model, "q_pu", 0.0)).dtype.kind != "f"


def _q_range(curve: tuple[bool, Curves], p_range: Floats) -> Interval:
    """Return the Q that a curve can ask for."""
    by_voltage, pieces = curve
    x = (-np.inf, np.inf) if by_voltage else p_range
    return pieces.between(0, 1).narrowed(Interval(np.array([x[0], -np.inf]), np.array([x[1], np.inf])))[1]


def _largest(curve: tuple[bool, Curves], p_range: Floats) -> float:
    """Return the largest apparent power that a curve can ask for."""
    return float(np.hypot(p_range[1], _q_range(curve, p_range).magnitude)) - _ONE_VALUE


def _saturated_p(rule: QRule, controller: Any, p: float, most: float) -> float:
    """Return what saturation leaves of a fixed P. The controller never raises P again, so each of its steps counts."""
    if not controller.q_prio:
        return most
    has_memory = controller.q_model is None and rule.area is not None
    for _ in range(_MOST_CUTS):
        curve = rule.of_voltage(p)
        if has_memory or len(curve) > 1 or curve.slope.any():
            break
        if (excess := p - np.sqrt(max(most**2 - curve.intercept[0, 0] ** 2, 0.0))) <= _SETTLED:
            return p
        p -= excess / controller.damping_coef
    raise InputError(
        "saturate_sn_mva may cut its fixed P, by an amount that depends on the voltages and the Q on the controller's "
        "way. Make the element controllable, set q_prio=False, or raise saturate_sn_mva"
    )


def _cap(most: float, p_range: Floats, has_q_priority: bool) -> float:
    """Return the limit that saturation puts on Q."""
    if has_q_priority:
        return most
    if p_range[0] > most:
        raise InputError("saturate_sn_mva is below its min_p_mw")
    if p_range[0] < p_range[1]:
        raise InputError("saturate_sn_mva may cut Q along a circle, which is not modelled. Set q_prio=True, or fix P")
    return float(np.sqrt(most**2 - p_range[0] ** 2))
