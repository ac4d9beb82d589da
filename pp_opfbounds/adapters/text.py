"""Reads files as people save them: gzipped or not, and in any common encoding."""

import codecs
import gzip
import os
import zlib
from io import BytesIO

from pp_opfbounds.errors import InputError

MAX_FILE_BYTES = 250_000_000
"""The limit on a file's size, also unpacked. It is nine times the largest public case, PGLib's 78484_epigrids."""

# UTF-32 comes first, since its little-endian mark begins with UTF-16's.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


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
    encoding = _encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise InputError(f"{name} is cut short, or is not {encoding} text.") from error
        # Code pages agree on ASCII, so a wrong guess can garble a name or a comment, but no number.
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{name} is not a text file.")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # DOS tools end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a")


def _encoding(content: bytes) -> str:
    for encoding, marks in _MARKS.items():
        if content.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte that it adds to every ASCII character.
    start = content[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
