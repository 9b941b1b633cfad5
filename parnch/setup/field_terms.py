"""What a block of fields adds to the equations."""

from typing import NamedTuple

from parnch.expressions.tree import ZERO, Expression


class FieldTerms(NamedTuple):
    """Those of one field, for one kind of scheme. The terms of several blocks add up."""

    density: Expression = ZERO
    """A part of F, as the scheme sees it."""
    slope: Expression = ZERO
    """The part of ∂F/∂u that the scheme takes as it comes."""
    whole_slope: Expression = ZERO
    """All of ∂F/∂u, as μ is reported. HELD_FORCE stands for what the implicit scheme solves for."""
    formula_slope: Expression = ZERO
    """The part of ∂F/∂u that is worked out from the user's formula, and so may have no value."""
    diffusion: Expression = ZERO
    """What logarithms add to the rate, where the mobility vanishes at their poles."""
    curvature: Expression = ZERO
    """See `System.curvatures`."""
    slope_at_points: Expression = ZERO
    """All of ∂F/∂u as a formula in the fields, which is finite on their bounds too."""
    regular_slope: Expression = ZERO
    """The same without the logarithms that have become a diffusion."""
