"""Reading [walls], and the checks that need only its keys."""

from collections.abc import Iterator
from dataclasses import replace

from parnch.case.fields import find_field
from parnch.case.schema import Domain
from parnch.case.sections import Table, converted
from parnch.case.values import Scope, show
from parnch.errors import InputError
from parnch.parameters import Named
from parnch.physics.walls import Wall


def walls_of(tables: Table, scope: Scope, domain: Domain, names: tuple[str, ...]) -> Named[Wall]:
    """Each wall's `field` is then one of the `names`, in that spelling."""
    found = {}
    for name, table in tables.get("walls", {}).items():
        path = f"walls.{name}"
        if not isinstance(table, dict):
            raise InputError(
                f"{path} = {show(table)} must be a table, as in [walls.floor] with angle = 60."
            )
        own = scope._replace(has_own_field="field" in table or len(names) == 1)
        wall = Wall(**converted(path, Wall, table, own))
        if wall.field:
            number = find_field(wall.field, list(names), f"{path}.field")
            wall = replace(wall, field=names[number])
        for message in _faults(path, wall, domain, names):
            raise InputError(message)
        found[name] = wall
    return Named(found)


def _faults(path: str, wall: Wall, domain: Domain, names: tuple[str, ...]) -> Iterator[str]:
    has_angle = wall.angle is not None
    if not (has_angle or wall.energy or wall.flux or wall.value):
        yield f"[{path}] does nothing. Give it an angle, an energy, a flux or a value."
    if not (domain.grid.has_walls or domain.mask):
        yield f'[{path}] needs a box with walls. Set domain.boundary = "no-flux", or domain.mask.'
    if wall.flux and wall.value:
        yield f"[{path}] has both a flux and a value, but a reservoir sets the flux. Remove one."
    if has_angle and wall.energy:
        yield f"[{path}] has both an angle and an energy, but an angle sets the energy. Remove one."
    if not 0 <= (wall.angle or 0) <= 180:
        yield f"{path}.angle = {wall.angle:g} must lie between 0 and 180 degrees."
    if names[1:] and not wall.field and (has_angle or wall.flux or wall.value):
        yield f"{path}.field is missing. Say which of {', '.join(names)} the wall acts on."
