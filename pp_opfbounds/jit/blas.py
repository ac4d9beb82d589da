"""The BLAS that SciPy ships, for kernels in one lane. Matrices are stored by columns."""

import ctypes
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import cython_blas

from pp_opfbounds.jit.language import Kind

_ARGUMENTS = {"c": Kind.INT, "i": Kind.INT, "d": Kind.REAL, "z": Kind.COMPLEX, "D": Kind.LANES, "Z": Kind.COMPLEX_LANES}
"""The letters of a routine's signature: a character, an integer, a double or a complex number, and in capitals an
array."""
_SCALARS = {Kind.INT: np.int32, Kind.REAL: np.float64, Kind.COMPLEX: np.complex128}

PLAIN, TRANSPOSED, LOWER = map(ord, "NTL")


class Routine:
    """A BLAS routine that kernels can call, compiled or as Python.

    Fortran takes everything by reference. A character is passed as an integer, whose first byte it is.
    """

    def __init__(self, name: str, arguments: str) -> None:
        self.name, self.symbol = name, f"pp_opfbounds_{name}"
        self.arguments = [_ARGUMENTS[letter] for letter in arguments]

    @cached_property
    def address(self) -> int:
        capsule = cython_blas.__pyx_capi__[self.name]
        name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
        pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
            ("PyCapsule_GetPointer", ctypes.pythonapi)
        )
        return int(pointer_of(capsule, name_of(capsule)))

    def __call__(self, *arguments: Any) -> None:
        held: list[Any] = [
            np.array(value, _SCALARS[kind]) if kind in _SCALARS else value
            for value, kind in zip(arguments, self.arguments, strict=True)
        ]
        ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(held))(self.address)(*(array.ctypes.data for array in held))


dgemm = Routine("dgemm", "cciiidDiDidDi")
dsyrk = Routine("dsyrk", "cciidDidDi")
zgemm = Routine("zgemm", "cciiizZiZizZi")
ROUTINES = (dgemm, dsyrk, zgemm)
