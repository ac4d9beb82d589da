"""A document as one HTML file that needs no other."""

import base64
import math
import numbers
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pp_opfbounds.errors import import_extra
from pp_opfbounds.reports.document import Document, Table
from pp_opfbounds.results.report import cost_above, cost_below, percent_above

_MOST_ROWS, _MOST_COLUMNS = 2000, 10
"""A page shows this much of a table. More columns would not fit on paper."""
_EXACTLY = {
    "Lower bound": cost_below,
    "Upper bound": cost_above,
    "Gap (%)": lambda gap: percent_above(gap).removesuffix(" %"),
    "Needed": "{:.15g}".format,
    **dict.fromkeys(("Is", "Value", "Before", "After"), "{:.9g}".format),
    "Price": "{:.4g}".format,
}
"""The columns whose numbers would be false if they were rounded to the nearest, or that mix units."""


def write_page(document: Document, path: Path, footer: str) -> None:
    jinja2 = import_extra("jinja2", "report")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    template = environment.from_string(files(__package__).joinpath("page.html.jinja").read_text(encoding="utf-8"))
    text = template.render(
        document=document,
        pictures=[(caption, base64.b64encode(png).decode()) for caption, png in document.pictures],
        tables=[*map(_shown, document.tables)],
        footer=footer,
    )
    path.write_text(text, encoding="utf-8", errors="replace")


def _shown(table: Table) -> dict[str, Any]:
    frame, note = table.frame.iloc[:_MOST_ROWS, :_MOST_COLUMNS], table.note
    for shown, whole, word in zip(frame.shape, table.frame.shape, ("rows", "columns"), strict=True):
        note += f" These are the first {shown:,} of {whole:,} {word}; a report as .xlsx has all." * (shown < whole)
    columns = [column for _, column in frame.items()]
    return {
        "title": table.title,
        "note": note.strip(),
        "headings": frame.columns,
        "classes": ["number" if column.dtype.kind in "iuf" else "text" for column in columns],
        "rows": list(zip(*map(_texts, columns), strict=True)),
    }


def _texts(column: pd.Series) -> list[str]:
    """Return a column's cells. Its numbers share their decimals, so that they line up."""
    decimals = 4
    if column.dtype.kind == "f" and not str(column.name).startswith(("Capacity", "Upper bound")):
        finite = column[np.isfinite(column)]
        size = abs(finite).median() if len(finite) else 0.0
        decimals = 0 if (finite == finite.round()).all() else 1 if "%" in str(column.name) else 2 if size >= 100 else 4

    def text(value: Any) -> str:
        if isinstance(value, bool | np.bool_):
            return "yes" if value else "no"
        if pd.isna(value) is True:
            return ""
        if not isinstance(value, numbers.Real) or isinstance(value, numbers.Integral):
            return str(value)
        if math.isinf(value):
            return "∞" if float(value) > 0 else "-∞"
        return _EXACTLY.get(column.name, lambda each: f"{each:z.{decimals}f}")(float(value))

    return [*map(text, column.tolist())]
