"""Drawing a level surface by sending parallel rays through the field, one for each pixel.

The work goes with the pixels, and not with the surface's area as it would with triangles. All rays
cross a slice of the field on one regular grid, so sampling it takes only two matrix products
(the shear-warp method of Lacroute and Levoy, SIGGRAPH 1994). The field is indexed [x, y, z].
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from parnch.parameters import Reals

_SLICES_PER_CELL = 1.25


class Volume(NamedTuple):
    """Values at the points `first + spacing·index`, which cover the box from 0 to `size`."""

    values: Reals
    first: Reals
    spacing: Reals
    size: Reals

    def cells(self, axis: int, places: Reals) -> tuple[np.ndarray, Reals]:
        """The cell that holds each place along an axis, and how far into it that lies."""
        last = self.values.shape[axis] - 1
        index = np.clip((places - self.first[axis]) / self.spacing[axis], 0, last)
        cell = np.minimum(index.astype(np.intp), last - 1)
        return cell, (index - cell).astype(np.float32)


class Sight(NamedTuple):
    """What a grid of rays meets. Ray [i, j] passes through `corner + i·steps[0] + j·steps[1]`."""

    corner: Reals
    steps: Reals
    is_met: np.ndarray  # [i, j]: whether the ray meets the surface
    gradients: Reals  # [ray that does, axis]: where it first does
    nearness: Reals  # [i, j]: how far that is towards the viewer, or NaN


def look_at_zero(
    volume: Volume, towards_viewer: Reals, pixel: float, *, from_above: bool = False
) -> Sight:
    """Rays `pixel` apart, along a direction that lies in no face of the box.

    With `from_above`, they see the surface only from where the field is positive.
    """
    normal = int(np.argmax(np.abs(towards_viewer) / volume.spacing))
    order = [normal, *(axis for axis in range(3) if axis != normal)]
    values = np.ascontiguousarray(volume.values.transpose(order), dtype=np.float32)
    turned = Volume(values, *(each[order] for each in volume[1:]))
    slopes = towards_viewer[order] / towards_viewer[normal]

    # A ray is known by where it meets the plane through the origin that is parallel to the slices.
    drifts = slopes[1:] * turned.size[0]
    starts = [
        np.arange(min(0, -drift), size + max(0, -drift) + pixel, pixel)
        for drift, size in zip(drifts, turned.size[1:], strict=True)
    ]
    count = math.ceil(_SLICES_PER_CELL * turned.size[0] / turned.spacing[0])
    slices = np.linspace(0, turned.size[0], count + 1)[:: -1 if towards_viewer[normal] > 0 else 1]
    depths = _first_crossings(turned, starts, slopes, slices, from_above)

    rows, columns = np.nonzero(is_met := np.isfinite(depths))
    places = np.outer(slopes, depths[is_met])
    places[1:] += starts[0][rows], starts[1][columns]
    back = np.argsort(order)
    corner, steps = np.array([0, starts[0][0], starts[1][0]]), pixel * np.eye(3)[1:]
    gradients, nearness = _gradients(turned, places)[:, back], depths * towards_viewer[normal]
    return Sight(corner[back], steps[:, back], is_met, gradients, nearness)


def _first_crossings(
    volume: Volume, starts: list[Reals], slopes: Reals, slices: Reals, from_above: bool
) -> Reals:
    """For each ray, the first coordinate at which it first meets zero in the box, or NaN."""
    shape = len(starts[0]), len(starts[1])
    depths, before = np.full(shape, np.nan), np.zeros(shape, np.float32)
    is_open, gap = np.ones(shape, bool), slices[1] - slices[0]
    for depth, cell, share in zip(slices, *volume.cells(0, slices), strict=True):
        # A ray may enter or leave the box between two slices, so look a little beyond its sides.
        places = [start + slope * depth for start, slope in zip(starts, slopes[1:], strict=True)]
        margins = 1.01 * np.abs(gap * slopes[1:])
        window = tuple(
            slice(*np.searchsorted(each, [-margin, size + margin]))
            for each, margin, size in zip(places, margins, volume.size[1:], strict=True)
        )
        plane = (1 - share) * volume.values[cell] + share * volume.values[cell + 1]
        left, right = (_interpolator(volume, i + 1, places[i][window[i]]) for i in range(2))
        after, earlier = left @ plane @ right.T, before[window]
        if depth != slices[0]:
            crosses = ((earlier > 0) != (after > 0)) & is_open[window]
            if from_above:
                crosses &= earlier > 0
            found = np.divmod(np.flatnonzero(crosses), crosses.shape[1])
            where = depth - gap * after[found] / (after[found] - earlier[found])
            rays = [index + span.start for index, span in zip(found, window, strict=True)]
            is_inside = np.ones(len(where), bool)
            for i in range(2):
                place = starts[i][rays[i]] + slopes[i + 1] * where
                is_inside &= (place >= 0) & (place <= volume.size[i + 1])
            met = rays[0][is_inside], rays[1][is_inside]
            depths[met], is_open[met] = where[is_inside], False
        before[window] = after
    return depths


def _interpolator(volume: Volume, axis: int, places: Reals) -> Reals:
    """The matrix of linear interpolation along one axis."""
    cell, share = volume.cells(axis, places)
    matrix, rows = (
        np.zeros((len(cell), volume.values.shape[axis]), np.float32),
        np.arange(len(cell)),
    )
    matrix[rows, cell], matrix[rows, cell + 1] = 1 - share, share
    return matrix


def _gradients(volume: Volume, places: Reals) -> Reals:
    """Interpolated from those at the points, so that the shading is smooth."""
    shape = volume.values.shape
    at_points = np.reshape(np.gradient(volume.values, *volume.spacing.tolist()), (3, -1))
    cells, shares = zip(*(volume.cells(axis, places[axis]) for axis in range(3)), strict=True)
    first = (cells[0] * shape[1] + cells[1]) * shape[2] + cells[2]
    total = np.zeros(places.shape, np.float32)
    for corner in product((0, 1), repeat=3):
        x, y, z = (each if far else 1 - each for far, each in zip(corner, shares, strict=True))
        weight = x * y * z
        for part, slopes in zip(total, at_points, strict=True):
            part += weight * slopes[np.ravel_multi_index(corner, shape) :].take(first)
    return total.T
