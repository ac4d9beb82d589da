"""Kernels: loops written in a small subset of Python, and compiled through LLVM when first called.

A `Real` in a kernel is one number per *lane*. With one lane that is ordinary code. With eight, the same code works on
eight problems in step, with vector instructions. So a kernel never branches on a real: it uses `where` and `anywhere`.
`translate.py` lists the subset. Without llvmlite, kernels run as the Python that they are, in one lane.
"""

from pp_opfbounds.jit.kernel import distrust, kernel, obstacle
from pp_opfbounds.jit.language import (
    ComplexLanes,
    Lanes,
    Real,
    Record,
    anywhere,
    in_one_lane,
    independent,
    lane_zeros,
    on_threads,
    sqrt,
    where,
)
from pp_opfbounds.jit.machine import can_compile

__all__ = [
    "ComplexLanes",
    "Lanes",
    "Real",
    "Record",
    "anywhere",
    "can_compile",
    "distrust",
    "in_one_lane",
    "independent",
    "kernel",
    "lane_zeros",
    "obstacle",
    "on_threads",
    "sqrt",
    "where",
]
