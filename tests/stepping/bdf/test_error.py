"""The pure parts of the implicit scheme: its estimates, its acceleration and its corrections."""

import numpy as np
import pytest

from parnch.expressions.quantities import Correction, Numbered
from parnch.expressions.system import Fraction, Simplex
from parnch.stepping.bdf.anderson import Anderson
from parnch.stepping.bdf.coefficients import beyond_newest, formula_for
from parnch.stepping.bdf.error import drift_of
from parnch.stepping.bdf.observation import transfers
from parnch.stepping.bdf.updates import Residual, StepError


def one_step(rate, step, earlier):
    """For u' = rate·u from exact states: the new u, its distance from the extrapolation, and C."""
    formula, states = formula_for(step, earlier), np.exp(-rate * np.cumsum([0, *earlier]))
    u = (1 + beyond_newest(formula.weights, states)) / (1 - formula.gamma * rate)
    return u, u - 1 - beyond_newest(formula.extrapolation, states), formula.error_constant


def residual_with(**sums):
    return Residual(**dict.fromkeys(Residual._fields, 0.0) | sums)


@pytest.mark.parametrize("earlier", [[1, 1, 1], [0.7, 0.5, 0.4], [2, 2, 3]], ids=str)
@pytest.mark.parametrize("rate", [0.02, -0.02])
def test_the_estimate_and_the_drift_are_the_error_and_the_time_that_it_stands_for(rate, earlier):
    u, distance, constant = one_step(rate, 1, earlier)
    assert constant / (1 + constant) * distance == pytest.approx(u - np.exp(rate), rel=0.05)
    error, motion = StepError(distance**2, distance**2, distance * (u - 1)), (u - 1) ** 2
    drift = drift_of(error, residual_with(motion=motion), constant, jitter=0)
    assert drift / (1 + constant) == pytest.approx(abs(np.log(u) / rate - 1), rel=0.05)


def test_what_the_iteration_left_unsolved_is_no_drift():
    error = StepError(square=1e-6, motion=1e-6, along=1e-3)
    assert drift_of(error, residual_with(motion=1), 0.1, jitter=0) == pytest.approx(1e-4)
    assert drift_of(error, residual_with(motion=1, slow_primal=1e-6), 0.1, jitter=0) == 0
    assert drift_of(error, residual_with(motion=1), 0.1, jitter=1e-3) == 0


def last_weights(defects, window):
    """The defects come oldest first."""
    anderson = Anderson(window)
    for i, d in enumerate(defects):
        weights = anderson.weights([d @ each for each in defects[i::-1][: window + 1]])
    return weights


@pytest.mark.parametrize("window", [1, 2, 8])
def test_andersons_weights_are_those_of_least_squares(window):
    *earlier, d = defects = np.random.default_rng(0).normal(size=(12, 20))
    differences = np.array(earlier[::-1][:window]) - d
    expected = np.linalg.lstsq(differences.T, -d)[0]
    np.testing.assert_allclose(last_weights(defects, window), expected)


def test_andersons_method_leaves_out_a_defect_that_adds_nothing():
    d, a = np.random.default_rng(0).normal(size=(2, 20))
    found = last_weights(np.array([d + 2 * a, d + a, d]), 2)
    assert found == [pytest.approx(-a @ d / (a @ a)), 0]


def test_transfers_give_a_mixture_its_means_and_keep_every_point_within_it():
    solutes = Fraction((1.0, 0.0), 0.0, 1), Fraction((0.0, 1.0), 0.0, 1)
    simplex = Simplex((0, 1), solutes, Fraction((-1.0, -1.0), 1.0, 1))
    fractions = np.random.default_rng(0).dirichlet([0.2] * 3, 50).T
    now = fractions[:2].mean(axis=1)
    wanted = now + np.array([0.02, -0.05])
    numbers = transfers(simplex, 2, now, wanted)
    taken, given = (
        np.array([[numbers[Numbered(kind, i)]] for i in range(3)])
        for kind in (Correction.TAKEN, Correction.GIVEN)
    )
    moved = fractions * (1 - taken) + given * (taken * fractions).sum(axis=0)
    np.testing.assert_allclose(moved[:2].mean(axis=1), wanted)
    np.testing.assert_allclose(moved.sum(axis=0), 1)
    assert moved.min() >= 0
