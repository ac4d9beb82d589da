"""Renews the tables and the plot of docs/benchmarks.md from the measured rows."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.auto import GAPS
from benchmarks.common import ROOT

PAGE = ROOT / "docs" / "benchmarks.md"
MEASURED = ROOT / "data" / "measured"
_DERIVED = {"auto-small-open": "auto-small", "proof-counts": "proof-small"}
"""The benchmark behind each table that is not named after its own."""
_SAME_GAP = 0.02
"""In points of percent. A gap this close to a published one reproduces it."""


def renew() -> None:
    """Fill each marked table of the page. One whose benchmark has no stored rows stays empty."""

    def filled(match: re.Match[str]) -> str:
        name = match[1]
        if not (MEASURED / f"{_DERIVED.get(name, name)}.csv").exists():
            return f"<!-- {name} -->\n<!-- end -->"
        table = TABLES[name]() if name in TABLES else _measured(name)
        return f"<!-- {name} -->\n{_markdown(table)}\n<!-- end -->"

    PAGE.write_text(re.sub(r"<!-- ([\w-]+) -->\n.*?<!-- end -->", filled, PAGE.read_text("utf-8"), flags=re.S), "utf-8")
    _plot(_small()).savefig(PAGE.with_name("auto-small.png"), dpi=110)


def _measured(name: str) -> pd.DataFrame:
    return pd.read_csv(MEASURED / f"{name}.csv")


def _columns(name: str, *columns: str) -> pd.DataFrame:
    rows = _measured(name).replace([np.inf, -np.inf], np.nan)
    return rows.assign(gap=rows.get("gap", rows.get("gap_percent")))[list(columns)]


def _markdown(table: pd.DataFrame) -> str:
    def cell(column: str, value: object) -> str:
        if pd.isna(value):
            return ""
        if not isinstance(value, float):
            return re.sub(r"pglib_opf_|matpower/|nesta_|\.m$", "", str(value))
        if "gap" in column:
            return f"{round(value, 3) + 0.0:.3f}"
        if column.startswith("best") or column.endswith("bound"):
            return f"{value:.7g}"
        return f"{value:.0f}" if value >= 100 else f"{value:.3g}"

    header = [column.replace("_", " ") for column in table.columns]
    rows = [[cell(*item) for item in row.items()] for row in table.to_dict("records")]
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def _small() -> pd.DataFrame:
    return _measured("auto-small").merge(pd.read_csv(ROOT / "data" / "reference" / "pglib-small.csv"), on="case")


def _small_summary() -> pd.DataFrame:
    rows = _small()
    shared = rows[rows.published_gap.notna()]
    methods = {
        f"`auto`, all {len(rows)} cases": (rows.gap_percent, rows.seconds),
        f"PowerModels.jl's QC, all {len(rows)}": (rows.qc_gap, None),
        f"`auto`, the {len(shared)} with Oustry's results": (shared.gap_percent, shared.seconds),
        f"Oustry, those {len(shared)}": (shared.published_gap, shared.published_seconds),
    }
    return pd.DataFrame(
        {"method": name}
        | {f"within {limit:g} %": int((gaps <= limit).sum()) for limit in GAPS}
        | {"median_seconds": np.nan if seconds is None else seconds.median()}
        | {"total_seconds": np.nan if seconds is None else seconds.sum()}
        for name, (gaps, seconds) in methods.items()
    )


def _beside_the_best(rows: pd.DataFrame) -> pd.DataFrame:
    best = pd.read_csv(ROOT / "data" / "reference" / "best-published.csv")
    best = best.assign(case="pglib_opf_" + best.case).rename(columns={"gap_percent": "published_gap"})
    return rows.merge(best[["case", "published_gap", "source"]], on="case", how="left")


def _small_open() -> pd.DataFrame:
    rows = _small().query("status != 'optimal'").rename(columns={"gap_percent": "gap"})
    return _beside_the_best(rows[["case", "gap", "seconds"]])


def _by_question(name: str) -> pd.DataFrame:
    rows = _measured(name)
    rows[["grid", "question"]] = rows.case.str.split(expand=True)
    rows["figures"] = [
        f"{f'{r.gap_percent:.3f}' if np.isfinite(r.gap_percent) else r.status} ({r.seconds:.1f} s)"
        for r in rows.itertuples()
    ]
    return rows.pivot(index="grid", columns="question", values="figures").loc[rows.grid.unique()].reset_index()


def _tally(name: str) -> pd.DataFrame:
    """Sum up a benchmark that has too many cases to list."""
    rows = _measured(name)
    counts = {
        status: int((rows.status == status).sum()) for status in ("optimal", "bounded", "infeasible", "undecided")
    }
    figures = {
        "largest_gap": rows.gap_percent.max(),
        "median_seconds": rows.seconds.median(),
        "most_seconds": rows.seconds.max(),
    }
    return pd.DataFrame([{"cases": len(rows)} | counts | figures])


def _drop_in() -> pd.DataFrame:
    def summary(rows: pd.DataFrame) -> dict[str, object]:
        both = rows[rows.runopp_outcome == "solved"]
        theirs = both.runopp_upper_bound
        return {
            "nets": len(rows),
            "runopp_solves": len(both),
            "we_solve": int(rows.upper_bound.count()),
            "proved_optimal": int((rows.status == "optimal").sum()),
            "runopp_seconds": both.runopp_seconds.median(),
            "our_seconds": both.seconds.median(),
            "our_slowest": rows.seconds.max(),
            "largest_excess_cost": ((both.upper_bound - theirs) / (1 + theirs.abs())).max(),
        }

    groups = _measured("drop-in").groupby("group", sort=False)
    return pd.DataFrame({"group": name, **summary(rows)} for name, rows in groups)


def _published() -> pd.DataFrame:
    rows = _measured("published")
    return pd.DataFrame(
        {
            "source": source,
            "figures": len(excess),
            f"the same, to {_SAME_GAP}": int((excess.abs() <= _SAME_GAP).sum()),
            "ours tighter": int((excess < -_SAME_GAP).sum()),
            "ours wider": int((excess > _SAME_GAP).sum()),
            "largest_excess_gap": excess.max(),
        }
        for source, excess in (rows.gap - rows.published_gap).groupby(rows.source, sort=False)
    )


def _pglib_soc() -> pd.DataFrame:
    rows = _measured("pglib-soc")
    summary = {
        "cases": len(rows),
        "largest_excess_gap": (rows.gap - rows.baseline_gap).max(),
        "with_an_AC_solve": int(rows.upper_bound.count()),
        "largest_relative_difference_in_cost": (rows.upper_bound / rows.baseline_cost - 1).abs().max(),
    }
    return pd.DataFrame([summary])


def _proof_counts() -> pd.DataFrame:
    def counts(rows: pd.DataFrame) -> dict[str, object]:
        return {f"within {limit:g} %": int((rows.gap_percent <= limit).sum()) for limit in GAPS}

    proved = _measured("proof-small")
    both = {"both_ends": str((proved.upper_excess <= 1e-5).sum())}
    return pd.DataFrame([{"proofs": "without"} | counts(_small()), {"proofs": "with"} | counts(proved) | both])


def _proof_costs(name: str) -> pd.DataFrame:
    rows = _measured(name).rename(columns={"gap_percent": "gap", "seconds": "call_seconds"}).replace(np.inf, np.nan)
    costs = ["search_seconds", "call_seconds", "check_seconds", "file_mb", "check_peak_mb", "upper_excess"]
    if name == "proof-small":
        return rows[costs].agg(["median", "max"]).reset_index(names=f"of {len(rows)} cases")
    return rows[["case", "status", "gap", *costs]]


_RESULT = "status", "gap", "seconds"
TABLES: dict[str, Callable[[], pd.DataFrame]] = {
    "drop-in": _drop_in,
    "default-call": lambda: _measured("default-call").dropna(subset="conflicts")[["case", "conflicts", "seconds"]],
    "auto-feeders": lambda: _by_question("auto-feeders"),
    "auto-small": _small_summary,
    "auto-small-open": _small_open,
    "auto-medium": lambda: _beside_the_best(_columns("auto-medium", "case", "gap", "seconds")),
    "auto-large": lambda: _beside_the_best(
        _columns("auto-large", "case", "target", "gap", "seconds", "peak_mb").rename(columns={"target": "stops_at"})
    ),
    "auto-local-optima": lambda: _columns("auto-local-optima", "case", "best_known", "upper_bound", "gap", "seconds"),
    "own-feeders": lambda: _by_question("own-feeders"),
    "own-pglib-losses": lambda: _tally("own-pglib-losses"),
    "decide-known": lambda: _columns("decide-known", "case", "best_known", "upper_bound", *_RESULT, "seconds_to_best"),
    "decide-switching": lambda: _columns(
        "decide-switching", "case", "best_published", "upper_bound", "published_gap", "gap", "seconds"
    ),
    "decide-resupply": lambda: _tally("decide-resupply"),
    "schedules": lambda: _columns("schedules", "case", "best_known", "upper_bound", *_RESULT, "peak_mb"),
    "secure": lambda: _columns("secure", "case", *_RESULT),
    "study-week": lambda: _measured("study-week").drop(columns=["ms_per_step", "peak_mb"]),
    "study-year": lambda: _measured("study-year").filter(regex="^(?!.*ms_per_step)"),
    "published": _published,
    "pglib-soc": _pglib_soc,
    "solver-speed": lambda: _measured("solver-speed").drop(columns="lead"),
    "proof-counts": _proof_counts,
    "proof-small": lambda: _proof_costs("proof-small"),
    "proof-others": lambda: _proof_costs("proof-others"),
    "proof-depth": lambda: _proof_costs("proof-depth"),
}


def _plot(rows: pd.DataFrame) -> Figure:
    figure = Figure((7, 3.6), layout="constrained")
    ax = figure.subplots()
    for limit in GAPS:
        seconds = np.sort(rows[f"seconds_to_{limit:g}"].dropna())
        counts = np.arange(1, len(seconds) + 1)
        ax.step([*seconds, 120], [*counts, counts[-1]], where="post", label=f"gap at most {limit:g} %")
    ax.set(xscale="log", xlabel="seconds", ylabel=f"cases, of {len(rows)}", ylim=(0, len(rows)))
    ax.set_title("auto on the PGLib cases up to 300 buses")
    ax.grid(alpha=0.3)
    ax.legend(loc="lower right")
    return figure
