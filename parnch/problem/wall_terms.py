"""What a case's [walls] add to its energy and to its sources."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

from parnch.case.schema import Case
from parnch.errors import InputError
from parnch.expressions import Expression
from parnch.expressions.tree import ZERO, where
from parnch.grid.box import AXES
from parnch.parameters import Function
from parnch.problem.surfaces import Surface, WallArea, check_regions, density_at_walls


class Wetting(NamedTuple):
    """The energy per area that makes a contact angle; see `parnch.setup.wetting`."""

    energy: Expression
    tension: float
    thickness: tuple[int, ...]
    of_interface: Expression  # This is about the energy density within an interface.


class WallTerms:
    """Making one checks where the walls lie, unless that needs a mask.

    `tree_of` takes a formula, its key and the field that u stands for. `wetting` takes the key of a
    contact angle, its field and its degrees.
    """

    def __init__(
        self,
        case: Case,
        tree_of: Callable[[Function | float, str, int], Expression],
        wetting: Callable[[str, int, float], Wetting],
    ) -> None:
        self._grid, self._wetting, self._is_masked = case.grid, wetting, bool(case.key_of_mask)
        self._has_solid = bool(case.domain.mask) and case.grid.dimension > 1
        self._angles: dict[Surface, float] = {}
        self._energies: list[Surface] = []
        self._fluxes: list[Surface] = []
        self.reservoirs: list[Surface] = []
        """What each has `per_area` is its value."""
        for name, wall in case.walls.items():
            path, i = f"walls.{name}", case.names.index(wall.field or case.names[0])
            region, own = tree_of(wall.where or 1, f"{path}.where", i), frozenset([i])
            if region.names - set(AXES):
                raise InputError(f"{path}.where must be a function of x, y and z alone.")
            if wall.angle is not None:
                self._angles[Surface(f"{path}.angle", own, region, ZERO)] = wall.angle
            if wall.energy:
                tree = tree_of(wall.energy, key := f"{path}.energy", i)
                held = frozenset(j for j, each in enumerate(case.names) if each in tree.names)
                self._energies.append(Surface(key, held, region, tree))
            if wall.flux:
                tree = tree_of(wall.flux, key := f"{path}.flux", i)
                self._fluxes.append(Surface(key, own, region, tree))
            if wall.value:
                tree = tree_of(wall.value, key := f"{path}.value", i)
                if tree.names & set(case.names):
                    raise InputError(f"{key} must be a function of x, y, z and t alone.")
                self.reservoirs.append(Surface(key, own, region, tree))
        groups = [*self._angles, *self._energies], [*self._fluxes, *self.reservoirs]
        self.rivals = list(filter(None, groups))
        """In each of these groups, no two may act on the same field at the same face."""
        for each in () if self._is_masked else self.rivals:
            check_regions(case.grid, each, case.names)

    @cached_property
    def wettings(self) -> dict[str, Wetting]:
        """By the key of each contact angle."""
        return {
            each.key: self._wetting(each.key, min(each.fields), degrees)
            for each, degrees in self._angles.items()
        }

    @cached_property
    def bevels(self) -> list[Surface]:
        """The steps of a mask would hold a line of contact back, by several degrees.

        So an interface gets the energy that it would have in the slivers between the steps and the
        smooth wall. Each contact angle has such a surface.
        """
        pairs = zip(self._angles, self.wettings.values(), strict=True)
        return [
            each._replace(
                key=f"{each.key} bevel", per_area=own.of_interface, thickness=own.thickness
            )
            for each, own in pairs
            if self._has_solid
        ]

    @property
    def surfaces(self) -> list[Surface]:
        """All of them."""
        return [*self._with_energy, *self._fluxes, *self.reservoirs]

    @cached_property
    def energy(self) -> Expression:
        """As a density."""
        return self._density(self._with_energy)

    def source(self, i: int) -> Expression:
        """That which the fluxes of a field come to."""
        return self._density(self.fluxes_of(i))

    def area(self, surface: Surface) -> Expression:
        """In a mask; see `parnch.solver.wall_areas`."""
        return WallArea.of(surface, self._grid)

    def fluxes_of(self, i: int) -> list[Surface]:
        return [each for each in self._fluxes if i in each.fields]

    @property
    def _with_energy(self) -> list[Surface]:
        angles = (
            each._replace(per_area=own.energy, thickness=own.thickness)
            for each, own in zip(self._angles, self.wettings.values(), strict=True)
        )
        return [*angles, *self._energies, *self.bevels]

    def _density(self, surfaces: list[Surface]) -> Expression:
        if not self._is_masked:
            return density_at_walls(self._grid, surfaces)
        return sum((where(area := self.area(s), area * s.per_area, 0) for s in surfaces), ZERO)
