"""The φ functions of exponential time differencing, right to a few ulp for every a ≥ 0.

They are vector code, and cheap enough to work out afresh in every step. That is less memory traffic
than reading tables of them, and a change of step costs nothing.
"""

import math

from parnch.vector import Real, Variable
from parnch.vector.elementary import decay

_PHI1 = [(-1) ** j / math.factorial(j + 2) for j in range(18)]
_NEGLIGIBLE = 38.0  # e⁻ᵃ is below round-off from here on


def phi(a: Real, size: int = 8) -> tuple[Real, Real]:
    """φ₀(a) = (1 − e⁻ᵃ)/a and φ₁(a) = (a − 1 + e⁻ᵃ)/a², for use in a precision of `size` bytes.

    The closed forms cancel below 1, where φ₁ = Σ (−a)ʲ/(j + 2)! and φ₀ = 1 − aφ₁ do not. Most modes
    have a large a, so each series is skipped where no lane needs it.
    """
    a = a.rounded()
    inverse = a.constant(1) / a
    phi0, phi1 = Variable(inverse), Variable((1 - inverse) * inverse)
    decays = a.compare("<", _NEGLIGIBLE)
    with decays.anywhere().holds():
        rest = decays.choose(1 - decay(a, size), 1)
        phi0.set(rest * inverse)
        phi1.set((1 - phi0.get()) * inverse)
        small = a.compare("<", 1)
        with small.anywhere().holds():
            series = a.polynomial(_PHI1[: 18 if size == 8 else 10])
            phi0.set(small.choose(1 - a * series, phi0.get()))
            phi1.set(small.choose(series, phi1.get()))
    return phi0.get(), phi1.get()
