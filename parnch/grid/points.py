"""How a rank's points are dealt into tiles."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from parnch.grid import box as boxes
from parnch.grid.box import Box, extent
from parnch.grid.layout import Layout
from parnch.vector import aligned_zeros

GROUP_VALUES = 2**15  # 256 KiB: well within the L2 cache


class Points:
    """A tile [x, lane] is some neighbouring rows, one in each lane. In 1D a row is a single point.

    Rows come in *groups*: a few whole planes in 3D. Each group starts a new tile, and the spare
    lanes of its last tile repeat its last row.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout, self._shape = layout, extent(layout.real_box)
        lanes, dimension = layout.lanes, len(self._shape)
        self.length = self._shape[-1] if dimension > 1 else 1
        rows = math.prod(self._shape) // self.length
        rows_in_layer = rows // self._shape[0]
        multiple = lanes if dimension < 3 else 1
        layers = multiple * max(1, GROUP_VALUES // (multiple * rows_in_layer * self.length))
        self.layers = min(layers, self._shape[0])
        """How far a group reaches along the first index."""
        self.groups = -(-self._shape[0] // self.layers)

        ends = np.minimum(self.layers * rows_in_layer * np.arange(self.groups + 1), rows)
        tiles = -(-np.diff(ends) // lanes)
        self.first_tiles = np.concatenate([[0], np.cumsum(tiles)])
        """Of each group, and then the number of tiles."""
        wanted = np.concatenate(
            [np.arange(n * lanes) + start for n, start in zip(tiles, ends, strict=False)]
        )
        self.rows = np.minimum(wanted, np.repeat(ends[1:] - 1, tiles * lanes)).reshape(-1, lanes)
        """[tile, lane]: the local number of each row."""
        self.weights = (self.rows.ravel() == wanted).astype(float)
        """Zero for the spare lanes, and one for the others."""

    def new_field(self, tiles: int | None = None) -> np.ndarray:
        shape = (tiles or len(self.rows), self.length, self._layout.lanes)
        return aligned_zeros(shape, self._layout.dtype)

    def profile(self, axis: int, values: np.ndarray) -> tuple[bool, np.ndarray]:
        """Whether a function of one axis differs between lanes; and it, as [tile, lane] or [x]."""
        values = values[self._layout.real_box[-1 - axis]].astype(float)
        if self.length == 1:
            return True, values[self.rows]
        if axis == 0:
            return False, values
        return True, values[np.unravel_index(self.rows, self._shape[:-1])[-axis]]

    def chunks(self) -> Iterator[tuple[range, range, Box]]:
        """Cover the rank's points with a few groups at a time: their numbers, tiles and box."""
        first, *rest = self._layout.real_box
        size = max(1, boxes.CHUNK_VALUES // (self.layers * math.prod(self._shape[1:])))
        for start in range(0, self.groups, size):
            stop = min(start + size, self.groups)
            ends = (min(first.start + self.layers * group, first.stop) for group in (start, stop))
            tiles = range(self.first_tiles[start], self.first_tiles[stop])
            yield range(start, stop), tiles, (slice(*ends), *rest)

    def new_chunk(self) -> np.ndarray:
        """Room for the tiles of any chunk."""
        return self.new_field(len(next(self.chunks())[1]))

    def to_tiles(self, values: np.ndarray, tiles: range, chunk: np.ndarray) -> None:
        rows = self.rows[tiles.start : tiles.stop]
        chunk[: len(tiles)] = values.reshape(-1, self.length)[rows - rows[0, 0]].swapaxes(1, 2)

    def field_of(self, values_in: Callable[[Box], np.ndarray]) -> np.ndarray:
        """A whole field in tiles, from a function that gives plain blocks of the grid."""
        field = self.new_field()
        for _, tiles, box in self.chunks():
            self.to_tiles(values_in(box), tiles, field[tiles.start :])
        return field

    def tiles_of(self, block: np.ndarray) -> np.ndarray:
        """The same from the rank's whole block."""
        return self.field_of(lambda box: block[boxes.within(box, self._layout.real_box)])

    def in_chunks(self, field: np.ndarray) -> Iterator[tuple[Box, np.ndarray]]:
        """A whole field in tiles, as plain blocks of the grid."""
        for _, tiles, box in self.chunks():
            yield box, self.from_tiles(field[tiles.start :], tiles, box)

    def from_tiles(self, chunk: np.ndarray, tiles: range, box: Box) -> np.ndarray:
        rows = self.rows[tiles.start : tiles.stop]
        values = np.empty(extent(box), chunk.dtype)
        values.reshape(-1, self.length)[rows - rows[0, 0]] = chunk[: len(tiles)].swapaxes(1, 2)
        return values
