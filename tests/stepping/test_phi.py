import mpmath
import numpy as np

from parnch.stepping.phi import phi


def test_a_few_ulp_everywhere():
    arguments = [5e-324, *np.logspace(-300, 300, 121), *np.logspace(-3, 2, 800), 1 - 1e-16, 1.0]
    assert phi(0.0) == (1.0, 0.5)
    with mpmath.workdps(800):
        for argument in arguments:
            a = mpmath.mpf(argument)
            exact = (1 - mpmath.exp(-a)) / a, (a - 1 + mpmath.exp(-a)) / a**2
            for value, expected in zip(phi(argument), exact, strict=True):
                assert abs(value - expected) <= 3 * np.spacing(float(expected)), argument
