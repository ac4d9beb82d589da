"""Which contingencies are in the model. One joins only once a solution has violated it.

Any subset of them gives a true lower bound, but a solution counts only when all have been checked.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pp_opfbounds.arrays import Floats
from pp_opfbounds.context import Context
from pp_opfbounds.joint.contingencies import Contingency, Joiner
from pp_opfbounds.joint.forecast import Forecast
from pp_opfbounds.joint.giving_way import giving_way
from pp_opfbounds.joint.letting_go import Grip, with_grips
from pp_opfbounds.joint.local import Starts, points_of
from pp_opfbounds.joint.pricing import Found, priced, search_priced
from pp_opfbounds.joint.problem import Joint, JointSolution
from pp_opfbounds.joint.trials import Contingencies, Trial, Trials
from pp_opfbounds.problem.case import Point
from pp_opfbounds.problem.rows import Linear
from pp_opfbounds.search.run import Goal

_FIRST_ADMITTED = 4
"""A round admits this many contingencies for each base, or as many as it has, so a few rounds reach any number."""
_TWINS = 1e-7
"""Violations this close are taken for one, as those of two parallel lines' outages are."""
_ALONE_SHARE, _ALONE_SECONDS = 0.05, 2.0
"""The search of a contingency by itself gets this share of the time that is left, or this time if that is more."""
_NAMING_SHARE = 0.6
"""Once one is hopeless, the search for the others gets this share of the time. The rest is for explaining them."""
_FORECAST_SHARE, _MOST_FORECASTS = 0.9, 60
"""The forecast gets this share of the time, and this many solves."""
_CUT_PER_BASE, _CUT_PER_LIMIT = 80, 2
"""Each of its rounds linearises this many further contingencies, and this many whose worst limit is the same."""
_MOST_GRIPS = 8
"""After this many grips that no power flow bore out, a contingency has to hold all its voltages."""


class Checked(NamedTuple):
    """What has become of a solution in the contingencies."""

    solution: JointSolution | None = None
    """A solution that holds in all of them."""
    starts: Starts = ()
    """If the model has changed, starts for it."""


class Screening:
    """It checks solutions in all contingencies, and admits violated ones to its `joint` problem."""

    def __init__(self, bare: Joint, contingencies: Contingencies | None = None, may_skip: bool = False) -> None:
        """Start with none admitted. Contingencies are numbered by their base, and then by their scenario."""
        self.joint, self._joiner, self._first = bare, Joiner(bare), len(bare.situations)
        self._all, self._per_base, self.may_skip = contingencies, len(contingencies or ()), may_skip
        self.count = self._first * self._per_base
        self._admitted: dict[int, Contingency] = {}
        self._bare, self._released = bare, set[int]()
        self._grips: dict[int, list[Grip]] = {}
        """The grips that each contingency has had. The last one counts."""
        self._moves: dict[int, Floats] = {}
        """The curative action of the forecast."""
        self.alone: dict[int, Found] = {}
        """The searches of contingencies by themselves."""
        self.is_doubtful = False
        """Whether the forecast has found the admitted contingencies in conflict."""
        self.skipped: set[int] = set()
        """The scenarios that are left out, in all bases."""
        self._has_forecast = self._has_dispatch = self._has_conflicted = False
        """Whether the joint solve has failed where no tie had to give way, and no scenario was skipped for that."""

    @property
    def admitted(self) -> list[int]:
        """The contingencies in the model. They follow the bare problem's situations, in this order."""
        return list(self._admitted)

    @property
    def hopeless(self) -> list[int]:
        """The contingencies that are proved to have no solution even by themselves."""
        return sorted(number for number, found in self.alone.items() if found.lower_bound == math.inf)

    @property
    def suits_pricing(self) -> bool:
        """Whether prices can part the situations. Where ties are loose, many contingencies lose too much by that."""
        return sum(not each.ties.is_rigid.all() for each in self._admitted.values()) <= _FIRST_ADMITTED

    def admit(self, numbers: Iterable[int]) -> None:
        for number in dict.fromkeys(numbers):
            if number not in self._admitted:
                assert self._all is not None
                self._admitted[number] = self._all.contingency(number)
                self._joiner.add(self._admitted[number])
        if len(self._admitted) + self._first > len(self.joint.situations):
            self.joint = self._joiner.joint

    def _keep_only(self, numbers: Iterable[int], starts: Starts) -> list[Point | None]:
        """Take all other contingencies out of the model, and return the starts of the situations that stay."""
        own = dict(zip(self._admitted, starts[self._first :], strict=False))
        self._admitted = {number: self._admitted[number] for number in numbers}
        self._joiner = Joiner(self._bare)
        for contingency in self._admitted.values():
            self._joiner.add(contingency)
        self.joint = self._joiner.joint
        return [*starts[: self._first], *map(own.get, self._admitted)]

    @property
    def narrowed(self) -> Joint:
        """The joint problem in which to seek a solution. It is `joint` itself unless units let go of voltages."""
        if not any(each.ties.lets_go.any() for each in self._admitted.values()):
            return self.joint
        grips = [self._grips.get(number, [Grip.firm(each)])[-1] for number, each in self._admitted.items()]
        return with_grips(self.joint, [*self._admitted.values()], self._joiner.ties, grips)

    def check(self, solution: JointSolution, goal: Goal, context: Context, is_first: bool) -> Checked:
        """Try a solution of the joint problem in all contingencies, and change the model if it fails.

        Until a search has its first solution, idle contingencies leave the model, and hopeless ones are sought.
        """
        if self._all is None or not self.count:
            return Checked(solution)
        self.is_doubtful, points = False, points_of(solution)
        trials = Trials(self._all, points[: self._first], self._moves, goal.nlp_solver, context)
        has_new_grips = False
        for (number, contingency), own in zip(self._admitted.items(), points[self._first :], strict=False):
            if failed := trials.confirm(number, contingency, own):
                has_new_grips |= self._regrip(failed)
        solved = set(self.admitted[: len(points) - self._first])
        left = [each for each in range(self.count) if each not in solved and not self._is_skipped(each)]
        if (suspects := trials.screen(left)) is None:
            return Checked()
        if suspects and is_first and not self._has_forecast and self._suits_forecast(suspects):
            return self._follow_forecast(solution, suspects, goal, context)
        chosen = self._chosen(trials, suspects, goal, context, is_first)
        if self.hopeless and not self.may_skip:
            self.admit(self.hopeless)
            return Checked()
        if not (chosen or has_new_grips):
            if not trials.passes([each for each in left if not self._is_skipped(each)] + [*solved]):
                return Checked()
            return Checked(self._secured(solution, trials))
        self._has_conflicted = False
        starts: Starts = self._release_idle(solution) if is_first and chosen else points
        starts = [*starts, *[None] * (len(self.joint.situations) - len(starts))]
        self.admit(each.number for each in chosen)
        for each in chosen:
            self._grips.pop(each.number, None)
            self._regrip(each)
        return Checked(starts=[*starts, *(each.start for each in chosen)])

    def _suits_forecast(self, suspects: list[Trial]) -> bool:
        assert self._all is not None
        is_wanted = self.may_skip or len({each.limit for each in suspects}) > _FIRST_ADMITTED
        return is_wanted and not self._admitted and self._all.contingency(suspects[0].number).response.lets_go is None

    def _follow_forecast(self, solution: JointSolution, suspects: list[Trial], goal: Goal, context: Context) -> Checked:
        """Admit the contingencies that are likely to bind, and skip those that are hopeless or in conflict."""
        assert self._all is not None
        forecast, self._has_forecast, skips = Forecast(solution, goal.nlp_solver), True, 0
        context = context.until(_FORECAST_SHARE * context.budget.remaining)
        secure = None
        for _ in range(_MOST_FORECASTS):
            has_news, skips = skips < len(self.skipped), len(self.skipped)
            has_news |= self._linearise(forecast, suspects, context)
            if not (has_news and forecast.solve(context.budget)):
                break
            lasting = [number for number in forecast.strain if forecast.strained_for[number] > 1]
            doubtful = [*dict.fromkeys(lasting + [each.number for each in suspects if each.limit < 0][:_CUT_PER_BASE])]
            self._search_alone(doubtful, goal, context)
            culprits = [number for number in doubtful if not self._has_solution(number, context)]
            if (lasting or culprits) and not self.may_skip:
                break
            if not culprits:
                lasting.sort(key=lambda number: -forecast.strain[number])
                culprits = [each for each in lasting[: (len(lasting) + 1) // 2] if forecast.strained_for[each] > 2]
            self.skipped.update(number % self._per_base for number in culprits)
            forecast.forget(number for number in range(self.count) if self._is_skipped(number))
            trials = Trials(self._all, forecast.points, forecast.moves, goal.nlp_solver, context)
            kept = [number for number in range(self.count) if not self._is_skipped(number)]
            if not (suspects := trials.screen(kept) or []):
                secure = self._secured(forecast.solution, trials) if trials.passes(kept) else None
                if skips == len(self.skipped) or secure:
                    break
        self._moves, self.is_doubtful = forecast.moves, bool(forecast.strain) and not (secure or self.may_skip)
        if not self.hopeless or self.may_skip:
            self.admit(number for number in forecast.binding if not self._is_skipped(number))
        own = (each.start_from(forecast.points[each.base]) for each in self._admitted.values())
        return Checked(secure, [*forecast.points, *own])

    def _linearise(self, forecast: Forecast, suspects: list[Trial], context: Context) -> bool:
        """Give the forecast cuts of the strained contingencies and of the worst others. Return whether any was due."""
        assert self._all is not None
        has_cuts, per_limit = False, Counter[tuple[int, int]]()
        for each in sorted(suspects, key=lambda each: -each.size):
            key, is_strained = (each.number // self._per_base, each.limit), each.number in forecast.strain
            has_room = per_limit[key] < _CUT_PER_LIMIT and per_limit.total() < _CUT_PER_BASE * self._first
            if (is_strained or has_room) and not context.budget.spent:
                contingency = self._all.contingency(each.number)
                has_cuts |= forecast.cut(each.number, contingency)
                # A cure for one tends to cure the others, unless it is curative action.
                per_limit[key] += not (is_strained or contingency.ties.move.any())
        return has_cuts

    def _is_skipped(self, number: int) -> bool:
        return number % self._per_base in self.skipped

    def _regrip(self, failed: Trial) -> bool:
        """Give a contingency the grip of its power flow, or in the end a firm one. Return whether that is a change."""
        assert failed.grip is not None
        grips, firm = self._grips.setdefault(failed.number, []), Grip.firm(self._admitted[failed.number])
        is_new = len(grips) < _MOST_GRIPS and not any(np.array_equal(failed.grip, each) for each in grips[-2:])
        if not is_new and not grips[-1].at_limit.any():
            return False
        grips.append(failed.grip if is_new else firm)
        return True

    def _chosen(
        self, trials: Trials, suspects: list[Trial], goal: Goal, context: Context, is_first: bool
    ) -> list[Trial]:
        """Return the violated contingencies to admit. None of them is known to be hopeless."""
        while not context.budget.spent:
            waiting = [
                each for each in suspects if not (self._is_skipped(each.number) or each.number in self._admitted)
            ]
            chosen = list(self._worst_of(trials, waiting))
            if not is_first or self._has_dispatch:
                return chosen
            self._search_alone([each.number for each in chosen], goal, context)
            if not self.may_skip:
                if self.hopeless:  # to name all that are to blame
                    naming = context.until(_NAMING_SHARE * context.budget.remaining)
                    self._search_alone([each.number for each in waiting], goal, naming)
                return chosen
            if not (lost := [each.number for each in chosen if not self._has_solution(each.number, context)]):
                return chosen
            self.skipped.update(number % self._per_base for number in lost)
        return []

    def _has_solution(self, number: int, context: Context) -> bool:
        """Return whether a contingency has a solution by itself. The end of the time is no reason to doubt that."""
        found = self.alone.get(number)
        return found is None or bool(found.solution) or (context.budget.spent and found.lower_bound < math.inf)

    def _worst_of(self, trials: Trials, suspects: list[Trial]) -> Iterator[Trial]:
        """Yield the largest violations, but only one of each limit, since a cure for that tends to cure the others."""
        room = Counter(each.base for each in self._admitted.values())
        limits, taken, last = set[tuple[int, int]](), Counter[int](), math.nan
        for each in sorted(suspects, key=lambda each: -each.size):
            base = each.number // self._per_base
            is_like = (base, each.limit) in limits or (taken[base] and math.isclose(each.size, last, rel_tol=_TWINS))
            if (
                taken[base] < max(room[base], _FIRST_ADMITTED)
                and not is_like
                and (failed := trials.examine(each.number))
            ):
                limits.add((base, each.limit))
                taken[base] += 1
                last = each.size
                yield failed

    def _search_alone(self, numbers: list[int], goal: Goal, context: Context) -> None:
        """Look for a solution of each of these contingencies by itself, or for a proof that it has none."""
        assert self._all is not None
        goal, tasks = replace(goal, allowance=math.inf), []
        for number in numbers:
            if number not in self.alone and not context.budget.spent:
                contingency = self._all.contingency(number)
                situation = contingency.alone(self._bare.situations[contingency.base].case)
                tasks.append((priced(number, situation, Linear.constants([0.0]), None), goal))
        if tasks:
            seconds = max(_ALONE_SHARE * context.budget.remaining, _ALONE_SECONDS)
            self.alone |= {found.number: found for found in search_priced(tasks, seconds, context)}

    def _release_idle(self, solution: JointSolution) -> Starts:
        """Keep the contingencies that hold the solution back, and return the points of all that stay.

        Each is released only once, so that the rounds come to an end.
        """
        if solution.row_prices is None:
            return points_of(solution)
        places = zip(self._admitted, range(self._first, len(solution.solutions)), strict=True)
        idle = {number for number, place in places if not solution.is_held_back(place)} - self._released
        self._released |= idle
        stays = [number for number in self._admitted if not (number in idle or self._is_skipped(number))]
        return self._keep_only(stays, points_of(solution))

    def without_conflicts(self, starts: Starts, goal: Goal, context: Context) -> Starts:
        """Skip the scenarios whose ties have to give way most, until none has to. Return starts for what is left.

        It is called when the joint problem has no solution in hand, so at least one goes. Without any, none can.
        """
        is_first_look = True
        while self._admitted and not context.budget.spent:
            context.progress.stage("scenarios in conflict")
            found = giving_way(self.narrowed, self._joiner.ties, starts, goal.nlp_solver, context.budget)
            if context.budget.spent:
                break
            culprits = self.admitted[-1:]
            if found:
                starts, count = found.points, np.count_nonzero(found.strain)
                if not count and not (is_first_look and self._has_conflicted):
                    self._has_conflicted = is_first_look
                    return starts
                culprits = [self.admitted[k] for k in np.argsort(-found.strain)[: max((count + 1) // 2, 1)]]
            is_first_look = self._has_conflicted = False
            self.skipped.update(number % self._per_base for number in culprits)
            starts = self._keep_only([each for each in self._admitted if not self._is_skipped(each)], starts)
        return [] if is_first_look or context.budget.spent else starts

    def _secured(self, solution: JointSolution, trials: Trials) -> JointSolution:
        """Return a solution that has passed its trials. Skipped scenarios that it survives are kept after all."""
        doubtful = self.skipped - {number % self._per_base for number in self.hopeless}
        self._has_dispatch = True
        for scenario in () if solution.is_collapsed else sorted(doubtful):  # a collapsed one may be turned down
            if trials.passes(range(scenario, self.count, self._per_base)):
                self.skipped.remove(scenario)
        return replace(solution, violation=max(solution.violation, trials.violation), moved=trials.moved)

    def spread_prices(self, solution: JointSolution) -> Floats:
        """Return multipliers of the rows under which each situation is likely to have its optimum at the solution.

        IPOPT gives the whole price of a set point's limit to the base. A contingency is then indifferent to that
        output, and the curvature of its losses draws it away. So each gets a share, by how much its grid minds.
        """
        if solution.row_prices is None:
            return np.zeros(len(solution.joint.rows))
        row_prices, prices = solution.row_prices.copy(), [each.prices for each in solution.solutions if each.prices]

        def sensitivity(number: int) -> Floats:
            nodal = abs(prices[number].demand)
            return np.r_[np.tile(nodal[solution.joint.situations[number].case.units.bus], 2), nodal]

        totals, shares = dict[int, Floats](), []
        solved = range(self._first, len(prices))
        for number, (ties, rows), each in zip(solved, self._joiner.ties, self._admitted.values(), strict=False):
            row_prices[rows[ties.lets_go]] = 0.0  # only `narrowed` has those ties
            rigid = ties.where(ties.is_rigid)
            weight = sensitivity(number)[rigid.own]
            np.add.at(totals.setdefault(each.base, sensitivity(each.base) + 1e-300), rigid.base, weight)
            shares.append((each.base, rigid.base, rows[ties.is_rigid], weight))
        for base, places, rows, weight in shares:
            row_prices[rows] -= weight * (np.r_[prices[base].output, prices[base].vm] / totals[base])[places]
        return row_prices
