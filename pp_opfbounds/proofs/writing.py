"""A search's result as a proof file, which is either complete or not there."""

import gzip
import json
import math
import os
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from pp_opfbounds.checker import Refusal
from pp_opfbounds.checker.problem import Problem
from pp_opfbounds.checker.replay import FORMAT, VERSION, Replay, Step
from pp_opfbounds.errors import InputError, writing
from pp_opfbounds.problem.case import Case
from pp_opfbounds.proofs.lower_end import LowerEnd
from pp_opfbounds.proofs.statement import links_of, problem_of
from pp_opfbounds.proofs.units import above
from pp_opfbounds.proofs.upper_end import prove_solution
from pp_opfbounds.search.ledger import Ledger

_OPENING = json.dumps({"format": FORMAT}, separators=(",", ":"))[:-1].encode()
_ONLY_THE_LOWER_END = (
    "The proof file proves only the lower bound. No exact solution could be shown to lie near the checked one, "
    "as happens when limits leave no room or equations repeat each other."
)


def check_destination(path: Any, case: Case) -> None:
    """Raise now what `write_proof` would raise after the work."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"proof must be the path of a file, not {path!r}.")
    try:
        Problem(problem_of(case))
    except Refusal as refusal:
        raise InputError(f"A proof file cannot state this problem: {refusal}.") from None
    with _draft_for(Path(path)):
        pass


def write_proof(path: Any, case: Case, options: dict[str, Any], ledger: Ledger, nlp_solver: str) -> None:
    """The ledger then claims no more than the file proves."""
    assert ledger.journal is not None
    stated, links = problem_of(case), {"rule": "links", "links": links_of(ledger.network)}
    replay = Replay(Problem(stated), links)
    ledger.context.progress.stage("proof")
    with _lines_to(Path(path)) as write:
        write({"format": FORMAT, "version": VERSION, "options": options, "problem": stated})
        write(links)
        lower_end = LowerEnd(replay, ledger.network, write)
        limits = lower_end.prove(ledger.journal, ledger.limits, ledger.lower_bound)
        if ledger.solution and (step := prove_solution(replay, case, ledger.solution.point, nlp_solver)):
            write(step)
        ends = {"lower": lower_end.bound, "upper": above(replay.solution_cost)}
        claims = {name: None if end == math.inf else end for name, end in ends.items() if end > -math.inf}
        replay.take(conclusion := {"rule": "conclusion", **claims})
        write(conclusion)
    ledger.keep_to(ends["lower"], limits)
    if ledger.journal.is_full and not ledger.closed:
        ledger.notes.append("The search ended because the proof file had become as large as it may be.")
    if ledger.solution and ends["upper"] == math.inf:
        ledger.notes.append(_ONLY_THE_LOWER_END)


@contextmanager
def _lines_to(path: Path) -> Iterator[Callable[[Step], Any]]:
    with _draft_for(path) as draft:
        with draft.open("wb") as raw:
            with gzip.GzipFile("", "wb", 4, raw, mtime=0) as file:
                yield lambda step: file.write(json.dumps(step, separators=(",", ":"), allow_nan=False).encode() + b"\n")
            raw.flush()
            os.fsync(raw.fileno())  # some file systems report a full disk only when the data reach it
        draft.replace(os.path.realpath(path))


@contextmanager
def _draft_for(path: Path) -> Iterator[Path]:
    with writing(path):
        if path.exists() and not _may_be_replaced(path):
            raise InputError(f"Cannot write {path}: it exists and is read-only, or not a proof. Choose another name.")
        with TemporaryDirectory(prefix=".pp-opfbounds-", dir=Path(os.path.realpath(path)).parent) as folder:
            yield Path(folder, "proof")


def _may_be_replaced(path: Path) -> bool:
    if not (path.is_file() and os.access(path, os.W_OK)):
        return False
    try:
        with gzip.open(path) as file:
            return file.read(len(_OPENING)) in (_OPENING, b"")
    except (OSError, EOFError, zlib.error):
        return False
