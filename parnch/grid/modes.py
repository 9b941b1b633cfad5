"""Tables over a rank's modes.

A *table* is a real array [tile, entry, part, lane], laid out as a field is. In the Fourier basis
both parts of a mode share a value. A symbol that is even along the lines is also *folded*: modes k
and n − k share the entry min(k, n − k).
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from parnch.expressions import Expression, Name
from parnch.expressions.quantities import K2
from parnch.expressions.tree import evaluate_all
from parnch.grid.box import Grid
from parnch.grid.factored import Factored
from parnch.grid.layout import Layout
from parnch.grid.mode_loop import ModeLoop
from parnch.grid.profiles import Profile, profiles
from parnch.parameters import Reals
from parnch.vector import Integer, Memory

ModeTable: TypeAlias = Reals | Factored[Reals]


class Modes:
    """The modes of this rank, and functions of them.

    Coefficients are normalised. The first is the mean, and Σ multiplicity·û² is the mean square.
    """

    def __init__(self, layout: Layout, *, even: bool = True, grid: Grid | None = None) -> None:
        """The layout's grid may be given with other derivatives."""
        self.layout, self._is_even = layout, even
        self.grid = grid = grid or layout.grid
        n, nx, lanes = layout.line_length, grid.points[0], layout.lanes
        self.width = n // 2 + 1 if even and not grid.has_walls else n
        self.parts = 1 + grid.has_walls
        self.shape = layout.tile_count, self.width, self.parts, lanes

        columns = layout.mode_box[-1]
        kx = columns.start + np.arange(layout.tiles_in_plane * lanes).reshape(-1, 1, 1, lanes)
        kx = np.tile(kx, (layout.mode_planes, 1, 1, 1))
        held, kx = kx < columns.stop, np.minimum(kx, columns.stop - 1)
        paired = kx != -kx % nx
        self.indices = [np.concatenate([kx, -kx % nx], axis=2) if grid.has_walls else kx]
        """For each axis, the global number of each mode, shaped to broadcast to a table."""
        if grid.dimension == 3:
            ky = np.arange(layout.mode_box[1].start, layout.mode_box[1].stop)
            self.indices.append(np.repeat(ky, layout.tiles_in_plane).reshape(-1, 1, 1, 1))
        if grid.dimension > 1:
            self.indices.append(np.arange(self.width).reshape(1, -1, 1, 1))

        # A Fourier mode with 0 < kx < Nyquist stands for its conjugate too.
        counts = (
            np.concatenate([held, held & paired], axis=2) if grid.has_walls else held * (1 + paired)
        )
        self.counts = counts.astype(float)
        """How many modes of the whole spectrum each lane stands for."""
        self._profiles: dict[Name, Reals] = {}
        """Those that `evaluate` has met. A long line cannot afford to make them for each chunk."""
        # Both |k|² and the multiplicity have one part across the lines, and one along them.
        self._k2: list[Reals] = [np.zeros(()), np.zeros(1)]
        self._multiplicity = [self.counts, np.ones(1)]
        for axis, (wall, points) in enumerate(zip(grid.walls, grid.points, strict=True)):
            squares, factors = grid.squared_wavenumbers(axis), 1.0 + wall * (np.arange(points) > 0)
            if self._is_along_lines(axis):
                self._k2[1], self._multiplicity[1] = squares, factors
            else:
                self._k2[0] = self._k2[0] + self.along(axis, squares)
                self._multiplicity[0] = self._multiplicity[0] * self.along(axis, factors)

    @property
    def spectral(self) -> Modes:
        """The same, with the true |k|² in place of that of differences."""
        if not self.grid.has_faces:
            return self
        return Modes(self.layout, even=self._is_even, grid=replace(self.grid, has_faces=False))

    def along(self, axis: int, values: np.ndarray) -> np.ndarray:
        """A function of the mode's number along one axis, shaped to broadcast to a table."""
        return values[self.indices[axis]]

    def k2(self, tiles: slice = slice(None)) -> Reals:
        """|k|² as a table, or some tiles of it."""
        return self._k2[0][tiles] + self._k2[1][: self.width, None, None]

    def modes_in_entry(self, tiles: slice) -> Reals:
        """How many modes of the whole spectrum each value of a table stands for."""
        along = np.arange(self.width)
        has_mirror = (along > 0) & (self.layout.line_length - along >= self.width)
        return np.asarray(self.counts[tiles] * (1 + has_mirror)[:, None, None])

    def chunks(self) -> Iterator[slice]:
        """Cover the tiles a few at a time, so that no copy of a whole table is needed."""
        size = max(1, 2**16 // int(np.prod(self.shape[1:])))
        return (slice(start, start + size) for start in range(0, self.shape[0], size))

    def values(self, table: ModeTable, tiles: slice) -> Reals:
        if isinstance(table, Factored):
            return table.offset[tiles] + table.scale[tiles] * table.along
        return table[tiles]

    def evaluate(
        self,
        trees: Sequence[Expression],
        tables: Mapping[Name, ModeTable],
        tiles: slice,
        numbers: Mapping[Name, float] = {},
    ) -> list[Reals]:
        """Even functions of the mode, in some tiles. Any settings are among the `numbers`."""
        names, k2 = set[Name]().union(*(each.names for each in trees)), self.k2(tiles)
        given: dict[Name, Reals | float] = {K2.value: k2, **numbers}
        given |= {name: self.values(tables[name], tiles) for name in names & tables.keys()}
        for name, (axis, values) in profiles(self.grid, names - self._profiles.keys()).items():
            self._profiles[name] = np.broadcast_to(self.along(axis, values), self.shape)
        given |= {name: self._profiles[name][tiles] for name in names & self._profiles.keys()}
        return [np.broadcast_to(each, k2.shape) for each in evaluate_all(trees, given)]

    def table(self, values: ModeTable, factor: float = 1.0) -> ModeTable:
        """Some values times a factor, ready for vector code: whole, unless they are factored."""
        if isinstance(values, Factored):
            parts = factor * values.offset, factor * values.scale, values.along
            return Factored(*map(np.ascontiguousarray, parts))
        table = self.layout.new_array(self.shape)
        table[...] = factor * values
        return table

    def loop(
        self, tables: Mapping[Name, ModeTable], profiles: Mapping[Name, Profile] | None = None
    ) -> ModeLoop:
        """For vector code that reads some tables, and some functions of one axis, by name."""

        def for_each_lane(values: np.ndarray) -> Memory:
            shape = self.shape[0], 1, *self.shape[2:]
            return Memory.given(np.ascontiguousarray(np.broadcast_to(values, shape)))

        across, along = {}, {}
        for name, (axis, values) in (profiles or {}).items():
            if self._is_along_lines(axis):
                along[name] = Memory.given(values)
            else:
                across[name] = for_each_lane(self.along(axis, values))
        return ModeLoop(
            length=Integer.given(self.layout.line_length),
            width=Integer.given(self.width),
            parts_differ=self.parts == 2,
            is_1d=self.grid.dimension == 1,
            counts=for_each_lane(self.counts),
            k2=(for_each_lane(self._k2[0]), Memory.given(self._k2[1])),
            multiplicity=(
                for_each_lane(self._multiplicity[0]),
                Memory.given(self._multiplicity[1]),
            ),
            across=across,
            along=along,
            tables={
                name: Factored(*map(Memory.given, table))
                if isinstance(table, Factored)
                else Memory.given(table)
                for name, table in tables.items()
            },
        )

    def _is_along_lines(self, axis: int) -> bool:
        return axis == self.grid.dimension - 1 > 0
