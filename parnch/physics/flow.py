"""The [flow] section of a case: a fluid without inertia, which carries the fields."""

from dataclasses import dataclass
from typing import Annotated

from parnch.parameters import Function, InMu, NonNegative, Variables

_Imposed = Annotated[Function, Variables(("x", "y", "z", "t"))]


@dataclass(frozen=True)
class Flow:
    """Its lists are in x, y, z order. `parnch.problem.rates` has the equations."""

    viscosity: NonNegative = 0.0
    friction: NonNegative = 0.0
    force: tuple[InMu, ...] | None = None
    velocity: tuple[_Imposed, ...] | None = None

    @property
    def is_capillary(self) -> bool:
        """Whether the fields move the fluid. Otherwise it has only the imposed velocity."""
        return bool(self.viscosity or self.friction)
