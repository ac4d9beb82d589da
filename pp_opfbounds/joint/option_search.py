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
from pp_opfbounds.joint.problem import JointSolution
from pp_opfbounds.joint.search import JointSearch
from pp_opfbounds.joint.setting_bounds import Heights, SettingBounds, master_of, tied_costs
from pp_opfbounds.problem.rows import Linear, Operand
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

    @property
    def _are_complete(self) -> bool:
        return all(step.is_complete for step in self._steps)

    def run(self, starts: Starts = ()) -> None:
        budget, tried = self.context.budget, list[Schedule]()
        reserve, none = _TREE_SHARE * budget.remaining, np.empty(0, bool)
        unpriced = np.zeros(len(self.joint.rows))
        costs = None if self._are_complete else tied_costs(self.joint)
        unknown = self._take_prices(unpriced, None if costs is None else -costs)
        self._solve([each.nearest_to_own() if each else none for each in self._topologies])
        self._solve(liked := self._search_steps(unknown) if costs is None else self._search_tied(unknown, costs))
        self._search_settings()
        self._reprice(self.solution)
        while not self._done and budget.remaining > reserve and len(tried) < _MOST_PROPOSALS:
            joint, master = master_of(self.joint, self._steps)
            self.prove("planes", master.search(joint, -math.inf, self.context)[0])
            if self._done:
                break
            guide = [None if step.is_complete else each for step, each in zip(self._steps, liked, strict=True)]
            seconds = max(_PROPOSAL_SHARE * budget.remaining, min(_LEAST_SECONDS, budget.remaining))
            proposal = master.proposal(joint, tried, guide, _GAP_SHARE * self.target, seconds)
            if proposal is None or proposal.least >= self.sufficient_bound:
                break
            self._search_settings(proposal.settings)
            pairs = zip(self._steps, proposal.settings, strict=True)
            if not any(step.key(setting) in step.void for step, setting in pairs):
                tried.append(proposal.settings)
                is_best = (found := self._solve(proposal.settings)) is not None and found is self.solution
                liked = [*proposal.settings] if is_best else liked
                self._reprice(found if is_best or self._are_complete else None)  # among many settings, prices take long
        if not self.closed:
            joint, master = master_of(self.joint, self._steps)
            self.prove("planes", master.search(joint, self.sufficient_bound, self.context, math.inf)[0])

    def _search_tied(self, unknown: list[Priced], costs: Floats) -> list[Bools | None]:
        """Let each step in turn pay for the options that all share, and return the dearest setting for all of them.

        The bound is then that of the most demanding step, and not the average.
        """
        self._search_steps(unknown)
        best = self._search_steps(self._take_prices(np.zeros(len(self.joint.rows)), costs.sum(axis=0) - costs))
        return [max((each for each in best if each is not None), key=costs.sum(axis=0).dot, default=None)] * len(best)

    def _solve(self, schedule: Sequence[Bools | None]) -> JointSolution | None:
        """Solve the steps together with these settings."""
        if self._done or len(settings := [each for each in schedule if each is not None]) < len(schedule):
            return None
        self._search_settings(settings)
        starts = [step.points.get(step.key(setting)) for step, setting in zip(self._steps, settings, strict=True)]
        if not all(starts):
            return None
        self.context.progress.stage("AC solution")
        found = solve_jointly(self.joint, starts, self._goal.nlp_solver, self.context.budget)
        if found and found.cost < self.upper_bound:
            self.offer("AC of the steps' settings", found)
            self._after_solve(True)
        return found

    def _reprice(self, solution: JointSolution | None) -> None:
        """Bound the steps at the prices of this solution."""
        if solution and solution.row_prices is not None and not self._done:
            unknown = self._take_prices(solution.row_prices)
            if not self._are_complete:
                self._search_steps(unknown)
            self._search_settings([each.point.options > 0 for each in solution.solutions])
            self._search_settings()

    def _take_prices(self, row_prices: Floats, of_options: Floats | None = None) -> list[Priced]:
        """Price the steps by these multipliers from now on, and return those whose prices are new."""
        self._prices, new = list[tuple[Priced, Heights]](), list[Priced]()
        for number, surcharge in enumerate(self.joint.surcharges(row_prices).entries()):
            surcharge = surcharge.keeping(surcharge.operand != Operand.OPTION)
            if of_options is not None:
                options = np.flatnonzero(of_options[number])
                surcharge += Linear.of(Operand.OPTION, options, of_options[number, options]).sum_by(0 * options, 1)
            task = priced(number, self.joint.situations[number], surcharge, None)
            name = b"".join(each.tobytes() for each in (task.slope.operand, task.slope.element, task.slope.weight))
            new += [task] * (name not in self._steps[number].heights)
            self._prices.append((task, self._steps[number].heights.setdefault(name, Heights(task.slope))))
        return new

    def _search_steps(self, tasks: list[Priced]) -> list[Bools | None]:
        """Search these steps with all their settings open, and return the best setting of each step."""
        best: list[Bools | None] = [None] * len(self._steps)
        for found in self._searched(tasks, is_rough=self._are_complete):
            step = self._steps[found.number]
            self._prices[found.number][1].of_all = found.lower_bound
            if found.solution:
                best[found.number] = setting = found.solution.point.options > 0
                step.points[step.key(setting)] = found.solution.point
            if found.lower_bound == math.inf:
                self.alone[found.number] = found
                self.prove("a situation by itself", math.inf)
        return best

    def _search_settings(self, schedule: Schedule | None = None) -> None:
        """Search these settings at the present prices, or else all those of the steps that have few."""
        tasks, owners = list[Priced](), []
        for number, (step, (task, heights)) in enumerate(zip(self._steps, self._prices, strict=True)):
            topology = self._topologies[number]
            for key in [step.key(schedule[number])] if schedule else [*step.known] * step.is_complete:
                if key in step.void or key in heights.of_setting or self._done:
                    continue
                if topology and not topology.counts(step.known[key]):
                    step.void.add(key)
                    continue
                case, place = case_of_setting(task.case, step.known[key]) if topology else (task.case, None)
                tasks.append(task._replace(number=len(tasks), case=case))
                owners.append((step, heights, key, place))
        for found in self._searched(tasks):
            step, heights, key, place = owners[found.number]
            heights.of_setting[key] = found.lower_bound
            if found.lower_bound == math.inf:
                step.void.add(key)
            if found.solution:
                step.points[key] = (
                    found.solution if place is None else of_setting(found.solution, place, step.known[key])
                ).point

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
