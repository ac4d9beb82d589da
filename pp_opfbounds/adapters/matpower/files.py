"""The fields of a case, from a .m or a .mat file."""

import pickle
import struct
import subprocess
import sys
import zlib
from pathlib import Path
from typing import Any

from pp_opfbounds.adapters.formats import content_of, suffix_of
from pp_opfbounds.adapters.matpower.script import run_script
from pp_opfbounds.adapters.text import MAX_FILE_BYTES, decoded
from pp_opfbounds.errors import InputError

_MAT_HEADER_BYTES = 128
_COMPRESSED = 15
"""The type of a compressed element in a MAT-file."""
_LOADMAT = """
import io, pickle, sys, warnings, scipy.io
warnings.simplefilter("error", scipy.io.matlab.MatReadWarning)
pickle.dump(scipy.io.loadmat(io.BytesIO(sys.stdin.buffer.read()), simplify_cells=True), sys.stdout.buffer)
"""


def read_fields(path: Path) -> dict[str, Any]:
    with content_of(path) as content:
        return _read_mat(content, path) if suffix_of(path) == ".mat" else _read_m(content, path)


def _read_m(content: bytes, path: Path) -> dict[str, Any]:
    text = decoded(content, path.name)
    try:
        return run_script(text)
    except InputError as error:
        raise InputError(f"{path.name}, {error}.") from None


def _read_mat(content: bytes, path: Path) -> dict[str, Any]:
    if content.startswith(b"MATLAB 7.3"):
        raise InputError(f"{path.name} is a version 7.3 MAT-file, which is not supported. Save it with -v7.")
    try:
        _check_unpacked_size(content)
        variables = _load_mat(content)
    except (ValueError, zlib.error) as error:
        raise InputError(f"{path.name} is not a MAT-file that can be read: {error}.") from error

    variables = {name: value for name, value in variables.items() if not name.startswith("__")}
    cases = {name: value for name, value in variables.items() if isinstance(value, dict) and "bus" in value}
    if "mpc" in cases:
        return cases["mpc"]
    if "bus" in variables:
        return variables | {"version": "1"}
    if len(cases) != 1:
        raise InputError(f"{path.name} must hold a struct named mpc, or the variables baseMVA, bus and so on.")
    return next(iter(cases.values()))


def _load_mat(content: bytes) -> dict[str, Any]:
    """Return a MAT-file's variables. One wrong byte can crash SciPy's reader, so it runs in a process of its own."""
    child = subprocess.run([sys.executable, "-P", "-c", _LOADMAT], input=content, capture_output=True)
    if child.returncode:
        messages = child.stderr.decode(errors="replace").splitlines()
        raise ValueError(messages[-1] if messages else "it is damaged")
    return pickle.loads(child.stdout)


def _check_unpacked_size(content: bytes) -> None:
    order = ">" if content[126:_MAT_HEADER_BYTES] == b"MI" else "<"
    position, room = _MAT_HEADER_BYTES, MAX_FILE_BYTES
    while position + 8 <= len(content):
        kind, length = struct.unpack_from(order + "II", content, position)
        position += 8 + length
        if kind == _COMPRESSED:
            room -= len(zlib.decompressobj().decompress(content[position - length : position], room + 1))
            if room < 0:
                raise ValueError(f"it unpacks to more than the limit of {MAX_FILE_BYTES / 1e6:g} MB")
