"""The errors that users meet."""

import importlib
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any


class InputError(ValueError):
    """Input that cannot be certified. The message names the element, or the line of the file."""

    result: Any = None
    """If a study's checkpoint is at fault, this is a table of the rows that had finished."""


class WriteError(OSError, InputError):
    """A file cannot be written, as on a full disk."""


@contextmanager
def writing(name: object) -> Iterator[None]:
    """Turn the system's errors into one that names the file."""
    try:
        yield
    except OSError as cause:
        error = WriteError(f"Cannot write {name}: {cause.strerror or cause}.")
        error.errno = cause.errno
        raise error from cause


def in_brief(error: BaseException) -> str:
    """Return another library's error on one line, to quote in the middle of a sentence."""
    return textwrap.shorten(f"{type(error).__name__}: {error}", 200).rstrip(".:")


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which could not be imported. "
            f'Install it with: pip install ".[{extra}]" (in pp_opfbounds\' folder).'
        ) from error
