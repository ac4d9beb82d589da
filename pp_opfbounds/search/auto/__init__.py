"""`auto`: cheap steps first, then whichever step has lately closed the gap fastest."""

from pp_opfbounds.search.auto.schedule import run_auto

__all__ = ["run_auto"]
