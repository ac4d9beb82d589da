"""MATPOWER and PYPOWER cases: file -> fields -> checked matrices -> `Case`."""

from pp_opfbounds.adapters.matpower.source import read_matpower

__all__ = ["read_matpower"]
