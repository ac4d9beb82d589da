"""Runs benchmarks, writing a row per case to data/measured as it goes, and renews the tables in the docs."""

import argparse
import csv
from pathlib import Path

from benchmarks import (
    auto,
    decisions,
    drop_in,
    gaps,
    hosting,
    planning,
    priced,
    proofs,
    questions,
    report,
    security,
    situations,
    solver,
    speed,
    studies,
)
from benchmarks.common import ROOT, Selection, read_rows, warm_up

BENCHMARKS = {
    benchmark.__name__.replace("_", "-"): benchmark
    for benchmark in (
        auto.auto_pglib,
        auto.auto_local_optima,
        auto.auto_feeders,
        auto.default_call,
        auto.auto_ablation,
        drop_in.drop_in,
        questions.own_feeders,
        questions.own_pglib_losses,
        questions.own_overhead,
        decisions.decide_known,
        decisions.decide_switching,
        decisions.decide_resupply,
        decisions.decide_hosting,
        priced.priced,
        priced.cables,
        situations.schedules,
        situations.secure,
        security.security_scale,
        gaps.published,
        gaps.pglib_soc,
        solver.solver_speed,
        solver.solver_accuracy,
        solver.solver_profile,
        speed.soc_speed,
        speed.ssdp_speed,
        speed.tightening_speed,
        studies.uncertainty,
        studies.perturbed,
        studies.scenario_speed,
        studies.feeder_outages,
        planning.study_week,
        planning.study_year,
        planning.study_outages,
        planning.study_hosting_map,
        hosting.hosting_maps,
        hosting.hosting_controllers,
        hosting.hosting_large,
        hosting.flexibility_areas,
        proofs.proof_small,
        proofs.proof_others,
        proofs.proof_depth,
    )
}


def main() -> None:
    listing = "\n".join(f"  {name:18} {benchmark.__doc__}" for name, benchmark in BENCHMARKS.items())
    parser = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog=listing,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help="benchmarks, or how their names begin; none renews the docs only",
    )
    parser.add_argument("--cases", type=Path, help="the folder of cases that no package ships (see data/README.md)")
    parser.add_argument(
        "--only", default="", help="a regular expression for the cases; without --resume their rows are not stored"
    )
    parser.add_argument("--resume", action="store_true", help="keep the stored rows, and run only the other cases")
    arguments = parser.parse_args()
    if unknown := [start for start in arguments.names if not any(name.startswith(start) for name in BENCHMARKS)]:
        parser.error(f"no benchmark is called {unknown[0]}")

    is_stored = arguments.resume or not arguments.only
    warm_up()
    for name in [name for start in arguments.names for name in BENCHMARKS if name.startswith(start)]:
        path = ROOT / "data" / "measured" / f"{name}.csv"
        rows = read_rows(path) if arguments.resume and path.exists() else []
        finished = frozenset(row.get("case", "") for row in rows)
        for row in BENCHMARKS[name](Selection(arguments.cases, arguments.only, finished)):
            rows.append({key: _text(key, value) for key, value in row.items()})
            print(name, *rows[-1].values(), flush=True)
            if is_stored:
                _store(path, rows)
    if is_stored:
        report.renew()


def _text(key: str, value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    return "" if value != value else f"{value:.10g}" if key.endswith("_bound") else f"{value:.4g}"


def _store(path: Path, rows: list[dict[str, str]]) -> None:
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


if __name__ == "__main__":
    main()
