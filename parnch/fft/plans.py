"""Planning an FFT of any length, as tables for `parnch.fft.passes`.

The FFT works in place in a tile. It is a series of passes: each takes groups of `radix` elements
through a small DFT, and all but the last then multiply by twiddle factors (Cooley and Tukey,
decimation in frequency). Tables say where each element is, so gathering, reordering and scattering
cost no pass of their own.

A plan depends on the length alone, never on a timing, so a run repeats to the bit.
"""

from functools import cache
from itertools import count
from typing import NamedTuple

import numpy as np

from parnch.parameters import Complexes, Indices, Reals

# What a pass of each radix costs for each element, roughly in instructions. Larger ones would need
# more registers than there are.
RADICES = {2: 13, 3: 15, 4: 15, 5: 18, 6: 17, 7: 21, 8: 19, 9: 26, 10: 23, 11: 30, 12: 24, 13: 34}


class ButterflyPass(NamedTuple):
    """`places` is [group, member]: positions in the tile.

    A group goes through a DFT, and then `twiddles` of the same shape multiply its results; member 0
    only in a pass of radix 1. They are those of the positive sign. Or, for groups of two, the four
    parts are multiplied by one of the real 4 x 4 `matrices`.
    """

    places: Indices
    twiddles: Complexes | None = None
    matrices: Reals | None = None
    span: int = 0  # the elements in each of the separate transforms that are left at this pass
    adds: bool = False  # whether its results are added to what the target holds


class FftPlan:
    """Passes that take x[j] at the positions `start` to y[k] at the positions `results`.

    `sign` is that of the DFTs' exponents. Offsets count numbers, of which a block has `block`.
    """

    def __init__(
        self, passes: list[ButterflyPass], start: Indices, results: Indices, sign: int, block: int
    ) -> None:
        def slots(positions: Indices) -> Indices:
            """A gap now and then keeps the members of a group out of each other's cache sets."""
            return np.ascontiguousarray(block * (positions + positions // 32))

        self._unplaced, self._start, self.block = passes, start, block
        self.results, self.sign = results, sign
        self.slots, self.result_slots = slots(start), slots(results)
        self.passes = [each._replace(places=slots(each.places)) for each in passes]
        self.tile_size = max(int(each.places.max()) for each in self.passes) + block
        self._inputs = _numbers(start, passes[0].places.ravel())
        self._outputs = _numbers(results, passes[-1].places.ravel())

    def scaled(self, factors: Reals) -> "FftPlan":
        """With real factors on the modes: before a synthesis, or after an analysis.

        Such an analysis adds its results to the target, as the terms of a divergence need.
        """
        if self.sign > 0:
            passes = [_scaling(self._start, factors + 0j), *self._unplaced]
        else:
            passes = [*self._unplaced, _scaling(self.results, factors + 0j)._replace(adds=True)]
        return FftPlan(passes, self._start, self.results, self.sign, self.block)

    def reading(self, offsets: Indices) -> Indices:
        """The table of a source with x[j] at offsets[..., j]."""
        return np.ascontiguousarray(offsets.take(self._inputs, axis=-1))

    def writing(self, offsets: Indices) -> Indices:
        """The table of a target for y[k] at offsets[..., k]."""
        return np.ascontiguousarray(offsets.take(self._outputs, axis=-1))


def fourier_passes(positions: Indices) -> tuple[list[ButterflyPass], Indices]:
    """y[k] = Σ x[j]·exp(±2πi·jk/n), for x[j] at positions[j]; and where that leaves y."""
    return (_cooley_tukey if _radices(len(positions)) else _bluestein)(positions)


def _numbers(positions: Indices, wanted: Indices) -> Indices:
    """Which element lies at each wanted position; 0 for padding, which is multiplied by zero."""
    numbers = np.zeros(max(positions.max(), wanted.max()) + 1, dtype=int)
    numbers[positions] = np.arange(len(positions))
    return numbers[wanted]


@cache
def _radices(n: int) -> list[int]:
    """The cheapest factors; none if n has a prime factor that is no radix."""
    options = [[r, *rest] for r in RADICES if n % r == 0 and n > r and (rest := _radices(n // r))]
    options += [[n]] * (n == 1 or n in RADICES)
    return min(
        options, key=lambda radices: (sum(RADICES.get(r, 0) for r in radices), radices), default=[]
    )


def _cooley_tukey(positions: Indices) -> tuple[list[ButterflyPass], Indices]:
    """The passes for x[j] at positions[j], and the positions at which they leave y."""
    radices = _radices(len(positions))
    passes, size = [], len(positions)
    for radix in radices:
        groups = positions.reshape(-1, radix, size // radix).swapaxes(1, 2)
        turns = np.outer(np.arange(size // radix), np.arange(radix))
        twiddles = np.broadcast_to(roots_of_unity(turns, size), groups.shape)
        passes.append(
            ButterflyPass(groups.reshape(-1, radix), twiddles if size > radix else None, span=size)
        )
        size //= radix
    return passes, positions.reshape(radices).T.ravel()


def _bluestein(positions: Indices) -> tuple[list[ButterflyPass], Indices]:
    """As jk = (j² + k² − (k − j)²)/2, the DFT is a convolution, done at a longer, easy length."""
    n = len(positions)
    m = next(m for m in count(2 * n - 1) if m % 8 == 0 and _radices(m))
    j = np.arange(n)
    chirp = roots_of_unity(j * j, 2 * n)
    kernel = np.zeros(m, dtype=complex)
    kernel[j] = kernel[-j] = chirp.conj()
    spectrum = np.fft.fft(kernel, norm="forward")  # the same for either sign, as the kernel is even
    padded = np.concatenate([positions, np.setdiff1d(np.arange(m), positions)])
    there, modes = _cooley_tukey(padded)
    again, values = _cooley_tukey(modes)
    results = values[-j]  # a second transform of one sign is the inverse, mirrored
    return [
        _scaling(padded, np.pad(chirp, (0, m - n))),
        *(each._replace(span=0) for each in there),
        _scaling(modes, spectrum),
        *(each._replace(span=0) for each in again),
        _scaling(results, chirp),
        _scaling(results, None),
    ], results


def _scaling(positions: Indices, factors: Complexes | None) -> ButterflyPass:
    return ButterflyPass(positions.reshape(-1, 1), factors)


def roots_of_unity(turns: Indices, n: int) -> Complexes:
    """exp(2πi·turns/n). Whole quarter turns are taken out first, since they are exact."""
    quarters = (8 * turns + n) // (2 * n)
    rest = np.exp(0.5j * np.pi * ((4 * turns - quarters * n) / n))
    return np.array([1, 1j, -1, -1j])[quarters % 4] * rest
