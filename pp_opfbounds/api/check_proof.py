"""`check_proof`."""

import os
from dataclasses import dataclass
from typing import Any

from pp_opfbounds import checker
from pp_opfbounds.adapters.reading import read
from pp_opfbounds.errors import InputError
from pp_opfbounds.proofs.statement import first_difference


@dataclass(frozen=True)
class CheckedProof(checker.Proved):
    options: dict[str, Any] | None = None
    """The arguments with which the net was found to give the file's problem. None if no net was given."""

    def __str__(self) -> str:
        if self.options is None:
            return super().__str__()
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.options.items())
        return f"{super().__str__()}\nThe problem is that of the given net, read with {arguments or 'the defaults'}."


def check_proof(path: str | os.PathLike[str], net: Any = None) -> CheckedProof:
    """Replay a proof file in exact arithmetic, and return what it proves.

    Args:
        path: A file that `certify(..., proof=path)` wrote.
        net: A pandapower net, a path or a PYPOWER case dict, to confirm that the proof is about it. It is read with
            the options that the file names, such as `flow_limit`, and those are in the result.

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
    options = None if net is None else _confirmed_options(head, net, os.fspath(path))
    return CheckedProof(proved.lower_bound, proved.upper_bound, options)


def _confirmed_options(head: dict[str, Any], net: Any, name: str) -> dict[str, Any]:
    options = head.get("options", {})
    if not isinstance(options, dict) or "net" in options:
        raise InputError(f"{name} is not a valid proof: step 1: its options are malformed.")
    try:
        case = read(net, **options).case
    except InputError as error:
        read(net)  # a net that cannot be read at all gets its own error
        raise InputError(f"{name} cannot be about this net: step 1: {error}") from None
    if difference := first_difference(head["problem"], case):
        raise InputError(f"{name} is about another problem: step 1: {difference}.")
    return options
