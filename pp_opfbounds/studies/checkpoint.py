"""Finished rows on disk, as JSON Lines: a header that identifies the study, then a line per row.

The format is described in docs/studies.md. Every later version of the package must read version 1.
"""

import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from pp_opfbounds.errors import InputError
from pp_opfbounds.results.certificate import Status
from pp_opfbounds.studies.scenario_solver import Row

FORMAT = "pp_opfbounds checkpoint"
VERSION = 1
_NUMBERS = ("lower_bound", "upper_bound", "gap_percent", "seconds")
_DIFFERENCES = {"net": "another net", "scenarios": "other scenarios", "options": "other options"}


class Checkpoint:
    def __init__(self, file: BinaryIO | None = None, rows: dict[int, Row] | None = None) -> None:
        self._file = file
        self.rows = rows or {}

    def save(self, position: int, row: Row) -> None:
        if self._file is not None:
            fields = {name: _strict(value) for name, value in row._asdict().items()}
            self._file.write(_line({"position": position, **fields}))
            self._file.flush()


@contextmanager
def open_checkpoint(path: str | os.PathLike[str] | None, identity: dict[str, Any], count: int) -> Iterator[Checkpoint]:
    """The file is changed only once it is known to belong to this study."""
    if path is None:
        yield Checkpoint()
        return
    path, header = Path(path), {"format": FORMAT, "version": VERSION, **identity}
    try:
        file = path.open("r+b" if path.exists() else "x+b")
    except OSError as error:
        raise InputError(f"The checkpoint {path} cannot be opened: {error.strerror}.") from None
    with file:
        first, rows = file.readline(10_000), {}
        if not first.endswith(b"\n") and _line(header).startswith(first):
            file.seek(0)
            file.write(_line(header))
            file.flush()
        else:
            _check_header(path, first, header)
            rows = _read_rows(path, file, count)
        yield Checkpoint(file, rows)


def _check_header(path: Path, line: bytes, expected: dict[str, Any]) -> None:
    try:
        header = json.loads(line)
    except ValueError:
        header = None
    if not isinstance(header, dict) or header.get("format") != FORMAT or not line.endswith(b"\n"):
        raise InputError(f"{path} exists and is not a checkpoint. It was left as it is; choose another path.")
    if header.get("version") != VERSION:
        raise InputError(
            f"{path} has format version {header.get('version')!r}; this pp_opfbounds reads version {VERSION}."
        )
    for key, difference in _DIFFERENCES.items():
        if header.get(key) != expected[key]:
            detail = f" ({header.get(key)})" if key == "options" else ""
            raise InputError(
                f"{path} belongs to a study with {difference}{detail}. It was left as it is; choose another path."
            )


def _read_rows(path: Path, file: BinaryIO, count: int) -> dict[int, Row]:
    """Leaves the file at the end of its last whole row, and cuts off a half-written one."""
    rows, end = {}, file.tell()
    for number, line in enumerate(file, 2):
        if not line.endswith(b"\n"):
            break
        try:
            fields = json.loads(line)
            if not (isinstance(fields["position"], int) and 0 <= fields["position"] < count):
                raise ValueError("no such scenario")
            lower, upper, gap, seconds = (float(fields[name]) for name in _NUMBERS)
            rows[fields["position"]] = Row(
                Status(fields["status"]).value, lower, upper, gap, seconds, str(fields["reason"])
            )
        except (ValueError, KeyError, TypeError):
            raise InputError(f"Line {number} of the checkpoint {path} is damaged. Delete that line to go on.") from None
        end += len(line)
    file.seek(end)
    file.truncate()
    return rows


def _strict(value: Any) -> Any:
    """JSON has no infinity and no NaN."""
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _line(fields: dict[str, Any]) -> bytes:
    return json.dumps(fields, allow_nan=False).encode() + b"\n"
