"""A net over the rows of its profiles, from the checked arguments to the certificate."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_opfbounds.ac.check import Solution, linear_values
from pp_opfbounds.adapters.adviser import first_few
from pp_opfbounds.adapters.decided import Decided, no_decisions
from pp_opfbounds.adapters.editor import Key, merged
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Floats
from pp_opfbounds.context import Context
from pp_opfbounds.errors import InputError
from pp_opfbounds.joint.local import solve_jointly
from pp_opfbounds.joint.pricing import Pricer
from pp_opfbounds.joint.problem import JointSolution
from pp_opfbounds.joint.search import JointSearch
from pp_opfbounds.results.certificate import Certificate, certificate_from
from pp_opfbounds.results.changes import finishing_budget
from pp_opfbounds.results.findings import StepResults
from pp_opfbounds.results.islands import is_supplied
from pp_opfbounds.results.labels import label_text
from pp_opfbounds.results.limits import no_limits
from pp_opfbounds.search.run import Goal
from pp_opfbounds.situations import advice
from pp_opfbounds.situations.ramps import Ramps
from pp_opfbounds.situations.security import Security
from pp_opfbounds.situations.situations import Situations, Timeline
from pp_opfbounds.situations.steps import Step
from pp_opfbounds.situations.storages import ENERGY_LIMITS, POWER, Storages
from pp_opfbounds.studies.rows import Outputs, output_keys
from pp_opfbounds.studies.scenarios import Scenarios

_CHARGE = "res_storage", "soc_percent"
_PLOTTED = "res_ext_grid", "res_gen", "res_sgen", "gen"
_HOW_TO_GET_RESULTS = "`steps` has each step's cost and outputs, and write_solution(net, step=) its result tables."


class Schedule:
    def __init__(
        self,
        net: Source,
        profiles: Any,
        step_hours: float,
        efficiency: Any,
        final_soc_percent: Any,
        ramps: Any,
        outputs: Any,
    ) -> None:
        self._net, self._step_hours, self._profiles = net, step_hours, Scenarios(net, profiles)
        self._arguments, self.index = (efficiency, final_soc_percent, ramps), self._profiles.index
        if not len(self.index):
            raise InputError("The profiles have no row, so there is no step to schedule.")
        self._keys = output_keys(() if outputs is None else outputs)
        has_charge = POWER in net.layout.columns
        self._outputs = Outputs(net, [key for key in self._keys if not (has_charge and key == _CHARGE)])
        self._decided: list[Decided] = []
        self._steps = [self._read(position) for position in range(len(self.index))]
        self._timeline = self._timeline_of(self._steps)

    def __len__(self) -> int:
        return len(self.index)

    def unread(self) -> dict[Key, pd.Index]:
        return {key: labels for key, labels in self._profiles.unread().items() if key not in ENERGY_LIMITS}

    def _read(self, position: int) -> Step:
        try:
            step = Step.of(self._profiles, position)
            if decided := self._profiles.decided(step.source):
                self._decided.append(decided)
        except InputError as error:
            raise InputError(f"Step {label_text(self.index[position])}: {error}") from None
        return step._replace(source=decided.whole) if decided else step

    def _timeline_of(self, steps: Sequence[Step]) -> Timeline:
        sources, (efficiency, final, ramps) = [step.source for step in steps], self._arguments
        storages = Storages(self._net, sources, self._step_hours, efficiency, final)
        return Timeline(self.index, storages, Ramps(self._net, sources, ramps))

    def certify(self, security: Security | None, goal: Goal, context: Context, pricer: Pricer) -> Certificate:
        situations = Situations(self._steps, security, self._timeline)
        search = JointSearch(situations.screening, goal, context, pricer)
        search.run()
        settings = [own.point.options > 0 for own in search.solution.solutions] if search.solution else []
        if self._decided and search.solution:
            situations = self._realise(search, goal.nlp_solver) or situations
        solution, cost = search.solution, math.nan
        if solution:
            words = advice.on_solution(situations, search, goal, _HOW_TO_GET_RESULTS)
            cost = advice.security_cost(search) * self._step_hours if security else cost
        else:
            words = advice.without_solution(situations, search, goal)
        results = _Results(self._net, self._profiles, situations, solution, settings and self._decided_edits(settings))
        notes = [
            *(security.notes if security else ()),
            *words.notes,
            *results.notes,
            *self._notes_on_supply(situations),
        ]
        source = copy.copy(security.described(self._net) if security else self._net)
        source.problem += f", over {len(self)} step{'s' * (len(self) > 1)} of {self._step_hours:g} h"
        source.runopp_cost = math.nan
        return certificate_from(
            search,
            goal,
            source,
            replace(words, notes=notes),
            None,
            no_limits(self._net, "A schedule has no table of limits, since each step has its own."),
            scale=self._step_hours,
            binding=situations.binding(solution, self._step_hours),
            decisions=self._decisions(settings if solution else []),
            steps=self._table(situations, results),
            security_cost=cost,
            _security=advice.on_security(situations, search, cost),
            _steps=results,
        )

    def _decided_edits(self, settings: list[np.ndarray]) -> list[Any]:
        return [decided.edits(setting) for decided, setting in zip(self._decided, settings, strict=False)]

    def _realise(self, search: JointSearch, nlp_solver: str) -> Situations | None:
        """Put the solution on the steps' nets as they are converted with the chosen cells, and check it there."""
        assert search.solution is not None
        found, steps, checked = search.solution, [], []
        for decided, step, own in zip(self._decided, self._steps, found.solutions, strict=True):
            source, moved = decided.moved(own)
            steps.append(step._replace(source=source))
            checked.append(moved)
        if not all(checked):
            search.restate(None)
            return None
        situations, solutions = Situations(steps, None, self._timeline_of(steps)), [each for each in checked if each]
        joint, cost = situations.screening.joint, sum(each.cost for each in solutions)

        # Only a solve on those very cases gives their prices. It may end elsewhere, and is then of no use if dearer.
        starts, modes = [each.point for each in solutions], found.modes if len(joint.exclusive) else None
        again = solve_jointly(joint, starts, nlp_solver, finishing_budget(search), modes)
        if again is None or again.cost > cost + search.resolution:
            again = replace(found, joint=joint, solutions=solutions, cost=cost, row_prices=None, scalar_prices=None)
        search.restate(again)
        return situations

    def _decisions(self, settings: list[np.ndarray]) -> pd.DataFrame:
        tables = [decided.table(settings[k] if settings else None) for k, decided in enumerate(self._decided)]
        table = pd.concat(tables, ignore_index=True) if tables else no_decisions()
        return table.assign(step=self.index.to_flat_index()[: len(tables)].repeat([len(each) for each in tables]))

    def _notes_on_supply(self, situations: Situations) -> list[str]:
        """Return a note on the steps that cut off load, which their cost leaves out."""
        was_supplied, names = is_supplied(self._net), []
        for label, step in zip(self.index, situations.steps, strict=True):
            lost = was_supplied & ~is_supplied(step.source) if step.demand is None else None
            if lost is not None and (load := step.source.editor.bus_loads()[lost].sum()) > 0:
                names.append(f"{label_text(label)} ({load:.4g} MW)")
        return [f"Load is cut off in step {first_few(names)}, and the cost leaves it out."] * bool(names)

    def _table(self, situations: Situations, results: "_Results") -> pd.DataFrame:
        charges = [f"{'.'.join(_CHARGE)}.{label}" for label in self._timeline.storages.labels] * (_CHARGE in self._keys)
        names = ["cost", *self._outputs.names, *charges]
        values = np.full((len(self), len(names)), np.nan)
        for row, (step, own) in enumerate(zip(situations.steps, results.solutions, strict=False)):
            outputs = self._outputs.of_variation(own) if step.demand and self._outputs.names else None
            if outputs is None and self._outputs.names:
                outputs = self._outputs.of(step.source, own)
            values[row] = np.r_[own.cost, () if outputs is None else outputs, results.soc_percent[row, : len(charges)]]
        order = {".".join(key): place for place, key in enumerate(self._keys)}
        frame = pd.DataFrame(values, self.index, names)
        return frame[sorted(names, key=lambda name: order.get(name.rpartition(".")[0], -1))]


class _Results(StepResults):
    def __init__(
        self, net: Source, profiles: Scenarios, situations: Situations, solution: JointSolution | None, decided: Any
    ) -> None:
        assert situations.timeline is not None
        self._net, self._profiles, self._decided = net, profiles, decided
        self._sources, self._storages = [step.source for step in situations.steps], situations.timeline.storages
        self.solutions = solution.solutions[: len(profiles)] if solution else []
        self.soc_percent = np.empty((0, 0))
        if solution:
            power = self._values(POWER) if len(self._storages.labels) else np.empty((len(profiles), 0))
            self.soc_percent = self._storages.soc_percent(solution.scalars, power)
        self.notes = self._storages.notes(self.soc_percent) if solution else []

    def _values(self, key: Key) -> Floats:
        pairs = zip(self._sources, self.solutions, strict=True)
        return np.array(
            [linear_values(source.case, own.point, source.meanings.of_column(*key)[1]) for source, own in pairs]
        )

    def of_step(self, label: Any) -> tuple[Source, Solution]:
        index = self._profiles.index
        try:
            position = None if label is None else index.get_loc(label)
        except (KeyError, TypeError, pd.errors.InvalidIndexError):
            position = None
        if not isinstance(position, int | np.integer):
            raise InputError(f"step= must be one label of the profiles' index, such as {index[0]!r}, not {label!r}.")
        edits = merged(self._profiles.values(int(position)), self._decided[position] if self._decided else {})
        source = self._net.with_setting(edits)
        if len(self._storages.labels):
            source.further_results = {_CHARGE: pd.Series(self.soc_percent[position], self._storages.labels)}
        return source, self.solutions[position]

    def over_time(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        index, layout, powers = self._profiles.index, self._net.layout, dict[str, Floats]()
        for key in layout.columns:
            if key[0] in (*_PLOTTED, "res_load") and key[1] in ("p_mw", "PG") and len(layout.labels[key[0]]):
                values, element = self._values(key), key[0].removeprefix("res_")
                names = [self._net.name_element(element, label) for label in layout.labels[key[0]]]
                powers |= dict(zip(names, values.T, strict=True)) if element == "gen" else {element: values.sum(axis=1)}
        names = [f"storage {label}" for label in self._storages.labels]
        if names:
            powers["storage (charging)"] = self._values(POWER).sum(axis=1)
        return pd.DataFrame(powers, index), pd.DataFrame(self.soc_percent, index, names).dropna(axis=1)
