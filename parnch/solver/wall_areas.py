"""The area that each of a case's [walls] has in each cell of a mask. All is collective.

A staircase has up to √d times the area of the smooth wall that it stands for. Where that wall has
the normal n, the faces across each axis have the share |n| of its area. So the faces nearby tell
n, and a face that counts with its own |n| gives the smooth area back.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import product

import numpy as np

from parnch.errors import InputError
from parnch.expressions import Name, evaluate
from parnch.expressions.quantities import MapValues, maps_in, with_arrays_of_maps
from parnch.grid.box import AXES, along
from parnch.grid.halo import ends_at_wall, shifted
from parnch.grid.layout import Layout
from parnch.parameters import Reals, tidy
from parnch.problem.problem import Problem
from parnch.problem.surfaces import Surface, layer_shares, overlaps, sides
from parnch.ranks import together

_SMOOTHINGS = 4  # So many means of three cells along each axis make the neighbourhood of a face.
_WIDER = 1.3  # With so many times the variance of a flat wall's layer, a bell has the same peak.


class WallAreas:
    """`inside` is this rank's block of the mask, and `whole_map` gives that of a map."""

    def __init__(
        self,
        problem: Problem,
        inside: np.ndarray,
        layout: Layout,
        whole_map: Callable[[MapValues], Reals],
    ) -> None:
        self._walls, self._names, self._whole_map = problem.walls, problem.names, whole_map
        self._inside, self._layout, self._grid = inside, layout, layout.grid
        self._faces = list(product(range(self._grid.dimension), (-1, 1)))

    def densities(self) -> Iterator[tuple[str, Reals]]:
        """By their keys, the area per volume. A reservoir has that over its distance instead."""
        for group in self._walls.rivals:
            self._check(group)
        for surface in self._walls.surfaces:
            total = np.zeros(self._inside.shape)
            for axis, side in self._faces:
                picked, spacing = self._picked(surface, axis, side), self._grid.spacing[axis]
                if surface in self._walls.reservoirs:
                    total += 2 / spacing**2 * picked
                else:
                    weights = np.where(self._on_mask(axis, side), self._normals[axis], 1)
                    total += picked * weights.astype(float) / spacing
            yield surface.key, self._spread(total, surface.thickness)

    def _on_mask(self, axis: int, side: int) -> np.ndarray:
        """Whether a cell has solid on that side."""
        return self._inside & ~shifted(self._inside, self._layout, axis, side)

    def _picked(self, surface: Surface, axis: int, side: int) -> np.ndarray:
        """Whether a cell has the surface on that side. A map has its value behind the face."""
        is_closed = self._on_mask(axis, side)
        if ends_at_wall(self._layout, axis, side):
            closed, inside = (np.moveaxis(each, -1 - axis, 0) for each in (is_closed, self._inside))
            closed[-(side > 0)] = inside[-(side > 0)]
        given: dict[Name, Reals] = dict(zip(AXES, self._places(axis, side), strict=False))
        for name in maps_in([surface.region]):
            given[name] = shifted(self._whole_map(name), self._layout, axis, side)
        given = {
            name: np.broadcast_to(values, is_closed.shape)[is_closed]
            for name, values in given.items()
        }
        is_closed[is_closed.copy()] = evaluate(with_arrays_of_maps(surface.region), given) > 0
        return is_closed

    def _places(self, axis: int, side: int) -> list[Reals]:
        """The middles of the faces, without the round-off that a test such as y <= 1 would see."""
        grid, box = self._grid, self._layout.real_box
        places, half = grid.mesh(box), grid.spacing[axis] / 2
        exact = [tidy(x) * (abs(x) > 1e-9 * half) for x in places[axis].ravel() + side * half]
        places[axis] = along(axis, np.array(exact), grid.dimension)
        return places

    @cached_property
    def _normals(self) -> list[Reals]:
        """|n| along each axis, where there are faces across it."""
        axes, found = range(self._grid.dimension), []
        for axis in axes:
            area = sum(self._on_mask(axis, side).astype(np.float32) for side in (-1, 1))
            area = np.asarray(area) * np.float32(min(self._grid.spacing) / self._grid.spacing[axis])
            for _, across in product(range(_SMOOTHINGS), axes):
                area = 2 * area + sum(shifted(area, self._layout, across, side) for side in (-1, 1))
            found.append(area)
        length = np.sqrt(sum(each * each for each in found))
        return [each / np.where(length > 0, length, 1) for each in found]

    def _spread(self, density: Reals, thickness: Sequence[int]) -> Reals:
        """Over a layer, by a diffusion that keeps it in the domain."""
        variances = [
            _WIDER * float(layer_shares(cells) @ (np.arange(cells) * np.arange(1, cells + 1)))
            for cells in thickness[: self._grid.dimension]
        ]
        steps = math.ceil(2 * max(variances))
        for _, (axis, variance) in product(range(steps), enumerate(variances)):
            gains = (
                (shifted(density, self._layout, axis, side) - density) * ~self._on_mask(axis, side)
                for side in (-1, 1)
            )
            density = density + variance / (2 * steps) * sum(gains) * self._inside
        return density

    def _check(self, group: Sequence[Surface]) -> None:
        """Refuse one that lies nowhere, and two that act on the same field at the same face."""
        counts, comm = np.zeros(len(group), int), self._layout.comm
        for axis, side in self._faces:
            picked = {each.key: self._picked(each, axis, side) for each in group}
            counts += [each.any() for each in picked.values()]
            with together(comm):
                places = np.broadcast_arrays(*self._places(axis, side))
                for message in overlaps(group, picked, places, self._names):
                    raise InputError(message)
        for surface, count in zip(group, comm.allreduce(counts), strict=True):
            if not count:
                own = [each.describe(self._grid) for each in sides(self._grid)]
                own += ["the surface of the mask"] * comm.allreduce(not self._inside.all(), max)
                raise InputError(surface.lies_nowhere(own))
