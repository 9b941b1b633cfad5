"""What walls have per area, as densities in the cells beside the sides of the box.

Whatever a wall has per area, its first cell has per volume, divided by the spacing. So a wall's
energy is a part of the energy like any other, and a flux through it is a source. The field itself
is still mirrored there, which leaves the wall as the only cause of an angle or of a loss.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple, TypeVar

import numpy as np

from parnch.errors import InputError
from parnch.expressions import Expression, apply, evaluate, substitute
from parnch.expressions.quantities import COORDINATES, MapAt
from parnch.expressions.tree import ZERO, Numbers, in_order, where
from parnch.grid.box import AXES, Grid, chunks, whole
from parnch.parameters import tidy

_Depth = TypeVar("_Depth", float, Numbers, Expression)


class Side(NamedTuple):
    """A side of the box that is a wall."""

    axis: int
    is_upper: bool

    def position(self, grid: Grid) -> float:
        return tidy(grid.origin[self.axis] + self.is_upper * grid.size[self.axis])

    def describe(self, grid: Grid) -> str:
        return f"{AXES[self.axis]} = {self.position(grid):g}"

    def seen_on(self, grid: Grid, tree: Expression) -> Expression:
        """A formula with the wall's position for that of the cell. A map stays the cell's."""
        maps = {node: node for node in in_order([tree]) if isinstance(node.operation, MapAt)}
        return substitute(tree, {**maps, COORDINATES[self.axis]: self.position(grid)})

    def depth(self, grid: Grid) -> Expression:
        """The distance from it, in cells."""
        inwards = (-1 if self.is_upper else 1) / grid.spacing[self.axis]
        return (COORDINATES[self.axis] - self.position(grid)) * inwards


class Surface(NamedTuple):
    """One wall's part of the sides and of a mask's surface, with something that it has per area."""

    key: str
    fields: frozenset[int]  # It acts on these.
    region: Expression  # This is positive on the wall.
    per_area: Expression
    thickness: Sequence[int] = (1, 1, 1)  # Along each axis, it is spread over so many cells.

    def lies_nowhere(self, walls: Sequence[str]) -> str:
        """The refusal, given where the walls are."""
        there = f"The walls lie at {', '.join(walls)}" if walls else "The mask has no solid"
        return f"{self.key.rpartition('.')[0]}.where is positive on no wall. {there}."


class WallArea(MapAt):
    """A surface's area per volume in a mask. It is known only once the ranks have read that.

    So the set-up takes its scales from the bulk, where there is no wall.
    """

    _most: float

    @classmethod
    def of(cls, surface: Surface, grid: Grid) -> Expression:
        found = cls(f"area of {surface.key} {grid!r}")
        found.name, found._most = surface.key, sum(2 / h for h in grid.spacing)
        return apply(found, *COORDINATES[: grid.dimension])

    def __call__(self, *operands: Numbers) -> Numbers:
        return np.zeros(np.broadcast_shapes(*map(np.shape, operands)))

    def extremes(self, low: Numbers, high: Numbers) -> tuple[Numbers, Numbers]:
        return np.zeros(()), np.array(self._most)


def sides(grid: Grid) -> list[Side]:
    axes = np.flatnonzero(grid.walls).tolist()
    return [Side(axis, is_upper) for axis in axes for is_upper in (False, True)]


def layer_shares(cells: int) -> Numbers:
    """What each cell of a layer has of the whole, from the wall inwards."""
    shares = _profile((np.arange(cells) + 0.5) / cells)
    return np.asarray(shares / shares.sum())


def density_at_walls(grid: Grid, surfaces: Sequence[Surface]) -> Expression:
    """That of all of them together."""
    total = ZERO
    for surface in surfaces:
        for side in sides(grid):
            cells, depth = surface.thickness[side.axis], side.depth(grid)
            value = side.seen_on(grid, surface.per_area) / grid.spacing[side.axis]
            if cells > 1:
                value *= _profile(depth / cells) * (layer_shares(cells)[0] / _profile(0.5 / cells))
            total += where((depth < cells) * (side.seen_on(grid, surface.region) > 0), value, 0)
    return total


def check_regions(grid: Grid, surfaces: Sequence[Surface], names: Sequence[str]) -> None:
    """Refuse one that lies nowhere, and two that act on the same field at the same face."""
    unseen = dict.fromkeys(each.key for each in surfaces)
    for place, picked in _faces(grid, surfaces):
        unseen = {key: None for key in unseen if not picked[key].any()}
        for message in overlaps(surfaces, picked, place, names):
            raise InputError(message)
    for surface in (each for each in surfaces if each.key in unseen):
        raise InputError(surface.lies_nowhere([each.describe(grid) for each in sides(grid)]))


def overlaps(
    surfaces: Sequence[Surface],
    picked: Mapping[str, np.ndarray],
    place: Sequence[Numbers],
    names: Sequence[str],
) -> Iterator[str]:
    """The refusals, given the middles of some faces, and which of them each surface has."""
    for first, second in combinations(surfaces, 2):
        both, shared = picked[first.key] & picked[second.key], first.fields & second.fields
        if shared and both.any():
            point = (f"{x} = {each[both][0]:g}" for x, each in zip(AXES, place, strict=False))
            yield (
                f"{first.key} and {second.key} both act on {names[min(shared)]} at "
                f"{', '.join(point)}. Give them a `where` each, so that they share no face."
            )


def _faces(
    grid: Grid, surfaces: Sequence[Surface]
) -> Iterator[tuple[list[Numbers], dict[str, np.ndarray]]]:
    """The middles of some faces at a time, and which of them each surface has."""
    for side in sides(grid):
        box, first = list(whole(grid.shape)), side.is_upper * (grid.points[side.axis] - 1)
        box[-1 - side.axis] = slice(first, first + 1)
        for part in chunks(tuple(box)):
            place = list(np.broadcast_arrays(*grid.mesh(part)))
            cells = dict(zip(AXES, place, strict=False))
            values = {s.key: evaluate(side.seen_on(grid, s.region), cells) for s in surfaces}
            place[side.axis] = np.full(place[0].shape, side.position(grid))
            yield place, {k: np.broadcast_to(v > 0, place[0].shape) for k, v in values.items()}


def _profile(depth: _Depth) -> _Depth:
    """It falls smoothly from 1 at the wall to 0 at the depth 1."""
    return (1 - depth**2) ** 2
