"""Named relaxations against published figures."""

from collections.abc import Iterator

from benchmarks.common import Row, Selection, certified, gap_to, pglib_baseline, reference


def published(selection: Selection) -> Iterator[Row]:
    """Every row of the four papers whose case could be found."""
    for row in reference("published-gaps"):
        if selection.wants(f"{row['case']} {row['relaxation']}"):
            result = certified(selection.path(row["case"]), row["relaxation"], local_solve=False)
            gap, theirs = (
                gap_to(row["ac_cost"], result["lower_bound"], row["case"]),
                float(row["gap_percent"]),
            )
            yield {
                "case": row["case"],
                "relaxation": row["relaxation"],
                "source": row["source"],
                "published_gap": theirs,
                "gap": gap,
            }


def pglib_soc(selection: Selection) -> Iterator[Row]:
    """soc+lnc on PGLib's typical cases up to 13,659 buses, with an AC solution up to 3,000."""
    for name, baseline in pglib_baseline().items():
        if "__" in name or baseline["buses"] > 13659 or not selection.wants(name):
            continue
        local_solve = baseline["buses"] <= 3000
        result = certified(selection.path(name), "soc+lnc", local_solve=local_solve)
        gap = gap_to(baseline["ac_cost"], result["lower_bound"], name)
        yield {
            "case": name,
            "buses": baseline["buses"],
            "baseline_gap": baseline["soc_gap"],
            "gap": gap,
            "baseline_cost": baseline["ac_cost"],
            "upper_bound": result["upper_bound"] if local_solve else "",
        }
