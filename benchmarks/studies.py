"""Load uncertainty and scenario studies."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import pp_opfbounds as ob
from benchmarks import feeders
from benchmarks.common import FalseBound, Row, Selection, in_fresh_process, reference
from pp_opfbounds.adapters.matpower.files import read_fields

SPREAD = 0.05


def uncertainty(selection: Selection) -> Iterator[Row]:
    """QC-U-N at 5 % on the PGLib cases up to 73 buses, with generators free to stop, as in the paper."""
    for row in reference("pglib-small"):
        if int(row["buses"]) <= 73 and selection.wants(name := row["case"]):
            started = time.perf_counter()
            limits = ob.tighten(selection.path(name), load_uncertainty=SPREAD, generators_may_stop=True, progress=False)
            yield {
                "case": name,
                "angle_shrinkage": limits.angle_shrinkage_percent,
                "vm_shrinkage": limits.vm_shrinkage_percent,
                "directions_known": 100 * limits.directions_known / len(limits.branch),
                "seconds": time.perf_counter() - started,
            }


def perturbed(selection: Selection) -> Iterator[Row]:
    """Ten scenarios at 5 % on the MATPOWER cases up to 300 buses, beside table 6 of Kocuk et al."""
    for row in reference("perturbed-gaps"):
        if selection.wants(f"{row['case']} {row['relaxation']}"):
            path = selection.path(row["case"])
            # With a target of zero, no earlier scenario's weaker bound stands in for the named model's.
            target = 0.01 if row["relaxation"] == "auto" else 0.0
            study = _study(path, 10, relaxation=row["relaxation"], target_gap_percent=target, time_limit=20)
            rows = study["rows"]
            yield {
                "case": row["case"],
                "relaxation": row["relaxation"],
                "published_gap": row["gap_percent"],
                "mean_gap": rows.gap_percent.mean(),
                "solved": rows.gap_percent.count(),
                "infeasible": (rows.status == "infeasible").sum(),
                "seconds": study["seconds"],
            }


def scenario_speed(selection: Selection) -> Iterator[Row]:
    """200 scenarios of case118 against a loop of certify; then more and more of case30. At most 5 s each."""
    for name, count in [
        ("pglib_opf_case118_ieee", 200),
        *(("matpower/case30", n) for n in (250, 500, 1000, 2000)),
    ]:
        if selection.wants(name):
            study = in_fresh_process(_study, selection.path(name), count, time_limit=5)
            statuses = study["rows"].status.value_counts()
            row = {"case": name, "scenarios": count} | {s: statuses.get(s, 0) for s in ("optimal", "infeasible")}
            row["open"] = count - row["optimal"] - row["infeasible"]
            row |= {
                "seconds": study["seconds"],
                "peak_mb": study["peak_mb"],
                "loop_seconds": "",
                "speedup": "",
            }
            if count == 200:
                loop = _loop(selection.path(name), study["rows"])
                speedup = loop / study["seconds"]
                row |= {"loop_seconds": loop, "speedup": speedup}
            yield row


def feeder_outages(selection: Selection) -> Iterator[Row]:
    """All single outages of SimBench's MV grids, for the least losses and for the most feed-in."""
    for code in (f"1-MV-{area}--0-sw" for area in ("rural", "semiurb", "urban", "comm")):
        for question in ("losses", "curtailment"):
            if selection.wants(f"{code} {question}"):
                yield {"case": code, "question": question} | in_fresh_process(_outages, code, question)


def _outages(code: str, question: str) -> Row:
    net = getattr(feeders, question)(code)
    outages, started = ob.single_outages(net), time.perf_counter()
    rows = ob.certify_scenarios(net, outages, nlp_solver="casadi", progress=False)
    settled, seconds = rows.status.isin(["optimal", "infeasible"]).sum(), time.perf_counter() - started
    return {"outages": len(rows), "settled": settled, "seconds_per_row": seconds / len(rows)}


def _study(path: Path, count: int, **options: object) -> Row:
    scenarios, started = ob.sample_loads(path, SPREAD, count, seed=0), time.perf_counter()
    rows = ob.certify_scenarios(path, scenarios, nlp_solver="casadi", progress=False, **options)
    if (rows.status == "failed").any():
        raise FalseBound(f"{path.name}: {rows.reason[rows.status == 'failed'].iloc[0]}")
    return {"rows": rows, "seconds": time.perf_counter() - started}


def _loop(path: Path, rows: pd.DataFrame) -> float:
    case, scenarios = dict(read_fields(path)), ob.sample_loads(path, SPREAD, len(rows), seed=0)
    started = time.perf_counter()
    for position, row in rows.iterrows():
        case["bus"] = case["bus"].copy()
        case["bus"][:, 2:4] = np.column_stack([frame.loc[position] for frame in scenarios.values()])
        if row.lower_bound > ob.certify(case, nlp_solver="casadi", progress=False).upper_bound * (1 + 1e-7):
            raise FalseBound(f"{path.name}: scenario {position} has a cheaper solution than its bound")
    return time.perf_counter() - started
