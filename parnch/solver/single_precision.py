"""Refusing single precision where a case's units give numbers that it cannot hold."""

from parnch.case.schema import Case
from parnch.errors import InputError
from parnch.expressions.tree import ZERO
from parnch.setup.normal_form import NormalForm
from parnch.setup.setup import Setup
from parnch.stepping.semilinear import Semilinear

# Single precision ends near 10^±38. Each of these limits leaves room for the products that a step
# makes of such a scale.
_LARGEST_SCALE = 1e12
_LARGEST_RATE = 1e30
_LARGEST_MOBILITY = 1e37
_FROZEN = 1e-9  # A change by this share of a field is far below its round-off.


def check_scales(case: Case, normal: NormalForm) -> None:
    """Those of the fields and of their free energy."""
    if case.solver.precision != "float32":
        return
    for size, curvature in zip(normal.sizes, normal.curvatures, strict=True):
        for name, scale in {"the phases": size, "F''": curvature, "F": curvature * size**2}.items():
            _check(name, scale, _LARGEST_SCALE)
    _check("the spacing", min(case.grid.spacing), _LARGEST_SCALE)


def check_rates(setup: Setup, equation: Semilinear) -> None:
    """The mobility, and the rates that it gives to the shortest wave."""
    case, problem = setup.case, setup.problem
    duration = case.time.end - case.time.start
    # In the plain equation, ETD meets the mobility only in its multipliers, which are in double.
    has_source = any(each is not ZERO for each in problem.sources)
    varies = any(entry.names for row in problem.mobility.formula for entry in row)
    is_plain = len(case.names) == 1 and not (has_source or varies or setup.scheme.is_implicit)
    if case.solver.precision != "float32" or is_plain:
        return
    for part, scales in zip(equation.form.parts, equation.scales, strict=True):
        weight = part.usual_weight(case.grid.largest_k2)
        rate = weight * scales.curvature
        # A tiny mobility may be there to freeze a field, which then loses nothing by an underflow.
        is_frozen = (rate + weight * scales.symbols[1]) * duration < _FROZEN
        if equation.is_driven or not is_frozen:  # A source is divided by the mobility.
            _check("the mobility", part.usual.mobility, _LARGEST_MOBILITY)
        if not is_frozen:
            for each in (weight, rate, rate * scales.size):
                _check("the mobility's rates", each, _LARGEST_RATE)


def _check(name: str, scale: float, largest: float) -> None:
    if not 1 / largest <= scale <= largest:
        raise InputError(
            f'solver.precision = "float32" needs a scale between {1 / largest:g} and {largest:g}, '
            f'and that of {name} is {scale:.2g}. Use other units, or "float64".'
        )
