"""Saving a net so that the file is either complete or untouched."""

import importlib.util
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from pp_opfbounds.errors import InputError, writing
from pp_opfbounds.runtime.replacing import replacing

_SUFFIXES = (".json", ".xlsx", ".p")
"""The extensions that pandapower uses."""


def check_destination(path: Path, overwrite: bool) -> None:
    """Raise now what `save_net` would raise after the work."""
    with _draft_for(path, overwrite):
        pass


def save_net(net: Any, path: Path, overwrite: bool) -> None:
    import pandapower

    with _draft_for(path, overwrite) as draft:
        writers = {".json": pandapower.to_json, ".xlsx": _to_excel, ".p": pandapower.to_pickle}
        writers[draft.suffix](net, str(draft))


def _to_excel(net: Any, name: str) -> None:
    """Write the sheets of `pandapower.to_excel`, which itself would turn a name such as "=Q1+A2" into a formula.

    The workbook is built in memory, since xlsxwriter leaves files open and behind when a disk is full.
    """
    from pandapower.io_utils import to_dict_of_dfs

    def write_text(sheet: Any, row: int, column: int, text: str, *style: Any) -> int | None:
        return sheet.write_string(row, column, text, *style) if text else None

    workbook = io.BytesIO()
    with pd.ExcelWriter(workbook, "xlsxwriter", engine_kwargs={"options": {"in_memory": True}}) as writer:
        for title, table in to_dict_of_dfs(net, include_results=True, include_empty_tables=False).items():
            writer.book.add_worksheet(title).add_write_handler(str, write_text)
            table.to_excel(writer, sheet_name=title)
    Path(name).write_bytes(workbook.getvalue())


@contextmanager
def _draft_for(path: Path, overwrite: bool) -> Iterator[Path]:
    """Check the destination, and yield a file that takes its place once it is written."""
    suffix = path.suffix.lower()
    if suffix not in _SUFFIXES:
        raise InputError(f"Cannot write {path}: the name must end in .json, .xlsx or .p (pickle).")
    if suffix == ".xlsx" and not importlib.util.find_spec("xlsxwriter"):
        raise ImportError("Writing .xlsx needs xlsxwriter. Install it with: pip install xlsxwriter")
    with writing(path):
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise InputError(f"Cannot write {path}: it is read-only, or not a file.")
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} exists. Choose another name, or pass --overwrite to replace it.")
    with replacing(path) as draft:
        yield draft
