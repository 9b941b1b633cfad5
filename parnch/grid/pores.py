"""The closed pores of a mask: taking their means, and giving each cell a value of its pore.

A *run* is a stretch of a row that lies in the domain. It belongs to one pore, and to one rank. So
its sum has the same bits on any ranks, and the runs are added up exactly, as in `exact_sums`.

An array *over the pores* starts with an entry for the solid.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parnch.grid.box import Box, within
from parnch.grid.layout import Layout
from parnch.grid.points import Points
from parnch.grid.staircase import Staircase
from parnch.parameters import Reals
from parnch.vector import Integer, Memory, Real, Routine, Table, Variable, aligned_zeros, routine

_BITS = 62


class _Runs(NamedTuple):
    """Those of each tile of the points."""

    inside: Memory
    length: Integer
    first: Table  # This has the number of each tile's first run.
    places: Table  # Each run has the place of one of its ends within its tile,
    entries: Table  # and its entry in some array.

    def of(self, tile: Integer) -> Iterator[tuple[Integer, Integer]]:
        """A loop over the place and the entry of each."""
        start = self.first.single(tile)
        for i in (self.first.single(tile + 1) - start).range():
            yield self.places.single(start + i), self.entries.single(start + i)

    def along_rows(self, tile: Integer) -> Iterator[tuple[Integer, Real]]:
        """A loop over the place of each vector, with its mask."""
        lanes = self.inside.lanes
        for x in self.length.range():
            yield x * lanes, self.inside[(tile * self.length + x) * lanes].to(8)


class Pores:
    """Those of a mask whose block on this rank is `inside`. Making them is collective."""

    def __init__(self, inside: np.ndarray, layout: Layout, points: Points) -> None:
        from parnch.grid.labelling import label_pores

        self.inside, self._layout, self._points = inside, layout, points
        self.in_tiles = points.tiles_of(inside)
        self.mask = Staircase(inside, layout.grid, layout.real_box, layout.exchange)
        labels, self.count = label_pores(self.mask, layout)
        rows = labels.reshape(-1, points.length)[points.rows]  # This is [tile, lane, x].
        steps = np.diff((rows > 0).view(np.int8), axis=2, prepend=np.int8(0), append=np.int8(0))
        (tiles, lanes, starts), stops = np.nonzero(steps > 0), np.nonzero(steps < 0)[2]
        pores = rows[tiles, lanes, starts].astype(np.int64)

        # The sums of the runs are kept in the order of their pores, and then those of spare lanes.
        is_own = points.weights[tiles * layout.lanes + lanes] > 0
        order = np.argsort(np.where(is_own, pores, self.count + 1), kind="stable")
        self._runs, own = len(pores), pores[order[: np.count_nonzero(is_own)]]
        self._present, self._first_runs = np.unique(own, return_index=True)
        self.sizes, runs = (
            self._over_ranks(np.bincount(pores, weights * is_own, self.count + 1).astype(np.int64))
            for weights in (stops - starts, 1)
        )
        """The cells of each. The solid counts as none."""
        self.cells = int(self.sizes.sum())
        self._units = np.ldexp(1.0, np.frexp(runs)[1] + 1 - _BITS)
        self._scales = 1 / self._units[own]
        first = Table.given(np.searchsorted(tiles, np.arange(len(rows) + 1)))
        common = Memory.given(self.in_tiles), Integer.given(points.length), first
        self._starts, self._ends = (
            _Runs(*common, Table.given(x * layout.lanes + lanes), Table.given(entries))
            for x, entries in ((starts, pores), (stops - 1, np.argsort(order)))
        )

    @property
    def share(self) -> float:
        """That of the box which is the domain."""
        return self.cells / self._layout.grid.count

    def describe(self) -> str:
        parts = "in one piece" if self.count == 1 else f"in {self.count} closed pores"
        return f"the domain is {100 * self.share:.3g} % of the box, {parts}"

    def inside_of(self, box: Box) -> np.ndarray:
        """The mask in a part of this rank's block."""
        return self.inside[within(box, self._layout.real_box)]

    def with_mean(self, mean: float, field: Callable[[Box], Reals]) -> Callable[[Box], Reals]:
        """A field plus the constant that gives it this mean over the domain. Collective."""
        values, tile, sums = self._points.field_of(field), self.new_tile(), self.new_sums()
        summing = self.summing(tile, sums)
        for number, each in enumerate(values):
            tile[...] = each
            summing(number)
        shift = mean - float(self.over_domain(self.means([sums])[0]))
        return lambda box: field(box) + shift

    def new_tile(self) -> np.ndarray:
        return aligned_zeros((self._points.length, self._layout.lanes), float)

    def new_sums(self) -> np.ndarray:
        return np.zeros(self._runs + 1)

    def spreading(self, values: Reals, tile: np.ndarray) -> Routine:
        """Fills a tile from an array over the pores. Call it with the tile's number."""
        arrays = {"values": Memory.given(values), "tile": Memory.given(tile)}
        return _spread(self._layout.vectors, runs=self._starts, **arrays)

    def summing(self, tile: np.ndarray, sums: np.ndarray) -> Routine:
        """Likewise, it finds the sums of the runs in a tile, which it spoils."""
        arrays = {"sums": Memory.given(sums), "tile": Memory.given(tile)}
        return _add_along_runs(self._layout.vectors, runs=self._ends, **arrays)

    def means(self, sums: Sequence[np.ndarray]) -> Reals:
        """[quantity, pore] from the sums of all the runs. The solid's is 0. Collective."""
        own = [each[: len(self._scales)] for each in sums]
        largest = np.nan_to_num(
            [np.abs(each).max(initial=0) for each in own], nan=math.inf, posinf=math.inf
        )
        self._layout.comm.Allreduce(MPI.IN_PLACE, largest, MPI.MAX)
        whole = np.zeros((len(own), self.count + 1), np.int64)
        if not np.isfinite(largest).all():
            return np.full(whole.shape, math.nan)
        powers = np.ldexp(1.0, np.maximum(np.frexp(largest)[1], -900))
        for row, each, power in zip(whole, own, powers, strict=True) if len(self._scales) else ():
            multiples = np.rint(each * (self._scales / power)).astype(np.int64)
            row[self._present] = np.add.reduceat(multiples, self._first_runs)
        return self._over_ranks(whole) * self._units * powers[:, None] / np.maximum(self.sizes, 1)

    def over_domain(self, values: Reals) -> Reals:
        """The mean of what each pore has, along the last index. All ranks get the same bits."""
        return np.asarray((values * self.sizes).sum(axis=-1) / self.cells)

    def _over_ranks(self, whole: np.ndarray) -> np.ndarray:
        self._layout.comm.Allreduce(MPI.IN_PLACE, whole)
        return whole


@routine
def _spread(number: Integer, *, runs: _Runs, values: Memory, tile: Memory) -> None:
    for start, pore in runs.of(number):
        tile.set_single(start, values.single(pore))
    solid = values.single(0).spread(tile.lanes)
    value, before = Variable(solid), Variable(solid.constant(0))
    for place, inside in runs.along_rows(number):
        value.set(before.get().compare(">", 0).choose(value.get(), tile[place]))
        tile[place] = inside.compare(">", 0).choose(value.get(), solid)
        before.set(inside)


@routine
def _add_along_runs(number: Integer, *, runs: _Runs, sums: Memory, tile: Memory) -> None:
    total = Variable(tile[0].constant(0))
    for place, inside in runs.along_rows(number):
        total.set(inside.compare(">", 0).choose(total.get() + tile[place], 0))
        tile[place] = total.get()
    for end, entry in runs.of(number):
        sums.set_single(entry, tile.single(end))
