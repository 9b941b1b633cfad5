"""The exponential schemes (Cox and Matthews, J. Comput. Phys. 176, 2002)."""

from collections.abc import Callable
from typing import Protocol

LARGEST_RATIO = 4.0


class Moves(Protocol):
    """See `parnch.stepping.etd.stepper.Stepper`."""

    def extrapolate(self, step: float, ratio: float) -> None: ...
    def correct(self) -> None: ...


def history_ratio(step: float, previous: float) -> float:
    """τ/τ_previous; or 0 where there was no previous step, or too short a one to trust."""
    return step / previous if step <= LARGEST_RATIO * previous else 0.0


def etd1(u: Moves, step: float, previous: float) -> None:
    """ûⁿ⁺¹ = e⁻ᵃûⁿ + τφ₀Nⁿ."""
    u.extrapolate(step, 0.0)


def etdrk2(u: Moves, step: float, previous: float) -> None:
    """v = ETD1(uⁿ), then ûⁿ⁺¹ = v̂ + τφ₁(N(v) − Nⁿ)."""
    etd1(u, step, previous)
    u.correct()


def etd2(u: Moves, step: float, previous: float) -> None:
    """ûⁿ⁺¹ = e⁻ᵃûⁿ + τφ₀Nⁿ + τφ₁(τ/τ_previous)(Nⁿ − Nⁿ⁻¹), started by one ETDRK2 step."""
    if ratio := history_ratio(step, previous):
        u.extrapolate(step, ratio)
    else:
        etdrk2(u, step, previous)


StepFormula = Callable[[Moves, float, float], None]
"""One of the above. It is given the step, and the one before it, which is 0 at a start."""
