"""The search of a joint problem: a solution, bounds from its prices, and the stacked case for what those leave."""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from pp_opfbounds.ac.check import TOLERANCE
from pp_opfbounds.arrays import Floats, Ints
from pp_opfbounds.context import Context
from pp_opfbounds.joint.local import Starts, points_of, solve_jointly
from pp_opfbounds.joint.master import Master, Plane
from pp_opfbounds.joint.pricing import Found, GapShares, Priced, priced, search_priced
from pp_opfbounds.joint.problem import Joint, JointSolution
from pp_opfbounds.joint.screening import Screening
from pp_opfbounds.joint.stack_search import StackSearch
from pp_opfbounds.problem.rows import Linear
from pp_opfbounds.search.bounds import Bounds, resolution_at
from pp_opfbounds.search.run import Goal

_ROUND_SHARES = 0.06, 0.3, 0.9
"""Each round gets this share of the time that is left. What easy situations leave of the gap goes to hard ones."""
_LEAST_SECONDS = 1.0
"""The search of one situation gets at least this time, unless some others would then get no turn."""
_GAP_SHARE = 0.95
"""All situations together may leave this share of the target gap. The rest is for the multipliers' errors."""
_RELAXATION_SHARE = 0.4
"""The relaxation of the stack gets this share of the time that is left."""
_NODE_SHARE = 0.3
"""A search of the stack that may have to be split by a mode gets this share of the time that is left."""
_FAR_FROM_TARGET = 5.0
"""With contingencies, a first round that leaves this many target gaps is followed by the joint relaxation."""
_DOUBTFUL_SHARE = 0.3
"""A local solve may use all the time that is left. One that is likely to fail gets this share of it."""
_ELASTIC_SHARE = 0.7
"""The elastic problem gets this share of the time that is left. The rest is for what it leads to."""
_ELASTIC_GAP_PERCENT = 80.0
"""Any positive bound on the elastic problem proves infeasibility, so a rough one will do."""
_SCALAR_RESOLUTION = 1e-7
"""IPOPT leaves a scalar with a price about this far from its rows."""
_MOST_PRICINGS = 30
"""Each set of prices after these adds planes to a master that has long stopped gaining from them."""
_MANY_SITUATIONS, _MANY_BUSES = 48, 8000
"""From this size on, four searches of single situations take a small share of the joint solve's time."""
_MOST_BUSES_AT_THE_EDGE = 2000
"""IPOPT often ends a larger problem short of its tolerance, which then is no sign that it lies at the edge."""
_MOST_BUSES_UNSCREENED = 20_000
"""Without a solution to screen, contingencies are admitted until the stack has this size."""


class JointSearch(Bounds[JointSolution]):
    """It finds a solution of a joint problem, and bounds it: by pricing and the master first, then as a stack."""

    def __init__(
        self,
        screening: Screening,
        goal: Goal,
        context: Context,
        after_solve: Callable[[bool], None] | None = None,
    ) -> None:
        super().__init__(context, goal.target_gap_percent)
        self.screening, self._goal, self._after_solve = screening, goal, after_solve or (lambda _: None)
        self.alone: dict[int, Found] = {}
        """The searches of situations without the rows, which are made when the joint solve fails."""
        self.nearest: JointSolution | None = None
        """The solution of the elastic problem, if that was needed."""
        self.bare_cost = math.inf
        """The cost of the best solution that ignored all contingencies."""
        self._master, self._unpriced = Master(), deque[tuple[JointSolution, Floats]]()
        self._may_relax = not screening.joint.has_choices
        self._tried_modes: set[bytes] = set()
        self._edge_examined = False

    @property
    def joint(self) -> Joint:
        return self.screening.joint

    @property
    def hopeless(self) -> list[int]:
        """The situations that are proved to have no solution even by themselves."""
        return sorted(number for number, found in self.alone.items() if found.lower_bound == math.inf)

    @property
    def _done(self) -> bool:
        return self.closed or self.context.budget.spent

    def _resolution_at(self, solution: JointSolution) -> float:
        if solution.joint.is_elastic:
            return TOLERANCE
        pairs = zip(solution.joint.situations, solution.solutions, strict=True)
        of_scalars = 0.0 if (price := solution.joint.scalar_price) is None else _SCALAR_RESOLUTION * abs(price).sum()
        return of_scalars + sum(resolution_at(situation.case, own) for situation, own in pairs if situation.has_cost)

    def find_solution(self, starts: Starts = ()) -> None:
        """Look for a first solution, or for a proof that there is none."""
        if not self._goal.local_solve:
            size = len(self.joint.situations[0].case.buses)
            self.screening.admit(range(min(self.screening.count, _MOST_BUSES_UNSCREENED // size)))
        elif self.joint.is_elastic:
            self._solve_from("the situations apart", starts)
        elif self._has_hopeless_extreme() or not (
            self._solve_from("flat start", starts) or self.solution is not self._rival
        ):
            self._look_for_feasibility()

    def run(self, starts: Starts = ()) -> None:
        """Search until the gap is closed, the time is spent, or nothing is left to try."""
        self.find_solution(starts)
        if self.joint.has_choices and not self._unpriced and not self._done:
            self._search_alone(self._goal)
        while True:
            if (self._goal.recipe is None and self.screening.suits_pricing) or self.joint.has_choices:
                self._price_solutions()
            if self._done or self.joint.has_choices or not self._search_stack():
                return

    def _solve_from(self, origin: str, starts: Starts, modes: Ints | None = None) -> bool:
        """Solve and admit violated contingencies by turns. Return whether that led to prices for a bound."""
        budget = self.context.budget
        while not budget.spent:
            self.context.progress.stage("AC solution")
            is_first = not (self._tried_modes or self.alone)  # nothing goes by the situations' numbers yet
            narrowed, may_skip = self.screening.narrowed, is_first and self.screening.may_skip and not self.solution
            own = budget.slice(_DOUBTFUL_SHARE * budget.remaining) if self.screening.is_doubtful else budget
            solution = solve_jointly(narrowed, starts, self._goal.nlp_solver, own, modes)
            if solution is None and narrowed is not self.joint:  # its power flows may show other grips
                solution = solve_jointly(self.joint, starts, self._goal.nlp_solver, budget, modes)
            if solution is None:
                if may_skip and (starts := self.screening.without_conflicts(starts, self._goal, self.context)):
                    continue
                return False
            solution = replace(solution, joint=self.joint)
            if not self.screening.admitted:
                self.bare_cost = min(self.bare_cost, solution.cost)
            if solution.cost < self.upper_bound:
                secure, starts = self.screening.check(solution, self._goal, self.context, is_first)
                if starts:
                    if secure and secure.cost < self.upper_bound:
                        self.offer("AC of the forecast", secure)
                        self._after_solve(True)
                    continue
                if secure is None:
                    starts = points_of(solution)
                    if may_skip and (starts := self.screening.without_conflicts(starts, self._goal, self.context)):
                        continue
                    self._blame_hopeless()
                    return False
                if self.solution is None and solution.solutions[0].is_marginal and self._is_just_infeasible():
                    return False
                self.offer(f"AC from {origin}", secure)
                self._after_solve(True)
            self._tried_modes.add(solution.modes.tobytes())
            self._unpriced.append((solution, self.screening.spread_prices(solution)))
            return True
        return False

    def _blame_hopeless(self) -> None:
        """Take over the proofs of the screening that admitted contingencies have no solution by themselves."""
        screening, hopeless = self.screening, set(self.screening.hopeless)
        for place, number in enumerate(screening.admitted, len(self.joint.situations) - len(screening.admitted)):
            if number in hopeless:
                self.alone[place] = screening.alone[number]
        if self.hopeless:
            self.prove("a situation by itself", math.inf)

    def _is_just_infeasible(self) -> bool:
        """Look closely for a proof that there is no solution, which is to win over one that needs its tolerance."""
        joint = self.joint
        is_small = joint.bus_count <= _MOST_BUSES_AT_THE_EDGE
        if is_small and not joint.is_elastic and not self._edge_examined:
            self._edge_examined = True
            self._search_alone(replace(self._goal, allowance=math.inf))
            context = self.context.until(_RELAXATION_SHARE * self.context.budget.remaining)
            if not (self.infeasible or joint.has_choices) and StackSearch(joint, None).is_just_infeasible(context):
                self.prove("edge of feasibility", math.inf)
        return self.infeasible

    def _has_hopeless_extreme(self) -> bool:
        """Search the situations with the least and the most demand by themselves, if the joint solve would be long.

        IPOPT takes many times longer to give up on a large problem than to solve it.
        """
        cases = [situation.case for situation in self.joint.situations]
        if len(cases) < _MANY_SITUATIONS or sum(len(case.buses) for case in cases) < _MANY_BUSES:
            return False
        order = np.argsort([case.buses.demand.real.sum() for case in cases], kind="stable")
        self._search_alone(replace(self._goal, allowance=math.inf), order[[0, 1, -2, -1]].tolist())
        if self.hopeless:  # to name all that are to blame
            self._search_alone(replace(self._goal, allowance=math.inf))
        return bool(self.hopeless)

    def _look_for_feasibility(self) -> None:
        """Prove that there is no solution, or find one from the point that comes nearest to being one."""
        examined = 0
        while len(self.joint.situations) > examined and not self._done:
            examined, any_solution = len(self.joint.situations), replace(self._goal, allowance=math.inf)
            self._search_alone(any_solution)
            if self._done:
                return
            goal = replace(self._goal, target_gap_percent=_ELASTIC_GAP_PERCENT)
            context = self.context.until(_ELASTIC_SHARE * self.context.budget.remaining)
            elastic = JointSearch(Screening(self.joint.elastic()), goal, context)
            elastic.prove("no distance is negative", 0.0)
            found = (self.alone.get(number) for number in range(examined))
            elastic.run([each.solution.point if each and each.solution else None for each in found])
            self.nearest = elastic.solution
            self.dropped += elastic.dropped
            if elastic.lower_bound > 0:
                self.prove("distance to a solution", math.inf)
            elif self.nearest and self._solve_from("the nearest point", points_of(self.nearest), self._modes(elastic)):
                return

    @staticmethod
    def _modes(elastic: "JointSearch") -> Ints | None:
        return elastic.solution.modes if elastic.solution and len(elastic.joint.exclusive) else None

    def _search_alone(self, goal: Goal, numbers: Sequence[int] | None = None) -> None:
        """Search these situations, or all, each by itself and without prices."""
        joint = self.joint
        free = Linear.constants([0.0])
        tasks = {
            number: priced(number, joint.situations[number], free, None)
            for number in numbers or range(len(joint.situations))
            if number not in self.alone
        }
        for found in self._rounds("alone", tasks, lambda *_: goal):
            self.alone |= found
            if self.hopeless:
                self.prove("a situation by itself", math.inf)
                return
        if numbers is None:
            self.prove("the situations apart", self._master.search(joint, math.inf, self.context)[0])

    def _rounds(
        self, prices: object, tasks: dict[int, Priced], goal_of: Callable[[int, dict[int, Found]], Goal]
    ) -> Iterator[dict[int, Found]]:
        """Search the situations that are still open, with more time in each round. Yield all that is found so far."""
        found: dict[int, Found] = {}
        budget, workers = self.context.budget, self.context.workers.count
        for share in _ROUND_SHARES:
            waiting = [task for number, task in tasks.items() if not (number in found and found[number].is_closed)]
            if not waiting or budget.spent:
                return
            even = budget.remaining * min(workers / len(waiting), 1.0)
            seconds = max(share * even, _LEAST_SECONDS if len(waiting) <= workers else min(_LEAST_SECONDS, even / 3))
            known = (
                task._replace(known=found[task.number].solution) if task.number in found else task for task in waiting
            )
            for each in search_priced([(task, goal_of(task.number, found)) for task in known], seconds, self.context):
                self.dropped += each.dropped
                earlier = found.get(each.number, each).lower_bound
                found[each.number] = each._replace(lower_bound=max(each.lower_bound, earlier))
                self._master.add(prices, Plane(each.number, tasks[each.number].slope, each.lower_bound))
            yield found

    def _price_solutions(self) -> None:
        """Bound the situations at each new set of prices, and let what that shows lead to further solutions."""
        for _ in range(_MOST_PRICINGS):
            if not self._unpriced or self._done:
                return
            solution, row_prices = self._unpriced.popleft()
            cheaper = self._price(solution, row_prices)
            if self._done:
                return
            bound, modes = self._master.search(self.joint, self.sufficient_bound, self.context)
            self.prove("planes", bound)
            if self._may_relax and not self._done:
                self._relax_stack(solution)
            if modes is not None and modes.tobytes() not in self._tried_modes and not self._done:
                self._tried_modes.add(modes.tobytes())
                self._solve_from("other modes", points_of(solution), modes)
            if cheaper:
                self._improve_from("the priced situations", cheaper)

    def _improve_from(self, origin: str, starts: Starts) -> None:
        """Solve from these starts, and keep the prices only of a solution that is better."""
        before = self.upper_bound - self.resolution
        if not self._done and self._solve_from(origin, starts) and self.upper_bound > before:
            self._unpriced.pop()

    def _price(self, solution: JointSolution, row_prices: Floats) -> Starts:
        """Bound the situations at these prices. Return starts at the points that undercut the solution's, if any do."""
        joint, name = solution.joint, object()
        surcharges = joint.surcharges(row_prices).entries()
        tasks = {
            number: priced(number, situation, surcharges[number], solution.solutions[number])
            for number, situation in enumerate(joint.situations)
            if situation.has_cost or len(surcharges[number].entry)
        }
        upper = solution.cost if self.solution is self._rival else self.upper_bound
        shares, cheaper = GapShares(tasks, _GAP_SHARE * (upper - self.sufficient_bound)), {}
        for found in self._rounds(name, tasks, lambda *progress: self._goal_within(shares.allowance(*progress))):
            self.prove("prices", self._master.bound_at(self.joint, name, row_prices))
            cheaper = shares.cheaper(found)
            is_far = bool(self.screening.admitted) and not self.is_within(_FAR_FROM_TARGET)
            if self.closed or (self._may_relax and (is_far or shares.is_out_of_reach(found))):
                break
        return [cheaper.get(number, own.point) for number, own in enumerate(solution.solutions)] if cheaper else []

    def _goal_within(self, allowance: float) -> Goal:
        return replace(self._goal, target_gap_percent=0.0, allowance=allowance)

    def _relax_stack(self, solution: JointSolution) -> None:
        """Solve the stack's relaxation once, for a bound, a start and better prices."""
        self._may_relax, seconds = False, _RELAXATION_SHARE * self.context.budget.remaining
        stacked = StackSearch(solution.joint, self.solution)
        if relaxation := stacked.relaxation(self._goal, self.context.until(seconds), self.dropped):
            self.prove("all situations together", relaxation.bound)
            self._improve_from("relaxation", relaxation.points)
            self._unpriced.appendleft((solution, relaxation.row_prices))

    def _search_stack(self) -> bool:
        """Search the stack, branching on the modes.

        Return whether that gave a better solution or more contingencies.
        """
        joint, before = self.joint, self.upper_bound - self.resolution
        budget, tickets = self.context.budget, itertools.count()
        nodes, finished = [(self.lower_bound, next(tickets), np.full(len(joint.exclusive), -1))], math.inf
        while nodes and nodes[0][0] < self.sufficient_bound and not self._done and self.joint is joint:
            least, _, modes = heapq.heappop(nodes)
            stacked, share = StackSearch(joint, self.solution, modes), _NODE_SHARE if (modes < 0).any() else 1.0
            goal = replace(self._goal, allowance=self.resolution)
            ledger = stacked.search(goal, self.context.until(share * budget.remaining))
            self.cut_short |= ledger.cut_short
            self.dropped += ledger.dropped
            bound, found = max(ledger.lower_bound, least), ledger.solution
            children = joint.exclusive.split(modes, stacked.slack_at(found.point)) if found else []
            for child in children if goal.recipe is None else ():
                heapq.heappush(nodes, (bound, next(tickets), child))
            finished = finished if children and goal.recipe is None else min(finished, bound)
            self.prove("all situations together", min(finished, nodes[0][0] if nodes else math.inf))
            if found and found.cost < self.upper_bound - self.resolution and not (self._done or children):
                tight = stacked.slack_at(found.point).argmin(axis=0) if len(modes) else None
                self._solve_from("all situations together", stacked.split(found.point), tight)
        return self.joint is not joint or self.upper_bound < before
