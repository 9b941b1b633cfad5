"""The small DFTs of which an FFT is made, for any length.

This is vector code (see `parnch.vector`), but it reads and behaves as arithmetic on complex
numbers. The recursion and the loops run at compile time. After a change, run tests/fft.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parnch.fft.plans import roots_of_unity
from parnch.vector import Real


@dataclass(frozen=True)
class Complex:
    """A complex number in each lane, as two vectors."""

    real: Real
    imag: Real

    def __add__(self, other: Complex) -> Complex:
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Complex) -> Complex:
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, factor: Real | float) -> Complex:
        """Free when the result goes into a sum, with which it fuses."""
        return Complex(self.real * factor, self.imag * factor)

    def times_i(self) -> Complex:
        """Free too: it only renames the parts."""
        return Complex(-self.imag, self.real)


def dft(x: Sequence[Complex]) -> list[Complex]:
    """y[k] = Σ x[j]·exp(2πi·jk/n). Swapping the parts of x and y gives the other sign."""
    n = len(x)
    if n % 2:
        return _odd_dft(x)
    if n > 2 and (factor := n & -n) < n:
        return _coprime_dft(x, factor, n // factor)
    roots = roots_of_unity(np.arange(n), n)
    odd = [_rotated(z, roots[k]) for k, z in enumerate(dft(x[1::2]))]
    pairs = list(zip(dft(x[0::2]), odd, strict=True))
    return [a + b for a, b in pairs] + [a - b for a, b in pairs]


def _coprime_dft(x: Sequence[Complex], p: int, q: int) -> list[Complex]:
    """Good's mapping: with no common factor, a length pq needs no twiddle factors."""
    n = p * q
    rows = [dft([x[(q * i + p * j) % n] for j in range(q)]) for i in range(p)]
    columns = [dft(column) for column in zip(*rows, strict=True)]
    return [columns[k % q][k % p] for k in range(n)]


def _odd_dft(x: Sequence[Complex]) -> list[Complex]:
    """Outputs k and n − k share their cosine and sine sums."""
    n = len(x)
    half = range(1, n // 2 + 1)
    sums = {j: x[j] + x[-j] for j in half}
    gaps = {j: (x[j] - x[-j]).times_i() for j in half}
    y = [sum(sums.values(), x[0])] * n
    for k in half:
        roots = roots_of_unity(k * np.arange(n), n)
        cosines = sum((sums[j] * roots[j].real for j in half), x[0])
        first, *rest = (gaps[j] * roots[j].imag for j in half)
        sines = sum(rest, first)
        y[k], y[-k] = cosines + sines, cosines - sines
    return y


def _rotated(z: Complex, root: complex) -> Complex:
    if root == 1:
        return z
    if root == 1j:
        return z.times_i()
    # The cosine stays a factor, and so fuses into the butterfly's sums.
    return (z + z.times_i() * (root.imag / root.real)) * root.real
