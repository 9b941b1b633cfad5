"""Plans for complex lines and for real rows, in three bases, all by way of one complex FFT.

    "fourier"   e^(2πi·jk/n)
    "hartley"   cos(2π·jk/n) + sin(2π·jk/n): real, for a periodic axis
    "cosine"    cos(πk(j + ½)/n), the DCT-II (Makhoul, IEEE Trans. ASSP 28, 1980)

Analysis (sign −1) sums a line against each function. Synthesis (+1) is n times its inverse.

The `odd` basis holds each function's derivative, over its wavenumber: i·e^(ikx), or in a real basis
the function numbered n − k. For cosines that is the sine times (−1)ʲ, a sign that cancels in any
pointwise work that is linear.

A real row has n/2 + 1 complex modes. In a real basis, mode k holds the coefficients k and n − k.
"""

from typing import Literal

import numpy as np

from parnch.fft.plans import ButterflyPass, FftPlan, fourier_passes, roots_of_unity
from parnch.parameters import Complexes, Indices, Reals

Series = Literal["fourier", "hartley", "cosine"]
_CONJUGATE = np.diag([1.0, -1.0])
_SWAP = np.array([[0.0, 1.0], [1.0, 0.0]])


def line_plan(
    n: int, basis: Series, sign: int, block: int, *, odd: bool = False, after: FftPlan | None = None
) -> FftPlan:
    """A real basis acts on both parts alike. In the Fourier basis, `odd` is left to the rows.

    A plan made `after` another starts where that one leaves its results in the tile.
    """
    start = after.results if after else np.arange(n)
    if basis == "fourier":
        passes, results = fourier_passes(start)
        return FftPlan(passes, start, results, sign, block)

    # Coefficient k is (wₖV[k] + w̄ₖV[n − k])/2, where V is the FFT of the reordered line.
    k = np.arange(n // 2 + 1)
    pairs = np.column_stack([k, -k % n])
    near, far = _phases(n, basis, pairs).T / 2
    mixing = np.moveaxis(np.array([[near, near.conj()], [far.conj(), far]]), -1, 0)
    alone = pairs[:, 0] == pairs[:, 1]
    mixing[alone] = 2 * near[alone].real[:, None, None] * np.eye(2)
    if odd:
        mixing = mixing[:, ::-1]
    matrices = _joined(_as_matrix(mixing if sign < 0 else np.linalg.inv(mixing)))
    order = _order(n, basis)
    if sign < 0:
        passes, results = fourier_passes(start[order])
        return FftPlan(
            [*passes, ButterflyPass(results[pairs], None, matrices)], start, results, sign, block
        )
    passes, results = fourier_passes(start)
    passes.insert(0, ButterflyPass(start[pairs], None, matrices))
    return FftPlan(passes, start, results[np.argsort(order)], sign, block)


class RowPlans:
    """Between the modes of a real row and its points, in place in one tile.

    Neighbouring points share a complex number, which halves the FFT and keeps each row to itself.
    An odd length goes as a complex row. Point x lies at `points[x]`. Before an analysis, the
    numbers at `blank` must be zero: the imaginary parts of an odd length, or else the place of the
    last mode. Real `factors`, one for each coefficient, multiply the modes in either direction.
    """

    def __init__(
        self, n: int, basis: Series, block: int, *, odd: bool = False, factors: Reals | None = None
    ) -> None:
        length, modes = n if n % 2 else n // 2, np.arange(n // 2 + 1)
        packing, unpacking = _packing(n, basis, odd)
        if factors is not None:
            of_parts = factors[np.column_stack([modes, modes if basis == "fourier" else -modes])]
            packing, unpacking = of_parts[:, :, None] * packing, unpacking * of_parts[:, None, :]
        pairs, there, back = (
            _odd_length(n, packing, unpacking) if n % 2 else _even_length(n, packing, unpacking)
        )
        # Mode n/2 of an even length has no place in the FFT, and takes one that the FFT never uses.
        spare = int(max(each.places.max() for each in fourier_passes(np.arange(length))[0])) + 1
        start = np.append(np.arange(length), spare)

        passes, values = fourier_passes(start[:length])
        passes.insert(0, ButterflyPass(start[pairs], None, back))
        self.synthesis = FftPlan(passes, start[modes], values, +1, block)
        passes, results = fourier_passes(values)
        results = np.append(results, spare)
        self.analysis = FftPlan(
            [*passes, ButterflyPass(results[pairs], None, there)], values, results[modes], -1, block
        )

        # With an odd length, the second place of a pair holds no mode, but what the last row left.
        self.first_reads = np.ascontiguousarray(self.synthesis.passes[0].places[:, [0, 1 - n % 2]])
        slots = self.synthesis.result_slots
        parts = np.add.outer(slots, [0, block // 2])
        self.points = np.ascontiguousarray(
            (slots if n % 2 else parts.ravel())[np.argsort(_order(n, basis))]
        )
        last_mode = self.analysis.result_slots[-1] + np.array([0, block // 2])
        self.blank = parts[:, 1].copy() if n % 2 else last_mode
        self.tile_size = self.synthesis.tile_size


def _even_length(
    n: int, packing: np.ndarray, unpacking: np.ndarray
) -> tuple[Indices, Reals, Reals]:
    """V[k] = aₖZ[k] + bₖZ̄[m − k], where Z is the FFT of the m = n/2 pairs of points."""
    m = n // 2
    k = np.arange(m // 2 + 1)
    pairs = np.column_stack([k, m - k])
    turned = 1j * roots_of_unity(-pairs, n)
    a, b = (1 - turned) / 2, (1 + turned) / 2

    def combining(own: np.ndarray, other: np.ndarray) -> Reals:
        same, mirrored = _as_matrix(own), _as_matrix(other) @ _CONJUGATE
        return np.stack([same[:, 0], mirrored[:, 0], mirrored[:, 1], same[:, 1]], 1).reshape(
            -1, 2, 2, 2, 2
        )

    there = packing[pairs][:, :, None] @ combining(a, b)
    # Z[m] is Z[0]. The spare place holds something else, which is given no weight.
    there[0, :, 0], there[0, :, 1] = there[0].sum(axis=1), 0
    back = combining(2 * a.conj(), 2 * b.conj()) @ unpacking[pairs][:, None]
    return pairs, _joined(there), _joined(back)


def _odd_length(n: int, packing: Reals, unpacking: Reals) -> tuple[Indices, Reals, Reals]:
    """V[k] = (Z[k] + Z̄[n − k])/2, and back Z[k] = V[k], Z[n − k] = V̄[k]."""
    k = np.arange(n // 2 + 1)
    there, back = np.zeros((2, len(k), 2, 2, 2, 2))
    there[:, :, 0], there[:, :, 1] = packing[:, None] / 2, (packing @ _CONJUGATE)[:, None] / 2
    back[:, 0, 0], back[:, 1, 0] = unpacking, _CONJUGATE @ unpacking
    return np.column_stack([k, -k % n]), _joined(there), _joined(back)


def _packing(n: int, basis: Series, odd: bool) -> tuple[Reals, Reals]:
    """For each mode, the 2 x 2 matrices from the row's FFT to the mode, and back."""
    k = np.arange(n // 2 + 1)
    alone = k == -k % n
    there = _as_matrix(_phases(n, basis, k))
    if basis == "cosine":
        there = _CONJUGATE @ there
    back = np.linalg.inv(there)
    real_part = np.diag([1.0, 0.0])
    scale = there[alone, :1, :1]
    there[alone], back[alone] = scale * real_part, real_part / scale
    if odd and basis == "fourier":
        return _as_matrix(np.array(-1j)) @ there, back @ _as_matrix(np.array(1j))
    if odd:
        there[~alone], back[~alone] = _SWAP @ there[~alone], back[~alone] @ _SWAP
    return there, back


def _phases(n: int, basis: Series, k: Indices) -> Complexes:
    if basis == "cosine":
        return roots_of_unity(-k, 4 * n)
    return np.full(k.shape, 1 + 1j * (basis == "hartley"))


def _order(n: int, basis: Series) -> Indices:
    """The points in the order in which the FFT takes them."""
    j = np.arange(n)
    return np.concatenate([j[0::2], j[1::2][::-1]]) if basis == "cosine" else j


def _as_matrix(z: Complexes) -> Reals:
    """Multiplication by each number, as a matrix on (real part, imaginary part)."""
    return np.stack([np.stack([z.real, -z.imag], -1), np.stack([z.imag, z.real], -1)], -2)


def _joined(blocks: Reals) -> Reals:
    """[group, 2, 2] of 2 x 2 matrices, as 4 x 4 ones."""
    return blocks.swapaxes(2, 3).reshape(-1, 4, 4)
