"""Finished rows on disk, as JSON Lines: a header that identifies the study, then a line per row.

The format is described in docs/checkpoint-format.md. Every later version of the package must read version 1.
"""

import json
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from io import FileIO
from itertools import takewhile
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import numpy as np
import pandas as pd

from pp_opfbounds import earlier_releases
from pp_opfbounds.errors import InputError, writing
from pp_opfbounds.problem.identity import Identity
from pp_opfbounds.search.result import Status
from pp_opfbounds.studies.rows import COLUMNS, Row
from pp_opfbounds.studies.study import Study

T = TypeVar("T")

FORMAT = "pp_opfbounds checkpoint"
VERSION = 1
_NUMBERS = ("lower_bound", "upper_bound", "gap_percent", "seconds")
_LONGEST_HEADER = 100_000
"""A file whose first line has more bytes than this is not taken for a checkpoint."""


def _subject(study: Study) -> dict[str, Any]:
    """Return the fields of a header that say what a study's rows are about."""
    source, scenarios = study.problem.source, study.scenarios
    after_outage = scenarios.limits_after({}).stated.values() if study.problem.security else ()
    problem = Identity.of(
        source.case, *scenarios.effects(), *(each.reset_index().to_numpy(float) for each in after_outage)
    )
    about = {"net": source.hash_of_cells(), "scenarios": scenarios.digest(), "options": study.options}
    return about | {"problem": problem._asdict(), "as_written": True}


class Checkpoint:
    """A checkpoint is an open file of finished rows. It is changed only once it is known to belong to this study."""

    def __init__(self, path: Path, file: FileIO, study: Study) -> None:
        self._path, self._file, self._study, self._end = path, file, study, 0
        self._ours = {"format": FORMAT, "version": VERSION, **_subject(study)}
        file.seek(0)
        start = file.read(_LONGEST_HEADER)
        if _is_unfinished_header(start, _line(self._ours)):
            self._append(self._ours)
            start = _line(self._ours)
        self._header = _header(path, start[: start.find(b"\n") + 1])
        self.is_earlier = "as_written" not in self._header
        """Whether a release up to 0.3 began the file."""
        self.problem: Identity | None = None
        """The identity of the file's problem. pp_opfbounds 0.1 knew a net only by its cells."""
        self._nets = earlier_releases.hashes_of(study.problem.source) if self.is_earlier else [self._ours["net"]]
        self.rows = dict(self._read(self._row))
        self._check()

    def save(self, position: int, row: Row) -> None:
        """Append a row. If the file does not name its problem yet, this row does, which spares rewriting the file."""
        fields = {"position": position, **{name: _strict(getattr(row, name)) for name in COLUMNS}}
        if row.outputs is not None:
            outputs = zip(self._study.outputs.names, map(_strict, row.outputs.tolist()), strict=True)
            fields |= {"net": self._ours["net"], "outputs": dict(outputs)}
        self._append(fields if self.problem else {**fields, "problem": self._ours["problem"]})
        self.problem = self.problem or Identity(**self._ours["problem"])

    def refuse(self, difference: str) -> NoReturn:
        """Raise an `InputError` that has all of the file's rows."""
        rows = dict(self._read(lambda fields: self._row(fields)._asdict() | _outputs(fields)))
        error = InputError(
            f"{self._path} belongs to a study with {difference}. It was left as it is, and this error's `result` has "
            "its rows. Choose another path."
        )
        frame = (
            pd.DataFrame([*rows.values()], [*rows], None if rows else Row._fields).drop(columns="outputs").sort_index()
        )
        error.result = frame.set_axis(self._study.scenarios.index[frame.index]) if self._has_our_scenarios else frame
        raise error

    @property
    def _has_our_scenarios(self) -> bool:
        return bool(self._header.get("scenarios") == self._ours["scenarios"])

    def _check(self) -> None:
        study, net, ours = self._study, self._header.get("net"), Identity(**self._ours["problem"])
        if not self._has_our_scenarios:
            self.refuse("other scenarios")
        if self.is_earlier:
            if not earlier_releases.is_same_problem(study.problem, study.scenarios, str(net), self.problem):
                self.refuse("another net, or with this one as an earlier release read it")
        # Saving and loading a net moves the last digits of its problem, but not the hash of its cells.
        elif not self.problem or not (
            self.problem.digest == ours.digest or (net in self._nets and self.problem.is_close_to(ours))
        ):
            self.refuse("another net")
        options = self._header["options"]
        if (read := {k: v for k, v in options.items() if k not in earlier_releases.UNREAD_OPTIONS}) != study.options:
            self.refuse(f"other options ({read})")

    def _read(self, convert: Callable[[dict[str, Any]], T]) -> Iterator[tuple[int, T]]:
        """Yield each row with its position. A half-written last line is left to be overwritten."""
        self._end = self._file.seek(0)
        count = len(self._study.scenarios) if self._has_our_scenarios else math.inf
        with open(self._file.fileno(), "rb", closefd=False) as lines:
            for number, line in enumerate(takewhile(lambda line: line.endswith(b"\n"), lines), 1):
                self._end += len(line)
                try:
                    if "problem" in (fields := json.loads(line)):
                        checksums = tuple(map(float, fields["problem"]["checksums"]))
                        self.problem = Identity(fields["problem"]["digest"], checksums)
                    if number == 1:
                        self._header["options"] = dict(fields["options"])
                    elif isinstance(fields["position"], int) and 0 <= fields["position"] < count:
                        yield fields["position"], convert(fields)
                    else:
                        raise ValueError("no such scenario")
                except (ValueError, KeyError, TypeError):
                    advice = "Choose another path." if number == 1 else "Delete that line to go on."
                    raise InputError(f"Line {number} of the checkpoint {self._path} is damaged. {advice}") from None

    def _row(self, fields: dict[str, Any]) -> Row:
        lower, upper, gap, seconds = (float(fields[name]) for name in _NUMBERS)
        # Two nets may state one problem and yet label its results differently.
        saved, names = _outputs(fields) if fields.get("net") in self._nets else {}, self._study.outputs.names
        outputs = np.array([saved[name] for name in names]) if names and saved.keys() >= set(names) else None
        status, reason = Status(fields["status"]).value, str(fields["reason"])
        limit = str(fields["limit"]) if "limit" in fields else earlier_releases.limit_in(reason)
        return Row(status, lower, upper, gap, seconds, reason, float(fields.get("unserved_mw", 0.0)), limit, outputs)

    def _append(self, fields: dict[str, Any]) -> None:
        line, written = _line(fields), 0
        with writing(f"the checkpoint {self._path}"):
            if self._file.seek(0, os.SEEK_END) > self._end:
                self._file.truncate(self._end)
            while written < len(line):  # a disk that fills up takes a part, and refuses only the rest
                written += self._file.write(line[written:])
        self._end += len(line)


@contextmanager
def open_checkpoint(path: str | os.PathLike[str], study: Study) -> Iterator[Checkpoint]:
    """Open or create the checkpoint of a study, and lock it against other studies."""
    path, name = Path(path), f"the checkpoint {path}"
    with writing(name):
        file = FileIO(path, "a+")
    try:
        with _locking(path):
            yield Checkpoint(path, file, study)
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


def _outputs(fields: dict[str, Any]) -> dict[str, float]:
    return {name: float(value) for name, value in dict(fields.get("outputs", {})).items()}


def _strict(value: Any) -> Any:
    """Return the value as JSON can hold it: an infinity or a NaN becomes text."""
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _line(fields: dict[str, Any]) -> bytes:
    return json.dumps(fields, allow_nan=False).encode() + b"\n"
