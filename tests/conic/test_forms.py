"""The proof that a weighted sum of forms is never negative, against exact arithmetic."""

from fractions import Fraction

import numpy as np
import pytest

from pp_opfbounds.conic import forms as forms_module
from pp_opfbounds.conic.forms import Forms, Phasors
from pp_opfbounds.rounding import Ball

SIZE, OTHERS = 5, 9


def random_forms(rng, radius=0.0):
    """Return forms with repeated terms of very different sizes. Those after the first ones are squares, or not."""

    def phasors():
        weights = rng.normal(size=(4 * OTHERS, 2)).view(complex)[:, 0] * 10.0 ** rng.integers(0, 4, 4 * OTHERS)
        terms = Phasors.picking(rng.integers(SIZE, size=len(weights)), Ball(weights, radius * abs(weights)))
        return terms.sum_by(np.repeat(np.arange(OTHERS), 4), OTHERS)

    entries, squared = Phasors.picking(np.arange(SIZE)), phasors()
    left, right = (Phasors.concatenate([entries, squared, phasors()]) for _ in range(2))
    return Forms(left, right, np.ones(SIZE, complex))


def barely_definite_weights(forms, rng):
    """Return weights whose matrix is singular to within rounding, on one side or the other."""
    weights = np.concatenate([np.zeros(SIZE), rng.random(OTHERS), rng.normal(size=OTHERS)])
    weights[:SIZE] = -np.linalg.eigvalsh(forms.weighted_sum(weights).toarray())[0]
    return weights


def is_semidefinite(forms, weights, rng):
    """Decide it exactly, in real and imaginary parts, with each weight of a phasor moved anywhere within its radius."""

    def exact(phasors):
        moved = phasors.weight.radius * rng.choice([-1, 1], len(phasors.entry))
        real, imag = np.zeros((2, phasors.count, 2 * SIZE), object)
        for k, entry, weight, move in zip(phasors.function, phasors.entry, phasors.weight.mid, moved, strict=True):
            a, b = Fraction(weight.real) + Fraction(move), Fraction(weight.imag)
            real[k, [entry, SIZE + entry]] += np.array([a, -b])
            imag[k, [entry, SIZE + entry]] += np.array([b, a])
        return real, imag

    scale = np.array([Fraction(each) for each in weights])[:, None]
    matrix = sum(a.T @ (scale * b) for a, b in zip(exact(forms.left), exact(forms.right), strict=True))
    matrix = matrix + matrix.T
    while len(matrix):
        if matrix[0, 0] <= 0:
            return not matrix.any()
        matrix = matrix[1:, 1:] - np.outer(matrix[0, 1:], matrix[0, 1:]) / matrix[0, 0]
    return True


def outcomes(radius):
    """Yield whether the proved weights are semidefinite, and by what share of the diagonal they were raised."""
    for seed in range(30):
        forms = random_forms(rng := np.random.default_rng(seed), radius)
        weights = barely_definite_weights(forms, rng)
        proved = forms.never_negative(weights)
        largest = abs(forms.weighted_sum(weights)).max()
        yield is_semidefinite(forms, proved, rng), abs(proved - weights).max() / largest


@pytest.mark.parametrize(("radius", "most_raised"), [(0.0, 1e-11), (1e-9, 1e-7)])
def test_nearly_semidefinite_weights_become_exactly_so_at_little_cost(radius, most_raised):
    are_proved, raised = zip(*outcomes(radius), strict=True)
    assert all(are_proved)
    assert max(raised) < most_raised


def test_leaving_out_the_radius_of_the_phasors_is_caught(monkeypatch):
    monkeypatch.setattr(Forms, "_error_of_sum", lambda *_: 0.0)
    assert not all(is_proved for is_proved, _ in outcomes(1e-9))


def test_a_wrong_factor_only_costs_more(monkeypatch):
    factorise = forms_module.nearly_definite_factor
    monkeypatch.setattr(forms_module, "nearly_definite_factor", lambda matrix: (1.1 * factorise(matrix)[0], 0.0))
    assert all(is_proved for is_proved, _ in outcomes(0.0))


@pytest.mark.parametrize("seed", range(10))
def test_any_weights_give_a_sum_that_is_never_negative(seed):
    forms = random_forms(rng := np.random.default_rng(seed))
    assert is_semidefinite(forms, forms.never_negative(rng.normal(size=SIZE + 2 * OTHERS)), rng)


def test_forms_that_do_not_start_with_the_squares_are_refused():
    with pytest.raises(ValueError, match="first forms"):
        Forms(Phasors.picking(np.array([0, 1])), Phasors.picking(np.array([1, 1])), np.ones(2, complex))
