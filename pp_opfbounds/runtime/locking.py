"""Locks a file against other threads and processes. The system frees the lock of a process that dies."""

import errno
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import FileIO

if sys.platform == "win32":
    import msvcrt

    _BEYOND_THE_DATA = 2**31 - 2
    """The offset of the byte that is locked. Windows keeps others from reading locked bytes, so it holds no data."""

    def _set_lock(file: FileIO, held: bool) -> None:
        file.seek(_BEYOND_THE_DATA)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK if held else msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    def _set_lock(file: FileIO, held: bool) -> None:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB if held else fcntl.LOCK_UN)


@contextmanager
def locked(file: FileIO) -> Iterator[bool]:
    """Try to lock the file, and yield False if another holds the lock. On a file system without locks, yield True."""
    try:
        _set_lock(file, True)
        is_free = True
    except OSError as error:
        is_free = error.errno not in (errno.EAGAIN, errno.EACCES)
    try:
        yield is_free
    finally:
        with suppress(OSError):  # closing would not do: a process forked meanwhile shares the lock
            _set_lock(file, False)
