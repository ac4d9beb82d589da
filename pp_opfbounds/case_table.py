"""The command line's table of several cases: which files it covers, its rows, and the file from which it resumes."""

import csv
import hashlib
import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pp_opfbounds.adapters.formats import CASE_SUFFIXES, suffix_of
from pp_opfbounds.errors import InputError, writing
from pp_opfbounds.results.report import cost_above, cost_below, percent_above
from pp_opfbounds.runtime.replacing import replacing

FAILED = "failed"
COLUMNS = "case", "status", "lower_bound", "upper_bound", "gap_percent", "seconds", "reason", "input_hash"
_WIDTHS = 10, 14, 14, 11, 8
"""The widths of the printed columns after the first, each enough for its heading and its numbers."""
_NO_EFFECT_ON_RESULTS = "progress", "n_jobs"

Row = dict[str, Any]


def cases_in(arguments: Sequence[str]) -> list[str]:
    """Return the cases, with each folder replaced by all cases below it. Numbers in their names sort by value."""

    def by_value(name: str) -> list[Any]:
        return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"([0-9]+)", name))]

    cases = []
    for argument in arguments:
        if not os.path.isdir(argument):
            cases.append(argument)
            continue
        files = (path for path in Path(argument).rglob("*") if suffix_of(path) in CASE_SUFFIXES and path.is_file())
        if not (found := sorted((path.as_posix() for path in files), key=by_value)):
            raise InputError(f"The folder {argument} holds no file that ends in {', '.join(CASE_SUFFIXES)}.")
        cases += found
    return list(dict.fromkeys(cases))


class CaseTable:
    """A row per case. With a path, the file is renewed after each, and the rows that it has are not computed again."""

    def __init__(self, cases: Sequence[str], options: Mapping[str, Any], path: Path | None, overwrite: bool) -> None:
        self._path, self._width = path, max(len(each) for each in (*cases, COLUMNS[0]))
        stated = repr(sorted(item for item in options.items() if item[0] not in _NO_EFFECT_ON_RESULTS))
        self._hashes = {case: _hash_of(case, stated) for case in cases}
        if path is not None and path.suffix.lower() != ".csv":
            raise InputError(f"Cannot write {path}: the name of a table must end in .csv.")
        self._rows = self._stored(path) if path is not None and path.exists() and not overwrite else {}
        if path is not None:
            with replacing(path) as draft:  # a place that cannot be written is refused before any solving
                self._write(draft)

    def finished(self, case: str) -> Row | None:
        row = self._rows.get(case)
        return row if row and row["status"] != FAILED else None

    def add(self, case: str, findings: Mapping[str, Any]) -> Row:
        known = {"reason": "", **findings, "case": case, "input_hash": self._hashes[case]}
        self._rows[case] = {name: known.get(name, math.nan) for name in COLUMNS}
        if self._path is not None:
            with replacing(self._path) as draft:
                self._write(draft)
        return self._rows[case]

    def line(self, row: Row | None) -> str:
        """Return a row as a line of text, or with None the heading."""
        cells: Sequence[str] = COLUMNS[1:6]
        if row is not None:
            formats = cost_below, cost_above, percent_above, "{:.1f}".format
            numbers = zip(formats, (row[name] for name in COLUMNS[2:6]), strict=True)
            cells = [row["status"], *(text(value) if math.isfinite(value) else "" for text, value in numbers)]
        aligned = (cell.rjust(width) for cell, width in zip(cells, _WIDTHS, strict=True))
        return "  ".join([(row["case"] if row else COLUMNS[0]).ljust(self._width), *aligned]).rstrip()

    def _write(self, path: Path) -> None:
        with path.open("w", newline="", encoding="utf-8", errors="surrogateescape") as file:
            writer = csv.DictWriter(file, COLUMNS, lineterminator="\n")
            writer.writeheader()
            writer.writerows(self._rows.values())

    def _stored(self, path: Path) -> dict[str, Row]:
        remedy = "Choose another name, or pass --overwrite to replace it."
        with writing(path), path.open(newline="", encoding="utf-8-sig", errors="surrogateescape") as file:
            try:
                reader = csv.DictReader(file)
                rows: list[Row] = [
                    dict[str, Any](row) | {name: float(row[name]) for name in COLUMNS[2:6]} for row in reader
                ]
                is_ours = tuple(reader.fieldnames or ()) == COLUMNS and all(tuple(row) == COLUMNS for row in rows)
            except (csv.Error, KeyError, TypeError, ValueError):
                is_ours = False
        if not is_ours:
            raise InputError(f"{path} exists, and is not a table that this command wrote. {remedy}")
        for row in rows:
            if row["status"] != FAILED and self._hashes.get(row["case"], row["input_hash"]) != row["input_hash"]:
                raise InputError(f"{path} has a row for {row['case']} from other options or another file. {remedy}")
        return {row["case"]: row for row in rows}


def _hash_of(case: str, options: str) -> str:
    """Return a hash of the options and of the file. A case that is no readable file goes by its name."""
    try:
        with open(case, "rb") as file:
            content = hashlib.file_digest(file, "sha256").digest() if os.path.isfile(case) else b""
    except OSError:
        content = os.fsencode(case)
    return hashlib.sha256(content + options.encode()).hexdigest()[:16]
