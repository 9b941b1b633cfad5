"""The small DFTs of which an FFT is made, written out as vector code for any length."""

from collections.abc import Sequence

import numpy as np

from parnch.fft.plans import roots_of_unity
from parnch.vector import Quad


def dft(x: Sequence[Quad], sign: Quad) -> list[Quad]:
    """y[k] = Σ x[j]·exp(sign·2πi·jk/n)."""
    n = len(x)
    if n % 2:
        return _odd_dft(x, sign)
    even = dft(x[0::2], sign)
    roots = roots_of_unity(np.arange(n), n)
    odd = [_rotated(z, roots[k], sign) for k, z in enumerate(dft(x[1::2], sign))]
    pairs = list(zip(even, odd, strict=True))
    return [a + b for a, b in pairs] + [a - b for a, b in pairs]


def _odd_dft(x: Sequence[Quad], sign: Quad) -> list[Quad]:
    """Outputs k and n − k share their cosine and sine sums."""
    n = len(x)
    half = range(1, n // 2 + 1)
    sums = {j: x[j] + x[-j] for j in half}
    gaps = {j: (x[j] - x[-j]).times_i() * sign for j in half}
    y = [sum(sums.values(), x[0])] * n
    for k in half:
        roots = roots_of_unity(k * np.arange(n), n)
        cosines = sum((sums[j] * roots[j].real for j in half), x[0])
        first, *rest = (gaps[j] * roots[j].imag for j in half)
        sines = sum(rest, first)
        y[k], y[-k] = cosines + sines, cosines - sines
    return y


def _rotated(z: Quad, root: complex, sign: Quad) -> Quad:
    if root == 1:
        return z
    quarter = z.times_i() * sign
    if root == 1j:
        return quarter
    # The cosine stays a factor, and so fuses into the butterfly's sums.
    return (z + quarter * (root.imag / root.real)) * root.real
