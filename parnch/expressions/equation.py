"""The form in which physics hands an equation to the planner."""

from dataclasses import dataclass

from parnch.expressions.tree import Expression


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
