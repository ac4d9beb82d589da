"""Our own solver against Clarabel, its accuracy on hard programs, and where its time goes."""

import math
import time
import timeit
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandapower.networks as pn
import scipy.linalg
from loky import cpu_count
from threadpoolctl import threadpool_limits

from benchmarks import feeders
from benchmarks.common import Row, Selection, certified, gap_to, in_fresh_process, pglib_baseline
from pp_opfbounds.adapters.matpower import read_matpower
from pp_opfbounds.conic.solvers import builtin, clarabel
from pp_opfbounds.conic.solvers.builtin.layout import Layout
from pp_opfbounds.conic.solvers.builtin.method import Method
from pp_opfbounds.conic.solvers.builtin.problem import Problem
from pp_opfbounds.conic.solvers.standard_form import StandardForm
from pp_opfbounds.conic.verify import Objective
from pp_opfbounds.problem.cliques import chordal_cover
from pp_opfbounds.problem.flow_propagation import initial_limits
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.propagation import propagate
from pp_opfbounds.relaxations.lnc import add_ratio_cuts
from pp_opfbounds.relaxations.model import Model
from pp_opfbounds.relaxations.recipes import build, parse
from pp_opfbounds.relaxations.sdp import Semidefinite
from pp_opfbounds.relaxations.solving import Relaxed, least_cost
from pp_opfbounds.runtime.budget import Budget

_OURS = partial(builtin.solve, threads=cpu_count())


def _semidefinite(path: Path, neighbours: float = 0) -> tuple[Model, float]:
    """The chordal `sdp+lnc+current`, and the size of its duals. With injection limits, on the rest of auto's cuts."""
    network = Network(read_matpower(path).case)
    limits, parts = initial_limits(network), parse("soc+lnc+current").parts
    if neighbours:
        limits, parts = propagate(network, limits), (*parts, add_ratio_cuts)
    ends = np.append(network.pairs.from_bus[network.proper], network.pairs.to_bus[network.proper])
    stars = np.flatnonzero(np.bincount(ends, minlength=network.bus_count) <= neighbours)
    block = Semidefinite(chordal_cover(network, stars=stars.tolist()), stars)
    return build(network, limits, (*parts, block)), least_cost(build(network, limits, parts), _OURS, Budget()).dual_size


def _timed(model: Model, dual_size: float, solver: Any, budget: Budget) -> tuple[Relaxed, float]:
    with threadpool_limits(1):
        started = time.perf_counter()
        return least_cost(model, solver, budget, dual_size=dual_size), time.perf_counter() - started


class _Laps(Budget):
    """Notes when it is asked, which both solvers do after each iteration, and runs out after so many."""

    def __init__(self, most: float) -> None:
        super().__init__()
        self._most, self._asked = most, []

    @property
    def remaining(self) -> float:
        self._asked.append(time.perf_counter())
        return math.inf if len(self._asked) < self._most else 0.0

    @property
    def median(self) -> float:
        return float(np.median(np.diff(self._asked[2:])))


def _compared(work: str, case: str, ours: tuple[float, float], theirs: tuple[float, float]) -> Row:
    """Each of the two is seconds and a bound."""
    speedup, lead = theirs[0] / ours[0], (ours[1] - theirs[1]) / abs(theirs[1])
    row = {"work": work, "case": case, "seconds": ours[0], "clarabel_seconds": theirs[0], "speedup": speedup}
    return row | {"lead": lead}


def _both(make: Callable[[], Any], relaxation: str, repeats: int, **options: Any) -> list[tuple[float, float]]:
    runs = [[certified(make(), relaxation, solver=s, **options) for s in ("auto", "clarabel")] for _ in range(repeats)]
    return [(min(run["seconds"] for run in own), own[0]["lower_bound"]) for own in zip(*runs, strict=True)]


def solver_speed(selection: Selection) -> Iterator[Row]:
    """Our solver against Clarabel on the same programs."""
    for short, clarabel_finishes in (("162_ieee_dtc", True), ("1354_pegase", True), ("2383wp_k", False)):
        if selection.wants(name := f"pglib_opf_case{short}"):
            model = _semidefinite(selection.path(name))
            ours, seconds = _timed(*model, _OURS, our_laps := _Laps(math.inf))
            if clarabel_finishes:
                theirs, their_seconds = _timed(*model, clarabel.solve, Budget())
                yield _compared("sdp+lnc+current", name, (seconds, ours.bound), (their_seconds, theirs.bound))
            else:
                _timed(*model, clarabel.solve, their_laps := _Laps(6))
                each = (our_laps.median, math.nan), (their_laps.median, math.nan)
                yield _compared("one iteration of it", name, *each)
    if selection.wants(name := "pglib_opf_case118_ieee__sad"):
        yield _compared("qc-n", name, *_both(partial(selection.path, name), "qc-n", 1, local_solve=False))
    if selection.wants(name := "1-MV-rural--2-sw"):
        net = feeders.curtailment(name)
        yield _compared("qc-n", name, *_both(lambda: net, "qc-n", 3, local_solve=False))
    for short in ("118_ieee", "300_ieee", "1354_pegase", "2869_pegase", "13659_pegase"):
        if selection.wants(name := f"pglib_opf_case{short}"):
            repeats = 1 if pglib_baseline()[name]["buses"] > 2000 else 9
            yield _compared("soc", name, *_both(partial(selection.path, name), "soc", repeats, local_solve=False))
    for name in ("case9", "case14", "case30", "case39", "case118"):
        if selection.wants(name):
            yield _compared("default call", name, *_both(getattr(pn, name), "auto", 9))


def _solved(path: Path, neighbours: float) -> Row:
    model, dual_size = _semidefinite(path, neighbours)
    relaxed, seconds = _timed(model, dual_size, _OURS, Budget())
    answer = relaxed.answer
    return {"bound": relaxed.bound, "shortfall": 100 * relaxed.shortfall / relaxed.bound, "seconds": seconds} | {
        "iterations": answer.iterations,
        "converged": answer.converged,
    }


def solver_accuracy(selection: Selection) -> Iterator[Row]:
    """Chordal programs with injection limits at buses of up to so many neighbours, and the largest without."""
    runs = [("588_sdet", math.inf), ("793_goc", math.inf), ("2383wp_k", 3), ("13659_pegase", 3), ("13659_pegase", 0)]
    for short, neighbours in runs:
        if selection.wants(name := f"pglib_opf_case{short}"):
            row = in_fresh_process(_solved, selection.path(name), neighbours)
            gap = gap_to(pglib_baseline()[name]["ac_cost"], row.pop("bound"), name)
            yield {"case": name, "neighbours": "all" if neighbours == math.inf else neighbours, "gap": gap} | row


def _seconds(*works: Callable[[], Any]) -> list[float]:
    """The best of each, timed by turns, so that a slow spell of the machine hits them alike."""
    return np.min([[timeit.timeit(work, number=1) for work in works] for _ in range(9)], axis=0).tolist()


def _profile(model: Model, threads: int) -> Row:
    form = StandardForm(model.program(), native=True)
    layout = Layout(form, threads)
    method = Method.of(Problem.of(form, layout), layout, 1)
    cost = Objective.of(model.cost, model.column_count).coefficient
    method.residuals.objective[:, 0] = method.problem.equation_constant
    method.residuals.objective[layout.variables[: len(cost)], 0] = form.objective(cost)[0]
    method.start(1.0)
    point, factor = method.point, method.newton.factor
    whole, assembly, factorisation, substitution = _seconds(
        lambda: method.iterate(1.0),
        lambda: method.cones.linearise(point.s, point.z, factor.values),
        lambda: factor.factorise(1e-15, 1e-10, 1e-6),
        lambda: factor.solve(point.u.copy()),
    )
    parts = {"assembly": assembly, "factorisation": factorisation, "substitution": 2 * substitution}
    order = layout.analysis.largest
    dense = np.asfortranarray(np.eye(order) * order + 1.0)
    with threadpool_limits(threads):
        (dense_seconds,) = _seconds(lambda: scipy.linalg.lapack.dpotrf(dense, lower=True, clean=False))
    return (
        {"threads": threads, "iteration_seconds": whole}
        | {part: 100 * seconds / whole for part, seconds in parts.items()}
        | {"rest": 100 * (1 - sum(parts.values()) / whole), "largest_front": order}
        | {"gflops": 2e-9 * layout.analysis.work.sum() / parts["factorisation"]}
        | {"dense_gflops": 1e-9 * order**3 / 3 / dense_seconds}
    )


def solver_profile(selection: Selection) -> Iterator[Row]:
    """Shares of an early iteration in percent, and the factorisation's GFLOP/s beside LAPACK's on its largest front."""
    for short, neighbours in (("1354_pegase", 0), ("2383wp_k", 0), ("162_ieee_dtc", math.inf)):
        if selection.wants(name := f"pglib_opf_case{short}"):
            model, _ = _semidefinite(selection.path(name), neighbours)
            for threads in (1, 2):
                with threadpool_limits(1):
                    row = _profile(model, threads)
                yield {"case": name, "injection_limits": bool(neighbours)} | row
