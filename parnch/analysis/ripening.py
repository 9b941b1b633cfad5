"""The sizes of drops in Ostwald ripening, in the limit of few drops that are far apart."""

import numpy as np

from parnch.parameters import Reals

_LARGEST = 1.5  # No drop is larger than so many critical radii.
_POINTS = 600


def lifshitz_slyozov(dimension: int) -> tuple[Reals, Reals]:
    """Radii over their mean, and the probability density of those.

    For 3D it is that of Lifshitz and Slyozov (1961), and for 2D that of Rogers and Desai (1989).
    """
    d, rho = dimension, np.linspace(0, _LARGEST, _POINTS, endpoint=False)
    density = 4 * d / 27 * rho**2 * (3 / (3 + rho)) ** (1 + 4 * d / 9)
    density *= (1 - rho / _LARGEST) ** -(2 + 5 * d / 9) * np.exp(-d / 3 * rho / (_LARGEST - rho))
    mean = np.trapezoid(rho * density, rho)
    return rho / mean, density * mean
