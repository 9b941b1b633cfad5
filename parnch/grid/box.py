"""The periodic box and its collocation points."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from parnch.parameters import Reals

Box = tuple[slice, ...]
"""A block of a global array, as one slice for each of its [z, y, x] indices."""

AXES = "xyz"
CHUNK_VALUES = 2**18


@dataclass(frozen=True)
class Grid:
    """Points `origin + i·h`, i = 0…N−1. Tuples are in x, y, z order; arrays are [z, y, x]."""

    points: tuple[int, ...]
    size: tuple[float, ...]
    origin: tuple[float, ...]

    def __str__(self) -> str:
        return " x ".join(map(str, self.points))

    @property
    def dimension(self) -> int:
        return len(self.points)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.points[::-1]

    @property
    def spectral_shape(self) -> tuple[int, ...]:
        """Shape of the half spectrum, [kz, ky, kx] with kx ≥ 0."""
        return (*self.shape[:-1], self.points[0] // 2 + 1)

    @property
    def count(self) -> int:
        return math.prod(self.points)

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple(length / n for length, n in zip(self.size, self.points, strict=True))

    @property
    def volume(self) -> float:
        return math.prod(self.size)

    @property
    def cell_volume(self) -> float:
        return self.volume / self.count

    def coordinates(self, axis: int) -> Reals:
        return self.origin[axis] + np.arange(self.points[axis]) * self.spacing[axis]

    def distances(self, axis: int) -> Reals:
        """Each point's shortest periodic distance from the first, along one axis."""
        return self._wrapped_indices(axis) * self.spacing[axis]

    def wavenumbers(self, axis: int) -> Reals:
        """|k| along one axis, in FFT order."""
        return self._wrapped_indices(axis) * (2 * math.pi / self.size[axis])

    def mesh(self, box: Box) -> list[Reals]:
        """x, y, z in a box, shaped to broadcast against each other."""
        return [_along(axis, self.coordinates(axis), box) for axis in range(self.dimension)]

    def radius(self, box: Box) -> Reals:
        """The shortest periodic distance from the first point, in a box."""
        return self._norm(self.distances, box)

    def wavenumber(self, box: Box) -> Reals:
        """|k| in a box of the whole spectrum."""
        return self._norm(self.wavenumbers, box)

    def _norm(self, component: Callable[[int], Reals], box: Box) -> Reals:
        squares = (_along(axis, component(axis), box) ** 2 for axis in range(self.dimension))
        return np.sqrt(sum(squares, np.zeros(1)))

    def _wrapped_indices(self, axis: int) -> Reals:
        index = np.arange(self.points[axis], dtype=float)
        return np.minimum(index, self.points[axis] - index)


def _along(axis: int, values: Reals, box: Box) -> Reals:
    return values[box[-1 - axis]].reshape([1] * (len(box) - 1 - axis) + [-1] + [1] * axis)


def extent(box: Box) -> tuple[int, ...]:
    """The shape of the array that fills a box."""
    return tuple(part.stop - part.start for part in box)


def whole(shape: tuple[int, ...]) -> Box:
    return tuple(slice(0, n) for n in shape)


def chunks(box: Box) -> Iterator[Box]:
    """Cut a box along its first index, so that no copy of all of it is needed."""
    planes = max(1, CHUNK_VALUES // math.prod(extent(box)[1:]))
    for start in range(box[0].start, box[0].stop, planes):
        yield (slice(start, min(start + planes, box[0].stop)), *box[1:])


def within(part: Box, box: Box) -> Box:
    """Where a part of a box lies in the array that fills the box."""
    return tuple(
        slice(inner.start - outer.start, inner.stop - outer.start)
        for inner, outer in zip(part, box, strict=True)
    )


def plane_stacks(box: Box) -> Iterator[Box]:
    """Like `chunks`, but never cutting an x-y plane."""
    return chunks(box) if len(box) == 3 else iter([box])
