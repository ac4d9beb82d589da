"""A document as a workbook: a sheet with the sentences and pictures, and one for each table."""

import io
from pathlib import Path

import pandas as pd

from pp_opfbounds.errors import InputError
from pp_opfbounds.reports.document import Document, Table
from pp_opfbounds.results.saving import text_sheet, workbook_at

_TEXT_WIDTH, _WIDEST_COLUMN = 120, 50
"""Widths are in characters."""
_PICTURE_ROWS = 41
"""The highest picture covers this many rows."""
_MOST_ROWS, _MOST_COLUMNS = 1_048_576, 16_384


def write_workbook(document: Document, path: Path, footer: str) -> None:
    with workbook_at(path) as writer:
        _write_summary(writer, document, footer)
        for table in document.tables:
            _write_table(writer, table)


def _write_summary(writer: pd.ExcelWriter, document: Document, footer: str) -> None:
    sheet, style = text_sheet(writer, "Report"), writer.book.add_format
    bold, wrapped = style({"bold": True}), style({"text_wrap": True, "valign": "top"})
    lines = [(document.title, style({"bold": True, "font_size": 16}))]
    for title, sentences in document.sections.items():
        lines += [("", None), (title, bold), *((sentence, wrapped) for sentence in sentences)]
    lines += [("", None), (footer, wrapped)]
    sheet.set_column(0, 0, _TEXT_WIDTH)
    sheet.hide_gridlines(2)
    sheet.fit_to_pages(1, 0)
    for row, line in enumerate(lines):
        sheet.write(row, 0, *line)
    for number, (caption, png) in enumerate(document.pictures):
        row = len(lines) + 1 + number * _PICTURE_ROWS
        sheet.write(row, 0, caption, bold)
        sheet.insert_image(row + 1, 0, "picture.png", {"image_data": io.BytesIO(png), "description": caption})


def _write_table(writer: pd.ExcelWriter, table: Table) -> None:
    frame, top = table.frame, 2 * bool(table.note)
    if top + len(frame) >= _MOST_ROWS or frame.shape[1] > _MOST_COLUMNS:
        raise InputError(f"The table {table.title!r} is too large for a sheet. Report on fewer rows or outputs.")
    sheet = text_sheet(writer, table.title)
    sheet.write(0, 0, table.note)
    frame.to_excel(writer, sheet_name=table.title, startrow=top, index=False, freeze_panes=(top + 1, 0))
    sheet.autofilter(top, 0, top + len(frame), frame.shape[1] - 1)
    sheet.fit_to_pages(1, 0)
    for number, (heading, column) in enumerate(frame.items()):
        longest = max(map(len, map(str, column)), default=0) if column.dtype == object else 0
        sheet.set_column(number, number, min(max(longest, len(heading) + 2, 10) + 2, _WIDEST_COLUMN))
