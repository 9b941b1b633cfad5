"""The time-stepping schemes (Cox and Matthews, J. Comput. Phys. 176, 2002)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

LARGEST_RATIO = 4.0


class Moves(Protocol):
    """See `parnch.stepping.stepper.Stepper`."""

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


@dataclass(frozen=True)
class Scheme:
    """`take_step(stepper, step, previous)` advances by `step`. `previous` is 0 at a start."""

    take_step: Callable[[Moves, float, float], None]
    order: int
    kappa_factor: float  # the default κ, in units of F'' at the wells
    has_history: bool = False  # whether a step extrapolates the term from the one before
    corrects: bool = False  # whether a step ends with a correction


SCHEMES = {
    "etd1": Scheme(etd1, order=1, kappa_factor=1.0),
    "etd2": Scheme(etd2, order=2, kappa_factor=1.5, has_history=True),
    "etdrk2": Scheme(etdrk2, order=2, kappa_factor=1.5, corrects=True),
}

ORDERS = {name: scheme.order for name, scheme in SCHEMES.items()} | {"bdf": 3}
"""Of every scheme. The implicit one is in `parnch.stepping.implicit`."""
