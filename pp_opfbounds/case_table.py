"""The command line's table of several cases: which files it covers, its rows, and the file from which it resumes."""

import csv
import hashlib
import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pp_opfbounds.adapters.formats import CASE_SUFFIXES, NET_SUFFIXES, suffix_of
from pp_opfbounds.earlier_releases import COST_READINGS
from pp_opfbounds.errors import InputError, writing
from pp_opfbounds.results.report import cost_above, cost_below, percent_above
from pp_opfbounds.runtime.replacing import replacing

FAILED = "failed"
_EARLIER_COLUMNS = "case", "status", "lower_bound", "upper_bound", "gap_percent", "seconds", "reason", "input_hash"
"""Version 0.3 wrote these. The lost load of its rows is not known."""
COLUMNS = *_EARLIER_COLUMNS, "unserved_mw"
_NUMBERS: dict[str, Callable[[float], str]] = {
    "lower_bound": cost_below,
    "upper_bound": cost_above,
    "gap_percent": percent_above,
    "seconds": "{:.1f}".format,
    "unserved_mw": "{:.4g}".format,
}
"""The columns that hold numbers, each with the way to print one."""
_WIDTHS = 10, 14, 14, 11, 8, 11
"""The widths of the printed columns after the first, each enough for its heading and its numbers."""
_NO_EFFECT_ON_RESULTS = "progress", "n_jobs"
_UNSEEN = ".", "~$"
"""How the names begin of what other programs leave in a folder: lock files, macOS's `._x.m`, Jupyter's copies."""
_FORMULA = re.compile(r"\s*[=+\-@]")
"""The start of a cell that a spreadsheet would run."""
_NET_READING = "as written"
"""It is part of a pandapower net's hash. Up to version 0.3, the same net stated another problem."""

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
        files = (path for path in Path(argument).rglob("*") if _is_case(path, argument))
        if not (found := sorted((path.as_posix() for path in files), key=by_value)):
            raise InputError(f"The folder {argument} holds no file that ends in {', '.join(CASE_SUFFIXES)}.")
        cases += found
    return list(dict.fromkeys(cases))


def _is_case(path: Path, folder: str) -> bool:
    is_unseen = any(part.startswith(_UNSEEN) for part in path.relative_to(folder).parts)
    return suffix_of(path) in CASE_SUFFIXES and path.is_file() and not is_unseen


def is_net(case: str) -> bool:
    """Return whether a case stands for a pandapower net, by its file or by its name in `pandapower.networks`."""
    return suffix_of(case) in NET_SUFFIXES or (case.isidentifier() and not os.path.isfile(case))


class _Hashes(NamedTuple):
    """What the `input_hash` of a case's row may be, if the row is from this file and these options."""

    current: str
    reusable: set[str]
    known: set[str]
    """These include the hashes of rows that have to be computed again."""

    @classmethod
    def of(cls, case: str, options: Mapping[str, Any]) -> "_Hashes":
        content = _digest_of(case)

        def hashed(**more: str) -> str:
            stated = sorted(item for item in {**options, **more}.items() if item[0] not in _NO_EFFECT_ON_RESULTS)
            return hashlib.sha256(content + repr(stated).encode()).hexdigest()[:16]

        known = {hashed(), *(hashed(costs=each) for each in COST_READINGS)}
        if not is_net(case):
            return cls(hashed(), known, known)
        current = hashed(reading=_NET_READING)
        return cls(current, {current}, {current, *known})


class CaseTable:
    """A row per case. With a path, the file is renewed after each, and the rows that it has are not computed again."""

    def __init__(self, cases: Sequence[str], options: Mapping[str, Any], path: Path | None, overwrite: bool) -> None:
        self._path, self._width = path, max(len(each) for each in (*cases, COLUMNS[0]))
        self._hashes = {_cell_of(case): _Hashes.of(case, options) for case in cases}
        if path is not None and path.suffix.lower() != ".csv":
            raise InputError(f"Cannot write {path}: the name of a table must end in .csv.")
        self._rows = self._stored(path) if path is not None and path.exists() and not overwrite else {}
        if path is not None:
            with replacing(path) as draft:  # a place that cannot be written is refused before any solving
                self._write(draft)

    def finished(self, case: str) -> Row | None:
        row = self._rows.get(cell := _cell_of(case))
        if row and row["status"] != FAILED and row["input_hash"] in self._hashes[cell].reusable:
            return row | {"case": case}
        return None

    def add(self, case: str, findings: Mapping[str, Any]) -> Row:
        cell = _cell_of(case)
        known = {"reason": "", **findings, "case": case, "input_hash": self._hashes[cell].current}
        row = self._rows[cell] = {name: known.get(name, math.nan) for name in COLUMNS}
        if self._path is not None:
            with replacing(self._path) as draft:
                self._write(draft)
        return row

    def line(self, row: Row | None) -> str:
        """Return a row as a line of text, or with None the heading."""
        cells = ["status", *_NUMBERS]
        if row is not None:
            numbers = (text(row[name]) if math.isfinite(row[name]) else "" for name, text in _NUMBERS.items())
            cells = [row["status"], *numbers]
        aligned = (cell.rjust(width) for cell, width in zip(cells, _WIDTHS, strict=True))
        return "  ".join([(row["case"] if row else COLUMNS[0]).ljust(self._width), *aligned]).rstrip()

    def _write(self, path: Path) -> None:
        with path.open("w", newline="", encoding="utf-8", errors="surrogateescape") as file:
            writer = csv.DictWriter(file, COLUMNS, lineterminator="\n")
            writer.writeheader()
            for cell, row in self._rows.items():
                writer.writerow(row | {"case": cell, "reason": _as_text(row["reason"], "'")})

    def _stored(self, path: Path) -> dict[str, Row]:
        remedy = "Choose another name, or pass --overwrite to replace it."
        with writing(path), path.open(newline="", encoding="utf-8-sig", errors="surrogateescape") as file:
            try:
                reader = csv.DictReader(file)
                rows: list[Row] = list(reader)
                columns = tuple(reader.fieldnames or ())
                is_whole = all(tuple(row) == columns and None not in row.values() for row in rows)
                is_ours = columns in (COLUMNS, _EARLIER_COLUMNS) and is_whole
                rows = [row | {name: float(row.get(name, math.nan)) for name in _NUMBERS} for row in rows]
            except (csv.Error, KeyError, TypeError, ValueError):
                is_ours = False
        if not is_ours:
            raise InputError(f"{path} exists, and is not a table that this command wrote. {remedy}")
        stored = {_cell_of(row["case"]): row for row in rows}
        for cell, row in stored.items():
            if row["status"] != FAILED and cell in self._hashes and row["input_hash"] not in self._hashes[cell].known:
                raise InputError(f"{path} has a row for {cell} from other options or another file. {remedy}")
        return stored


def _cell_of(case: str) -> str:
    """Return a case as the file has it, which is still its path."""
    return _as_text(case, "./")


def _as_text(text: str, prefix: str) -> str:
    return prefix + text if _FORMULA.match(text) else text


def _digest_of(case: str) -> bytes:
    """Return a digest of the file. A case that is no readable file goes by its name."""
    try:
        with open(case, "rb") as file:
            return hashlib.file_digest(file, "sha256").digest() if os.path.isfile(case) else b""
    except OSError:
        return os.fsencode(case)
