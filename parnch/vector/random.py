"""Random numbers that are a function of a key and a counter, so that they need no state."""

from parnch.vector.elementary import cosine_and_sine, logarithm
from parnch.vector.values import Integer, Real

NORMALS = "first normal", "second normal"
"""The operations of a tree that give the two numbers of a `normal_pair`, from its arguments."""

_LOW = 2**32 - 1
_MULTIPLIERS = 0xD2511F53, 0xCD9E8D57
_KEY_STEPS = 0x9E3779B9, 0xBB67AE85


def philox(key: Integer, low: Integer, high: Integer) -> tuple[Integer, Integer]:
    """Philox4x32-10 (Salmon, Moraes, Dror and Shaw, SC11), on a counter of two 64-bit halves.

    Each 32-bit word sits in a 64-bit lane, whose upper half may hold debris until it is masked.
    """
    a, b, c, d = low, low >> 32, high, high >> 32
    keys = [key, key >> 32]
    for _ in range(10):
        p, q = (a & _LOW) * _MULTIPLIERS[0], (c & _LOW) * _MULTIPLIERS[1]
        a, b, c, d = (q >> 32) ^ b ^ keys[0], q, (p >> 32) ^ d ^ keys[1], p
        keys = [each + step for each, step in zip(keys, _KEY_STEPS, strict=True)]
    return (a & _LOW) ^ (b << 32), (c & _LOW) ^ (d << 32)


def normal_pair(key: Integer, low: Integer, high: Integer, size: int) -> tuple[Real, Real]:
    """Two independent standard normal numbers, by Box and Muller. Both precisions get the same."""
    first, second = (((bits >> 11).as_real() + 0.5) * 2.0**-53 for bits in philox(key, low, high))
    radius = abs(logarithm(first.to(size)) * 2).function("sqrt")
    cosine, sine = cosine_and_sine((second - 0.5).to(size))
    return radius * cosine, radius * sine


def normal_of(operation: str, *arguments: Real) -> Real:
    """One of the `NORMALS`, for whole numbers in double precision."""
    key, low, high = (each.truncated() for each in arguments)
    return normal_pair(key, low, high, arguments[0].size)[NORMALS.index(operation)]
