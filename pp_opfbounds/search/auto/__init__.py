"""`auto`: ever stronger models first, then tightening and branching by turns."""

from pp_opfbounds.search.auto.schedule import run_auto

__all__ = ["run_auto"]
