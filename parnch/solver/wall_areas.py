"""The area that each of a case's [walls] has in each cell of a mask. All is collective."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import product

import numpy as np
from mpi4py import MPI

from parnch.errors import InputError
from parnch.expressions import Name, evaluate
from parnch.expressions.quantities import MapValues, maps_in, with_arrays_of_maps
from parnch.grid.box import AXES, along
from parnch.grid.staircase import Staircase
from parnch.parameters import Reals, tidy
from parnch.problem.problem import Problem
from parnch.problem.surfaces import Surface, layer_shares, overlaps, sides
from parnch.ranks import together

_WIDER = 1.3  # With so many times the variance of a flat wall's layer, a bell has the same peak.


class WallAreas:
    """`whole_map` gives this rank's block of a map."""

    def __init__(
        self,
        problem: Problem,
        mask: Staircase,
        comm: MPI.Intracomm,
        whole_map: Callable[[MapValues], Reals],
    ) -> None:
        self._walls, self._names, self._whole_map = problem.walls, problem.names, whole_map
        self._mask, self._comm, self._grid = mask, comm, mask.grid

    def densities(self) -> Iterator[tuple[str, Reals]]:
        """By their keys, the area per volume.

        A reservoir has that over its distance instead, and a bevel has the slivers of its faces.
        """
        for group in self._walls.rivals:
            self._check(group)
        for surface in self._walls.surfaces:
            total = np.zeros(self._mask.inside.shape)
            for axis, side in self._mask.sides:
                picked = self._picked(surface, axis, side)
                if surface in self._walls.reservoirs:
                    total[picked] += 2 / self._grid.spacing[axis] ** 2
                elif surface in self._walls.bevels:
                    total[picked] += self._mask.slivers(axis, side, picked)
                    total.clip(-0.5, 0.5, out=total)
                else:
                    total[picked] += self._mask.areas(axis, side, picked)
            yield surface.key, self._spread(total, surface.thickness)

    def _picked(self, surface: Surface, axis: int, side: int) -> np.ndarray:
        """Whether a cell has the surface on that side. A map has its value behind the face."""
        is_closed = self._mask.closed(axis, side)
        given: dict[Name, Reals] = dict(zip(AXES, self._places(axis, side), strict=False))
        for name in maps_in([surface.region]):
            given[name] = self._mask.shifted(self._whole_map(name), axis, side)
        given = {
            name: np.broadcast_to(values, is_closed.shape)[is_closed]
            for name, values in given.items()
        }
        is_closed[is_closed.copy()] = evaluate(with_arrays_of_maps(surface.region), given) > 0
        return is_closed

    def _places(self, axis: int, side: int) -> list[Reals]:
        """The middles of the faces, without the round-off that a test such as y <= 1 would see."""
        grid, box = self._grid, self._mask.box
        places, half = grid.mesh(box), grid.spacing[axis] / 2
        exact = [tidy(x) * (abs(x) > 1e-9 * half) for x in places[axis].ravel() + side * half]
        places[axis] = along(axis, np.array(exact), grid.dimension)
        return places

    def _spread(self, density: Reals, thickness: Sequence[int]) -> Reals:
        """Over a layer, by a diffusion that keeps it in the domain."""
        variances = [
            _WIDER * float(layer_shares(cells) @ (np.arange(cells) * np.arange(1, cells + 1)))
            for cells in thickness[: self._grid.dimension]
        ]
        mask, steps = self._mask, math.ceil(2 * max(variances))
        for _, (axis, variance) in product(range(steps), enumerate(variances)):
            gains = (
                (mask.shifted(density, axis, side) - density) * ~mask.on_solid(axis, side)
                for side in (-1, 1)
            )
            density = density + variance / (2 * steps) * sum(gains) * mask.inside
        return density

    def _check(self, group: Sequence[Surface]) -> None:
        """Refuse one that lies nowhere, and two that act on the same field at the same face."""
        counts, comm = np.zeros(len(group), int), self._comm
        for axis, side in self._mask.sides:
            picked = {each.key: self._picked(each, axis, side) for each in group}
            counts += [each.any() for each in picked.values()]
            with together(comm):
                places = np.broadcast_arrays(*self._places(axis, side))
                for message in overlaps(group, picked, places, self._names):
                    raise InputError(message)
        for surface, count in zip(group, comm.allreduce(counts), strict=True):
            if not count:
                own = [each.describe(self._grid) for each in sides(self._grid)]
                own += ["the surface of the mask"] * comm.allreduce(
                    not self._mask.inside.all(), max
                )
                raise InputError(surface.lies_nowhere(own))
