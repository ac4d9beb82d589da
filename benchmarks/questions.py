"""Objectives and constraints of one's own, and checks of someone else's solution."""

import timeit
from collections.abc import Iterator
from functools import partial
from typing import Any

import pp_opfbounds as ob
from benchmarks import feeders
from benchmarks.common import Row, Selection, certified, reference
from pp_opfbounds.ac.check import TOLERANCE
from pp_opfbounds.adapters.reading import read
from pp_opfbounds.diagnosis.verdict import judge
from pp_opfbounds.questions.question import Question


def least_losses(code: str) -> tuple[Any, Row]:
    return feeders.losses(code), {"minimize": "losses"}


def least_curtailment(code: str) -> tuple[Any, Row]:
    """Each inverter is as large as its plant, so reactive power costs active power."""
    net = feeders.curtailment(code)
    sgen, size = ob.variables(net).res_sgen, net.sgen.max_p_mw
    return net, {"minimize": (size - sgen.p_mw).sum(), "subject_to": [sgen.p_mw**2 + sgen.q_mvar**2 <= size**2]}


def flat_voltage(code: str) -> tuple[Any, Row]:
    net = feeders.losses(code)
    return net, {"minimize": ((ob.variables(net).res_bus.vm_pu - 1) ** 2).sum()}


def own_feeders(selection: Selection) -> Iterator[Row]:
    """Three objectives of one's own on seven SimBench grids, 20 s each."""
    for code in feeders.GRIDS:
        for question in (least_losses, least_curtailment, flat_voltage):
            if selection.wants(name := f"{code} {question.__name__}"):
                net, arguments = question(code)
                yield {"case": name} | _without_history(certified(net, time_limit=20, **arguments))


def own_pglib_losses(selection: Selection) -> Iterator[Row]:
    """The least losses of PGLib's 18 typical cases up to 300 buses, 60 s each."""
    for row in reference("pglib-small"):
        if "__" not in (name := row["case"]) and selection.wants(name):
            yield {"case": name} | _without_history(certified(selection.path(name), minimize="losses"))


def own_overhead(selection: Selection) -> Iterator[Row]:
    """What a thousand constraints add to reading a net, and the time to judge a solution of 118 buses."""
    net = feeders.curtailment("1-MV-rural--2-sw")
    v, plants = ob.variables(net), net.sgen.index
    p, q = v.res_sgen.p_mw, v.res_sgen.q_mvar
    ways = {
        "1,000 constraints, as Series": lambda: [p**2 + q**2 <= 9 + k for k in range(-(-1000 // len(plants)))],
        "1,000 constraints, one by one": lambda: [p[k] + 2 * q[k] <= 9 for k in list(plants.repeat(20))[:1000]],
    }
    plain = _seconds(partial(read, net))
    for name, write in ways.items():
        posing = _seconds(partial(read, net, question=Question.of(None, write()))) - plain
        yield {"case": name, "writing_seconds": _seconds(write), "seconds": posing}

    case: Row = {}
    ob.certify(selection.path("pglib_opf_case118_ieee")).write_solution(case)
    for name, share in (("a feasible solution of 118 buses", 1.0), ("one with half its dispatch", 0.5)):
        case["gen"][:, 1] *= share
        source = read(case)
        seconds = _seconds(partial(judge, source, source.given_point(), TOLERANCE))
        yield {"case": f"check_solution on {name}", "writing_seconds": float("nan"), "seconds": seconds}


def _seconds(work: Any) -> float:
    return min(timeit.repeat(work, number=1, repeat=5))


def _without_history(result: Row) -> Row:
    return {name: value for name, value in result.items() if name != "history"}
