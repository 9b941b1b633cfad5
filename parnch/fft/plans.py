"""Planning an FFT of any length, as tables for `parnch.fft.passes`.

The FFT works in place in a *tile*, which holds four lines as one quad for each element. It is a
series of passes: each takes groups of `radix` elements through a small DFT, and all but the last
then multiply by twiddle factors (Cooley and Tukey, decimation in frequency). Tables say where each
element is, so gathering, reordering and scattering cost no pass of their own.

A plan depends on the length alone, never on a timing, so a run repeats to the bit.
"""

from functools import cache
from itertools import count
from typing import NamedTuple

import numpy as np

from parnch.parameters import Complexes, Indices
from parnch.vector import LANES

RADICES = (16, 13, 12, 11, 10, 9, 8, 7, 6, 5, 4, 3, 2, 1)
_BYTES = 16  # of a complex value


class _Pass(NamedTuple):
    """[group, member] tables: positions in the tile, and what multiplies each result.

    Member 0 is multiplied only in a pass of radix 1.
    """

    positions: Indices
    twiddles: Complexes


class Plan:
    """y[k] = Σ x[j]·exp(sign·2πi·jk/n), without normalisation.

    inputs, outputs:    the j that the first pass reads, and the k that the last writes, in order
    slots:              where in the tile x[j] may be put for a transform that starts from there
    result_slots:       where y[k] may be left by one that ends there
    tile_size:          in complex values
    passes:             for each, (radix, groups, start in `places` and `twiddles`, sign)
    places, twiddles:   for each member of each group, its slot in bytes and its factor
    """

    def __init__(self, n: int, sign: int) -> None:
        if _radices(n):
            passes, results = _cooley_tukey(np.arange(n), sign)
        else:
            passes, results = _bluestein(n, sign)
        first, last = (each.positions.ravel() for each in (passes[0], passes[-1]))
        self.inputs = np.minimum(first, n - 1)
        self.outputs = np.argsort(results)[np.searchsorted(np.sort(results), last)]
        self.slots, self.result_slots = _slots(np.arange(n)), _slots(results)
        self.tile_size = int(_slots(first).max()) + LANES

        shapes = np.array([each.positions.shape for each in passes])
        sizes = shapes.prod(axis=1)
        starts = np.cumsum(sizes) - sizes
        self.passes = np.column_stack([shapes[:, ::-1], starts, np.full_like(starts, sign)])
        self.places = _BYTES * _slots(np.concatenate([each.positions.ravel() for each in passes]))
        self.twiddles = np.concatenate([each.twiddles.ravel() for each in passes])

    def reading(self, offsets: Indices) -> Indices:
        """The table of a source with x[j] at offsets[..., j]."""
        return _BYTES * offsets.take(self.inputs, axis=-1)

    def writing(self, offsets: Indices) -> Indices:
        """The table of a target for y[k] at offsets[..., k]."""
        return _BYTES * offsets.take(self.outputs, axis=-1)


@cache
def _radices(n: int) -> list[int]:
    """Few factors, of much the same size; none if n has a prime factor that is no radix."""
    if n in RADICES:
        return [n]
    options = [[r, *rest] for r in RADICES[:-1] if n % r == 0 and (rest := _radices(n // r))]
    return min(options, key=lambda radices: (len(radices), sum(radices), radices), default=[])


def _cooley_tukey(positions: Indices, sign: int) -> tuple[list[_Pass], Indices]:
    """The passes for x[j] at positions[j], and the positions at which they leave y."""
    radices = _radices(len(positions))
    passes, size = [], len(positions)
    for radix in radices:
        groups = positions.reshape(-1, radix, size // radix).swapaxes(1, 2)
        turns = np.outer(np.arange(size // radix), np.arange(radix))
        twiddles = np.broadcast_to(roots_of_unity(sign * turns, size), groups.shape)
        passes.append(_Pass(groups.reshape(-1, radix), twiddles))
        size //= radix
    return passes, positions.reshape(radices).T.ravel()


def _bluestein(n: int, sign: int) -> tuple[list[_Pass], Indices]:
    """As jk = (j² + k² − (k − j)²)/2, the DFT is a convolution, done at a longer, easy length."""
    m = next(m for m in count(2 * n - 1) if m % 8 == 0 and _radices(m))
    j = np.arange(n)
    chirp = roots_of_unity(sign * j * j, 2 * n)
    kernel = np.zeros(m, dtype=complex)
    kernel[j] = kernel[-j] = chirp.conj()
    spectrum = np.fft.fft(kernel, norm="forward")  # the same for either sign, as the kernel is even
    there, modes = _cooley_tukey(np.arange(m), sign)
    again, values = _cooley_tukey(modes, sign)
    results = values[-j]  # a second transform of one sign is the inverse, mirrored
    return [
        _scaling(np.arange(m), np.pad(chirp, (0, m - n))),
        *there,
        _scaling(modes, spectrum),
        *again,
        _scaling(results, chirp),
        _scaling(results, np.ones(n, dtype=complex)),
    ], results


def _scaling(positions: Indices, factors: Complexes) -> _Pass:
    return _Pass(positions.reshape(-1, 1), factors)


def roots_of_unity(turns: Indices, n: int) -> Complexes:
    """exp(2πi·turns/n). Whole quarter turns are taken out first, since they are exact."""
    quarters = (8 * turns + n) // (2 * n)
    rest = np.exp(0.5j * np.pi * ((4 * turns - quarters * n) / n))
    return np.array([1, 1j, -1, -1j])[quarters % 4] * rest


def _slots(positions: Indices) -> Indices:
    """A gap now and then keeps the members of a group out of each other's cache sets."""
    return LANES * (positions + positions // 64)
