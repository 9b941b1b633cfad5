"""The vector forms of exp, sin and the like, against arithmetic with 40 digits."""

import mpmath
import numpy as np
import pytest

from parnch.expressions.tree import OPERATIONS
from parnch.vector.functions import FUNCTIONS
from support import on_vectors

RNG = np.random.default_rng(1)
SIZES = np.concatenate(
    [RNG.uniform(0, 8, 1500), 10 ** RNG.uniform(-300, 1, 200), RNG.uniform(8, 708, 300)]
)
SIGNED = SIZES * RNG.choice([-1, 1], len(SIZES))
NEAR_ZEROS = np.pi / 2 * RNG.integers(1, 6e5, 500)
ANGLES = np.concatenate([SIGNED, NEAR_ZEROS, 10 ** RNG.uniform(3, 12, 300)])
SPECIAL = [0, 5e-324, 1e-310, 1, 709.7, 709.9, 710.4, 711, 745, 746, 1e300, np.inf, np.nan]
SPECIAL = np.array([*SPECIAL, *np.negative(SPECIAL[1:])])
UNARY = sorted(FUNCTIONS.keys() - {"power"})


def largest_error(found, function, x):
    """In units of the last place."""
    with mpmath.workdps(40):
        exact = list(map(function, map(mpmath.mpf, x)))
        return max(
            abs(a - b) / np.spacing(abs(float(b))) for a, b in zip(found, exact, strict=True)
        )


@pytest.mark.parametrize("name", UNARY)
def test_a_function_is_right_to_a_few_units_in_the_last_place(name):
    x = ANGLES if name in ("sin", "cos", "tan") else SIGNED
    found = on_vectors(lambda x: [FUNCTIONS[name](x)], x)[0]
    assert largest_error(found, getattr(mpmath, name), x) < 4


@pytest.mark.parametrize("y", [0.5, 1.5, -0.3, 1 / 3, 2.7, -17.2, 40, 200.1, 3000.5])
def test_so_is_a_power(y):
    x = np.concatenate(
        [np.exp(SIGNED / max(abs(y), 1)), 1 + RNG.uniform(-0.3, 0.42, 500) / max(y / 300, 1)]
    )
    found = on_vectors(lambda x: [FUNCTIONS["power"](x, x.constant(y))], x)[0]
    assert largest_error(found, lambda x: x**y, x) < 4 + abs(y) / 20 * (y < 256)


@pytest.mark.parametrize("name", UNARY)
def test_zeros_infinities_and_the_ends_of_the_range(name):
    with np.errstate(all="ignore"):
        expected = OPERATIONS[name](SPECIAL)
    found = on_vectors(lambda x: [FUNCTIONS[name](x)], SPECIAL)[0]
    np.testing.assert_allclose(found, expected, rtol=1e-15, atol=1e-323)


@pytest.mark.parametrize("y", [0, 0.5, -0.5, 17, 18, 255.5, np.inf, np.nan])
def test_the_same_for_a_power(y):
    with np.errstate(all="ignore"):
        expected = np.power(SPECIAL, np.full(len(SPECIAL), y))
    found = on_vectors(lambda x: [FUNCTIONS["power"](x, x.constant(y))], SPECIAL)[0]
    np.testing.assert_allclose(found, expected, rtol=1e-15, atol=1e-323)


def test_a_lane_does_not_depend_on_its_neighbours():
    """One huge angle sends its vector to the library, whose last digit may differ."""
    x = RNG.uniform(-9, 9, 800)
    among_huge = np.where(np.arange(800) % 8, x, 1e9)
    plain, mixed = (
        on_vectors(lambda x: [FUNCTIONS["sin"](x)], each)[0] for each in (x, among_huge)
    )
    np.testing.assert_array_equal(plain[x == among_huge], mixed[x == among_huge])
