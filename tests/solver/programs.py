"""Seeded conic programs, built around a known optimum or a known ray."""

import numpy as np
import scipy.sparse as sp

from pp_opfbounds.conic.expr import Cone
from pp_opfbounds.conic.program import Program
from pp_opfbounds.conic.verify import Objective
from pp_opfbounds.rounding import Interval

KINDS = ("feasible", "degenerate", "badly scaled", "infeasible")


def packed(matrix, off_diagonal):
    upper = np.triu(matrix, 1) * off_diagonal
    return (np.diag(matrix.real.diagonal()) + upper.real + upper.imag.T).ravel()


def complementary(rng, cone, order, degenerate):
    """A slack and a dual with s'z = 0. If degenerate, both may vanish in one direction."""
    count = {Cone.SECOND_ORDER: 2, Cone.HERMITIAN: order}.get(cone, 1)
    side = rng.integers(0, 3 if degenerate else 2, count)
    s, z = ((side == own) * rng.uniform(0.2, 2, count) for own in (0, 1))
    if cone is Cone.ZERO:
        return np.zeros(1), rng.normal(size=1)
    if cone is Cone.SECOND_ORDER:
        axis = rng.normal(size=order - 1)
        frame = np.column_stack([np.ones(2), np.outer([1, -1], axis / np.linalg.norm(axis))])
        return s @ frame, z @ frame
    if cone is Cone.HERMITIAN:
        frame = np.linalg.qr(rng.normal(size=(order, order)) + 1j * rng.normal(size=(order, order)))[0]
        return packed(frame * s @ frame.conj().T, 1), packed(frame * z @ frame.conj().T, 2)
    return s, z


def random_program(seed, kind, variables=30):
    """The program, an objective, and its least value."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    cones = [(Cone.ZERO, 1)] * (variables // 6) + [(Cone.NONNEGATIVE, 1)] * (variables // 2)
    cones += [(Cone.SECOND_ORDER, n) for n in rng.integers(2, 6, variables // 8)]
    cones += [(Cone.HERMITIAN, n) for n in rng.integers(1, 3 + variables // 8, 2)]
    pairs = [complementary(rng, cone, order, kind == "degenerate") for cone, order in cones]
    sizes = np.array([len(s) for s, _ in pairs])
    s, z = (np.concatenate(side) for side in zip(*pairs, strict=True))
    matrix = rng.normal(size=(len(s), variables)) * (rng.random((len(s), variables)) < 3 / variables)
    matrix[variables // 6] = rng.normal(size=variables)  # as long as a cutoff on the cost
    x = rng.uniform(-0.8, 0.8, variables)
    if kind == "degenerate":
        matrix[1], matrix[:, 1] = matrix[0], matrix[:, 0]
    if kind == "badly scaled":
        linear = np.repeat([cone <= Cone.NONNEGATIVE for cone, _ in cones], sizes)
        by_row = 10.0 ** (np.repeat(rng.uniform(-1, 1, len(cones)), sizes) * np.where(linear, 6, 2))
        matrix, s, z = matrix * by_row[:, None] * 10.0 ** rng.uniform(-4, 0, variables), s * by_row, z / by_row
    constant, cost = s - matrix @ x, matrix.T @ z
    if kind == "infeasible":
        matrix[0] -= cost / z[0]
        constant[0] -= (z @ constant + 10.0 ** rng.uniform(-3, 0)) / z[0]
    box, kinds = Interval.around_zero(np.ones(variables)), np.array([cone for cone, _ in cones], np.intp)
    enforced = rng.random(variables) < 0.7
    program = Program(
        sp.csr_array(matrix),
        constant,
        1e-14 * (1 + abs(matrix).sum(axis=1)),
        kinds,
        sizes,
        box,
        enforced,
        np.ones(variables),
    )
    return program, Objective(cost), np.inf if kind == "infeasible" else cost @ x
