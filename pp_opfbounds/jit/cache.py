"""Keeps machine code between processes, where Python keeps its byte code. A read-only folder only costs time."""

import contextlib
import hashlib
import importlib.util
import os
import uuid
from collections.abc import Callable
from pathlib import Path

from pp_opfbounds.jit.machine import processor

_PACKAGE = Path(__file__).parent.parent
_SOURCES = repr([(str(file), file.stat().st_mtime_ns, file.stat().st_size) for file in sorted(_PACKAGE.rglob("*.py"))])
"""As they were imported. A kernel's code depends on several of them."""


def remembered(source: str, name: str, make: Callable[[], bytes]) -> bytes:
    """What `make` gives for the kernel `name` in the file `source`. A stale or damaged copy is replaced."""
    if not Path(source).is_relative_to(_PACKAGE):
        return make()
    machine = hashlib.sha256(repr(processor()).encode()).hexdigest()[:12]
    path = Path(importlib.util.cache_from_source(source)).with_suffix(f".{name}.{machine}.o")
    with contextlib.suppress(OSError):
        seal, _, code = path.read_bytes().partition(b"\n")
        if seal == _seal(code):
            return code
    code, draft = make(), path.with_suffix(f".{uuid.uuid4().hex}")
    with contextlib.suppress(OSError):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(_seal(code) + b"\n" + code)
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)
    return code


def _seal(code: bytes) -> bytes:
    return hashlib.sha256(os.fsencode(_SOURCES) + code).hexdigest().encode()
