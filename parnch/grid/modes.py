"""Wavenumbers of the local modes, and sums over the spectrum.

Every symbol is even in each component of k, so a real *table* over the modes keeps only the first
`width` entries of each line: mode k of a line of n uses entry min(k, n − k). That halves its size.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from numba import njit

from parnch.compiled import compiled
from parnch.grid.folding import runs
from parnch.grid.layout import Layout
from parnch.parameters import Complexes, Indices, Reals
from parnch.vector import Integer, Memory, Total, vector_code


class Modes:
    """The modes of one rank. Coefficients are normalised: û = FFT(u) / number of points."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.grid = grid = layout.grid
        last = grid.dimension - 1
        self.width = grid.points[last] // 2 + 1
        self._selection = [*layout.mode_box[:0:-1], slice(0, self.width)]

        # A mode with 0 < kx < Nyquist stands for its conjugate too.
        index = np.arange(grid.points[0])
        twice = np.where((index == 0) | (2 * index == grid.points[0]), 1.0, 2.0)
        self.line_weights, self.entry_weights = self._split(
            np.multiply, lambda axis: twice if axis == 0 else np.ones(grid.points[axis])
        )
        self.line_k2, self.entry_k2 = self._split(np.add, lambda axis: grid.wavenumbers(axis) ** 2)
        self.shell_width = 2 * math.pi / max(grid.size)
        reach = math.hypot(*(math.pi / h for h in grid.spacing))
        self._shell_count = int(reach / self.shell_width) + 2

    def k2(self) -> Reals:
        """|k|² as a table."""
        return np.add.outer(self.line_k2, self.entry_k2)

    def product(self, factor: Callable[[int], Reals]) -> Reals:
        """The table of a product of one factor for each axis, given in FFT order."""
        return np.multiply.outer(*self._split(np.multiply, factor))

    def integral(self, lines: Complexes, table: Reals) -> float:
        """(Au, u) = volume · Σ A(k)|û(k)|², for the table A. Collective."""
        return float(self.layout.comm.allreduce(self.local_integral(lines, table)))

    def local_integral(self, lines: Complexes, table: Reals) -> float:
        """This rank's part of `integral`."""
        total = _weighted_sum(lines, table, self.line_weights, self.entry_weights)
        return float(self.grid.volume * total)

    def spectrum(self, lines: Complexes) -> "Spectrum":
        """Collective."""
        filled, counts = self._filled_shells
        power, moment = self._shell_sums(lines)[:, filled]
        return Spectrum(
            k=self.shell_width * filled.astype(float),
            structure_factor=self.grid.volume * power / counts,
            mean_k=moment / np.where(power > 0, power, 1),
            variance=float(power.sum()),
        )

    @cached_property
    def _filled_shells(self) -> tuple[Indices, Reals]:
        """The shells with k > 0 that hold any modes, and how many."""
        counts = self._shell_sums(np.ones((1, self.layout.line_length), dtype=complex))[0]
        filled = np.flatnonzero(counts[1:]) + 1
        return filled, counts[filled]

    def _shell_sums(self, lines: Complexes) -> Reals:
        sums = np.zeros((2, self._shell_count))
        _add_to_shells(
            lines,
            self.line_k2,
            self.entry_k2,
            self.line_weights,
            self.entry_weights,
            self.shell_width,
            np.empty(self.width),
            np.empty(self.width, dtype=np.uint32),
            sums,
        )
        self.layout.comm.Allreduce(MPI.IN_PLACE, sums)
        return sums

    def _split(self, combine: np.ufunc, along: Callable[[int], Reals]) -> tuple[Reals, Reals]:
        """Combine one array for each axis into a value for each line and one for each entry."""
        *across, entries = (along(axis)[part] for axis, part in enumerate(self._selection))
        lines = np.full(1, combine.identity, dtype=float)
        for values in reversed(across):
            lines = combine.outer(lines, values).ravel()
        return lines, entries.copy()


class Spectrum(NamedTuple):
    """Over the shells with k > 0."""

    k: Reals  # their centres
    structure_factor: Reals  # S(k) = volume·|û|², averaged over each
    mean_k: Reals  # the mean of |k| in each, weighted by |û|²
    variance: float  # the mean square of u − mean

    def length_scale(self, round_off: float) -> float:
        """2π ΣS / ΣkS; NaN if u varies by no more than `round_off`."""
        if not math.sqrt(self.variance) > round_off:
            return math.nan
        weights = self.structure_factor / self.structure_factor.max()
        return 2 * math.pi * float(weights.sum() / (self.mean_k @ weights))


@njit(inline="always")
def _fold_power(line: Complexes, power: Reals) -> None:
    """|û|² of each entry's one or two modes."""
    n, width = len(line), len(power)
    for k in range(width):
        power[k] = line[k].real ** 2 + line[k].imag ** 2
    for k in range(1, n - width + 1):
        mirror = line[np.uint64(n - k)]
        power[np.uint64(k)] += mirror.real**2 + mirror.imag**2


@compiled("f8(c16[:, ::1], f8[:, ::1], f8[::1], f8[::1])")
def _weighted_sum(
    lines: Complexes, table: Reals, line_weights: Reals, entry_weights: Reals
) -> float:
    total = 0.0
    for i in range(len(lines)):
        total += line_weights[i] * _line_sum(lines, table, entry_weights, i)
    return total


@vector_code
def _line_sum(lines: Memory, table: Memory, weights: Memory, line: Integer) -> Total:
    total = Total(line.code)
    for run in runs(line, lines.shape[1], table.shape[1]):
        u = run.modes(lines)
        total.add(run.entries(weights) * run.entries(table) * u * u)
    return total


@compiled(
    "void(c16[:, ::1], f8[::1], f8[::1], f8[::1], f8[::1], f8, f8[::1], u4[::1], f8[:, ::1])",
    reorder=True,
)
def _add_to_shells(
    lines: Complexes,
    line_k2: Reals,
    entry_k2: Reals,
    line_weights: Reals,
    entry_weights: Reals,
    shell_width: float,
    power: Reals,
    shell: np.ndarray,
    sums: Reals,
) -> None:
    """A single line in `lines` stands for all of them. `power` and `shell` are scratch."""
    for i in range(len(line_k2)):
        _fold_power(lines[i % len(lines)], power)
        for k in range(len(power)):
            power[k] *= line_weights[i] * entry_weights[k]
            # A hair above one half, so that a mode midway between shells never hangs on round-off.
            shell[k] = np.uint32(math.sqrt(line_k2[i] + entry_k2[k]) / shell_width + 0.5000001)
        for k in range(len(power)):
            sums[0, shell[k]] += power[k]
            sums[1, shell[k]] += power[k] * math.sqrt(line_k2[i] + entry_k2[k])
