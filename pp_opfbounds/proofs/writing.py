"""A search's result as a proof file, which is either complete or not there."""

import gzip
import io
import json
import math
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from pp_opfbounds.checker import Refusal
from pp_opfbounds.checker.problem import Problem
from pp_opfbounds.checker.reading import lines
from pp_opfbounds.checker.replay import FORMAT, Replay, Step
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.network import Network
from pp_opfbounds.proofs.lower_end import LowerEnd
from pp_opfbounds.proofs.statement import Names, beyond_version_1, links_of, problem_of
from pp_opfbounds.proofs.units import above
from pp_opfbounds.proofs.upper_end import prove_solution
from pp_opfbounds.questions.sense import Sense
from pp_opfbounds.runtime.replacing import replacing
from pp_opfbounds.search.ledger import Ledger

_OPENING = json.dumps({"format": FORMAT}, separators=(",", ":"))[:-1].encode()
"""The bytes with which every proof file starts, once unpacked."""
_NOTICEABLE = 1e-6
"""If the checker confirms less than the search found by more than this share, a note says so."""
_ONLY_ONE_END = (
    "The proof file proves only the {}. No exact solution could be shown to lie near the checked one, "
    "as happens when limits leave no room or equations repeat each other."
)
_GZIP_LEVEL = 4
"""A middle level, since a file can have hundreds of megabytes to compress."""


class ProofWriter:
    """Writes one run's proof. It is made before the search, so that a file that cannot be written raises at once."""

    def __init__(self, path: Any, network: Network, sense: Sense, options: dict[str, Any], names: Names) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"proof must be the path of a file, not {path!r}.")
        self._path, self._case, self._sense = Path(path), network.case, sense
        version = 2 if beyond_version_1(network.case, sense, names) else 1
        self._head: Step = {
            "format": FORMAT,
            "version": version,
            "options": options,
            "problem": problem_of(network.case, version, sense),
        }
        self._links = {"rule": "links", "links": links_of(network)}
        with self._draft(), _stating():
            self._replay = Replay(Problem(self._head["problem"], version), self._links)

    def write(self, ledger: Ledger, nlp_solver: str) -> list[str]:
        """Write the file, and return notes on it. The ledger then claims no more than the file proves.

        This takes none of the run's time. Ctrl-C leaves the old file, and marks the run as interrupted.
        """
        budget = ledger.context.budget
        ledger.context.progress.stage("proof")
        try:
            with budget.paused(), budget.raising_interrupts():
                return list(self._write(ledger, nlp_solver))
        except KeyboardInterrupt:
            budget.interrupt()
            return [f"No proof was written: {self._path} is as it was before."]

    def _write(self, ledger: Ledger, nlp_solver: str) -> Iterator[str]:
        assert ledger.journal is not None
        replay, searched, was_closed = self._replay, ledger.lower_bound, ledger.closed
        packed = io.BytesIO()  # so that a process that is killed leaves no draft behind
        with _stating(), _lines_to(packed) as write:
            write(self._head)
            write(self._links)
            lower_end = LowerEnd(replay, ledger.network, write)
            limits = lower_end.prove(ledger.journal, ledger.limits, searched)
            if ledger.solution and (step := prove_solution(replay, self._case, ledger.solution.point, nlp_solver)):
                write(step)
            ends = {"lower": lower_end.bound, "upper": above(replay.solution_cost)}
            claims = {name: None if end == math.inf else end for name, end in ends.items() if end > -math.inf}
            replay.take(conclusion := {"rule": "conclusion", **claims})
            write(conclusion)
        with self._draft() as draft, _stating():
            draft.write_bytes(packed.getbuffer())
            with closing(lines(draft)) as written:
                next(written)  # sums with very many terms can pass the limits on a line
        ledger.keep_to(ends["lower"], limits)
        if (was_closed and not ledger.closed) or not math.isclose(ledger.lower_bound, searched, rel_tol=_NOTICEABLE):
            bound = f"{self._sense.either('a', 'an')} {self._sense.bound} of {self._sense.turned(searched):.7g}"
            found = "that there is no solution" if searched == math.inf else bound
            yield f"The search found {found}, but the checker confirmed less. This is what it confirmed."
        if ledger.journal.is_full and not was_closed:
            yield "The search ended because the proof file had become as large as it may be."
        if ledger.solution and ends["upper"] == math.inf:
            yield _ONLY_ONE_END.format(self._sense.bound)

    @contextmanager
    def _draft(self) -> Iterator[Path]:
        path = self._path
        with replacing(path) as draft:
            if path.exists() and not _may_be_replaced(path):
                raise InputError(f"Cannot write {path}: it is read-only, or exists and is not a proof.")
            yield draft


@contextmanager
def _stating() -> Iterator[None]:
    """Turn the checker's refusal into an `InputError`."""
    try:
        yield
    except Refusal as refusal:
        raise InputError(f"A proof file cannot state this problem: {refusal}.") from None


@contextmanager
def _lines_to(packed: io.BytesIO) -> Iterator[Callable[[Step], Any]]:
    """Yield a function that writes a step as a gzipped line.

    The gzip header has no name and no time, so the same run writes the same bytes.
    """
    with gzip.GzipFile("", "wb", _GZIP_LEVEL, packed, mtime=0) as file:
        yield lambda step: file.write(json.dumps(step, separators=(",", ":"), allow_nan=False).encode() + b"\n")


def _may_be_replaced(path: Path) -> bool:
    """Return whether an existing file is writable, and is a proof or empty."""
    if not (path.is_file() and os.access(path, os.W_OK)):
        return False
    try:
        with gzip.open(path) as file:
            return file.read(len(_OPENING)) in (_OPENING, b"")
    except (OSError, EOFError, zlib.error):
        return False
