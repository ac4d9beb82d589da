"""`check_proof`."""

import math
import os
from dataclasses import dataclass
from typing import Any

from pp_opfbounds import checker
from pp_opfbounds.adapters.reading import read
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.earlier_releases import UNREAD_OPTIONS
from pp_opfbounds.errors import InputError
from pp_opfbounds.problem.case import Case
from pp_opfbounds.proofs.carrying import carried_over
from pp_opfbounds.proofs.statement import first_difference, problem_of, why_unstatable

_HEAD_FIELDS = {"format", "version", "options", "problem"}
_MOST_LOST = 1e-3
"""A file whose lower bound falls by more than this share on the net's own numbers is about another problem."""


@dataclass(frozen=True)
class CheckedProof(checker.Proved):
    """This is what `check_proof` returns: the bounds that a file proves. Print it for the same in words."""

    options: dict[str, Any] | None = None
    """The arguments with which the net was found to give the file's problem. None if no net was given."""
    changed_options: dict[str, Any] | None = None
    """Those of them that are not the defaults."""

    def __str__(self) -> str:
        if self.changed_options is None:
            return super().__str__()
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.changed_options.items())
        return f"{super().__str__()}\nThe problem is that of the given net, read with {arguments or 'the defaults'}."


def check_proof(path: str | os.PathLike[str], net: Any = None) -> CheckedProof:
    """Replay a proof file in exact arithmetic, and return what it proves.

    Args:
        path: A file that `certify(..., proof=path)` wrote.
        net: A pandapower net, a path or a PYPOWER case dict, to confirm that the proof is about it. The result
            then holds for the net's own numbers. The net is read with the options that the file names, such as
            `flow_limit`. The result's `changed_options` has those that are not the defaults.

    Returns:
        No solution costs less than its `lower_bound`, which is infinite if there is none. An exact solution exists
        that costs at most its `upper_bound`, which is infinite where that is not proved.

    Raises:
        InputError: The file is no valid proof, or is about another problem. The message names the step.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"check_proof takes the path of a proof file, not a {type(path).__name__}.")
    try:
        head, proved = checker.check(path)
    except checker.Refusal as refusal:
        raise InputError(f"{os.fspath(path)} is not a valid proof: {refusal}") from None
    if net is None:
        return CheckedProof(proved.lower_bound, proved.upper_bound)
    source = _read_as_in(head, net, os.fspath(path))
    if head["problem"] != problem_of(source.case):
        proved = _on_own_numbers(proved, path, source.case)
    changed = {name: value for name, value in source.options.items() if value != source.default_options[name]}
    return CheckedProof(proved.lower_bound, proved.upper_bound, head.get("options", {}), changed)


def _read_as_in(head: dict[str, Any], net: Any, name: str) -> Source:
    """Read the net with the options in the proof's head, or raise if that gives another problem."""
    options = head.get("options", {})
    if not isinstance(options, dict) or "net" in options:
        raise InputError(f"{name} is not a valid proof: step 1: its options are malformed.")
    for field in sorted(head.keys() - _HEAD_FIELDS):
        raise InputError(f"{name} is about another problem: step 1: it states {field!r}, which this problem lacks.")
    try:
        source = read(net, **{key: value for key, value in options.items() if key not in UNREAD_OPTIONS})
    except InputError as error:
        read(net)  # a net that cannot be read at all gets its own error
        raise InputError(f"{name} cannot be about this net: step 1: {error}") from None
    if part := why_unstatable(source.case, source):
        raise InputError(f"{name} is about another problem: step 1: it does not state {part}.")
    if difference := first_difference(head["problem"], source.case):
        raise InputError(f"{name} is about another problem: step 1: {difference}.")
    return source


def _on_own_numbers(claimed: checker.Proved, path: str | os.PathLike[str], case: Case) -> checker.Proved:
    """Replay the proof on the net's own numbers, and return the weaker of those bounds and the file's."""
    refusal = f"{os.fspath(path)} is about another problem: step 1: its numbers differ slightly from the net's"
    try:
        own = carried_over(path, case)
    except checker.Refusal as reason:
        raise InputError(f"{refusal}, for which it is refused: {reason}.") from None
    lower = min(own.lower_bound, claimed.lower_bound)
    if not math.isclose(lower, claimed.lower_bound, rel_tol=_MOST_LOST, abs_tol=_MOST_LOST):
        raise InputError(f"{refusal}, for which its steps do not prove its conclusion.")
    return checker.Proved(lower, max(own.upper_bound, claimed.upper_bound))
