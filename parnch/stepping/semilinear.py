"""All that the schemes know of an equation: û' = −weight·(stiffness·û + term), and its scales."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from parnch.expressions import Expression, Name
from parnch.expressions.quantities import KernelSymbol
from parnch.grid.modes import ModeTable
from parnch.planning.splitting import SplitEquation

_MOST_CAUTION = 10


class Noise(NamedTuple):
    """White noise that makes exp(−E/temperature) the stationary density."""

    temperature: float
    seed: int


@dataclass(frozen=True)
class Semilinear:
    """The energy is what the plan sums over the points, plus half the form of `kernel_symbol`."""

    form: SplitEquation
    tables: dict[Name, ModeTable]
    """The kernel's symbols that the plan names, on this rank's modes."""
    follows_field: bool
    """Whether step control changes the split, of which the form's usual one is then the first."""
    is_gradient_flow: bool
    """Whether the energy never rises. Only then may a rise be taken for a fault."""
    is_driven: bool
    """Whether something beside the energy and the noise moves u."""
    forcing: list[tuple[Expression, float]]
    """The formulas that hold t, in u, x, y and z, each with the most that 1 of it adds to u_t."""
    noise: Noise | None
    size: float
    """A typical |u|."""
    rounding_level: float
    """The term has the round-off of a u of this size, however small u itself is."""
    bounds: tuple[float, float]
    """Those of u. They may be infinite."""
    curvature: float
    """A typical second derivative of the energy density."""
    concavity: float
    """The largest −F'' between the phases, or zero."""
    mobility_contrast: float
    """The largest mobility between the phases over the least."""
    stabilising: str
    """What a user can do about an instability, beside taking shorter steps."""

    @property
    def kernel_symbol(self) -> ModeTable:
        """ε²λ(k)."""
        return self.tables[KernelSymbol()]

    @property
    def caution(self) -> float:
        """A mobility that varies hides errors where it is low, so limits are divided by this."""
        return min(1 + math.log(self.mobility_contrast), _MOST_CAUTION)
