"""The sparse factorisation against dense matrices."""

import numpy as np
import pytest
import scipy.sparse as sp

from pp_opfbounds.jit import can_compile, lane_zeros, machine
from pp_opfbounds.ldl import Elements, Entries, Factor, GramMatrix, analyse, tree


def random_system(rng, count, largest, lanes, threads):
    """Draw a quasi-definite system with empty elements, repeated entries and unknowns that nothing mentions."""
    negative = rng.random(count) < 0.3
    sizes = np.minimum(rng.integers(0, np.where(rng.random(count) < 0.05, largest, 4)), count)
    members = np.concatenate([rng.choice(count, size, replace=False) for size in sizes])
    row, column = rng.integers(0, count, (2, count))
    linking = negative[row] != negative[column]
    entries, numbers = Entries(row[linking], column[linking]), rng.normal(size=linking.sum())
    analysis = analyse(Elements(np.append(0, np.cumsum(sizes)), members), entries, negative, threads)

    factor, fronts = Factor.of(analysis, numbers, lanes), analysis.fronts
    negative = negative[np.argsort(analysis.position)]
    matrix = np.zeros((lanes, count, count))
    np.add.at(matrix, (slice(None), analysis.position[entries.row], analysis.position[entries.column]), numbers)
    matrix += matrix.swapaxes(1, 2) + np.diag(np.where(negative, -0.5, 0.25))
    for element, size in enumerate(sizes):
        own = fronts.members[fronts.start[element] :][:size]
        assert set(own) == set(analysis.position[members[fronts.start[element] :][:size]])
        root = rng.normal(size=(lanes, size, size))
        block = root @ root.swapaxes(1, 2) * np.where(np.outer(negative[own], negative[own]), -1, 1)
        matrix[:, own[:, None], own] += block
        factor.values[fronts.offset[element] :][: size * size] = block.reshape(lanes, size * size).T
    return factor, matrix


def assert_solves(factor, matrix, rng):
    lanes, count, _ = matrix.shape
    for _ in range(2):
        factor.factorise(0.0, 0.25, 0.5)
        x = lane_zeros(count, lanes)
        x[:] = right = rng.normal(size=x.shape)
        factor.solve(x)
        np.testing.assert_allclose(np.einsum("lij,jl->il", matrix, x), right, atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("count", "largest", "lanes", "threads"),
    [(1, 3, 1, 1), (40, 8, 1, 1), (300, 60, 1, 1), (200, 20, 8, 1), (200, 9, 8, 3), (900, 200, 1, 2), (900, 200, 1, 5)],
)
def test_solves_what_the_dense_matrix_does(monkeypatch, seed, count, largest, lanes, threads):
    if not can_compile() and (lanes > 1 or count > 300):
        pytest.skip("needs llvmlite")
    monkeypatch.setattr(tree, "_WORTH_THREADS", 0)
    rng = np.random.default_rng(seed)
    factor, matrix = random_system(rng, count, largest, lanes, threads)
    assert factor.threads == threads
    assert_solves(factor, matrix, rng)


def test_as_plain_python_with_every_index_checked(monkeypatch):
    monkeypatch.setattr(machine, "can_compile", lambda: False)
    monkeypatch.setattr(tree, "_WORTH_THREADS", 0)
    monkeypatch.setattr("pp_opfbounds.ldl.factor._WORTH_SPLITTING", 0)
    rng = np.random.default_rng(1)
    assert_solves(*random_system(rng, 90, 50, 1, 2), rng)


def test_a_tree_is_factorised_without_fill_to_speak_of():
    count = 2000
    parent = np.random.default_rng(0).integers(0, np.arange(1, count))
    nothing = Elements(np.zeros(1, np.intp), np.zeros(0, np.intp))
    fronts = analyse(nothing, Entries(np.arange(1, count), parent), np.zeros(count, bool)).fronts
    assert np.diff(fronts.start).max() == 1


@pytest.mark.parametrize("seed", range(5))
def test_a_gram_matrix_solves_and_tells_whether_it_is_definite(seed):
    rng = np.random.default_rng(seed)
    jacobian = sp.csr_array(rng.normal(size=(25, 40)) * (rng.random((25, 40)) < 0.1))
    above, weights, right = sp.coo_array(np.triu(rng.random((40, 40)) < 0.05, 1) * 1.0), rng.random(25), rng.random(40)
    dense = (above + above.T + jacobian.T @ (jacobian * weights[:, None])).toarray()
    matrix, least = GramMatrix(Entries(above.row, above.col), jacobian), np.linalg.eigvalsh(dense)[0]
    assert not matrix.factorise(np.full(40, -least - 1e-3), above.data, jacobian.data, weights)
    assert matrix.factorise(np.full(40, 1e-3 - least), above.data, jacobian.data, weights)
    assert (dense + (1e-3 - least) * np.eye(40)) @ matrix.solve(right) == pytest.approx(right)
