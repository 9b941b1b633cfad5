import mpmath
import numpy as np
import pytest

from parnch.stepping.etd.phi import phi
from support import on_vectors


@pytest.mark.slow
@pytest.mark.parametrize(("size", "dtype", "ulp"), [(8, np.float64, 3), (4, np.float32, 0.5)])
def test_a_few_ulp_everywhere(size, dtype, ulp):
    arguments = [5e-324, *np.logspace(-300, 300, 121), *np.logspace(-3, 2, 800), 1 - 1e-16, 1.0]
    values = on_vectors(lambda a: phi(a, size), [0.0, *arguments]).T
    assert values[0].tolist() == [1.0, 0.5]
    with mpmath.workdps(800):
        for argument, pair in zip(arguments, values[1:], strict=True):
            a = mpmath.mpf(argument)
            exact = (1 - mpmath.exp(-a)) / a, (a - 1 + mpmath.exp(-a)) / a**2
            for value, expected in zip(pair, exact, strict=True):
                assert abs(value - expected) <= ulp * float(np.spacing(dtype(expected))), argument


def test_a_lane_does_not_depend_on_its_neighbours():
    arguments = np.logspace(-2, 3, 400)
    order = np.random.default_rng(0).permutation(400)
    np.testing.assert_array_equal(
        on_vectors(phi, arguments)[:, order], on_vectors(phi, arguments[order])
    )
