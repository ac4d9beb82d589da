"""Our runopp against pandapower's."""

import copy
import math
import signal
import time
from collections.abc import Iterator
from typing import Any

import pandapower as pp
import pandapower.networks as pn

import pp_opfbounds as ob
from benchmarks.common import FalseBound, Row, Selection
from benchmarks.feeders import GRIDS, QUESTIONS
from pp_opfbounds.runtime.host import hushed

_NETS = (
    *("case5", "case6ww", "case9", "case14", "case24_ieee_rts", "case30", "case_ieee30", "case33bw"),
    *("case39", "case118", "GBreducednetwork", "iceland"),
)
_MOST_SECONDS = 5.0
"""For each of pandapower's runs."""
_TOLERANCE = 1e-5
"""Of one plus the cost. pandapower's solver accepts violations of 5e-6, and gains by them."""


class _TooSlow(BaseException):
    """No handler inside pandapower catches it."""


def drop_in(selection: Selection) -> Iterator[Row]:
    """ob.runopp(net) against pp.runopp(net), on pandapower's solvable nets and the feeder questions."""
    _compare(pn.case9())  # both load their libraries
    for name in filter(selection.wants, _NETS):
        yield {"group": "pandapower's nets", "case": name} | _compare(getattr(pn, name)())
    for code in GRIDS:
        for question in QUESTIONS:
            if selection.wants(name := f"{question.__name__} {code}"):
                net = question(code)
                yield {"group": "feeder questions", "case": name} | _compare(net)


def _compare(net: Any) -> Row:
    # Behind a 150 degree shift pandapower's default fails on every feeder, which would leave nothing to compare.
    angles = not (net.trafo.shift_degree.abs() > 45).any()
    outcome, cost, runopp_seconds = _theirs(theirs := copy.deepcopy(net), calculate_voltage_angles=angles)
    started = time.perf_counter()
    try:
        certificate = ob.runopp(net, calculate_voltage_angles=angles, nlp_solver="casadi")
    except pp.OPFNotConverged as error:
        certificate = error.certificate
    seconds, ours = time.perf_counter() - started, certificate.upper_bound
    allowance = _TOLERANCE * (1 + abs(cost))
    if certificate.lower_bound > cost + allowance:
        if not math.isnan(ob.certify(theirs, calculate_voltage_angles=angles, time_limit=0).runopp_cost):
            raise FalseBound(f"the lower bound {certificate.lower_bound} exceeds pandapower's cost {cost}")
        outcome, cost = "no solution of the net", math.nan
    return {
        "status": certificate.status,
        "lower_bound": certificate.lower_bound,
        "upper_bound": ours if math.isfinite(ours) else math.nan,
        "seconds": seconds,
        "runopp_outcome": outcome,
        "runopp_upper_bound": cost,
        "runopp_seconds": runopp_seconds,
    }


def _theirs(net: Any, **options: Any) -> tuple[str, float, float]:
    def stop(*_: object) -> None:
        raise _TooSlow

    previous, started = signal.signal(signal.SIGALRM, stop), time.perf_counter()
    signal.setitimer(signal.ITIMER_REAL, _MOST_SECONDS)
    try:
        with hushed("pandapower"):
            pp.runopp(net, numba=False, **options)
        outcome, cost = "solved", float(net.res_cost)
    except _TooSlow:
        outcome, cost = "stopped", math.nan
    except pp.OPFNotConverged:
        outcome, cost = "not converged", math.nan
    except (LookupError, TypeError, ValueError):
        outcome, cost = "crashed", math.nan
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    return outcome, cost, time.perf_counter() - started
