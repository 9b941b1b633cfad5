"""The components in which the linear part is diagonal, against LAPACK."""

import numpy as np
import pytest
from scipy.linalg import eigh

from parnch.planning.basis import normal_basis


def positive(rng, count):
    root = rng.normal(size=(count, count))
    return root @ root.T + 0.1 * np.eye(count)


def random_basis(seed, may_mix=None):
    """Each field has units of its own."""
    rng, count = np.random.default_rng(seed), 2 + seed % 4
    units = 10.0 ** rng.integers(-9, 9, count)
    mobility = positive(rng, count) * np.outer(units, units)
    gradients, metric = (
        each / np.outer(units, units) for each in (positive(rng, count), np.eye(count))
    )
    may_mix = np.ones((count, count), dtype=bool) if may_mix is None else may_mix
    return normal_basis(mobility, (gradients, metric), metric, may_mix), mobility, gradients, units


@pytest.mark.parametrize("seed", range(8))
def test_the_mobility_and_the_gradients_become_diagonal(seed):
    basis, mobility, gradients, units = random_basis(seed)
    np.testing.assert_allclose(basis.inverse @ basis.matrix, np.eye(len(units)), atol=1e-12)
    turned = basis.inverse @ mobility @ basis.inverse.T
    np.testing.assert_allclose(turned, np.diag(basis.mobilities), atol=1e-12 * turned.max())
    stiffness = basis.congruent(gradients)
    np.testing.assert_array_equal(stiffness, np.diag(np.diagonal(stiffness)))
    scale = np.outer(units, units)
    rates = eigh(gradients * scale, np.linalg.inv(mobility / scale), eigvals_only=True)
    np.testing.assert_allclose(np.sort(basis.mobilities * np.diagonal(stiffness)), rates, rtol=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_a_bound_is_at_least_its_matrix(seed):
    basis, _, _, units = random_basis(seed)
    matrix = np.random.default_rng(seed).normal(size=(len(units),) * 2) / np.outer(units, units)
    excess = np.diag(basis.bound(matrix)) - basis.matrix.T @ (matrix + matrix.T) @ basis.matrix / 2
    assert np.linalg.eigvalsh(excess).min() > -1e-12 * np.abs(excess).max()


def test_a_field_that_nothing_couples_is_its_own_component():
    gradients = np.array([[2, 0, 1], [0, 5, 0], [1, 0, 3.0]])
    mobility, metric = np.diag([1, 0.3, 2]), np.diag([4.0, 7, 9])
    basis = normal_basis(mobility, (gradients, metric), metric, np.ones((3, 3), dtype=bool))
    assert basis.blocks == ((0, 2), (1,), (0, 2))
    assert (basis.matrix[1].tolist(), basis.mobilities[1]) == ([0, 1, 0], 0.3)
    np.testing.assert_allclose(np.diagonal(basis.congruent(metric)), [4, 7, 4])


def test_fields_that_may_not_mix_stay_apart():
    gradients, one = np.array([[2, 1], [1, 3.0]]), np.eye(2)
    basis = normal_basis(one, (gradients,), one, np.eye(2, dtype=bool))
    np.testing.assert_array_equal(basis.matrix, one)
