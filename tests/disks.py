"""A mock of a full disk."""

from contextlib import contextmanager

import pytest


@contextmanager
def disk_with(room):
    """The system refuses to let any file grow beyond this many bytes. Child processes inherit that."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
