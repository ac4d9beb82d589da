"""The columns of the result tables that the user wants to keep of each step or scenario."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pp_opfbounds.ac.check import Solution
from pp_opfbounds.ac.prices import Prices
from pp_opfbounds.ac.starts import flat_start
from pp_opfbounds.adapters.editor import Key
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Floats
from pp_opfbounds.errors import InputError
from pp_opfbounds.scenarios.columns import is_key
from pp_opfbounds.scenarios.steps import Step


def output_keys(keys: Any) -> list[Key]:
    keys = () if keys is None else keys
    is_list = isinstance(keys, Iterable) and not isinstance(keys, str | Mapping)
    keys = [tuple(key) if isinstance(key, list) else key for key in keys] if is_list else [keys]
    if not all(map(is_key, keys)):
        raise InputError('outputs must be a list of (table, column), such as [("res_sgen", "p_mw")].')
    return list(dict.fromkeys(keys))


class Outputs:
    """It reads the checked columns off a solution."""

    def __init__(self, source: Source, keys: list[Key]) -> None:
        tables = source.result_tables(flat_start(source.case)) if keys else {}
        for name, column in keys:
            if name not in tables:
                filled = ", ".join(name for name, table in tables.items() if len(table))
                raise InputError(f"outputs: there is no result table {name!r}. These have rows: {filled}.")
            if column not in tables[name]:
                raise InputError(f"outputs: {name} has no column {column!r}, but {', '.join(tables[name].columns)}.")
        self._keys, self._readings = keys, [read for key in keys if (read := source.plain_reading(key))]
        self._sign = source.question.sense.sign
        self._indices = [tables[name].index for name, _ in keys]
        self.names = [f"{name}.{column}.{label}" for name, column in keys for label in tables[name].index]

    def of(self, step: Step, solution: Solution) -> Floats:
        """Return the outputs in the order of `names`. A step from the shortcut may not need the result tables."""
        if not self._keys or (step.demand and len(self._readings) == len(self._keys)):
            prices = (solution.prices or Prices.unknown(step.case)).with_demand_times(self._sign)
            return np.concatenate([np.empty(0), *(read(solution.point, prices) for read in self._readings)])
        tables = step.source.result_tables(solution.point, solution.prices)
        columns = (tables[name][column] for name, column in self._keys)
        return np.concatenate(
            [each.reindex(at).to_numpy(float) for each, at in zip(columns, self._indices, strict=True)]
        )
