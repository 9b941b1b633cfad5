"""How the upper phase meets the walls: the area that it wets, and its contact angle.

At a wall an interface is bent, and the grid is a staircase. So the angle between the two is taken a
little way off. Its cosine is linear in that distance for a round drop, and is extended to the wall.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from parnch.grid.box import Grid
from parnch.grid.staircase import Staircase
from parnch.parameters import Reals

_BAND = 1.5, 4.0  # The angle is taken between so many half-widths of the interface from the wall,
_ALONG = 4  # and within so many times that distance of a line of contact.
_FACES = {2: 33, 3: 200}  # So many give the direction and the curvature of a wall.
_MOST_POINTS = 20_000


class Wetting(NamedTuple):
    """The angle is in degrees, inside the upper phase. It is NaN if no interface meets a wall."""

    wetted_area: float
    wall_area: float
    contact_angle: float


class Walls:
    """Those of a box and of a mask. Points are [point, axis], and counted from the first cell."""

    def __init__(self, inside: np.ndarray, grid: Grid) -> None:
        self._grid, stairs, parts = grid, Staircase(inside, grid), []
        for axis, side in stairs.sides:
            closed, unit = stairs.closed(axis, side), side * np.eye(grid.dimension)[axis]
            cells, size = np.argwhere(closed)[:, ::-1], grid.cell_volume
            normals = np.tile(-unit * size / grid.spacing[axis], (len(cells), 1))
            areas = size * stairs.areas(axis, side, closed)
            parts.append((cells, (cells + unit / 2) * grid.spacing, normals, areas))
        self._cells, self._middles, self._normals, self._areas = map(
            np.concatenate, zip(*parts, strict=True)
        )
        # Twice the period along a walled axis keeps the two walls apart.
        self._periods = np.multiply(grid.size, np.where(grid.walls, 2, 1))
        self._tree = self._tree_of(self._middles)

    def measure(self, u: Reals, level: float) -> Wetting:
        is_wet = u[tuple(self._cells.T[::-1])] > level
        angle = self._angle(u, level) if self._grid.dimension > 1 and is_wet.any() else math.nan
        return Wetting(float(self._areas[is_wet].sum()), float(self._areas.sum()), angle)

    def _angle(self, u: Reals, level: float) -> float:
        points, slopes = _interface(u, level, self._grid)
        gaps, spacing = self._tree.query(points)[0], max(self._grid.spacing)
        contacts, steepness = points[gaps < spacing], np.linalg.norm(slopes, axis=1)
        if not (len(contacts) and np.isfinite(steepness).any()):
            return math.nan
        width = (np.nanmax(u) - np.nanmin(u)) / (2 * np.nanmedian(steepness))
        near, far = np.multiply(_BAND, max(width, spacing))
        chosen = np.flatnonzero((steepness > 0) & (gaps > near - spacing) & (gaps < far + spacing))
        chosen = chosen[:: 1 + len(chosen) // _MOST_POINTS]
        chosen = chosen[self._tree_of(contacts).query(points[chosen])[0] < _ALONG * gaps[chosen]]
        distances, normals = self._from_wall(points[chosen])
        cosines = -(slopes[chosen] * normals).sum(axis=1) / steepness[chosen]
        is_used = (near < distances) & (distances < far)
        if not is_used.any() or np.ptp(distances[is_used]) < spacing / 2:
            return math.nan
        cosine = np.polyfit(distances[is_used] / far, cosines[is_used], 1)[1]
        return math.degrees(math.acos(np.clip(cosine, -1, 1)))

    def _from_wall(self, points: Reals) -> tuple[Reals, Reals]:
        """Their distances from the sphere that fits the nearest faces, and its normals there.

        The fit is that of Guennebaud and Gross, ACM Trans. Graph. 26 (2007) 23, and may be a plane.
        """
        count = min(_FACES[self._grid.dimension], len(self._middles))
        nearest = self._middles[self._tree.query(points)[1]]
        gaps, faces = self._tree.query(nearest, range(1, count + 1))
        offsets = (points[:, None] - self._middles[faces] + self._periods / 2) % self._periods
        offsets -= self._periods / 2
        # The far side of a thin wall is near too, and looks the other way.
        is_facing = (offsets[:, :1] * self._directions(faces)).sum(axis=2) > 0
        # The weights fade out, so that it does not matter where a step of the stairs ends.
        weights = (is_facing * (1 - (gaps / gaps[:, -1:]) ** 2))[..., None]
        weights /= weights.sum(axis=1, keepdims=True).clip(1e-300)
        middle, normal = ((weights * each).sum(axis=1) for each in (offsets, self._normals[faces]))
        spread = offsets - middle[:, None]
        variance = (weights * spread**2).sum(axis=(1, 2)).clip(1e-300)
        length = np.linalg.norm(normal, axis=1).clip(1e-300)
        curvature = -(weights * spread * self._normals[faces]).sum(axis=(1, 2)) / variance / length
        normal /= length[:, None]
        # This function of the place is zero on the sphere, and has a gradient of about 1 there.
        level = (middle * normal).sum(axis=1) + curvature / 2 * ((middle**2).sum(axis=1) - variance)
        gradient = normal + curvature[:, None] * middle
        steepness = np.linalg.norm(gradient, axis=1).clip(1e-300)
        distances = 2 * level / (steepness + np.sqrt(1 + curvature**2 * variance))
        return distances, gradient / steepness[:, None]

    def _directions(self, faces: np.ndarray) -> Reals:
        """The sum of the normals of the few faces around each cell, which evens out a step."""
        distinct, places = np.unique(faces, return_inverse=True)
        centres = self._cells[distinct] * self._grid.spacing
        count = min(3 ** (self._grid.dimension - 1), len(self._middles))
        around = self._tree.query(centres, range(1, count + 1))[1]
        return self._normals[around].sum(axis=1)[places.reshape(faces.shape)]

    def _tree_of(self, points: Reals) -> KDTree:
        return KDTree(points % self._periods % self._periods, boxsize=self._periods)


def _interface(u: Reals, level: float, grid: Grid) -> tuple[Reals, Reals]:
    """Where it passes between neighbouring cells, and ∇u there, which is NaN at a wall."""
    units, points, slopes = np.eye(grid.dimension, dtype=int), [], []

    def at(cells: np.ndarray) -> Reals:
        is_beyond = (np.array(grid.walls) & ((cells < 0) | (cells >= grid.points))).any(axis=1)
        return np.where(is_beyond, np.nan, u[tuple((cells % grid.points).T[::-1])]).astype(float)

    def gradient(cells: np.ndarray) -> Reals:
        """With Simpson's weights across each difference, its error does not turn it."""
        total = np.zeros(cells.shape)
        for step in np.array(list(np.ndindex((3,) * grid.dimension))) - 1:
            total += np.outer(at(cells + step), step * np.prod(np.where(step, 1 / 6, 2 / 3)) * 3)
        return total / grid.spacing

    for axis, unit in enumerate(units):
        cells = np.argwhere((u > level) != np.roll(u > level, -1, -1 - axis))[:, ::-1]
        cells = cells[np.isfinite(at(cells) + at(cells + unit))]
        share = ((level - at(cells)) / (at(cells + unit) - at(cells)))[:, None]
        points.append((cells + share * unit) * grid.spacing)
        slopes.append((1 - share) * gradient(cells) + share * gradient(cells + unit))
    return np.concatenate(points), np.concatenate(slopes)
