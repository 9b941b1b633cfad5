"""Sums over the spectrum, kept in double precision: quadratic forms and the structure factor."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parnch.expressions import Name
from parnch.expressions.quantities import KernelSymbol
from parnch.grid.combining import Weights
from parnch.grid.mode_loop import Entry, ModeLoop
from parnch.grid.modes import Modes, ModeTable
from parnch.parameters import Reals
from parnch.vector import Integer, Memory, Real, Routine, Variable, routine

_FORM: Name = KernelSymbol()  # The table of the quadratic form goes by this name.


class Spectrum(NamedTuple):
    """Over the shells with k > 0."""

    k: Reals  # their centres
    structure_factor: Reals  # S(k) = volume·|û|², averaged over each
    mean_k: Reals  # the mean of |k| in each, weighted by |û|²
    variance: float  # the mean square of u − mean
    form: float  # (Au, u) = volume·Σ A(k)|û(k)|², for the table A

    def length_scale(self, round_off: float) -> float:
        """2π ΣS / ΣkS; NaN if u varies by no more than `round_off`."""
        if not math.sqrt(self.variance) > round_off:
            return math.nan
        weights = self.structure_factor / self.structure_factor.max()
        return 2 * math.pi * float(weights.sum() / (self.mean_k @ weights))


class Shells:
    """Takes the `Spectrum` of fields in one pass, with the quadratic form of a table."""

    def __init__(self, modes: Modes, table: ModeTable, share: float = 1) -> None:
        """The domain may be only a `share` of the box, whose rest has the mean of the field."""
        self._modes, self._share, grid = modes, share, modes.grid
        self._width = 2 * math.pi / max(grid.mirrored.size)
        reach = math.sqrt(grid.largest_k2)
        self._sums = np.zeros((int(reach / self._width) + 3, 2))  # the last row is for the form
        self._loop = modes.loop({_FORM: table})
        self._adders: dict[bool, Routine] = {}

    def __call__(self, field: np.ndarray, weights: Weights | None = None) -> Spectrum:
        """With `weights`, it is that of a sum of several fields. Collective."""
        filled, counts = self._filled
        if (is_sum := weights is not None) not in self._adders:
            self._adders[is_sum] = self._adding(Memory.given(field), weights)
        self._adders[is_sum].set(field=field, weights=weights)
        sums, volume = self._summed(self._adders[is_sum]), self._modes.grid.volume
        power, moment = sums[filled].T
        return Spectrum(
            k=self._width * filled.astype(float),
            structure_factor=volume / self._share * power / counts,
            mean_k=moment / np.where(power > 0, power, 1),
            variance=float(power.sum()) / self._share,
            form=float(volume * sums[-1, 0]),
        )

    @cached_property
    def _filled(self) -> tuple[np.ndarray, Reals]:
        """The shells with k > 0 that hold any modes, and how many."""
        counts = self._summed(self._adding(None))[:-1, 0]
        filled = np.flatnonzero(counts[1:]) + 1
        return filled, counts[filled]

    def _adding(self, field: Memory | None, weights: Weights | None = None) -> Routine:
        return _add_to_shells(
            self._modes.layout.vectors,
            modes=self._loop,
            field=field,
            weights=weights,
            width=Real.given(self._width),
            sums=Memory.given(self._sums),
            form=Memory.given(self._sums[-1]),
        )

    def _summed(self, add: Routine) -> Reals:
        self._sums[:] = 0
        add(self._modes.layout.tile_count)
        self._modes.layout.comm.Allreduce(MPI.IN_PLACE, self._sums)
        return self._sums


class Total:
    """A running sum in vector code, in double precision."""

    def __init__(self, like: Memory, zero: Integer) -> None:
        self._sum = Variable(zero.constant(0).as_real().spread(like.lanes))

    def add(self, term: Real) -> None:
        self._sum.set(self._sum.get() + term.to(8))

    def take(self) -> Real:
        """The sum so far in each lane. It starts again from zero."""
        value = self._sum.get()
        self._sum.set(value.constant(0))
        return value

    def add_to(self, array: Memory, i: int) -> None:
        array.set_single(i, array.single(i) + self.take().across(Real.__add__))


def power_of(field: Memory, weights: Weights | None, entry: Entry) -> Real:
    """The share of an entry's modes in the mean square of a field."""
    squares = Total(field, entry.number)
    for place in entry.places():
        value = weights.sum_at(place.of(field)) if weights else place.of(field)[0].to(8)
        squares.add(value * value)
    return (squares.take() * entry.multiplicity()).rounded()


@routine
def _add_to_shells(
    tiles: Integer,
    *,
    modes: ModeLoop,
    field: Memory | None,
    weights: Weights | None,
    width: Real,
    sums: Memory,
    form: Memory,
) -> None:
    """Add each mode's power, and that times |k|, to its shell. With no field, count the modes."""
    total, scale = Total(sums, tiles), width.constant(1) / width
    for entry in modes.entries(tiles.constant(0), tiles):
        if field:
            power = power_of(field, weights, entry)
            total.add(power * entry.value(_FORM).to(8))
        else:
            count = Total(sums, tiles)
            for _ in entry.modes():
                count.add(entry.count())
            power = count.take()
        k = entry.k2().function("sqrt")
        # A hair above one half, so that a mode midway between shells never hangs on round-off.
        shell, moment = (k * scale + 0.5000001).truncated() * 2, (power * k).rounded()
        pairs = sums.in_lanes(2)
        for lane in range(sums.lanes):
            pairs[shell.lane(lane)] += power.picked([lane, sums.lanes + lane], moment)
    total.add_to(form, 0)
