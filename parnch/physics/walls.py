"""The [walls] section of a case: what the sides of the box and the surface of a mask do."""

from dataclasses import dataclass
from typing import Annotated

from parnch.parameters import OF_FIELDS, Extras, Function, OfPlace, Variables

_AtWall = Annotated[Function, Variables(OF_FIELDS, extras=Extras.MAPS)]


@dataclass(frozen=True)
class Wall:
    """One [walls.NAME] table. `parnch.problem.wall_terms` puts it into the equations."""

    where: OfPlace | None = None
    field: str | None = None
    angle: float | None = None  # This is in degrees, inside the upper phase.
    energy: _AtWall | None = None
    flux: _AtWall | None = None
    value: Annotated[Function, Variables(("x", "y", "z", "t"), extras=Extras.MAPS)] | None = None
