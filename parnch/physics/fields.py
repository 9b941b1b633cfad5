"""The [fields] and [couplings] sections of a case."""

from dataclasses import dataclass, field
from typing import Annotated

from parnch.parameters import OF_FIELDS, Extras, Function, Variables
from parnch.physics.initial import Initial
from parnch.physics.kernels import Kernel
from parnch.physics.model import Model

MOST_FIELDS = 64


@dataclass(frozen=True)
class Field:
    """One [fields.NAME] table, with all that it takes from the other sections."""

    name: str
    model: Model
    kernel: Kernel
    initial: Initial
    wells: tuple[float, ...] | None = None
    """Two typical values, between which it mostly stays."""


@dataclass(frozen=True)
class Coupling:
    """One [couplings.A.B] table. Without a gradient, it needs no kernel."""

    between: tuple[str, str] = field(metadata={"is_key": False})
    gradient: float = 0.0
    mobility: Annotated[Function | float, Variables(OF_FIELDS, float, Extras.MAPS)] | None = None
    kernel: Kernel | None = None
