"""The minima and the wells of free energies whose phases are known."""

import numpy as np
import pytest
from scipy.optimize import brentq

from parnch.setup.joint.landscape import entropic_curvatures
from parnch.setup.loading import setup_of
from support import small_case

BOTH = np.array([True, True])


def blocks_of(potential, changes=None):
    return setup_of(
        small_case(1, {"fields": {"a": {}, "b": {}}, "potential": potential} | (changes or {}))
    ).blocks


@pytest.mark.parametrize("unit", [1, 1e-12, 1e15])
def test_every_minimum_is_found_in_any_units(unit):
    formula = f"((a/{unit})^2 - 1)^2 + (b^2 - 4)^2 + (a/{unit}*b)^2/2"
    landscape = blocks_of({"type": "formula", "formula": formula}).landscape
    starts = np.random.default_rng(0).uniform(-3, 3, (2, 60)) * [[unit], [1]]
    found = landscape.minima(starts, np.zeros(2), ~BOTH) / [[unit], [1]]
    # The slopes vanish where a² = 1 − b²/4 and b² = 4 − a²/4, so at a = 0.
    np.testing.assert_allclose(found[:, found[1].argsort()], [[0, 0], [-2, 2]], atol=0.02)


def test_a_symmetric_ternary_mixture_has_three_phases():
    changes = {"initial.mean": 1 / 3, "initial.amplitude": 0.01}
    blocks = blocks_of({"type": "mixture", "chi": 5}, changes)
    dilute = brentq(lambda p: np.log((1 - 2 * p) / p) - 5 * (1 - 3 * p), 1e-6, 0.2)
    np.testing.assert_allclose(blocks.wells, [[dilute, 1 - 2 * dilute]] * 2, rtol=0.02)
    states = blocks.joint.states
    assert states.min() > 0
    assert states.sum(axis=0).max() < 1
    landscape, centre = blocks.landscape, np.full((2, 1), 1 / 3)
    minima = landscape.minima(
        landscape.inside(landscape.vertices(centre)[:, 1:]), centre[:, 0], BOTH
    )
    np.testing.assert_allclose(minima, dilute + (1 - 3 * dilute) * np.eye(3)[:2], rtol=1e-3)


def test_a_field_that_does_not_separate_gets_room_around_its_start():
    changes = {"fields.b.initial": {"mean": 3e-9, "amplitude": 1e-11}}
    wells = blocks_of({"type": "formula", "formula": "(a^2 - 1)^2 + b^2"}, changes).wells
    np.testing.assert_allclose(wells, [[-1, 1], [1.5e-9, 4.5e-9]], rtol=1e-5)


def test_the_curvature_of_the_logarithms_is_the_slope_of_their_chemical_potentials():
    landscape = blocks_of({"type": "mixture", "chi": 0, "sizes": [5, 2, 1]}).landscape
    state, h = np.array([[0.2], [0.5]]), 1e-6
    ahead, behind = (landscape.chemical_potentials(state + d * np.eye(2)) for d in (h, -h))
    found = entropic_curvatures(state, landscape.fractions)[0]
    np.testing.assert_allclose(found, (ahead - behind) / (2 * h), rtol=1e-8)


def test_states_are_moved_within_the_simplex():
    landscape = blocks_of({"type": "mixture", "chi": 0}).landscape
    moved = landscape.inside(np.array([[0.2, -1, 2], [0.5, 0.4, 2]]))
    np.testing.assert_allclose(moved[:, 0], [0.2, 0.5])
    assert min(moved.min(), (1 - moved.sum(axis=0)).min()) > 1e-4
