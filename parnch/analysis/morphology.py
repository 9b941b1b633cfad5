"""The shape of the phases in a snapshot: fractions, interface, domains and Euler characteristic.

A point belongs to the upper phase if u is above the level midway between the phases. The solid
of a mask is NaN, and belongs to neither phase.
"""

import math
from collections.abc import Callable, Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from parnch.errors import ParnchError
from parnch.grid.box import Grid, chunks, whole
from parnch.parameters import Reals

try:
    from scipy.ndimage import uniform_filter
    from skimage.measure import marching_cubes, mesh_surface_area

    from parnch.analysis.domains import Domains, count_domains, find_domains
except ImportError:
    raise ParnchError(
        "morphology needs the plot extra. Install it with `pip install scikit-image matplotlib`, "
        "or `pip install '.[plot]'` in a checkout."
    ) from None

Read = Callable[[slice], Reals]
"""Gives a span of a field's first index."""

_SLAB_VALUES = 2**22


class Morphology(NamedTuple):
    """Of the upper phase, unless it says `other`. Volumes are areas in 2D, and lengths in 1D."""

    volume_fraction: float
    interface_area: float
    domains: int
    euler_characteristic: int
    mean_domain_volume: float
    largest_domain_volume: float
    mean_domain_radius: float  # of balls of the same volumes
    other_volume_fraction: float
    other_domains: int


def measure(read: Read, grid: Grid, level: float) -> tuple[Morphology, Domains]:
    """The figures, and the domains. It needs about 7 bytes a point."""
    spans = [box[0] for box in chunks(whole(grid.shape))]
    inside = np.concatenate([read(span) <= level for span in spans])
    other_domains, other_cells = count_domains(inside, grid), int(np.count_nonzero(inside))
    inside = np.concatenate([read(span) > level for span in spans])
    domains, cells = find_domains(inside, grid), int(np.count_nonzero(inside))
    volumes, radii = domains.volumes, domains.radii
    fraction, count = cells / (cells + other_cells), len(volumes)
    figures = Morphology(
        volume_fraction=fraction,
        interface_area=_interface_area(read, grid, level),
        domains=count,
        euler_characteristic=_euler_characteristic(inside, grid),
        mean_domain_volume=float(volumes.mean()) if count else math.nan,
        largest_domain_volume=float(volumes.max()) if count else math.nan,
        mean_domain_radius=float(radii.mean()) if count else math.nan,
        other_volume_fraction=1 - fraction,
        other_domains=other_domains,
    )
    return figures, domains


def _euler_characteristic(inside: np.ndarray, grid: Grid) -> int:
    """Points − edges + squares − cubes, counting those whose corners are all inside."""
    total = 0
    for size in range(grid.dimension + 1):
        for axes in combinations(range(grid.dimension), size):
            cells = inside
            for axis in axes:
                cells = cells & np.roll(cells, -1, axis)
                if grid.walls[-1 - axis]:
                    np.moveaxis(cells, axis, 0)[-1] = False
            total += (-1) ** size * int(np.count_nonzero(cells))
    return total


def _interface_area(read: Read, grid: Grid, level: float) -> float:
    """By marching cubes, on a field of fewer dimensions drawn out to a unit depth."""
    missing, area = 3 - grid.dimension, 0.0
    spacing = np.array([1.0] * missing + list(grid.spacing[::-1]))
    for slab, low, high in _slabs(read, grid):
        is_solid = np.broadcast_to(np.isnan(slab), (2,) * missing + slab.shape)
        values = np.broadcast_to(into_solid(slab - level), is_solid.shape)
        if values.min() <= 0 < values.max():
            # It works in single precision, and counts a point on the level as below it.
            scaled = np.where(values == 0, -1e-20, values / np.abs(values).max()).astype(np.float32)
            vertices, faces, _, _ = marching_cubes(scaled, 0)
            vertices = np.clip(vertices.astype(float), [0] * missing + low, [1] * missing + high)
            faces = faces[~is_solid[tuple(vertices[faces].mean(axis=1).round().astype(int).T)]]
            area += mesh_surface_area(vertices * spacing, faces)
    return float(area)


def into_solid(values: Reals) -> Reals:
    """With the mean of its neighbours in each solid cell beside the domain, and 0 in the others."""
    if not (is_solid := np.isnan(values)).any():
        return values
    sums, counts = (
        uniform_filter(each, 3, mode="constant") for each in (np.nan_to_num(values), 1.0 - is_solid)
    )
    return np.where(is_solid, sums * (counts > 0.01) / np.maximum(counts, 0.01), values)


def _slabs(read: Read, grid: Grid) -> Iterator[tuple[Reals, list[float], list[float]]]:
    """Overlapping slabs that reach the edges of the box, with the span of each that is within it.

    A periodic axis ends on the image of its first point. At a wall the field is mirrored, and half
    of the cell that this adds lies outside.
    """
    n, walls = grid.shape[0], grid.walls[::-1]
    layers = np.pad(np.arange(n), (int(walls[0]), 1), "edge" if walls[0] else "wrap")
    depth = max(1, _SLAB_VALUES * n // grid.count)
    for start in range(0, len(layers) - 1, depth):
        *first, last = layers[start : start + depth + 1].tolist()
        run = read(slice(first[0], first[-1] + 1))[np.subtract(first, first[0])]
        slab = np.concatenate([run, read(slice(last, last + 1))])
        for axis in range(1, grid.dimension):
            widths = [
                (int(walls[axis]), 1) if each == axis else (0, 0) for each in range(grid.dimension)
            ]
            slab = np.pad(slab, widths, "edge" if walls[axis] else "wrap")
        low = [wall / 2 for wall in walls]
        high = [size + wall / 2 for size, wall in zip(grid.shape, walls, strict=True)]
        yield slab, [low[0] - start, *low[1:]], [high[0] - start, *high[1:]]
