"""Renews the tables and the plot of the manual's benchmarks from the measured rows."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.auto import GAPS, PGLIB_SECONDS
from benchmarks.common import ROOT, pglib_baseline

DOCS = ROOT / "docs"
PAGES = DOCS / "benchmarks.md", DOCS / "pglib.md"
MEASURED = ROOT / "data" / "measured"
_MARKED_TABLE = re.compile(r"<!-- ([\w-]+) -->\n.*?<!-- end -->", re.DOTALL)
_DERIVED = {"auto-pglib-gaps": "auto-pglib", "proof-counts": "proof-small"}
"""The benchmark behind each table that is not named after its own."""
_PLOTTED_GAPS = 1e-3, 100.0
_SAME_GAP = 0.02
"""In points of percent. A gap this close to a published one reproduces it."""


def renew() -> None:
    """Fill each marked table of the pages. One whose benchmark has no stored rows stays empty."""

    def filled(match: re.Match[str]) -> str:
        name = match[1]
        if not (MEASURED / f"{_DERIVED.get(name, name)}.csv").exists():
            return f"<!-- {name} -->\n<!-- end -->"
        table = TABLES[name]() if name in TABLES else _measured(name)
        return f"<!-- {name} -->\n{_markdown(table)}\n<!-- end -->"

    for page in PAGES:
        page.write_text(_MARKED_TABLE.sub(filled, page.read_text("utf-8")), "utf-8")
    _plot(_pglib()).savefig(DOCS / "pglib-gaps.png", dpi=110)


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
            name = re.sub(r"pglib_opf_|matpower/|nesta_|\.m$", "", str(value))
            return re.sub(r"1-\S+sw\b", r"`\g<0>`", name)  # as text, the "--" of a SimBench code turns into a dash
        if "gap" in column:
            return f"{round(value, 3) + 0.0:.3f}"
        if column.startswith("best") or column.endswith("bound"):
            return f"{value:.7g}"
        return f"{value:.0f}" if value >= 100 else f"{value:.3g}"

    header = [column.replace("_", " ") for column in table.columns]
    rows = [[cell(*item) for item in row.items()] for row in table.to_dict("records")]
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def _pglib() -> pd.DataFrame:
    """Return our rows, each with its size and kind, and beside the best published gap and that of PGLib's baseline."""
    rows, best = _measured("auto-pglib"), pd.read_csv(ROOT / "data" / "reference" / "best-published.csv")
    baseline = pglib_baseline()
    names = rows.case.str.removeprefix("pglib_opf_case").str.partition("__")
    return rows.assign(
        grid=names[0],
        kind=names[2].replace("", "typical"),
        published_gap=rows.case.map(best.set_index("pglib_opf_" + best.case).gap_percent),
        qc_gap=pd.to_numeric(rows.case.map(lambda name: baseline[name]["qc_gap"]), errors="coerce"),
        most_buses=np.array([*PGLIB_SECONDS])[np.searchsorted([*PGLIB_SECONDS], rows.buses)],
    )


def _sizes(rows: pd.DataFrame) -> str:
    return " to ".join(f"{buses:,}" for buses in sorted({rows.buses.min(), rows.buses.max()}))


def _pglib_summary() -> pd.DataFrame:
    def within(gaps: pd.Series) -> str:
        return " and ".join(str((gaps <= limit).sum()) for limit in GAPS)

    return pd.DataFrame(
        {
            "buses": _sizes(rows),
            "cases": len(rows),
            "time_limit": f"{PGLIB_SECONDS[most]} s",
            "ours": within(rows.gap),
            "best published": within(rows.published_gap),
            "PowerModels.jl's QC": within(rows.qc_gap),
            "median_seconds": rows.seconds.median(),
            "most_peak_mb": rows.peak_mb.max(),
        }
        for most, rows in _pglib().groupby("most_buses")
    )


def _pglib_gaps() -> pd.DataFrame:
    rows = _pglib().sort_values("buses", kind="stable")
    rows["figures"] = [
        f"**{r.gap:.3f}** in {r.seconds:.{int(r.seconds < 10)}f} s ({round(r.published_gap, 3):g})"
        + (" †" if r.status == "undecided" else "")
        for r in rows.itertuples()
    ]
    table = rows.pivot(index="grid", columns="kind", values="figures")
    return table.reindex(index=rows.grid.unique(), columns=["typical", "api", "sad"]).reset_index()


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
    rows = _measured("proof-small")
    counts = {f"within {limit:g} %": int((rows.gap_percent <= limit).sum()) for limit in (*GAPS, 0.01)}
    return pd.DataFrame([{"cases": len(rows)} | counts | {"both_ends": int((rows.upper_excess <= 1e-5).sum())}])


def _proof_costs(name: str) -> pd.DataFrame:
    rows = _measured(name).rename(columns={"gap_percent": "gap", "seconds": "call_seconds"}).replace(np.inf, np.nan)
    costs = ["search_seconds", "call_seconds", "check_seconds", "file_mb", "check_peak_mb", "upper_excess"]
    if name == "proof-small":
        return rows[costs].agg(["median", "max"]).reset_index(names=f"of {len(rows)} cases")
    return rows[["case", "status", "gap", *costs]]


def _hosting_maps() -> pd.DataFrame:
    rows = _measured("hosting-maps").drop(columns="peak_mb")
    return rows.assign(speedup=rows.bisection_seconds / rows.seconds)


_RESULT = "status", "gap", "seconds"
TABLES: dict[str, Callable[[], pd.DataFrame]] = {
    "drop-in": _drop_in,
    "default-call": lambda: _measured("default-call").dropna(subset="conflicts")[["case", "conflicts", "seconds"]],
    "auto-feeders": lambda: _by_question("auto-feeders"),
    "auto-pglib": _pglib_summary,
    "auto-pglib-gaps": _pglib_gaps,
    "auto-local-optima": lambda: _columns("auto-local-optima", "case", "best_known", "upper_bound", "gap", "seconds"),
    "own-feeders": lambda: _by_question("own-feeders"),
    "own-pglib-losses": lambda: _tally("own-pglib-losses"),
    "decide-known": lambda: _columns("decide-known", "case", "best_known", "upper_bound", *_RESULT, "seconds_to_best"),
    "decide-switching": lambda: _columns(
        "decide-switching", "case", "best_published", "upper_bound", "published_gap", "gap", "seconds"
    ),
    "decide-resupply": lambda: _tally("decide-resupply"),
    "schedules": lambda: _columns("schedules", "case", "best_known", "upper_bound", *_RESULT, "peak_mb"),
    "priced": lambda: _columns("priced", "case", *_RESULT, "seconds_to_solution"),
    "cables": lambda: (
        _columns("cables", "case", "lower_bound", "upper_bound", "greedy_km", "status", "seconds")
        .round(3)
        .replace(-0.0, 0.0)
    ),
    "secure": lambda: _columns("secure", "case", *_RESULT),
    "security-scale": lambda: _columns("security-scale", "case", "scenarios", "skipped", *_RESULT),
    "study-week": lambda: _measured("study-week").drop(columns=["ms_per_step", "peak_mb"]),
    "study-year": lambda: _measured("study-year").filter(regex="^(?!.*ms_per_step)"),
    "hosting-maps": _hosting_maps,
    "hosting-controllers": lambda: _measured("hosting-controllers").drop(columns="peak_mb"),
    "flexibility-areas": lambda: _columns("flexibility-areas", "case", "points", "gap", "seconds"),
    "published": _published,
    "pglib-soc": _pglib_soc,
    "solver-speed": lambda: _measured("solver-speed").drop(columns="lead"),
    "proof-counts": _proof_counts,
    "proof-small": lambda: _proof_costs("proof-small"),
    "proof-others": lambda: _proof_costs("proof-others"),
    "proof-depth": lambda: _proof_costs("proof-depth"),
}


def _plot(rows: pd.DataFrame) -> Figure:
    """Draw each case's gap against the best published one. Gaps below the axes stand on their edge."""
    figure, (least, most) = Figure((7, 4.6), layout="constrained"), _PLOTTED_GAPS
    ax = figure.subplots()
    for (_, group), marker in zip(rows.groupby("most_buses"), "osD^", strict=False):
        gaps = group[["published_gap", "gap"]].clip(least, most)
        ax.scatter(
            gaps.published_gap, gaps.gap, 22, marker=marker, alpha=0.7, clip_on=False, label=f"{_sizes(group)} buses"
        )
    ax.plot(_PLOTTED_GAPS, _PLOTTED_GAPS, color="grey", linewidth=1, label="the same gap")
    ax.axhline(GAPS[-1], color="grey", linewidth=1, linestyle=":", label="where our search stops")
    ax.set(xscale="log", yscale="log", xlim=_PLOTTED_GAPS, ylim=_PLOTTED_GAPS)
    ax.set(xlabel="smallest published gap, in percent", ylabel="our gap, in percent")
    ax.grid(alpha=0.3)
    ax.legend(loc="upper left")
    return figure
