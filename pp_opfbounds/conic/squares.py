"""A sparse positive definite matrix as a sum of squares."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

_SHIFTS = 1e-15, 1e-14, 1e-12, 1e-9
"""The shares by which a diagonal is raised, in one try after another, until the matrix is definite in floating
point."""


def nearly_definite_factor(matrix: sp.csc_array) -> tuple[sp.csc_array | None, float]:
    """Return the `sparse_factor` of the matrix with its diagonal raised by a tiny share, and that share."""
    diagonal = np.abs(matrix.diagonal())
    for shift in _SHIFTS:
        if (factor := sparse_factor(sp.csc_array(matrix + sp.diags_array(shift * diagonal + 1e-100)))) is not None:
            break
    return factor, shift


def sparse_factor(matrix: sp.csc_array) -> sp.csc_array | None:
    """Return a sparse L with L L* near the matrix, or None if a pivot is not positive.

    The rows of L are in the matrix's own order, so it is triangular only up to a permutation.
    """
    try:
        lu = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True, "Equil": False})
    except RuntimeError:
        return None
    pivots = lu.U.diagonal()
    if not (np.array_equal(lu.perm_r, lu.perm_c) and (pivots.real > 0).all()):
        return None
    # Rounding parts L from U*, by far more than it parts their product from the matrix. In their mean, that cancels.
    roots = np.sqrt(pivots)
    lower = sp.csc_array(lu.L @ sp.diags_array(roots / 2) + (sp.diags_array(0.5 / roots) @ lu.U).conj().T)
    if not np.isfinite(lower.data).all():
        return None
    factor = sp.csc_array((lower.data, np.argsort(lu.perm_r)[lower.indices], lower.indptr), matrix.shape)
    factor.sort_indices()
    return factor


def pattern_of(factor: sp.csc_array) -> list[list[int]]:
    """Return the rows in which each column has entries."""
    return [rows.tolist() for rows in np.split(factor.indices, factor.indptr[1:-1])]
