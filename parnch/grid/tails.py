"""How much of a field's gradient lies in the shortest waves that the grid can hold."""

import math
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parnch.expressions import Name
from parnch.expressions.quantities import Band
from parnch.grid.combining import Weights
from parnch.grid.mode_loop import ModeLoop
from parnch.grid.modes import Modes
from parnch.grid.profiles import Profile
from parnch.grid.sums import Total, power_of
from parnch.vector import Integer, Memory, Real, Routine, routine

EDGES = 0.5, 0.75
"""The two bands begin at these shares of the Nyquist wavenumber."""


class Tail(NamedTuple):
    """Each number is the root of a share of Σ|k|²|û|², so it has no units."""

    whole: float  # This is in the modes beyond the upper edge along any axis.
    by_axis: list[tuple[float, float]]  # These are beyond each edge along one axis.


class Tails:
    """Takes the `Tail` of fields in one pass."""

    def __init__(self, modes: Modes) -> None:
        self._layout, grid, bands = modes.layout, modes.grid, dict[Name, Profile]()
        for axis, spacing in enumerate(grid.spacing):
            shares = np.abs(grid.wavenumbers(axis)) * spacing / math.pi
            for edge in EDGES:  # A mode that is on an edge must not hang on round-off.
                bands[Band(axis, edge)] = Profile(axis, 1.0 * (shares > edge + 1e-9))
        self._loop, self._sums = modes.loop({}, bands), np.zeros(2 + len(bands))
        self._adders: dict[bool, Routine] = {}

    def __call__(self, field: np.ndarray, weights: Weights | None = None) -> Tail:
        """With `weights`, it is that of a sum of several fields. Collective."""
        layout, sums = self._layout, self._sums
        if (is_sum := weights is not None) not in self._adders:
            self._adders[is_sum] = _add_to_bands(
                layout.vectors,
                modes=self._loop,
                dimension=layout.grid.dimension,
                field=Memory.given(field),
                weights=weights,
                sums=Memory.given(sums),
            )
        sums[:] = 0
        self._adders[is_sum].set(field=field, weights=weights)
        self._adders[is_sum](layout.tile_count)
        layout.comm.Allreduce(MPI.IN_PLACE, sums)
        whole, *bands = np.sqrt(sums[1:] / (sums[0] or 1)).tolist()
        return Tail(whole, list(zip(bands[::2], bands[1::2], strict=True)))


@routine
def _add_to_bands(
    tiles: Integer,
    *,
    modes: ModeLoop,
    dimension: int,
    field: Memory,
    weights: Weights | None,
    sums: Memory,
) -> None:
    """The sums are over all modes, over the whole tail, and then over each band."""
    bands = [Band(axis, edge) for axis in range(dimension) for edge in EDGES]
    totals = [Total(sums, tiles) for _ in range(2 + len(bands))]
    for entry in modes.entries(tiles.constant(0), tiles):
        power = (power_of(field, weights, entry) * entry.k2()).rounded()
        is_within = [entry.value(band) for band in bands]
        is_in_tail: Real = power.constant(0)
        for each in is_within[1::2]:
            is_in_tail = is_in_tail + each - is_in_tail * each
        for total, share in zip(totals, [power.constant(1), is_in_tail, *is_within], strict=True):
            total.add(power * share)
    for i, total in enumerate(totals):
        total.add_to(sums, i)
