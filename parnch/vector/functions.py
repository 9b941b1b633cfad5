"""The other functions of a formula on all lanes at once, in double precision, right to a few ulp.

Each reduces its argument and sums a series. Constants are split so that their products with a
whole number are exact, also without a fused multiply-add (Cody and Waite, 1980). Only a rare
argument is left to C's library, which takes the lanes one at a time.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

from parnch.vector.elementary import ROUNDER, exponent_and_mantissa
from parnch.vector.memory import Variable
from parnch.vector.values import Condition, Integer, Real


def _pieces(digits: str, count: int) -> list[float]:
    """Numbers that add up to a constant. All but the last have only 32 bits."""
    rest, found = Fraction(digits), []
    for _ in range(count - 1):
        mantissa, exponent = math.frexp(rest)
        found.append(math.ldexp(round(mantissa * 2**32), exponent - 32))
        rest -= Fraction(found[-1])
    return [*found, float(rest)]


_LN_2 = _pieces("0.693147180559945309417232121458176568", 2)
_QUARTER_TURN = _pieces("1.57079632679489661923132169163975144209858469968755", 4)
_LARGEST_ANGLE = 2.0**20
_LARGEST_EXPONENT = 256.0  # Beyond this, a power would magnify the error of its logarithm.
_LEAST_NORMAL = 2.0**-1022
# This is −ln(erfc a)/a for a up to 6, fitted by least squares for the relative error of erf.
_ERF = (
    1.1283791670955126,
    0.6366197723675842,
    0.1027726033017541,
    -0.019128447004165598,
    -0.00020919470719375267,
    0.0016962064878913849,
    -0.0005901261119849241,
    2.588075150615317e-05,
    6.448583291941594e-05,
    -2.9711304717179495e-05,
    3.3865392779613364e-06,
    2.8615090934878646e-06,
    -1.76809531525571e-06,
    3.576873716737222e-07,
    1.2345298141240655e-07,
    -1.3466262449839933e-07,
    6.278910879380213e-08,
    -1.9987913149373445e-08,
    4.742449810967776e-09,
    -8.561181937909678e-10,
    1.167376706129298e-10,
    -1.1684866247705889e-11,
    8.113183203932899e-13,
    -3.49291598841047e-14,
    7.022712272459811e-16,
)


def exp(x: Real) -> Real:
    return _exp_of_sum(x, x.constant(0))


def expm1(x: Real) -> Real:
    """eˣ − 1 = 2ⁿ(eʳ − 1) + (2ⁿ − 1). It is worked out halved, so that 2ⁿ cannot overflow."""
    n, small = _reduced(x.at_least(-40).at_most(710), x.constant(0))
    half = _two_to(n - 1)
    return ((half * small + (half - 0.5)) * 2).rounded()


def tanh(x: Real) -> Real:
    e = expm1(abs(x).at_most(20) * 2)
    return _with_sign_of(x, e / (e + 2))


def sinh(x: Real) -> Real:
    e = expm1(abs(x))
    return _unless_rare(
        abs(x).compare("<", 709), _with_sign_of(x, (e + e / (e + 1)) * 0.5), "sinh", x
    )


def cosh(x: Real) -> Real:
    e = expm1(abs(x)) + 1
    return _unless_rare(abs(x).compare("<", 709), (e + e.constant(1) / e) * 0.5, "cosh", x)


def erf(x: Real) -> Real:
    a = abs(x).at_most(6)
    return _with_sign_of(x, -expm1(-(a * _series(a, _ERF))))


def sin(x: Real) -> Real:
    return _unless_rare(abs(x).compare("<", _LARGEST_ANGLE), _turned_sine(x, 0), "sin", x)


def cos(x: Real) -> Real:
    return _unless_rare(abs(x).compare("<", _LARGEST_ANGLE), _turned_sine(x, 1), "cos", x)


def tan(x: Real) -> Real:
    quotient = _turned_sine(x, 0) / _turned_sine(x, 1)
    return _unless_rare(abs(x).compare("<", _LARGEST_ANGLE), quotient, "tan", x)


def power(x: Real, y: Real) -> Real:
    """exp(y·ln x). The product is kept in two parts, since exp would magnify its round-off."""
    high, low = _long_logarithm(x)
    leading = _leading_half(y)
    result = _exp_of_sum((leading * high).rounded(), (y - leading) * high + (y * low).rounded())
    is_zero = x.compare("==", 0) & y.compare(">", 0)
    is_normal = x.compare(">=", _LEAST_NORMAL) & x.compare("<", math.inf)
    is_usual = (is_normal & abs(y).compare("<", _LARGEST_EXPONENT)) | is_zero
    return _unless_rare(is_usual, is_zero.choose(x.constant(0), result), "pow", x, y)


FUNCTIONS: dict[str, Callable[..., Real]] = {
    each.__name__: each for each in (exp, expm1, tanh, sinh, cosh, erf, sin, cos, tan, power)
}


def _series(x: Real, coefficients: Sequence[float]) -> Real:
    """Σ c[j]·xʲ. The even and the odd terms are summed apart, so neither waits for the other."""
    if len(coefficients) <= 4:
        return x.polynomial(coefficients)
    square = (x * x).rounded()
    even, odd = (_series(square, coefficients[first::2]).rounded() for first in (0, 1))
    return odd * x + even


def _reduced(x: Real, small: Real) -> tuple[Integer, Real]:
    """n and eʳ − 1, where x + small = n·ln 2 + r."""
    shifted = (x + small) * (1 / math.log(2)) + ROUNDER
    n = shifted - ROUNDER
    r = (x - n * _LN_2[0]) + (small - n * _LN_2[1])
    series = _series(r, [1 / math.factorial(j) for j in range(2, 14)])
    return shifted.bits() - shifted.constant(ROUNDER).bits(), (r * r).rounded() * series + r


def _exp_of_sum(x: Real, small: Real) -> Real:
    """2ⁿ comes in two factors, so that the result overflows and underflows where it should."""
    n, excess = _reduced(x.at_least(-750).at_most(712), small)
    first = (n + 2048 >> 1) - 1024
    return ((excess + 1) * _two_to(first) * _two_to(n - first)).rounded()


def _two_to(n: Integer) -> Real:
    return (n + 1023 << 52).as_bits_of_real()


def _turned_sine(x: Real, quarters: int) -> Real:
    """sin(x + quarters·π/2)."""
    shifted = x * (2 / math.pi) + ROUNDER
    n, r = shifted - ROUNDER, x
    for piece in _QUARTER_TURN:
        r = r - n * piece
    square, quadrant = (r * r).rounded(), shifted.bits() + quarters
    odd, even = ([(-1) ** j / math.factorial(2 * j + k) for j in range(1, 9)] for k in (1, 0))
    sine, cosine = (
        (r * square).rounded() * square.polynomial(odd) + r,
        square.polynomial([1, *even]),
    )
    value = (quadrant & 1).compare("==", 0).choose(sine, cosine)
    return (value.bits() ^ ((quadrant & 2) << 62)).as_bits_of_real()


def _long_logarithm(x: Real) -> tuple[Real, Real]:
    """ln x as a part of 26 bits and a small rest. `elementary.logarithm` has the series."""
    e, m = exponent_and_mantissa(x)
    f, inverse = m - 1, m.constant(1) / (m + 1)
    s = (f * inverse).rounded()
    s_high, f_high = _leading_half(s), _leading_half(f)
    s_low = ((f - s_high * 2) - s_high * f_high - s_high * (f - f_high)) * inverse
    square = (s * s).rounded()
    series = (s * square).rounded() * _series(square, [2 / (2 * j + 1) for j in range(1, 12)])
    tail, whole = series + (e * _LN_2[1] + (s_low + s_low)), (e * _LN_2[0]).rounded()
    high = _leading_half(whole + s_high * 2 + tail)
    return high, (whole - high) + s_high * 2 + tail


def _leading_half(x: Real) -> Real:
    """Its first 26 bits. A product of two such numbers is exact."""
    return (x.bits() & -(2**27)).as_bits_of_real()


def _with_sign_of(x: Real, size: Real) -> Real:
    return (abs(size).bits() ^ (x.bits() & -(2**63))).as_bits_of_real()


def _unless_rare(is_usual: Condition, value: Real, name: str, *arguments: Real) -> Real:
    """The value where the arguments are usual, and elsewhere that of the library's function."""
    result = Variable(value.rounded())
    with (~is_usual).anywhere().holds():
        result.set(is_usual.choose(value, arguments[0].from_library(name, *arguments[1:])))
    return result.get()
