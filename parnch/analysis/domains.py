"""The connected parts of a phase, with their volumes and centres.

Points are joined to their neighbours along the axes, across periodic edges but not through walls.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from parnch.grid.box import Grid, chunks, whole
from parnch.parameters import Indices, Reals


class Domains(NamedTuple):
    """They are in order of size, the largest first."""

    labels: np.ndarray  # Each point has its domain's place in that order from 1, or else 0.
    volumes: Reals
    radii: Reals  # These are of balls of the same volumes.
    centres: Reals  # [domain, axis], NaN along an axis around which a domain joins up with itself.


class _Join(NamedTuple):
    """One piece ends at the upper edge of an axis, and another goes on from the lower edge."""

    upper: int
    lower: int
    axis: int


def find_domains(inside: np.ndarray, grid: Grid) -> Domains:
    """The box's edges cut a domain into *pieces*, which are labelled first."""
    labels, count = ndimage.label(inside)
    joins = list(_joins(labels, grid))
    domain = _domain_of_each_piece(joins, count)
    sizes, moments = _sizes_and_moments(labels, count, grid)
    shifts, winds = _unwrapped(joins, count, grid.dimension)
    moments = np.where(winds, np.nan, moments + sizes[:, None] * shifts * grid.points)

    totals = np.bincount(domain, sizes)
    order = np.argsort(-totals, kind="stable")
    indices = np.column_stack([np.bincount(domain, each) / totals for each in moments.T])
    indices = np.where(grid.walls, indices, indices % grid.points)
    first_point = [grid.coordinates(axis, 0) for axis in range(grid.dimension)]
    numbers = np.concatenate([[0], np.argsort(order)[domain] + 1])
    compact = np.empty(grid.shape, np.min_scalar_type(len(totals)))
    for box in chunks(whole(grid.shape)):
        compact[box] = numbers[labels[box]]

    volumes, d = grid.cell_volume * totals[order], grid.dimension
    radii = (volumes * math.gamma(d / 2 + 1)) ** (1 / d) / math.sqrt(math.pi)
    return Domains(compact, volumes, radii, first_point + indices[order] * grid.spacing)


def count_domains(inside: np.ndarray, grid: Grid) -> int:
    labels, count = ndimage.label(inside)
    return len(set(_domain_of_each_piece(list(_joins(labels, grid)), count).tolist()))


def _joins(labels: np.ndarray, grid: Grid) -> Iterator[_Join]:
    """The pieces are counted from 0."""
    for axis in (axis for axis in range(grid.dimension) if not grid.walls[axis]):
        ends = np.moveaxis(labels, -1 - axis, 0)[[-1, 0]].reshape(2, -1)
        for upper, lower in np.unique(ends[:, ends.all(axis=0)], axis=1).T.tolist():
            yield _Join(upper - 1, lower - 1, axis)


def _domain_of_each_piece(joins: list[_Join], count: int) -> Indices:
    upper, lower, _ = np.array(joins, dtype=int).reshape(-1, 3).T
    graph = sparse.coo_matrix((np.ones(len(joins)), (upper, lower)), (count, count))
    return np.asarray(sparse.csgraph.connected_components(graph, directed=False)[1], dtype=int)


def _sizes_and_moments(labels: np.ndarray, count: int, grid: Grid) -> tuple[Reals, Reals]:
    """Each piece's number of points, and the sums [piece, axis] of their indices."""
    sums = np.zeros((1 + grid.dimension, count + 1))
    for box in chunks(whole(grid.shape)):
        places = np.nonzero(part := labels[box])
        indices = [each + span.start for each, span in zip(places, box, strict=True)]
        for total, weights in zip(sums, [None, *indices[::-1]], strict=True):
            total += np.bincount(part[places], weights, count + 1)
    return sums[0, 1:], sums[1:, 1:].T


def _unwrapped(joins: list[_Join], count: int, dimension: int) -> tuple[Indices, np.ndarray]:
    """The periods [piece, axis] by which to move the pieces so that they fit together.

    The second array marks where a join then still does not fit, since the domain winds around.
    """
    shifts, winds = np.zeros((count, dimension), int), np.zeros((count, dimension), bool)
    neighbours: dict[int, list[tuple[int, Indices]]] = {}
    for upper, lower, axis in joins:
        period = np.eye(dimension, dtype=int)[axis]
        neighbours.setdefault(upper, []).append((lower, period))
        neighbours.setdefault(lower, []).append((upper, -period))
    placed: set[int] = set()
    for first in neighbours:
        waiting = [] if first in placed else [first]
        placed.add(first)
        while waiting:
            piece = waiting.pop()
            for other, period in neighbours[piece]:
                if other not in placed:
                    shifts[other] = shifts[piece] + period
                    placed.add(other)
                    waiting.append(other)
                winds[other] |= shifts[other] != shifts[piece] + period
    return shifts, winds
