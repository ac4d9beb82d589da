"""Keeps machine code between processes, where Python keeps its byte code. A read-only folder only costs time."""

import contextlib
import hashlib
import importlib.util
import os
from collections.abc import Callable
from pathlib import Path

from pp_opfbounds.jit.machine import compiler_version, this_processor
from pp_opfbounds.runtime.replacing import replacing

_PACKAGE = Path(__file__).parent.parent
_SOURCES = repr([(str(file), file.stat().st_mtime_ns, file.stat().st_size) for file in sorted(_PACKAGE.rglob("*.py"))])
"""The path, time and size of all the package's source files at import. A kernel's code depends on several of them."""
_NAME_BYTES = 6
"""The length of a cached file's name, before hex coding. Windows allows a path 260 characters, and a name no longer
than any of byte code fits wherever that does."""


def remembered(source: str, name: str, make: Callable[[], bytes]) -> bytes:
    """Return the machine code of the kernel `name` in the file `source`, from the cache or else from `make`.

    A stale or damaged copy is replaced.
    """
    if not Path(source).is_relative_to(_PACKAGE):
        return make()
    byte_code = Path(importlib.util.cache_from_source(source))
    key = repr((byte_code.name, name, this_processor(), compiler_version())).encode()
    path = byte_code.with_name(f"{hashlib.sha256(key).digest()[:_NAME_BYTES].hex()}.o")
    with contextlib.suppress(OSError):
        seal, _, code = path.read_bytes().partition(b"\n")
        if seal == _seal(key, code):
            return code
    code = make()
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:
            draft.write_bytes(_seal(key, code) + b"\n" + code)
    return code


def _seal(key: bytes, code: bytes) -> bytes:
    """Return the checksum that ties cached code to its key and to the present source files."""
    return hashlib.sha256(os.fsencode(_SOURCES) + key + code).hexdigest().encode()
