"""The sheets of a net that `pandapower.to_excel` wrote, and that a person may have edited since."""

import ast
import re
import zipfile
from contextlib import closing, suppress
from io import BytesIO
from typing import Any

import pandas as pd

from pp_opfbounds.adapters.matrices import MAX_NUMBERS
from pp_opfbounds.adapters.pandapower.fingerprint import DESCRIPTIONS
from pp_opfbounds.adapters.pandapower.validation import REQUIRED
from pp_opfbounds.adapters.text import MAX_FILE_BYTES
from pp_opfbounds.errors import InputError, import_extra


def read_sheets(content: bytes) -> dict[str, pd.DataFrame]:
    """Return a workbook's sheets, or raise an `InputError` for a cell that pandapower would misread."""
    with zipfile.ZipFile(BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
            raise InputError(f"it unpacks to more than the limit of {MAX_FILE_BYTES / 1e6:g} MB")
    computed = _computed_cells(content)
    sheets = pd.read_excel(BytesIO(content), sheet_name=None, index_col=0, engine="openpyxl")
    for name in ("parameters", "dtypes", "bus"):
        if name not in sheets:
            raise InputError(f"it has no sheet named {name}, as pandapower.to_excel writes it")
    for name, cell in computed:
        _check_value(sheets[name], name, cell)
    for name, listed in sheets["dtypes"].groupby("element"):
        if name in REQUIRED and name in sheets:
            sheets[name] = _tidied(sheets[name], name, dict(zip(listed["column"], listed["dtype"], strict=True)))
    return sheets


def _tidied(table: pd.DataFrame, name: str, types: dict[str, str]) -> pd.DataFrame:
    """Return a sheet without its empty rows and with its headings mended, and refuse cells of the wrong type.

    `types` are those of the columns when the net was saved. pandapower casts to them, whatever a cell holds.
    """
    spellings = {str(column).lower(): column for column in types}
    table = table.rename(columns=lambda column: spellings.get(str(column).strip().lower(), column))
    if table.index.name in types or not table.columns.isin(types).any() or table.columns.has_duplicates:
        raise InputError(f"sheet {name} must have the index in column A, and each column's name once in row 1")
    table = table[table.index.notna() | table.notna().any(axis=1)]
    for column in table.columns.intersection(list(types)):
        values, is_flag = table[column], types[column].startswith("bool")
        if is_flag:
            # Any text would be cast to True, and so would an empty cell.
            wrong = ~values.isin([0, 1]) & (values.notna() | (types[column] == "bool"))
        elif re.match("u?int|float", types[column], re.IGNORECASE):
            wrong = pd.to_numeric(values, errors="coerce").isna() & values.notna()
        else:
            continue
        for index, value in values[wrong].items():
            found = "empty" if pd.isna(value) else repr(value)
            raise InputError(f"{column} of {name} {index} is {found}, not {'TRUE or FALSE' if is_flag else 'a number'}")
    return table.assign(points=table["points"].map(_points)) if name == "pwl_cost" and "points" in table else table


def _computed_cells(content: bytes) -> list[tuple[str, Any]]:
    """Return the cells with formulas or errors, with their sheets. Refuse a table that one far cell makes huge."""
    openpyxl = import_extra("openpyxl", "excel")
    computed, room = [], MAX_NUMBERS
    with closing(openpyxl.load_workbook(BytesIO(content), read_only=True, keep_links=False)) as book:
        for sheet in book.worksheets:
            sheet.reset_dimensions()
            height = width = 0
            for height, row in enumerate(sheet.rows, 1):
                width = max(width, len(row), 1)
                if height * width > room:
                    raise InputError(f"sheet {sheet.title} takes it beyond the limit of {MAX_NUMBERS:,} cells")
                computed += [(sheet.title, cell) for cell in row if cell.data_type in ("f", "e")]
            room -= height * width
    return computed


def _check_value(table: pd.DataFrame, name: str, cell: Any) -> None:
    """Refuse an error, or a formula that was never calculated. pandas reads it as empty, which means "no limit"."""
    row, column = cell.row - 2, cell.column - 2
    if row < 0 or not 0 <= column < table.shape[1] or name.startswith("res_"):
        return
    heading = str(table.columns[column])
    is_read = heading not in DESCRIPTIONS and not heading.startswith("Unnamed")
    if is_read and (row >= len(table) or pd.isna(table.iat[row, column])):
        raise InputError(
            f"cell {cell.coordinate} ({heading}) of sheet {name} has an error, or a formula without a value. "
            "Mend or clear it in a spreadsheet program, and save the file there"
        )


def _points(text: Any) -> Any:
    """Return the points of a piecewise cost, which `to_excel` prints and `from_excel` leaves as text."""
    with suppress(TypeError, ValueError, SyntaxError):
        return ast.literal_eval(re.sub(r"np\.\w+", "", text))
    return text
