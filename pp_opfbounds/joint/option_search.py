"""The search of a schedule whose joining rows have options in them, as a limit on tap moves has.

The master proposes a setting for each step. Each is then searched by itself, which refines the master, and all are
solved together, which gives a solution and prices. The master's own tree gives the bound.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pp_opfbounds.ac.setting_solver import of_setting
from pp_opfbounds.arrays import Bools, Floats
from pp_opfbounds.joint.local import Starts, solve_jointly
from pp_opfbounds.joint.pricing import Found, Priced, priced, search_priced
from pp_opfbounds.joint.search import JointSearch
from pp_opfbounds.joint.setting_bounds import Heights, SettingBounds, master_of
from pp_opfbounds.problem.rows import Operand
from pp_opfbounds.problem.settings import case_of_setting
from pp_opfbounds.problem.topology import Topology

_GAP_SHARE = 0.3
"""The searches of the steps may leave this share of the target gap, and so may a proposal."""
_SEARCH_SHARE = 0.4
"""The searches of all steps, or of all their settings, get this share of the time that is left."""
_PROPOSAL_SHARE = 0.15
_TREE_SHARE = 0.2
"""This share of the time is kept for the master's tree."""
_ROUGH_PERCENT = 50.0
"""This gap will do for steps of which each setting is searched afterwards."""
_LEAST_SECONDS = 1.0
_MOST_PROPOSALS = 200

Schedule = list[Bools]


class OptionSearch(JointSearch):
    """It finds the settings of all steps together, and bounds their cost."""

    @cached_property
    def _steps(self) -> list[SettingBounds]:
        return [SettingBounds(each.case) for each in self.joint.situations]

    @cached_property
    def _topologies(self) -> list[Topology | None]:
        return [Topology(each.case) if each.case.choices else None for each in self.joint.situations]

    def run(self, starts: Starts = ()) -> None:
        budget, tried = self.context.budget, list[Schedule]()
        reserve, none = _TREE_SHARE * budget.remaining, np.empty(0, bool)
        self._prices: list[tuple[Priced, Heights]] = []
        self._search_steps(np.zeros(len(self.joint.rows)))
        own = [each.nearest_to_own() if each else none for each in self._topologies]
        likely = [next(iter(step.points), None) for step in self._steps]
        liked = [None if key is None else step.known[key] for step, key in zip(self._steps, likely, strict=True)]
        for schedule in (own, liked):
            if not self._done and all(each is not None for each in schedule):
                self._solve(schedule)  # type: ignore[arg-type]
        self._search_settings()
        if self.solution:
            self._reprice()
        while not self._done and budget.remaining > reserve and len(tried) < _MOST_PROPOSALS:
            joint, master = master_of(self.joint, self._steps)
            if not tried:
                self.prove("planes", master.search(joint, -math.inf, self.context)[0])
            guide = [None if step.is_complete else each for step, each in zip(self._steps, liked, strict=True)]
            seconds = max(_PROPOSAL_SHARE * budget.remaining, min(_LEAST_SECONDS, budget.remaining))
            proposal = master.proposal(joint, tried, guide, _GAP_SHARE * self.target, seconds)
            if self._done or proposal is None or proposal.least >= self.sufficient_bound:
                break
            self._search_settings(proposal.settings)
            pairs = zip(self._steps, proposal.settings, strict=True)
            if not any(step.key(setting) in step.void for step, setting in pairs):
                tried.append(proposal.settings)
                if self._solve(proposal.settings):
                    liked = [*proposal.settings]
                    self._reprice()
        if not self.closed:
            joint, master = master_of(self.joint, self._steps)
            self.prove("planes", master.search(joint, self.sufficient_bound, self.context, math.inf)[0])

    def _solve(self, schedule: Schedule) -> bool:
        """Solve the steps together with these settings, and return whether that gave a better solution."""
        self._search_settings(schedule)
        starts = [step.points.get(step.key(setting)) for step, setting in zip(self._steps, schedule, strict=True)]
        if not all(starts):
            return False
        self.context.progress.stage("AC solution")
        found = solve_jointly(self.joint, starts, self._goal.nlp_solver, self.context.budget)
        if found is None or found.cost >= self.upper_bound:
            return False
        self.offer("AC of the steps' settings", found)
        self._after_solve(True)
        return True

    def _reprice(self) -> None:
        """Bound the steps at the prices of the solution."""
        assert self.solution is not None
        if self.solution.row_prices is not None and not self._done:
            self._search_steps(self.solution.row_prices)
            self._search_settings([each.point.options > 0 for each in self.solution.solutions])
            self._search_settings()

    def _search_steps(self, row_prices: Floats) -> None:
        """Take these prices from now on, and search each step with all its settings open, unless that is known."""
        self._prices, new = [], []
        for number, surcharge in enumerate(self.joint.surcharges(row_prices).entries()):
            task = priced(
                number, self.joint.situations[number], surcharge.keeping(surcharge.operand != Operand.OPTION), None
            )
            name = b"".join(each.tobytes() for each in (task.slope.operand, task.slope.element, task.slope.weight))
            new += [task] * (name not in self._steps[number].heights)
            self._prices.append((task, self._steps[number].heights.setdefault(name, Heights(task.slope))))
        for found in self._searched(new, is_rough=all(step.is_complete for step in self._steps)):
            step = self._steps[found.number]
            self._prices[found.number][1].of_all = found.lower_bound
            if found.solution:
                step.points[step.key(found.solution.point.options > 0)] = found.solution.point
            if found.lower_bound == math.inf:
                self.alone[found.number] = found
                self.prove("a situation by itself", math.inf)

    def _search_settings(self, schedule: Schedule | None = None) -> None:
        """Search these settings at the present prices, or else all those of the steps that have few."""
        tasks, owners = list[Priced](), []
        for number, (step, (task, heights)) in enumerate(zip(self._steps, self._prices, strict=True)):
            topology = self._topologies[number]
            for key in [step.key(schedule[number])] if schedule else [*step.known] * step.is_complete:
                if topology is None or key in step.void or key in heights.of_setting or self._done:
                    continue
                if not topology.counts(step.known[key]):
                    step.void.add(key)
                    continue
                case, place = case_of_setting(task.case, step.known[key])
                tasks.append(task._replace(number=len(tasks), case=case))
                owners.append((step, heights, key, place))
        for found in self._searched(tasks):
            step, heights, key, place = owners[found.number]
            heights.of_setting[key] = found.lower_bound
            if found.lower_bound == math.inf:
                step.void.add(key)
            if found.solution:
                step.points[key] = of_setting(found.solution, place, step.known[key]).point

    def _searched(self, tasks: Sequence[Priced], is_rough: bool = False) -> list[Found]:
        if not tasks or self._done:
            return []
        context, count = self.context.until(_SEARCH_SHARE * self.context.budget.remaining), len(self._steps)
        even = context.budget.remaining * min(context.workers.count / len(tasks), 1.0)
        goal = replace(self._goal, target_gap_percent=_GAP_SHARE * self.target)
        if self.solution:
            goal = self._goal_within(_GAP_SHARE * (self.upper_bound - self.sufficient_bound) / count)
        goal = replace(goal, target_gap_percent=_ROUGH_PERCENT) if is_rough else goal
        seconds = max(even, min(_LEAST_SECONDS, 3 * even))
        found = [*search_priced([(task, goal) for task in tasks], seconds, context)]
        self.dropped += [each for own in found for each in own.dropped]
        self.cut_short |= context.budget.spent
        return found
