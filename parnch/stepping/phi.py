"""The φ functions of exponential time differencing, right to a few ulp for every a ≥ 0."""

import math

from numba import njit

from parnch.compiled import compiled
from parnch.parameters import Reals

_SERIES = tuple(1 / math.factorial(j) for j in range(20, 1, -1))
_NEGLIGIBLE = 40.0  # e⁻ᵃ is below round-off from here on


@njit(inline="always")
def phi(a: float) -> tuple[float, float]:
    """φ₀(a) = (1 − e⁻ᵃ)/a and φ₁(a) = (a − 1 + e⁻ᵃ)/a², which satisfy φ₀ = 1 − aφ₁."""
    if a < 1:  # the closed forms cancel here; φ₁ = Σ (−a)ʲ/(j + 2)! does not
        phi1 = 0.0
        for coefficient in _SERIES:
            phi1 = coefficient - a * phi1
        return 1 - a * phi1, phi1
    phi0 = (1 - math.exp(-a) if a < _NEGLIGIBLE else 1.0) / a
    return phi0, (1 - phi0) / a


@compiled("void(f8, f8[::1], f8[::1], f8[:, ::1], f8, f8[:, ::1], f8[:, ::1])")
def fill_multipliers(
    mobile_step: float,
    line_k2: Reals,
    entry_k2: Reals,
    symbol: Reals,
    kappa: float,
    g0: Reals,
    g1: Reals,
) -> None:
    """Tables gⱼ = −τM|k|² φⱼ(a), with a = τM|k|²(symbol + κ) and `mobile_step` = τM."""
    for i in range(len(line_k2)):
        for k in range(len(entry_k2)):
            rate = mobile_step * (line_k2[i] + entry_k2[k])
            phi0, phi1 = phi(rate * (symbol[i, k] + kappa))
            g0[i, k] = -rate * phi0
            g1[i, k] = -rate * phi1
