"""The closed faces of a mask, and the area of the smooth wall that they stand for.

A staircase has up to √d times that area. Where the wall has the normal n, the faces across each
axis have the share |n| of its area. So the faces nearby tell n, and if each counts with its own
|n|, they give the smooth area back.
"""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import product

import numpy as np

from parnch.grid.box import Box, Grid, whole
from parnch.parameters import Reals

# So many means of three cells along each axis make the neighbourhood of a face. Each adds ½ to its
# variance, in cells.
_FOR_NORMALS, _FOR_OFFSETS = 4, 16

Exchange = Callable[[np.ndarray, int, int], np.ndarray]
"""Trades a layer of cells for that of the next block along an axis, on a side of −1 or 1."""


class Staircase:
    """`inside` is the mask in a box, by default the whole. An `exchange` makes it collective."""

    def __init__(
        self,
        inside: np.ndarray,
        grid: Grid,
        box: Box | None = None,
        exchange: Exchange | None = None,
    ) -> None:
        self.inside, self.grid, self.box = inside, grid, box or whole(grid.shape)
        self._exchange = exchange
        self.sides = list(product(range(grid.dimension), (-1, 1)))
        """The axis and the side of each face of a cell."""

    def shifted(self, block: np.ndarray, axis: int, side: int) -> np.ndarray:
        """For each cell, the value of its neighbour. A side of the box is a mirror."""
        found, last = np.roll(block, -side, -1 - axis), -(side > 0)
        new, old = (np.moveaxis(each, -1 - axis, 0) for each in (found, block))
        if self._exchange:
            new[last] = self._exchange(new[[last]], axis, side)[0]
        if self._ends_at_wall(axis, side):
            new[last] = old[last]
        return found

    def on_solid(self, axis: int, side: int) -> np.ndarray:
        """Whether a cell of the domain has solid on that side."""
        return self.inside & ~self.shifted(self.inside, axis, side)

    def closed(self, axis: int, side: int) -> np.ndarray:
        """Whether it has that, or a side of the box."""
        found, last = self.on_solid(axis, side), -(side > 0)
        if self._ends_at_wall(axis, side):
            np.moveaxis(found, -1 - axis, 0)[last] = np.moveaxis(self.inside, -1 - axis, 0)[last]
        return found

    def areas(self, axis: int, side: int, cells: np.ndarray) -> Reals:
        """Per volume, what the faces of some cells on that side count for."""
        weights = np.where(self.on_solid(axis, side)[cells], self._normals[axis][cells], 1)
        return weights.astype(float) / self.grid.spacing[axis]

    def slivers(self, axis: int, side: int, cells: np.ndarray) -> Reals:
        """The share of a cell by which the smooth wall lies beyond those faces, or before them."""
        smooth, usual = self._smooth_wall
        weights = (self.on_solid(axis, side) * self._normals[axis])[cells]
        return weights * (self._offsets(smooth, axis, side) - usual)[cells].clip(-0.5, 0.5)

    def _offsets(self, smooth: Reals, axis: int, side: int) -> Reals:
        """How far the level ½ of the smoothed mask lies beyond each face, in cells."""
        return (smooth + self.shifted(smooth, axis, side) - 1) * (
            math.sqrt(math.pi * _FOR_OFFSETS) / 2
        )

    @cached_property
    def _smooth_wall(self) -> tuple[Reals, Reals]:
        """The smoothed mask, and the mean offset nearby, which curvature and thin walls cause."""
        smooth = self._smoothed(self.inside.astype(np.float32), _FOR_OFFSETS)
        areas, moments = np.zeros((2, *smooth.shape), np.float32)
        for axis, side in self.sides:
            areas += (weights := self.on_solid(axis, side) * self._normals[axis])
            moments += weights * self._offsets(smooth, axis, side)
        areas, moments = (self._smoothed(each, _FOR_OFFSETS) for each in (areas, moments))
        return smooth, moments / np.where(areas > 0, areas, 1)

    def _smoothed(self, block: Reals, times: int) -> Reals:
        for _, axis in product(range(times), range(block.ndim)):
            block = block / 2 + (self.shifted(block, axis, -1) + self.shifted(block, axis, 1)) / 4
        return block

    def _ends_at_wall(self, axis: int, side: int) -> bool:
        span, grid = self.box[-1 - axis], self.grid
        return grid.walls[axis] and (span.stop == grid.points[axis] if side > 0 else not span.start)

    @cached_property
    def _normals(self) -> list[Reals]:
        """|n| along each axis, where there are faces across it."""
        axes, spacing, found = range(self.grid.dimension), self.grid.spacing, []
        if not self._exchange and self.inside.all():
            return [np.broadcast_to(1.0, self.inside.shape) for _ in axes]
        for axis in axes:
            area = self.on_solid(axis, -1).astype(np.float32) + self.on_solid(axis, 1)
            found.append(self._smoothed(area * (min(spacing) / spacing[axis]), _FOR_NORMALS))
        length = np.sqrt(sum(each * each for each in found))
        return [each / np.where(length > 0, length, 1) for each in found]
