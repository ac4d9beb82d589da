"""A sparse positive definite matrix as a sum of squares."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu


def sparse_factor(matrix: sp.csc_array) -> sp.csc_array | None:
    """Return a sparse L with L L* near the matrix, or None if a pivot is not positive.

    The rows of L are in the matrix's own order, so it is triangular only up to a permutation.
    """
    try:
        lu = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True, "Equil": False})
    except RuntimeError:
        return None
    pivots, lower = lu.U.diagonal().real, lu.L
    if not (np.array_equal(lu.perm_r, lu.perm_c) and (pivots > 0).all() and np.isfinite(lower.data).all()):
        return None
    values = lower.data * np.repeat(np.sqrt(pivots), np.diff(lower.indptr))
    factor = sp.csc_array((values, np.argsort(lu.perm_r)[lower.indices], lower.indptr), matrix.shape)
    factor.sort_indices()
    return factor


def pattern_of(factor: sp.csc_array) -> list[list[int]]:
    """Return the rows in which each column has entries."""
    return [rows.tolist() for rows in np.split(factor.indices, factor.indptr[1:-1])]
