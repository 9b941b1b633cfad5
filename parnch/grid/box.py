"""The box, its walls and its collocation points."""

import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from parnch.parameters import Reals

Box = tuple[slice, ...]
"""A block of a global array, as one slice for each of its [z, y, x] indices."""

AXES = "xyz"
CHUNK_VALUES = 2**18


@dataclass(frozen=True)
class Grid:
    """Points `origin + i·h`, i = 0…N−1; between walls, the cell centres `origin + (i + ½)h`.

    Tuples are in x, y, z order; arrays are [z, y, x].
    """

    points: tuple[int, ...]
    size: tuple[float, ...]
    origin: tuple[float, ...]
    walls: tuple[bool, ...] = ()
    has_faces: bool = field(default=False, compare=False, repr=False)
    """Whether its points stand for finite volumes, so that derivatives are differences."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "walls", self.walls or (False,) * len(self.points))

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

    @property
    def largest_k2(self) -> float:
        """A bound on the symbol of −Δ over the modes."""
        return sum(((2 if self.has_faces else math.pi) / h) ** 2 for h in self.spacing)

    @property
    def has_walls(self) -> bool:
        return any(self.walls)

    @property
    def mirrored(self) -> "Grid":
        """The periodic box that this one makes with its reflection in each wall."""
        twice = [1 + wall for wall in self.walls]
        points, size = (tuple(map(operator.mul, each, twice)) for each in (self.points, self.size))
        return Grid(points, size, self.origin, has_faces=self.has_faces)

    def basis(self, axis: int) -> Literal["fourier", "hartley", "cosine"]:
        """With any wall the coefficients are real, so periodic axes take a real basis too."""
        return "cosine" if self.walls[axis] else "hartley" if self.has_walls else "fourier"

    def coordinates(self, axis: int, indices: ArrayLike | None = None) -> Reals:
        """Those of all the points along an axis, or of some."""
        index = self._indices(axis, indices)
        return self.origin[axis] + (index + self.walls[axis] / 2) * self.spacing[axis]

    def displacements(self, axis: int, indices: ArrayLike | None = None) -> Reals:
        """Each point's shortest periodic displacement from the first, along one axis."""
        return self._signed_indices(axis, indices) * self.spacing[axis]

    def wavenumbers(self, axis: int, indices: ArrayLike | None = None) -> Reals:
        """k along one axis: in FFT order, or between walls πj/size."""
        if self.walls[axis]:
            return self._indices(axis, indices) * (math.pi / self.size[axis])
        return self._signed_indices(axis, indices) * (2 * math.pi / self.size[axis])

    def derivative_wavenumbers(self, axis: int) -> Reals:
        """The symbol of a first derivative, over i. It is zero for a Nyquist mode."""
        n, h, k = self.points[axis], self.spacing[axis], self.wavenumbers(axis)
        slopes = np.sin(k * h) / h if self.has_faces else k
        return slopes * (self.walls[axis] | (2 * np.arange(n) != n))

    def squared_wavenumbers(self, axis: int) -> Reals:
        """That of a second derivative, with the opposite sign."""
        h, k = self.spacing[axis], self.wavenumbers(axis)
        return (2 / h * np.sin(k * h / 2) if self.has_faces else k) ** 2

    def mesh(
        self, box: Box, values: Callable[[int, np.ndarray], Reals] | None = None
    ) -> list[Reals]:
        """x, y, z in a box, or other `values` of an axis and its indices, shaped to broadcast."""
        values = values or self.coordinates
        return [
            along(axis, values(axis, np.arange(*part.indices(self.points[axis]))), len(box))
            for axis, part in enumerate(reversed(box))
        ]

    def _indices(self, axis: int, indices: ArrayLike | None) -> Reals:
        return np.asarray(np.arange(self.points[axis]) if indices is None else indices, float)

    def _signed_indices(self, axis: int, indices: ArrayLike | None) -> Reals:
        index, n = self._indices(axis, indices), self.points[axis]
        return np.where(2 * index > n, index - n, index)


def along(axis: int, values: np.ndarray, dimension: int) -> np.ndarray:
    """Values for one axis, shaped to broadcast against an array [z, y, x]."""
    return values.reshape([1] * (dimension - 1 - axis) + [-1] + [1] * axis)


def extent(box: Box) -> tuple[int, ...]:
    """The shape of the array that fills a box."""
    return tuple(part.stop - part.start for part in box)


def whole(shape: tuple[int, ...]) -> Box:
    """The box that is all of an array."""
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
