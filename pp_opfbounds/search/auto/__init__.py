"""`auto`: ever stronger models first, then tightening and branching in alternation."""

from pp_opfbounds.search.auto.rounds import run_auto

__all__ = ["run_auto"]
