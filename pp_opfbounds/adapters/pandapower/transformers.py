"""The taps and phase shifts of a net's transformers, as pandapower's converter reads them."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pp_opfbounds.adapters.adviser import TapChanger
from pp_opfbounds.adapters.pandapower.columns import flags, in_service, numbers, remark
from pp_opfbounds.adapters.pandapower.conversion import Conversion
from pp_opfbounds.adapters.pandapower.elements import WINDINGS
from pp_opfbounds.arrays import Bools

_TAPS = (("trafo", "tap"), ("trafo", "tap2"), ("trafo3w", "tap"))
_TYPES = ("Ratio", "Symmetrical", "Ideal")
_SHIFT_COLUMNS = {"": "shift_degree", "hv": "", "mv": "shift_mv_degree", "lv": "shift_lv_degree"}


def windings(conversion: Conversion) -> pd.DataFrame:
    """Return the table that `Adviser.windings` describes."""
    branches = conversion.branches
    found = branches[branches["element"].isin(["trafo", "trafo3w"]) & (branches["row"] >= 0)]
    found = found.rename(columns={"label": "index"}).assign(column=found["winding"].map(_SHIFT_COLUMNS), degrees=0.0)
    for (element, column), rows in found.groupby(["element", "column"]):
        if column and conversion.matrices.has_angles:
            found.loc[rows.index, "degrees"] = numbers(conversion.net[element].loc[rows["index"]], column)
    return found


def tap_changers(conversion: Conversion) -> Iterator[TapChanger]:
    """Yield the tap changers that work, and those that lack only their type, as all of SimBench's do."""
    live = windings(conversion).groupby(["element", "index"])["row"].agg(list)
    for element, tap in _TAPS:
        table = conversion.net[element]
        now, neutral, lowest, highest = (numbers(table, f"{tap}_{end}") for end in ("pos", "neutral", "min", "max"))
        lacks = _lacks(table, element, tap)
        lacks_type = lacks.pop(f"{tap}_changer_type")
        can_move = np.isfinite(neutral + lowest + highest) & (lowest < highest) & ~np.any(list(lacks.values()), axis=0)
        acting = np.where(lacks_type | np.isnan(now), neutral, now)
        for k in np.flatnonzero(can_move).tolist():
            if rows := live.get((element, label := int(table.index[k]))):
                needs = {f"{tap}_changer_type": "Ratio"} if lacks_type[k] else {}
                positions = now[k], acting[k], neutral[k], lowest[k], highest[k]
                yield TapChanger(element, label, f"{tap}_pos", rows, needs, *map(float, positions))


def ignored_taps(net: pandapowerNet) -> Iterator[str]:
    """Yield notes on the taps that are off their neutral position, but have no effect."""
    for element, tap in _TAPS:
        table = net[element]
        if len(table) and f"{tap}_pos" in table:
            offset = numbers(table, f"{tap}_pos") - np.nan_to_num(numbers(table, f"{tap}_neutral"))
            if (is_moved := in_service(table) & (abs(offset) > 0)).any():
                for cause, labels in why_ignored(table[is_moved], element, f"{tap}_pos"):
                    yield from remark(f"pandapower ignores {tap}_pos of {{}}, as {cause}.", element, labels)


def why_ignored(table: pd.DataFrame, element: str, column: str) -> Iterator[tuple[str, pd.Index]]:
    """Yield each cause of a tap position having no effect, with the transformers that it applies to."""
    if (element, tap := column.removesuffix("_pos")) in _TAPS:
        for cell, lacks in _lacks(table, element, tap).items():
            if lacks.any():
                state = 'is not "Ratio", "Symmetrical" or "Ideal"' if cell.endswith("type") else "is not set"
                yield f"{cell} {state}", table.index[lacks]


def _lacks(table: pd.DataFrame, element: str, tap: str) -> dict[str, Bools]:
    """Return, for each cell that a tap needs, where it has no value that pandapower acts on."""

    def is_among(column: str, words: tuple[str, ...]) -> Bools:
        return table[column].isin(words).to_numpy() if column in table else np.zeros(len(table), bool)

    kind, percent, degree = f"{tap}_changer_type", f"{tap}_step_percent", f"{tap}_step_degree"
    has_own_table = flags(table, "tap_dependency_table", default=False) & (tap == "tap")
    is_old_style = kind not in table and f"{tap}_phase_shifter" in table
    is_ideal = is_among(kind, ("Ideal",)) | (flags(table, f"{tap}_phase_shifter", default=False) & is_old_style)
    has_step = (abs(numbers(table, percent)) > 0) | (is_ideal & (abs(numbers(table, degree)) > 0))
    by_steps = {
        kind: ~(is_among(kind, _TYPES) | is_old_style),
        f"{tap}_neutral": np.isnan(numbers(table, f"{tap}_neutral")),
        percent: ~has_step,
        degree: flags(table, "tap_at_star_point", default=False) & np.isnan(numbers(table, degree)),
    }
    sides = WINDINGS if element == "trafo3w" else ("hv", "lv")
    lacks = {cell: where & ~has_own_table for cell, where in by_steps.items()}
    return lacks | {f"{tap}_side": ~is_among(f"{tap}_side", sides)}
