"""Speed against other ways to the same bound."""

import contextlib
import io
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import casadi
import clarabel
import numpy as np
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

from benchmarks.common import Row, Selection, certified, gap_to, in_fresh_process, pglib_baseline
from pp_opfbounds.adapters.matpower import read_matpower
from pp_opfbounds.conic.solvers import clarabel as engine
from pp_opfbounds.conic.solvers.standard_form import StandardForm
from pp_opfbounds.conic.verify import Objective
from pp_opfbounds.problem.flow_propagation import initial_limits
from pp_opfbounds.problem.limits import Quantity
from pp_opfbounds.problem.network import Network
from pp_opfbounds.problem.propagation import propagate
from pp_opfbounds.relaxations.recipes import build, parse
from pp_opfbounds.relaxations.solving import least_cost
from pp_opfbounds.runtime.budget import Budget
from pp_opfbounds.tightening.minimal_network import PRECISION
from pp_opfbounds.tightening.probes import Probes, Targets
from pp_opfbounds.tightening.sweep import raised


def tightening_speed(selection: Selection) -> Iterator[Row]:
    """qc-n on all cores against a plain loop on one, which stops once it is within 0.05 points of the same gap."""
    name = "pglib_opf_case118_ieee__sad"
    cost = pglib_baseline()[name]["ac_cost"]
    ours = certified(selection.path(name), "qc-n", local_solve=False)
    gap, started = gap_to(cost, ours["lower_bound"], name), time.perf_counter()
    with threadpool_limits(1):
        for bound in _plain_loop(selection.path(name)):
            if (plain_gap := gap_to(cost, bound, name)) <= gap + 0.05:
                break
    plain = time.perf_counter() - started
    yield {
        "case": name,
        "gap": gap,
        "seconds": ours["seconds"],
        "plain_gap": plain_gap,
        "plain_seconds": plain,
        "speedup": plain / ours["seconds"],
    }


def _plain_loop(path: Path) -> Iterator[float]:
    """The bound after each round of the paper's algorithm on our model: a fresh default solve per limit."""
    network, parts = Network(read_matpower(path).case), parse("qc").parts
    limits, settings = initial_limits(network), clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    targets = Targets.concatenate(
        Targets.both_ends(q, np.arange(len(limits[q]))) for q in (Quantity.ANGLE, Quantity.VM)
    )
    while True:
        model = build(network, limits, parts)
        form, probes, bounds = (
            StandardForm(model.program()),
            Probes(model, targets),
            np.full(len(targets), -np.inf),
        )
        matrix, cones = sp.csc_matrix(-form.matrix), [engine._CONES[cone](size) for cone, size in form.cones]
        before = targets.intervals(limits)
        for row in np.flatnonzero(before.width > 1.01 * PRECISION):
            objective = Objective.of(probes.objectives, model.column_count, row)
            scaled, factor = form.objective(objective.coefficient)
            result = clarabel.DefaultSolver(
                sp.csc_matrix((len(scaled),) * 2), scaled, matrix, form.constant, cones, settings
            ).solve()
            if "Solved" in str(result.status):
                bounds[row] = result.obj_val_dual * factor + objective.constant
        limits = propagate(network, raised(limits, targets, probes.floors(bounds), PRECISION), ~limits.acute)
        yield least_cost(build(network, limits, parts), engine.solve, Budget()).bound
        if (targets.intervals(limits).lo - before.lo).max() <= PRECISION:
            return


def soc_speed(selection: Selection) -> Iterator[Row]:
    """soc from file to bound, and Egret (pip install gridx-egret) on two of the cases. Imports are left out."""
    baseline = pglib_baseline()
    for buses in (1354, 2869, 9241, 13659):
        if selection.wants(name := f"pglib_opf_case{buses}_pegase"):
            ours = in_fresh_process(certified, selection.path(name), "soc", local_solve=False)
            row = {
                "case": name,
                "buses": buses,
                "gap": gap_to(baseline[name]["ac_cost"], ours["lower_bound"], name),
            }
            row |= {
                "seconds": ours["seconds"],
                "peak_mb": ours["peak_mb"],
                "egret_gap": "",
                "egret_seconds": "",
                "speedup": "",
            }
            if buses < 3000:
                egret = in_fresh_process(_egret, selection.path(name))
                speedup = egret["seconds"] / ours["seconds"]
                egret_gap = 100 * (1 - egret["bound"] / float(baseline[name]["ac_cost"]))
                row |= {
                    "egret_gap": egret_gap,
                    "egret_seconds": egret["seconds"],
                    "speedup": speedup,
                }
            yield row


def _egret(path: Path) -> Row:
    """Written as an .nl file and solved by the IPOPT in casadi, whose own set-up is not counted."""
    from egret.models.ac_relaxations import create_soc_relaxation
    from egret.parsers.matpower_parser import create_ModelData

    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(io.StringIO()),
        threadpool_limits(1),
    ):
        started = time.perf_counter()
        model, _ = create_soc_relaxation(create_ModelData(str(path)), use_linear_relaxation=False)
        model.write(file := f"{folder}/soc.nl")
        seconds = time.perf_counter() - started
        nlp = casadi.NlpBuilder()
        nlp.import_nl(file)
        solver = casadi.nlpsol(
            "soc",
            "ipopt",
            nlp,
            {"expand": True, "print_time": False, "ipopt.print_level": 0, "ipopt.sb": "yes"},
        )
        started = time.perf_counter()
        result = solver(x0=nlp.x_init, lbx=nlp.x_lb, ubx=nlp.x_ub, lbg=nlp.g_lb, ubg=nlp.g_ub)
        return {"seconds": seconds + time.perf_counter() - started, "bound": float(result["f"])}


def ssdp_speed(selection: Selection) -> Iterator[Row]:
    """ssdp against soc on the Polish grids, without the AC solve that both would share."""
    for name in ("matpower/case2383wp", "matpower/case3375wp"):
        if selection.wants(name):
            soc, ssdp = (
                in_fresh_process(certified, selection.path(name), r, local_solve=False) for r in ("soc", "ssdp")
            )
            ratio = ssdp["seconds"] / soc["seconds"]
            yield {
                "case": name,
                "soc_seconds": soc["seconds"],
                "ssdp_seconds": ssdp["seconds"],
                "ratio": ratio,
                "peak_mb": ssdp["peak_mb"],
            }
