"""The form in which physics hands an equation to the planner."""

from dataclasses import dataclass

from parnch.expressions.tree import Expression


@dataclass(frozen=True)
class Equation:
    """u_t = rate, where the rate is written in the symbols MU and M that the other fields define.

    The rate is a sum. Its terms that hold MU are the *flow*, which is linear in μ and proportional
    to M. Its other terms are the *source*, which may be anything.
    """

    rate: Expression
    mu: Expression
    mobility: Expression
    energy_densities: tuple[Expression, ...]
    """The energy is the integral of these, plus that of ½ u·convolve(u)."""
