"""Sparse factors L S L', where S holds a known sign for each pivot, of a sum of small dense *elements*.

The method is multifrontal (Duff and Reid 1983; Liu 1992). `Analysis` depends on the pattern alone, and `Factor` holds
the numbers, for one matrix or for one in each lane.
"""

from pp_opfbounds.ldl.analysis import Analysis, Elements, Entries, analyse
from pp_opfbounds.ldl.blocks import BlockMatrix
from pp_opfbounds.ldl.factor import Factor
from pp_opfbounds.ldl.gram import GramMatrix

__all__ = ["Analysis", "BlockMatrix", "Elements", "Entries", "Factor", "GramMatrix", "analyse"]
