"""The limits that bind in any step or scenario. A month has half a million, so they are worked out as tables."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from pp_opfbounds.ac.check import Solution
from pp_opfbounds.ac.limits import limits_of
from pp_opfbounds.diagnosis.binding import Binding, binding_frame, binding_of, comparable_steps, worth_of
from pp_opfbounds.joint.problem import JointSolution
from pp_opfbounds.pipeline.situations import Place, Situations
from pp_opfbounds.problem.case import LimitKind
from pp_opfbounds.scenarios.steps import Step

_NO_SCENARIO = -1


def binding_table(situations: Situations, solution: JointSolution | None, scale: float = 1.0) -> pd.DataFrame:
    """Return the limits that bind in any situation, the most valuable first. `scale` multiplies their prices."""
    parts = [*_parts(situations, solution)] if solution and solution.row_prices is not None else []
    table = pd.concat([each for each in parts if len(each)] or [_frame([], Place(0))], ignore_index=True)
    table = table.iloc[np.lexsort((-table["price"].abs(), -table["worth"].abs()))].reset_index(drop=True)
    frame = table[binding_frame([]).columns].astype(binding_frame([]).dtypes).assign(price=table["price"] * scale)
    if situations.timeline:
        frame["step"] = situations.timeline.index.to_flat_index()[table["step"].to_numpy(np.intp)]
    if situations.security is not None:
        places = (Place(0, None if each == _NO_SCENARIO else each) for each in table["scenario"])
        frame["scenario"] = pd.Series([situations.labels(place)["scenario"] for place in places], frame.index, object)
    return frame


def _parts(situations: Situations, solution: JointSolution) -> Iterator[pd.DataFrame]:
    assert solution.row_prices is not None
    assert solution.scalar_prices is not None
    steps, solutions = situations.steps, solution.solutions
    if varied := [number for number, step in enumerate(steps) if step.demand and solutions[number].prices]:
        yield from _of_varied(np.array(varied), [steps[k] for k in varied], [solutions[k] for k in varied])
    for number, own in enumerate(solutions):
        if (steps[number].demand is None) if number < len(steps) else solution.is_held_back(number):
            step = situations.step_at(place := situations.place_of(number))
            frame = _frame(binding_of(step.source, own.point, own.prices), place)
            if limits := step.outage_limits:
                frame["limit"] = [limits.columns_of(*row[:3])[0] for row in frame.itertuples(index=False)]
            yield frame
    if situations.timeline:
        storages, prices = situations.timeline.storages, solution.row_prices
        rows = np.flatnonzero(prices)
        rows = rows[(rows < len(storages.scheduled)) | (rows >= len(storages.rows))]  # the others are physics
        cells = [
            (located, prices[row]) for row in rows.tolist() if (located := situations.cell_of_row(row, prices[row] < 0))
        ]
        frame = _frame([worth_of(cell, price) for (_, cell), price in cells], Place(0))
        yield frame.assign(step=np.array([step for (step, _), _ in cells], np.intp))
        at, cell, price = storages.binding_charges(solution.scalar_prices)
        yield pd.DataFrame(worth_of(cell, price)._asdict() | {"step": at, "scenario": _NO_SCENARIO})


def _frame(rows: Sequence[Binding], place: Place) -> pd.DataFrame:
    scenario = _NO_SCENARIO if place.scenario is None else place.scenario
    return pd.DataFrame(rows, columns=list(Binding._fields)).assign(step=place.step, scenario=scenario)


def _of_varied(numbers: np.ndarray, steps: list[Step], solutions: list[Solution]) -> Iterator[pd.DataFrame]:
    """Yield what binds in steps from the shortcut. They have the same cells, so only the first is read."""
    first, parts, names = steps[0], [], dict[tuple[object, ...], int]()
    for kind in LimitKind:
        prices = np.array([each.prices.of(kind) for each in solutions if each.prices])
        positions = np.flatnonzero(prices.any(axis=0))
        cells = {k: cell for k, cell in zip(positions, first.source.cells_behind(kind, positions), strict=True) if cell}
        if not cells:
            continue
        at, (value, scale) = [*cells], np.array([cell[3:] for cell in cells.values()], float).T
        name = np.array([names.setdefault(cell[:3], len(names)) for cell in cells.values()])
        moved = np.array([limits_of(step.case, kind)[at] for step in steps]) - limits_of(first.case, kind)[at]
        sizes = np.array([comparable_steps(a.case, b.point, kind)[at] for a, b in zip(steps, solutions, strict=True)])
        row, k = np.nonzero(price := prices[:, at])
        values = value[k] + np.divide(moved[row, k], scale[k], np.zeros(len(k)), where=moved[row, k] != 0)
        totals = {"price": price[row, k] * scale[k], "worth": price[row, k] * sizes[row, k]}
        parts.append(pd.DataFrame({"step": numbers[row], "name": name[k], "value": values, **totals}))
    if parts:  # one cell can stand behind several limits
        table = pd.concat(parts).groupby(["step", "name"], as_index=False, sort=False)
        table = table.agg({"value": "first", "price": "sum", "worth": "sum"})
        labels = pd.DataFrame([*names], columns=list(Binding._fields[:3])).iloc[table["name"]].set_axis(table.index)
        yield labels.join(table.drop(columns="name")).assign(scenario=_NO_SCENARIO)
