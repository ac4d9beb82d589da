"""Saving a net or a report so that the file is either complete or untouched."""

import importlib.util
import io
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from pp_opfbounds.errors import InputError, writing
from pp_opfbounds.runtime.replacing import replacing

_SUFFIXES = (".json", ".xlsx", ".p")
"""The extensions that pandapower uses."""


def check_destination(path: Path, overwrite: bool, suffixes: Sequence[str] = _SUFFIXES) -> None:
    """Raise now what saving would raise after the work."""
    with draft_for(path, overwrite, suffixes):
        pass


def save_net(net: Any, path: Path, overwrite: bool) -> None:
    import pandapower

    with draft_for(path, overwrite, _SUFFIXES) as draft:
        writers = {".json": pandapower.to_json, ".xlsx": _to_excel, ".p": pandapower.to_pickle}
        writers[draft.suffix](net, str(draft))


def _to_excel(net: Any, name: str) -> None:
    """Write the sheets of `pandapower.to_excel`, which itself would turn a name such as "=Q1+A2" into a formula."""
    from pandapower.io_utils import to_dict_of_dfs

    with workbook_at(Path(name)) as writer:
        for title, table in to_dict_of_dfs(net, include_results=True, include_empty_tables=False).items():
            text_sheet(writer, title)
            table.to_excel(writer, sheet_name=title)


@contextmanager
def workbook_at(path: Path) -> Iterator[pd.ExcelWriter]:
    """Build a workbook in memory, since xlsxwriter leaves files open and behind when a disk is full."""
    workbook = io.BytesIO()
    with pd.ExcelWriter(workbook, "xlsxwriter", engine_kwargs={"options": {"in_memory": True}}) as writer:
        yield writer
    path.write_bytes(workbook.getvalue())


def text_sheet(writer: pd.ExcelWriter, title: str) -> Any:
    """Add a sheet in which text stays text, and never becomes a formula or a link."""

    def write_text(sheet: Any, row: int, column: int, text: str, *style: Any) -> int | None:
        return sheet.write_string(row, column, text, *style) if text else None

    sheet = writer.book.add_worksheet(title)
    sheet.add_write_handler(str, write_text)
    return sheet


@contextmanager
def draft_for(path: Path, overwrite: bool, suffixes: Sequence[str]) -> Iterator[Path]:
    """Check the destination, and yield a file that takes its place once it is written."""
    suffix = path.suffix.lower()
    if suffix not in suffixes:
        raise InputError(f"Cannot write {path}: the name must end in {', '.join(suffixes[:-1])} or {suffixes[-1]}.")
    if suffix == ".xlsx" and not importlib.util.find_spec("xlsxwriter"):
        raise ImportError("Writing .xlsx needs xlsxwriter. Install it with: pip install xlsxwriter")
    with writing(path):
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise InputError(f"Cannot write {path}: it is read-only, or not a file.")
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} exists. Choose another name, or pass --overwrite to replace it.")
    with replacing(path) as draft:
        yield draft
