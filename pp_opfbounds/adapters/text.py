"""Reads files as people save them: gzipped or not, and in any common encoding."""

import gzip
import math
import os
import re
import zlib
from io import BytesIO

from charset_normalizer import from_bytes

from pp_opfbounds.errors import InputError

MAX_FILE_BYTES = 250_000_000
"""The limit on a file's size, also unpacked. It is nine times the largest public case, PGLib's 78484_epigrids."""

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
"""The last takes any bytes. Code pages agree on ASCII, so another one can garble a name or a comment, but no number."""


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """Return a file's bytes, unpacked if it is gzipped."""
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            # A pipe reports no size, so the read has a limit too.
            content = file.read((size or MAX_FILE_BYTES) + 1) if size <= MAX_FILE_BYTES else b""
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {os.fspath(path)}: {reason}.") from error
    if max(size, len(content)) > MAX_FILE_BYTES:
        raise InputError(f"{os.fspath(path)} is larger than the limit of {MAX_FILE_BYTES / 1e6:g} MB.")
    return _unpacked(content, os.fspath(path)) if content.startswith(b"\x1f\x8b") else content


def _unpacked(content: bytes, name: str) -> bytes:
    try:
        with gzip.open(BytesIO(content)) as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name} is a damaged gzip file: {error}.") from error
    if len(content) > MAX_FILE_BYTES:
        raise InputError(f"{name} unpacks to more than the limit of {MAX_FILE_BYTES / 1e6:g} MB.")
    return content


def decoded(content: bytes, name: str) -> str:
    """Return a file's text, whatever its encoding, with plain line feeds."""
    # Tables of numbers look like noise to a test that is made for prose, so no reading is dropped for its looks.
    text = str(from_bytes(content, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False).best())
    if "\0" in text:
        raise InputError(f"{name} is not a text file, or is cut short.")
    # DOS tools end a file with Ctrl-Z.
    return re.sub(r"\r(?:\r?\n)?", "\n", text).lstrip("\ufeff").rstrip("\x1a")
