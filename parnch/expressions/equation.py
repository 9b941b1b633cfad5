"""The form in which physics hands an equation to the planner."""

from dataclasses import dataclass
from typing import NamedTuple

from parnch.expressions.tree import Expression


class End(NamedTuple):
    """One end of the interval in which u has to stay."""

    bound: float  # It is infinite if nothing holds u on this side.
    last: float  # This is the value nearest to it at which the energy can be worked out.
    is_pole: bool = False  # Whether F' diverges there. Otherwise the end is an obstacle.
    is_degenerate: bool = False  # Whether the mobility vanishes there.


class Restoring(NamedTuple):
    """The pointwise force that holds u in its wells and within its bounds. It may be very stiff."""

    slope: Expression
    """F', without the poles of degenerate ends. The symbol SLOPE stands for it."""
    ends: tuple[End, End]
    phases: tuple[float, float]


@dataclass(frozen=True)
class Equation:
    """u_t = rate, where the rate is written in the symbols MU and M that the other fields define.

    The rate is a sum. Those of its terms that hold both symbols, and neither u nor the place or the
    time, are the *flow*. It must be linear in μ and proportional to M, as ∇·(M∇μ) is. The other
    terms are the *source*, which may be anything.
    """

    rate: Expression
    mu: Expression
    mobility: Expression
    energy_densities: tuple[Expression, ...]
    """The energy is the integral of these, plus that of ½ u·convolve(u)."""
    restoring: Restoring | None = None
    """What SLOPE stands for, if μ holds that symbol."""
