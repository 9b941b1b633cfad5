"""Samples of a case's maps, from which the set-up takes its scales. They need no MPI."""

import zlib
from typing import Self

import numpy as np

from parnch.case.schema import Case
from parnch.errors import InputError
from parnch.expressions.quantities import MapAt
from parnch.expressions.tree import Numbers
from parnch.grid.box import Grid, chunks, whole
from parnch.parameters import Indices
from parnch.readers import as_map, open_data
from parnch.readers.resampled import Resampled
from parnch.readers.selection import FieldName

MOST_SAMPLES = 2**18


class SampledMap(MapAt):
    """It gives the value at the nearest point of a `lattice`."""

    _middles: list[Numbers]
    _values: Numbers

    @classmethod
    def read(cls, case: Case, name: str) -> Self:
        """It goes through the file a few rows or planes at a time, and skips those between."""
        source, grid = case.maps[name], case.grid
        indices, parts = lattice(grid, MOST_SAMPLES), []
        first, *others = indices[::-1]
        with as_map(name):
            data = open_data(source.path, source.dataset or FieldName(name), grid.dimension)
            resampled = Resampled(data, source.path, grid)
            for box in chunks(whole(grid.shape)):
                if len(inside := first[(box[0].start <= first) & (first < box[0].stop)]):
                    parts.append(resampled.values(box)[np.ix_(inside - box[0].start, *others)])
        if not np.isfinite(values := np.concatenate(parts)).all():
            raise InputError(
                f'maps.{name}.path = "{source.path}" has values that are not finite. Fill them in.'
            )
        found = cls(f"map {name} {grid!r} {zlib.crc32(values.tobytes()):08x}")
        places = [grid.coordinates(axis, each) for axis, each in enumerate(indices)]
        found.name, found._values = name, values
        found._middles = [(each[1:] + each[:-1]) / 2 for each in places]
        return found

    def __call__(self, *operands: Numbers) -> Numbers:
        nearest = tuple(map(np.searchsorted, self._middles, operands))
        return np.asarray(self._values[nearest[::-1]])

    def extremes(self, low: Numbers, high: Numbers) -> tuple[Numbers, Numbers]:
        return self._values.min(), self._values.max()


def lattice(grid: Grid, most: int) -> list[Indices]:
    """The numbers along each axis of evenly spread points. A small grid has all of its own."""
    found: dict[int, Indices] = {}
    for done, axis in enumerate(np.argsort(grid.points).tolist()):
        n = grid.points[axis]
        count = min(n, round(most ** (1 / (grid.dimension - done))))
        found[axis], most = np.linspace(0, n - 1, count).round().astype(int), most // count
    return [found[axis] for axis in range(grid.dimension)]
