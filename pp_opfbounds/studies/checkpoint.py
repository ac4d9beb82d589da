"""Finished rows on disk, as JSON Lines: a header that identifies the study, then a line per row.

The format is described in docs/checkpoint-format.md. Every later version of the package must read version 1.
"""

import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import FileIO
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from pp_opfbounds.errors import InputError, writing
from pp_opfbounds.problem.identity import Identity
from pp_opfbounds.results.certificate import Status
from pp_opfbounds.studies.rows import COLUMNS, Row

FORMAT = "pp_opfbounds checkpoint"
VERSION = 1
_NUMBERS = ("lower_bound", "upper_bound", "gap_percent", "seconds")
_SOLVER_OPTIONS = ("solver", "nlp_solver")
"""pp_opfbounds 0.1 wrote these options too. They are ignored, since a row holds whichever solver found it."""
_LONGEST_HEADER = 100_000
"""A file whose first line has more bytes than this is not taken for a checkpoint."""


class Subject(NamedTuple):
    """The subject is what a study's rows are about."""

    net: str
    """The hash of the input's cells, which survives saving and loading."""
    scenarios: str
    options: dict[str, Any]
    problem: Identity
    outputs: list[str]
    """The names of further columns. A file may have others, or none."""


class _Contents(NamedTuple):
    """What has been read from a checkpoint file."""

    header: dict[str, Any]
    problem: Identity | None
    rows: dict[int, Row]
    end: int
    """The offset at which the last whole line ends."""


class Checkpoint:
    """A checkpoint is an open file of finished rows. It is changed only once it is known to belong to this study."""

    def __init__(self, path: Path, file: FileIO, subject: Subject, count: int) -> None:
        self._path, self._file, self._subject = path, file, subject
        header = {"format": FORMAT, "version": VERSION, **subject._asdict(), "problem": subject.problem._asdict()}
        del header["outputs"]
        file.seek(0)
        start = file.read(_LONGEST_HEADER)
        is_new = _is_unfinished_header(start, _line(header))
        found = _Contents(header, subject.problem, {}, 0) if is_new else _read(path, file, start, subject, count)
        self._check(found)
        self.rows, self._end = found.rows, found.end
        self.names_problem = found.problem is not None
        """Whether the file holds the problem's identity. Those of pp_opfbounds 0.1 knew a net only by its cells."""
        if is_new:
            self._append(header)

    def save(self, position: int, row: Row) -> None:
        """Append a row. If the file does not name its problem yet, this row does, which spares rewriting the file."""
        fields = {"position": position, **{name: _strict(getattr(row, name)) for name in COLUMNS}}
        if row.outputs is not None:
            fields |= {
                "net": self._subject.net,
                "outputs": dict(zip(self._subject.outputs, map(_strict, row.outputs.tolist()), strict=True)),
            }
        self._append(fields if self.names_problem else {**fields, "problem": self._subject.problem._asdict()})
        self.names_problem = True

    def refuse(self, difference: str) -> NoReturn:
        raise InputError(
            f"{self._path} belongs to a study with {difference}. It was left as it is; choose another path."
        )

    def _check(self, found: _Contents) -> None:
        ours, problem = self._subject, found.problem
        is_exact = problem is not None and problem.digest == ours.problem.digest
        # Saving and loading a net moves the last digits of its problem, but not the hash of its cells.
        is_reloaded = found.header.get("net") == ours.net and (problem is None or problem.is_close_to(ours.problem))
        if found.header.get("scenarios") != ours.scenarios:
            self.refuse("other scenarios")
        if not (is_exact or is_reloaded):
            self.refuse("another net")
        options = {name: value for name, value in found.header["options"].items() if name not in _SOLVER_OPTIONS}
        if options != ours.options:
            self.refuse(f"other options ({options})")

    def _append(self, fields: dict[str, Any]) -> None:
        line, written = _line(fields), 0
        with writing(f"the checkpoint {self._path}"):
            if self._file.seek(0, os.SEEK_END) > self._end:
                self._file.truncate(self._end)
            while written < len(line):  # a disk that fills up takes a part, and refuses only the rest
                written += self._file.write(line[written:])
        self._end += len(line)


@contextmanager
def open_checkpoint(path: str | os.PathLike[str], subject: Subject, count: int) -> Iterator[Checkpoint]:
    """Open or create the checkpoint of a study of `count` scenarios, and lock it against other studies."""
    path, name = Path(path), f"the checkpoint {path}"
    with writing(name):
        file = FileIO(path, "a+")
    try:
        with _locking(path):
            yield Checkpoint(path, file, subject, count)
    finally:
        with writing(name):  # a network drive may report a full disk only now
            file.close()


@contextmanager
def _locking(path: Path) -> Iterator[None]:
    from filelock import FileLock, Timeout  # it is slow to import, and few runs need it

    lock = FileLock(f"{os.path.realpath(path)}.lock", timeout=0)
    with writing(lock.lock_file):
        try:
            lock.acquire()
        except Timeout:
            raise InputError(
                f"Another study is using the checkpoint {path}, by {lock.lock_file}. "
                "Let that one end, or choose another path."
            ) from None
    try:
        yield
    finally:
        with suppress(OSError):  # while it is held, so that it cannot be the next study's
            os.remove(lock.lock_file)
        lock.release()


def _is_unfinished_header(start: bytes, header: bytes) -> bool:
    """Return whether the file is empty, or ends within its first line. Then no row can be lost."""
    same_in_all_versions = header.partition(b'"options"')[0]
    agrees = start[: len(same_in_all_versions)] == same_in_all_versions[: len(start)]
    return agrees and b"\n" not in start and b'"position"' not in start


def _read(path: Path, file: FileIO, start: bytes, subject: Subject, count: int) -> _Contents:
    first = start[: start.find(b"\n") + 1]
    header = _header(path, first)
    file.seek(0)
    problem, rows, end = None, {}, 0
    for number, line in enumerate(_whole_lines(file), 1):
        end += len(line) + 1
        try:
            fields = json.loads(line)
            if "problem" in fields:
                problem = Identity(fields["problem"]["digest"], tuple(map(float, fields["problem"]["checksums"])))
            if number == 1:
                header["options"] = dict(fields["options"])
            else:
                rows[fields["position"]] = _row(fields, subject, count)
        except (ValueError, KeyError, TypeError):
            advice = "Choose another path." if number == 1 else "Delete that line to go on."
            raise InputError(f"Line {number} of the checkpoint {path} is damaged. {advice}") from None
    return _Contents(header, problem, rows, end)


def _whole_lines(file: FileIO) -> Iterator[bytes]:
    """Yield the file's lines, but not a half-written last one. A year's outputs are too many to hold as text."""
    rest = b""
    while block := file.read(1 << 20):
        *lines, rest = (rest + block).split(b"\n")
        yield from lines


def _header(path: Path, line: bytes) -> dict[str, Any]:
    try:
        header = json.loads(line)
    except ValueError:
        header = None
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise InputError(f"{path} exists and is not a checkpoint. It was left as it is; choose another path.")
    if header.get("version") != VERSION:
        raise InputError(
            f"{path} has format version {header.get('version')!r}; this pp_opfbounds reads version {VERSION}."
        )
    return header


def _row(fields: dict[str, Any], subject: Subject, count: int) -> Row:
    if not (isinstance(fields["position"], int) and 0 <= fields["position"] < count):
        raise ValueError("no such scenario")
    lower, upper, gap, seconds = (float(fields[name]) for name in _NUMBERS)
    # Two nets may state one problem and yet label its results differently.
    saved = fields["outputs"] if fields.get("net") == subject.net else {}
    has_outputs = subject.outputs and all(name in saved for name in subject.outputs)
    outputs = np.array([float(saved[name]) for name in subject.outputs]) if has_outputs else None
    unserved = float(fields.get("unserved_mw", 0.0))  # no scenario of pp_opfbounds 0.1 could cut off load
    return Row(Status(fields["status"]).value, lower, upper, gap, seconds, str(fields["reason"]), unserved, outputs)


def _strict(value: Any) -> Any:
    """Return the value as JSON can hold it: an infinity or a NaN becomes text."""
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _line(fields: dict[str, Any]) -> bytes:
    return json.dumps(fields, allow_nan=False).encode() + b"\n"
