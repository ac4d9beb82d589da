"""The errors that users meet."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """Input that cannot be certified. The message names the element, or the line of the file."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which could not be imported. "
            f'Install it with: pip install ".[{extra}]" (in pp_opfbounds\' folder).'
        ) from error
