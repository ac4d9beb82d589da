"""Saving a net so that the file is either complete or untouched."""

import importlib.util
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from pp_opfbounds.errors import InputError

FORMATS = {".json": "to_json", ".xlsx": "to_excel", ".p": "to_pickle"}
"""The extensions that pandapower uses, and its writer for each."""


def check_destination(path: Path, overwrite: bool) -> None:
    """Raise now what `save_net` would raise after the work."""
    with _draft_for(path, overwrite):
        pass


def save_net(net: Any, path: Path, overwrite: bool) -> None:
    import pandapower

    with _draft_for(path, overwrite) as draft:
        getattr(pandapower, FORMATS[draft.suffix])(net, str(draft))
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(os.path.realpath(path))


@contextmanager
def _draft_for(path: Path, overwrite: bool) -> Iterator[Path]:
    """A temporary name beside the file, since only a rename within one file system is atomic."""
    suffix = path.suffix.lower()
    if suffix not in FORMATS:
        raise InputError(f"Cannot write {path}: the name must end in .json, .xlsx or .p (pickle).")
    if suffix == ".xlsx" and not importlib.util.find_spec("xlsxwriter"):
        raise ImportError("Writing .xlsx needs xlsxwriter. Install it with: pip install xlsxwriter")
    try:
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise InputError(f"Cannot write {path}: it is read-only, or not a file.")
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} exists. Choose another name, or pass --overwrite to replace it.")
        with TemporaryDirectory(prefix=".pp-opfbounds-", dir=Path(os.path.realpath(path)).parent) as folder:
            yield Path(folder, f"net{suffix}")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
