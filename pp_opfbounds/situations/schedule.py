"""A net over the rows of its profiles, from the checked arguments to the certificate."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pp_opfbounds.adapters.adviser import first_few
from pp_opfbounds.adapters.decided import Decided, no_decisions
from pp_opfbounds.adapters.editor import Key
from pp_opfbounds.adapters.idle_profiles import SET_POINTS
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.arrays import Bools, Floats
from pp_opfbounds.context import Context
from pp_opfbounds.errors import InputError
from pp_opfbounds.joint.local import solve_jointly
from pp_opfbounds.joint.pricing import Pricer
from pp_opfbounds.joint.search import JointSearch
from pp_opfbounds.problem.topology import Topology
from pp_opfbounds.results.advice import Advice
from pp_opfbounds.results.certificate import Certificate, certificate_from
from pp_opfbounds.results.changes import finishing_budget
from pp_opfbounds.results.islands import is_supplied
from pp_opfbounds.results.labels import label_text
from pp_opfbounds.results.limits import no_limits
from pp_opfbounds.search.run import Goal
from pp_opfbounds.situations import advice
from pp_opfbounds.situations.ramps import RAMP_COLUMNS, Ramps
from pp_opfbounds.situations.results import ScheduleResults
from pp_opfbounds.situations.security import Security
from pp_opfbounds.situations.situations import Situations, Timeline
from pp_opfbounds.situations.steps import Step
from pp_opfbounds.situations.storages import CHARGE, POWER, STORAGE_COLUMNS, Storages
from pp_opfbounds.studies.rows import Outputs, output_keys
from pp_opfbounds.studies.scenarios import Scenarios

_HOW_TO_GET_RESULTS = "`steps` has each step's cost and outputs, and write_solution(net, step=) its result tables."


class Schedule:
    """A schedule is a net in each row of its profiles. All steps are read and checked as it is made."""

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
        self._net, self._step_hours, self._profiles = net, step_hours, Scenarios(net, profiles, "profiles")
        self._arguments, self.index = (efficiency, final_soc_percent, ramps), self._profiles.index
        if not len(self.index):
            raise InputError("The profiles have no row, so there is no step to schedule.")
        self._keys = output_keys(() if outputs is None else outputs)
        has_charge = POWER in net.layout.columns
        self._outputs = Outputs(net, [key for key in self._keys if not (has_charge and key == CHARGE)])
        self._decided: dict[int, Decided] = {}
        """The decisions of each step, by its position. One that takes out all decided elements has none."""
        self._steps = [self._read(position) for position in range(len(self.index))]
        self._timeline = self._timeline_of(self._steps)

    def __len__(self) -> int:
        return len(self.index)

    def unread(self) -> dict[Key, pd.Index]:
        """Return the cells of the profiles whose values change nothing."""
        storages = self._timeline.storages
        return {
            key: labels.difference(storages.scheduled) if key in SET_POINTS and key[0] == "storage" else labels
            for key, labels in self._profiles.unread().items()
            if key not in (*STORAGE_COLUMNS, *RAMP_COLUMNS)
        }

    def _read(self, position: int) -> Step:
        try:
            step = Step.of(self._profiles, position)
            if decided := self._profiles.decided(step.source):
                self._decided[position] = decided
        except InputError as error:
            raise InputError(f"Step {label_text(self.index[position])}: {error}") from None
        return step._replace(source=decided.whole) if decided else step

    def _timeline_of(self, steps: Sequence[Step]) -> Timeline:
        sources, (efficiency, final, ramps) = [step.source for step in steps], self._arguments
        storages = Storages(self._net, sources, self._step_hours, efficiency, final)
        return Timeline(self.index, storages, Ramps(self._net, sources, self._step_hours, ramps))

    def certify(self, security: Security | None, goal: Goal, context: Context, pricer: Pricer) -> Certificate:
        """Search the schedule, and return its certificate."""
        situations = Situations(self._steps, security, self._timeline)
        search = JointSearch(situations.screening, goal, context, pricer)
        search.run()
        settings = {k: search.solution.solutions[k].point.options > 0 for k in self._decided} if search.solution else {}
        if settings:
            situations = self._realise(search, goal.nlp_solver) or situations
        solution, cost = search.solution, math.nan
        if solution:
            words = advice.on_solution(situations, search, goal, _HOW_TO_GET_RESULTS)
            cost = advice.security_cost(search) * self._step_hours if security else cost
        elif self._decided and search.infeasible and goal.local_solve:
            words = self._on_nearest_settings(situations, search, goal, pricer)
        else:
            words = advice.without_solution(situations, search, goal)
        edits = [self._decided[k].edits(settings[k]) if k in settings else {} for k in range(len(self))]
        results = ScheduleResults(self._net, self._profiles, situations, solution, edits)
        unserved = self._unserved_mw(situations)
        notes = [*situations.notes, *words.notes, *results.notes, *self._notes_on_supply(unserved)]
        notes += self._timeline.storages.input_notes
        source = copy.copy(security.described(self._net) if security else self._net)
        if self._decided:  # what the net's own setting cuts off is supplied
            source.notes = situations.steps[0].source.notes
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
            decisions=self._decisions(settings if solution else {}),
            steps=self._table(situations, results, unserved),
            security_cost=cost,
            _security=advice.on_security(situations, search, cost),
            _steps=results,
        )

    def _on_nearest_settings(self, situations: Situations, search: JointSearch, goal: Goal, pricer: Pricer) -> Advice:
        """Explain an infeasible schedule by the settings that are nearest to the steps' own, as limits need one."""
        steps = list(self._steps)
        for position, decided in self._decided.items():
            if Topology(decided.whole.case).nearest_to_own() is None:
                return advice.on_no_setting(situations, decided)
            steps[position] = steps[position]._replace(source=decided.nearest())
        plain = Situations(steps, None, self._timeline_of(steps))
        again = JointSearch(plain.screening, goal, search.context, pricer)
        again.run()
        words = advice.without_solution(*((plain, again) if again.infeasible else (situations, search)), goal)
        return advice.of_one_setting(words, search, "those nearest to the net's own") if again.infeasible else words

    def _realise(self, search: JointSearch, nlp_solver: str) -> Situations | None:
        """Put the solution on the steps' nets as they are converted with the chosen cells, and check it there."""
        assert search.solution is not None
        found, steps, checked = search.solution, [], []
        for position, (step, own) in enumerate(zip(self._steps, found.solutions, strict=True)):
            source, moved = self._decided[position].moved(own) if position in self._decided else (step.source, own)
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

    def _decisions(self, settings: dict[int, Bools]) -> pd.DataFrame:
        tables = [decided.table(settings.get(position)) for position, decided in self._decided.items()]
        table = pd.concat(tables, ignore_index=True) if tables else no_decisions()
        return table.assign(step=self.index.to_flat_index()[list(self._decided)].repeat([len(each) for each in tables]))

    def _unserved_mw(self, situations: Situations) -> Floats:
        """Return the load that each step does not supply, whatever has cut it off."""
        unserved = np.zeros(len(self))
        for position, (source, _, demand) in enumerate(situations.steps):
            is_like_the_net = demand is not None and not self._decided
            if not (is_like_the_net and self._profiles.is_all_supplied) and (is_dark := ~is_supplied(source)).any():
                unserved[position] = source.editor.bus_loads()[is_dark].sum()
        return unserved

    def _notes_on_supply(self, unserved: Floats) -> list[str]:
        names = [f"{label_text(label)} ({mw:.4g} MW)" for label, mw in zip(self.index, unserved, strict=True) if mw > 0]
        return [f"Load is cut off in step {first_few(names)}, and the cost leaves it out."] * bool(names)

    def _table(self, situations: Situations, results: ScheduleResults, unserved: Floats) -> pd.DataFrame:
        charges = [f"{'.'.join(CHARGE)}.{label}" for label in self._timeline.storages.labels] * (CHARGE in self._keys)
        names = ["cost", "unserved_mw", *self._outputs.names, *charges]
        values = np.full((len(self), len(names)), np.nan)
        for row, (step, own) in enumerate(zip(situations.steps, results.solutions, strict=False)):
            outputs = self._outputs.of_variation(own) if step.demand and self._outputs.names else None
            if outputs is None and self._outputs.names:
                outputs = self._outputs.of(step.source, own)
            soc_percent = results.soc_percent[row, : len(charges)]
            values[row] = np.r_[own.cost, unserved[row], () if outputs is None else outputs, soc_percent]
        order = {".".join(key): place for place, key in enumerate(self._keys)}
        frame = pd.DataFrame(values, self.index, names)
        return frame[sorted(names, key=lambda name: order.get(name.rpartition(".")[0], -1))]
