"""All that the schemes know of an equation: û' = −weight·(stiffness·û + term), and its scales."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from parnch.engines.engine import Engine
from parnch.execution.ranges import Ranges
from parnch.expressions import Expression, Name
from parnch.expressions.tree import Numbers
from parnch.grid.modes import Modes, ModeTable
from parnch.planning.splitting import SplitEquation

if TYPE_CHECKING:
    from parnch.grid.pores import Pores

LARGEST_SAFETY_FACTOR = 10
_SOFTEST = 0.05  # What holds a component in place may be as soft as this share of its curvature.


class Noise(NamedTuple):
    """White noise that makes exp(−E/temperature) the stationary density."""

    temperature: float
    seed: int


class Scales(NamedTuple):
    """Those of one component of the state."""

    size: float
    """A typical |u|."""
    rounding_level: float
    """The term has the round-off of a u of this size, however small u itself is."""
    curvature: float
    """A typical second derivative of the energy density. It is positive."""
    concavity: float
    """The largest −F'' between the phases, or zero."""
    symbols: tuple[float, float]
    """Bounds on the kernels' part of the stiffness, over all modes."""
    field_weights: tuple[float, ...]
    """The size of each field's weight in this component."""

    def level(self, ranges: Ranges) -> float:
        """The |u| whose round-off this component has, given the ranges of the fields."""
        pairs = zip(self.field_weights, ranges, strict=False)
        return sum(share * max(-lowest, highest) for share, (lowest, highest) in pairs)


@dataclass(frozen=True)
class Semilinear:
    """The energy is what the plan sums over the points, plus half the kernels' quadratic form."""

    form: SplitEquation
    engine: Engine
    modes: Modes
    tables: dict[Name, ModeTable]
    """The kernels' symbols that the plan names, on this rank's modes."""
    follows_field: bool
    """Whether step control changes the split, of which the form's usual one is then the first."""
    is_gradient_flow: bool
    """Whether the energy never rises. Only then may a rise be taken for a fault."""
    is_driven: bool
    """Whether something beside the energy and the noise moves u."""
    has_phases: bool
    """Whether the size of u is known to be that of two phases, and is not just a guess."""
    forcing: list[tuple[Expression, float]]
    """The pointwise formulas that hold t, each with the most that 1 of it adds to u_t."""
    denominators: list[Expression]
    """Formulas in the fields, at whose zeros the equation has poles."""
    noise: Noise | None
    scales: tuple[Scales, ...]
    bounds: Ranges
    """Those of each field, and then of each shared solvent. They may be infinite."""
    mobility_contrast: float
    """The largest mobility between the phases over the least."""
    names: tuple[str, ...]
    """Those of the fields."""
    groups: tuple[tuple[int, ...], ...]
    """The sets of components that the energy or the mobility couples."""
    couplings: Numbers
    """[a, b] is the most that component b moves a when that rests in a well, for each unit of b."""
    curvatures_of: Callable[[Sequence[float]], Sequence[float]]
    """Gives the F'' that each component meets, from the largest that each field has."""
    pores: "Pores | None" = None
    """Those of a mask."""
    flow_contrast: float = 0.0
    """The mobility that a flow gives an interface, over that of diffusion."""

    @property
    def size(self) -> float:
        """A typical |u| of the largest component."""
        return max(each.size for each in self.scales)

    @property
    def safety_factor(self) -> float:
        """A mobility that varies hides errors where it is low, so limits are divided by this."""
        return min(1 + math.log(self.mobility_contrast), LARGEST_SAFETY_FACTOR)

    def moving_freely(self, changes: Sequence[float]) -> list[int]:
        """The coupled components that move by more than the others could drag them along.

        `changes` are the mean squares of a step's change. A component that is dragged along is held
        in its place by the others, so it keeps their time, however little friction it has itself.
        """
        if len(self.groups) == len(changes):
            return []
        sizes = np.sqrt(changes)
        is_free = (self.couplings * sizes).sum(axis=1) < _SOFTEST * sizes
        return [a for group in self.groups if len(group) > 1 for a in group if is_free[a]]

    def weights(self, group: Sequence[int]) -> list[float]:
        """What makes the squares of some components comparable, in the units of the first."""
        first = self.scales[group[0]].curvature
        return [self.scales[a].curvature / first for a in group]
