"""Loads that are only known to lie in intervals."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_opfbounds.ac.check import TOLERANCE
from pp_opfbounds.adapters.adviser import first_few
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Case
from pp_opfbounds.problem.curves import Curves
from pp_opfbounds.problem.propagation import stated_demand
from pp_opfbounds.rounding import Interval
from pp_opfbounds.scenarios.cells import Cells
from pp_opfbounds.scenarios.columns import finite_values, warn_of_unread

LOAD_COLUMNS = (("load", "p_mw"), ("load", "q_mvar"))


def uncertain_demand(source: Source, uncertainty: Any, generators_may_stop: bool) -> Interval:
    """Return the ranges of the demands, P and then Q.

    `uncertainty` is a fraction for all loads, or maps (element, column) to a fraction, to (lower, upper) by element
    index, or to a frame of scenarios whose extremes are taken.
    """
    demands, demand = source.demands(), stated_demand(source.case)
    if not isinstance(uncertainty, Mapping):
        fraction = checked_fraction("load_uncertainty", uncertainty)
        has_loads = len(read_values(demands, LOAD_COLUMNS[0])) or len(source.driven("load"))
        uncertainty = dict.fromkeys(LOAD_COLUMNS if has_loads else (), fraction)
    for key, given in uncertainty.items():
        if isinstance(given, numbers.Real) and isinstance(key, tuple) and key:  # a fraction is for the whole column
            for label in source.driven(key[0]):
                raise InputError(f"{key!r} cannot be varied for {key[0]} {label}, which a controller drives.")
        frame = _as_frame(demands, key, given)
        if isinstance(given, pd.DataFrame) and not frame.shape[1]:
            continue
        cells, values = Cells(source, demands, key, frame.columns), finite_values(frame, key)
        if source.question.depends_on(key) or (cells.element == "gen" and source.question.constraints):
            raise InputError(
                f"load_uncertainty for {key!r} cannot be combined with a subject_to= that may depend on it."
            )
        if not len(values):
            raise InputError(f"{key!r} has no rows.")
        if not isinstance(given, pd.DataFrame) and (crossed := values[0] > values[1]).any():
            raise InputError(f"{key!r}: the lower end for {key[0]} {frame.columns[crossed][0]} is above the upper one.")
        warn_of_unread(source.adviser, key, cells.unread, stacklevel=3)
        if generators_may_stop and cells.element == "gen":  # its unit can give up only the present power
            values = np.vstack([values, cells.present])
        demand += cells.demand_change(values.min(axis=0), values.max(axis=0))
    return demand


def _as_frame(demands: pd.DataFrame, key: Any, given: Any) -> pd.DataFrame:
    if isinstance(given, pd.DataFrame):
        return given
    if (
        isinstance(given, tuple | list)
        and len(given) == 2
        and all(isinstance(end, pd.Series | Mapping) for end in given)
    ):
        lower, upper = map(pd.Series, given)
    else:
        present = read_values(demands, key)
        spread = checked_fraction(f"{key!r}, unless it is a frame or (lower, upper) by index,", given) * present.abs()
        lower, upper = present - spread, present + spread
    return pd.DataFrame({"lower": lower, "upper": upper}).T


def read_values(demands: pd.DataFrame, key: Any) -> pd.Series:
    """Return the present values of those cells of a column that the problem reads."""
    chosen = demands.index.droplevel("index").isin([key]) & (demands["factor"] != 0)
    return demands.loc[chosen, "value"].droplevel(["element", "column"]).rename_axis(None)


def checked_fraction(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} must be a fraction, such as 0.05 for 5 %, not {value!r}.")
    return float(value)


def with_stoppable_units(source: Source) -> Case:
    """Return the case in which each unit may also give nothing.

    Coffrin, Hijazi and Van Hentenryck (CP 2015, section 8) let P fall to zero. Q must be able to follow, and so must
    whatever ties outputs together: a capability curve, or a DC line's constant loss. The user's constraints stay.
    """
    case = (source := source.with_rules_from_zero()).case
    units, rows, curves = case.units, case.rows, case.curves
    admitted = np.where(np.arange(len(rows)) < len(source.plain.case.rows), 0.0, np.nan)
    zero = np.zeros((len(curves), 2))
    reach = np.where(curves.x < 2 * len(units), 0.0, np.inf)  # a voltage does not stop
    stopped = Curves(curves.x, curves.y, 0.0 - reach, reach, zero, zero)
    return replace(
        case,
        units=replace(
            units, output_min=np.minimum(units.output_min, 0.0), output_max=np.maximum(units.output_max, 0.0)
        ),
        rows=replace(rows, row_min=np.fmin(rows.row_min, admitted), row_max=np.fmax(rows.row_max, admitted)),
        curves=Curves.concatenate([curves, stopped]),
    )


def notes_on_stopping(source: Source) -> list[str]:
    """Return a note on the gens whose voltage set point stays held when they stop."""
    buses, at = source.case.buses, source.case.units.bus
    holders = np.flatnonzero((buses.vm_max - buses.vm_min < TOLERANCE)[at] & np.isnan(buses.fixed_angle)[at])
    names = [source.name_unit(unit) for unit in holders.tolist() if source.label_unit(unit)[0] == "gen"]
    if not names:
        return []
    return [
        f"The voltage stays held at the bus of {first_few(names, 5)}, even when "
        "stopped. For limits that cover its loss as well, give that bus a range, or take the gen out of service."
    ]
