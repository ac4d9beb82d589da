"""Writing a file so that it is either complete or untouched."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pp_opfbounds.errors import writing


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, whose file replaces `path` at the end of the block if it has been written.

    It lies beside `path`, since only a rename within one file system is atomic.
    """
    real = Path(os.path.realpath(path))
    with writing(path), _scratch_folder(real.parent) as folder:
        yield (draft := Path(folder, f"draft{path.suffix.lower()}"))
        if draft.exists():
            with draft.open("r+b") as file:  # some file systems report a full disk only when the data reach it
                os.fsync(file.fileno())
            if real.exists():
                shutil.copymode(real, draft)
            draft.replace(real)


@contextmanager
def _scratch_folder(parent: Path) -> Iterator[Path]:
    """Yield a new folder in `parent`, and remove it afterwards.

    `tempfile` does not serve: on Windows it makes a folder's contents private, and retries without end where it may not
    write.
    """
    folder = parent / f".{secrets.token_hex(4)}"  # short, since Windows allows a path 260 characters
    folder.mkdir()
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
