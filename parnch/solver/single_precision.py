"""Refusing single precision where a case's units give numbers that it cannot hold."""

from parnch.case.schema import Case
from parnch.errors import InputError
from parnch.stepping.semilinear import Semilinear

# Single precision ends near 10^±38. Each of these limits leaves room for the products that a step
# makes of such a scale.
_LARGEST_SCALE = 1e12
_LARGEST_RATE = 1e30
_LARGEST_MOBILITY = 1e37
_FROZEN = 1e-9  # A change by this share of a field is far below its round-off.


def check_scales(case: Case, size: float, curvature: float) -> None:
    """Those of one field and of its free energy."""
    if case.solver.precision != "float32":
        return
    scales = {"the phases": size, "F''": curvature or 1, "F": (curvature or 1) * size**2}
    for name, scale in (scales | {"the spacing": min(case.grid.spacing)}).items():
        _check(name, scale, _LARGEST_SCALE)


def check_rates(case: Case, equation: Semilinear) -> None:
    """The mobility, and the rates that it gives to the shortest wave."""
    model, duration = case.model, case.time.end - case.time.start
    # In the plain equation, ETD meets the mobility only in its multipliers, which are in double.
    is_plain = not (case.is_coupled or model.source or callable(model.mobility))
    if case.solver.precision != "float32" or (is_plain and not case.time.is_implicit):
        return
    for part, scales in zip(equation.form.parts, equation.scales, strict=True):
        weight = part.usual_weight(case.grid.largest_k2)
        rate = weight * (scales.curvature or 1)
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
