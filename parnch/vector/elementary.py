"""Logarithms, exponentials and circular functions on all lanes at once, right to a few ulp."""

import math

from parnch.vector.values import Real

_DECAY = [(-1) ** j / math.factorial(j) for j in range(14)]
ROUNDER = 1.5 * 2.0**52  # A sum with this is a whole number, and its last bits say which.


def exponent_and_mantissa(x: Real) -> tuple[Real, Real]:
    """e and m, where x = 2ᵉm and m lies between √½ and √2."""
    digits = 52 if x.size == 8 else 23
    bits, root = x.bits(), x.constant(math.sqrt(0.5)).bits()
    m = (((bits - root) & (2**digits - 1)) + root).as_bits_of_real()
    # The two differ by a whole number in the exponent's field, so this conversion is exact.
    return ((bits - m.bits()).as_real(x.size) * 2.0**-digits).rounded(), m


def logarithm(x: Real, tail: Real | None = None) -> Real:
    """With x = 2ᵉm and m near 1, ln m = 2 artanh(s) for s = (m − 1)/(m + 1), which is small.

    A `tail` is a part of the argument that lies below the last place of x.
    """
    x = x.rounded()
    (e, m), terms = exponent_and_mantissa(x), 10 if x.size == 8 else 5
    beyond_one = m - 1
    if tail:  # Only for e = 0 does it matter, but there it may be all of the result.
        beyond_one += e.compare("==", 0).choose(tail, 0)
    s = beyond_one / (m + 1)
    series = (s * s).rounded().polynomial([2 / (2 * j + 1) for j in range(terms)])
    result = x.compare("<", math.inf).choose(s * series + e * math.log(2), x)
    return x.compare(">", 0).choose(result, x.compare("==", 0).choose(x - math.inf, math.nan))


def logarithm_of_one_plus(x: Real) -> Real:
    """What the sum rounds away is put back."""
    x = x.rounded()
    total = x + 1
    return logarithm(total, x - (total - 1))


def decay(a: Real, size: int = 8) -> Real:
    """e⁻ᵃ, for |a| < 700 in double precision, with the digits of a precision of `size` bytes.

    It is 2⁻ⁿe⁻ʳ, with a = n·ln 2 + r. For a large |a| it is right to about |a| ulp.
    """
    shifted = a * (1 / math.log(2)) + ROUNDER
    r, bits = a - (shifted - ROUNDER) * math.log(2), shifted.bits()
    halvings = ((bits.constant(1023) - bits) << 52).as_bits_of_real()
    return r.polynomial(_DECAY[: 14 if size == 8 else 8]) * halvings


def cosine_and_sine(turns: Real) -> tuple[Real, Real]:
    """Of 2π·turns, for turns within ±1/2: from series for a quarter of it, doubled twice."""
    angle = (turns * (math.pi / 2)).rounded()
    terms = range(9 if turns.size == 8 else 5)
    square = (angle * angle).rounded()
    cosine = square.polynomial([(-1) ** j / math.factorial(2 * j) for j in terms])
    sine = angle * square.polynomial([(-1) ** j / math.factorial(2 * j + 1) for j in terms])
    for _ in range(2):
        cosine, sine = cosine * cosine - sine * sine, (cosine + cosine) * sine
    return cosine, sine
