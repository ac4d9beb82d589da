"""A case's fields as a .m or a .mat file."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from pp_opfbounds.errors import InputError
from pp_opfbounds.runtime.replacing import replacing


def save_fields(path: Path, fields: Mapping[str, Any], comments: Sequence[str]) -> None:
    """Write the fields as the struct `mpc`. A MAT-file has the comments in a variable beside it."""
    if path.suffix.lower() not in (".m", ".mat"):
        raise InputError(f"Cannot write {path}: the name must end in .m or .mat.")
    values = {name: _for_matlab(name, value) for name, value in fields.items()}
    with replacing(path) as draft:
        if draft.suffix == ".mat":
            scipy.io.savemat(draft, {"mpc": values, "comment": "\n".join(comments)}, do_compression=True)
            return
        function = re.sub(r"^(?![a-zA-Z])", "case", re.sub(r"\W", "_", path.stem, flags=re.ASCII))
        lines = [f"function mpc = {function}", *(f"% {line}" for each in comments for line in each.splitlines()), ""]
        lines += (f"mpc.{name} = {_text_of(value)};" for name, value in values.items())
        draft.write_text("\n".join([*lines, ""]), encoding="utf-8")


def _for_matlab(name: str, value: Any) -> Any:
    """Return a value in the type and the shape that MATPOWER expects."""
    if isinstance(value, str):
        return value
    if name == "A":
        return sp.csc_array(value if sp.issparse(value) else np.atleast_2d(value), dtype=float)
    if name.endswith("_name"):
        return np.array(value, object).reshape(-1, 1)
    return np.array(value, float).reshape(-1, 1) if name in ("l", "u") else np.array(value, float)


def _text_of(value: Any) -> str:
    if isinstance(value, str):
        return "'{}'".format(value.replace("'", "''"))
    if sp.issparse(value):
        terms = value.tocoo()
        parts = (f"[{' '.join(map(_number, each.tolist()))}]" for each in (terms.row + 1, terms.col + 1, terms.data))
        return f"sparse({', '.join(parts)}, {value.shape[0]}, {value.shape[1]})"
    if not value.ndim:
        return _number(value.item())
    (opening, closing), entry = ("{}", _text_of) if value.dtype == object else ("[]", _number)
    return "\n".join([opening, *("\t" + "\t".join(map(entry, row)) + ";" for row in value.tolist()), closing])


def _number(value: float) -> str:
    """Return the shortest text that reads back as the same number."""
    return repr(value + 0.0).removesuffix(".0").replace("inf", "Inf").replace("nan", "NaN")
