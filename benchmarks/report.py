"""Renews the tables and the plot of docs/benchmarks.md from the measured rows."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.auto import GAPS
from benchmarks.common import ROOT

PAGE = ROOT / "docs" / "benchmarks.md"


def renew() -> None:
    def filled(match: re.Match[str]) -> str:
        name = match[1]
        table = TABLES[name]() if name in TABLES else _measured(name)
        return f"<!-- {name} -->\n{_markdown(table)}\n<!-- end -->"

    PAGE.write_text(re.sub(r"<!-- ([\w-]+) -->\n.*?<!-- end -->", filled, PAGE.read_text("utf-8"), flags=re.S), "utf-8")
    _plot(_small()).savefig(PAGE.with_name("auto-small.png"), dpi=110)


def _measured(name: str) -> pd.DataFrame:
    return pd.read_csv(ROOT / "data" / "measured" / f"{name}.csv")


def _markdown(table: pd.DataFrame) -> str:
    def cell(column: str, value: object) -> str:
        if pd.isna(value):
            return ""
        if isinstance(value, bool | np.bool_):
            return "yes" if value else "**no**"
        if not isinstance(value, float):
            return re.sub(r"pglib_opf_|matpower/|nesta_|\.m$", "", str(value))
        if "gap" in column:
            return f"{round(value, 3) + 0.0:.3f}"
        return (
            f"{value:.7g}"
            if "bound" in column or "best" in column
            else f"{value:.0f}"
            if value >= 100
            else f"{value:.3g}"
        )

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


def _feeders() -> pd.DataFrame:
    rows = _measured("auto-feeders")
    rows[["grid", "question"]] = rows.case.str.split(expand=True)
    rows["figures"] = [
        f"{'infeasible' if r.status == 'infeasible' else f'{r.gap_percent:.3f}'} ({r.seconds:.1f} s)"
        for r in rows.itertuples()
    ]
    return rows.pivot(index="grid", columns="question", values="figures").loc[rows.grid.unique()].reset_index()


def _ablation() -> pd.DataFrame:
    rows = _measured("auto-ablation")
    rows["figures"] = [f"{r.gap:.3f} ({r.seconds:.1f} s)" for r in rows.itertuples()]
    return rows.pivot(index="left_out", columns="case", values="figures").loc[rows.left_out.unique()].reset_index()


def _drop_in() -> pd.DataFrame:
    def summary(rows: pd.DataFrame) -> dict[str, object]:
        both = rows[rows.runopp_outcome == "solved"]
        return {
            "nets": len(rows),
            "runopp_solves": len(both),
            "we_solve": int(rows.upper_bound.count()),
            "proved_optimal": int((rows.status == "optimal").sum()),
            "runopp_seconds": both.runopp_seconds.median(),
            "our_seconds": both.seconds.median(),
            "our_slowest": rows.seconds.max(),
            "met": bool(rows.met.all() and both.seconds.median() < both.runopp_seconds.median()),
        }

    groups = _measured("drop-in").groupby("group", sort=False)
    return pd.DataFrame({"group": name, **summary(rows)} for name, rows in groups)


def _published() -> pd.DataFrame:
    rows = _measured("published")
    marks = rows.met.map({True: "", False: " **missed**"})
    rows["figures"] = [
        f"`{r.relaxation}` {max(0.0, r.gap):.2f} ({r.published_gap:g})" for r in rows.itertuples()
    ] + marks
    table = rows.groupby(["source", "case"], sort=False).agg(figures=("figures", ", ".join))
    return table.reset_index().rename(columns={"figures": "our gap (theirs)"})


def _pglib_soc() -> pd.DataFrame:
    rows = _measured("pglib-soc")
    summary = {
        "cases": len(rows),
        "met": int(rows.met.sum()),
        "largest_excess_gap": (rows.gap - rows.baseline_gap).max(),
        "with_an_AC_solve": int(rows.upper_bound.count()),
        "largest_relative_difference_in_cost": (rows.upper_bound / rows.baseline_cost - 1).abs().max(),
    }
    return pd.DataFrame([summary])


def _uncertainty() -> pd.DataFrame:
    rows = _measured("uncertainty")
    medians = rows[["angle_shrinkage", "vm_shrinkage", "directions_known"]].median()
    paper = {"angle_shrinkage": 80.0, "vm_shrinkage": 10.0, "directions_known": 30.0}
    return pd.DataFrame(
        [{"percent": f"Median of {len(rows)} PGLib cases", **medians}, {"percent": "Typical in the paper", **paper}]
    )


def _perturbed() -> pd.DataFrame:
    rows = _measured("perturbed")
    theirs = rows.published_gap.map(lambda gap: "" if np.isnan(gap) else f" ({gap:.2f})")
    rows["figures"] = rows.mean_gap.map("{:.2f}".format) + theirs
    table = rows.pivot(index="case", columns="relaxation", values="figures").loc[
        rows.case.unique(), rows.relaxation.unique()
    ]
    return table.join(rows.query("relaxation == 'auto'").set_index("case")[["solved", "infeasible"]]).reset_index(
        names="case"
    )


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
    return rows[["case", "status", "gap", *costs, "met"]]


TABLES: dict[str, Callable[[], pd.DataFrame]] = {
    "auto-small": _small_summary,
    "auto-small-open": _small_open,
    "auto-local-optima": lambda: _measured("auto-local-optima").filter(regex="^(?!seconds_to|status)"),
    "auto-feeders": _feeders,
    "auto-medium": lambda: _beside_the_best(_measured("auto-medium")[["case", "gap", "seconds"]]),
    "auto-large": lambda: _beside_the_best(_measured("auto-large").filter(regex="^(?!.*_bound|status|gap_)")),
    "auto-ablation": _ablation,
    "drop-in": _drop_in,
    "published": _published,
    "pglib-soc": _pglib_soc,
    "uncertainty": _uncertainty,
    "perturbed": _perturbed,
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
