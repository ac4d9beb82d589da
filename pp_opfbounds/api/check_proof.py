"""`check_proof`."""

import math
import os
from dataclasses import dataclass, field
from typing import Any

from pp_opfbounds import checker
from pp_opfbounds.adapters.reading import as_net, read
from pp_opfbounds.adapters.source import Source
from pp_opfbounds.checker.problem import Problem
from pp_opfbounds.earlier_releases import UNREAD_OPTIONS
from pp_opfbounds.errors import InputError
from pp_opfbounds.proofs.carrying import carried_over
from pp_opfbounds.proofs.statement import beyond_version_1, first_difference, problem_of
from pp_opfbounds.questions.question import Question

_HEAD_FIELDS = {"format", "version", "options", "problem"}
_MOST_LOST = 1e-3
"""A file whose lower bound falls by more than this share on the net's own numbers is about another problem."""
_POSED_PARTS = {"sense", "objective", "outputs", "segments", "couplings", "sums"}
"""The parts of a file's problem that an objective or a constraint can change."""
_PASS_THE_QUESTION = " If certify had minimize=, maximize= or subject_to=, pass the same here."


@dataclass(frozen=True)
class CheckedProof(checker.Proved):
    """This is what `check_proof` returns: the bounds that a file proves. Print it for the same in words."""

    options: dict[str, Any] | None = None
    """The arguments with which the net was found to give the file's problem. None if no net was given."""
    changed_options: dict[str, Any] | None = None
    """Those of them that are not the defaults, or that overrule what the net itself holds."""
    _question: str = field(default="", repr=False)
    """Words for the objective and the constraints that it was compared with."""

    def __str__(self) -> str:
        if self.changed_options is None:
            return super().__str__()
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.changed_options.items())
        problem = f"that of the given net, read with {arguments or 'the defaults'}{self._question}"
        return f"{super().__str__()}\nThe problem is {problem}."


def check_proof(
    path: str | os.PathLike[str], net: Any = None, *, minimize: Any = None, maximize: Any = None, subject_to: Any = None
) -> CheckedProof:
    """Replay a proof file in exact arithmetic, and return what it proves.

    Args:
        path: A file that `certify(..., proof=path)` wrote.
        net: A pandapower net, a path or a PYPOWER case dict, to confirm that the proof is about it. The result
            then holds for the net's own numbers. The net is read with the options that the file names, such as
            `flow_limit`. The result's `changed_options` has those that are not the defaults, or not the net's own.
        minimize: With `net`, the objective that the proof has to be about, as for `certify`. By default, the costs.
        maximize: In place of `minimize`.
        subject_to: With `net`, the constraints that it has to be about, in the same order. By default, none.

    Returns:
        No solution costs less than its `lower_bound`, which is infinite if there is none. An exact solution exists
        that costs at most its `upper_bound`, which is infinite where that is not proved. If its `sense` is
        "maximize", both are in the objective's own sign, and they change roles.

    Raises:
        InputError: The file is no valid proof, or is about another problem. The message names the step.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"check_proof takes the path of a proof file, not a {type(path).__name__}.")
    question = Question.of(minimize, subject_to, maximize=maximize)
    if net is None and question.arguments:
        raise InputError(f"check_proof needs the net to compare the proof with {question.arguments[0]}=.")
    try:
        head, proved = checker.check(path)
    except checker.Refusal as refusal:
        raise InputError(f"{os.fspath(path)} is not a valid proof: {refusal}") from None
    if net is None:
        return CheckedProof(**vars(proved))
    net = net if (loaded := as_net(net)) is None else loaded
    source, version = _read_as_in(head, net, question, os.fspath(path)), int(head["version"])
    if head["problem"] != (own := _same_problem(head["problem"], version, source, os.fspath(path))):
        proved = _on_own_numbers(proved, path, source, own, version)
    options, changed = head.get("options", {}), _changed_options(source, loaded)
    return CheckedProof(**vars(proved), options=options, changed_options=changed, _question=question.description)


def _changed_options(source: Source, net: Any) -> dict[str, Any]:
    """Return the options that are not the defaults, or not those that `certify` would take from a pandapower net."""
    defaults = own = source.default_options
    if net is not None:
        from pp_opfbounds.adapters.pandapower.options import options_for

        own = defaults | options_for(net, {})
    return {name: value for name, value in source.options.items() if not value == defaults[name] == own[name]}


def _read_as_in(head: dict[str, Any], net: Any, question: Question, name: str) -> Source:
    """Read the net with the options in the proof's head, and pose the question on it."""
    options = head.get("options", {})
    if not isinstance(options, dict) or options.keys() & {"net", "question"}:
        raise InputError(f"{name} is not a valid proof: step 1: its options are malformed.")
    for extra in sorted(head.keys() - _HEAD_FIELDS):
        raise InputError(f"{name} is about another problem: step 1: it states {extra!r}, which this problem lacks.")
    options = {key: value for key, value in options.items() if key not in UNREAD_OPTIONS}
    try:
        source = read(net, question=question, **options)
        source.refuse_controllers("a proof file", only_taps=True)
    except InputError as error:
        read(net, question=question)  # a net that cannot be read at all gets its own error
        raise InputError(f"{name} cannot be about this net: step 1: {error}") from None
    return source


def _same_problem(stated: dict[str, Any], version: int, source: Source, name: str) -> dict[str, Any]:
    """Return the source's problem as that version states it, or raise if the file's differs by more than rounding."""
    case, question, refusal = source.case, source.question, f"{name} is about another problem: step 1:"
    if version == 1 and (part := beyond_version_1(case, question.sense, source)):
        raise InputError(f"{refusal} it does not state {part}.")
    if difference := first_difference(stated, own := problem_of(case, version, question.sense)):
        part, words = difference
        raise InputError(f"{refusal} {words}.{_PASS_THE_QUESTION if part in _POSED_PARTS else ''}")
    return own


def _on_own_numbers(
    claimed: checker.Proved, path: str | os.PathLike[str], source: Source, own: dict[str, Any], version: int
) -> checker.Proved:
    """Replay the proof on the net's own numbers, and return the weaker of those bounds and the file's."""
    refusal = f"{os.fspath(path)} is about another problem: step 1: its numbers differ slightly from the net's"
    try:
        lower, upper = carried_over(path, source.case, Problem(own, version))
    except checker.Refusal as reason:
        raise InputError(f"{refusal}, for which it is refused: {reason}.") from None
    least, most = source.question.sense.ends(claimed.lower_bound, claimed.upper_bound)
    if not math.isclose(min(lower, least), least, rel_tol=_MOST_LOST, abs_tol=_MOST_LOST):
        raise InputError(f"{refusal}, for which its steps do not prove its conclusion.")
    return checker.Proved.of_costs(min(lower, least), max(upper, most), claimed.sense)
