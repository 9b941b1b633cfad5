"""What a scheme declares of itself. Refusals and the estimate of memory follow from that."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Generic, TypeVar

if TYPE_CHECKING:
    import numpy as np

    from parnch.planning.splitting import SplitEquation
    from parnch.stepping.control.clock import Clock, Span
    from parnch.stepping.control.fixed import FixedMethod
    from parnch.stepping.control.variable import AdaptiveController
    from parnch.stepping.semilinear import Semilinear
    from parnch.stepping.solution import Solution

_Stepper = TypeVar("_Stepper", bound="Solution")
_Saved = TypeVar("_Saved")


@dataclass(frozen=True, kw_only=True)
class Scheme(ABC, Generic[_Stepper, _Saved]):
    """Its methods import their compiled code themselves, so a run pays only for its own scheme."""

    name: str
    order: int
    adapts: bool = False  # Whether it can choose its steps by a tolerance.
    takes_noise: bool = False
    kappa_factor: float = 0.0  # This is the default κ, in units of F'' at the wells.

    is_implicit: ClassVar[bool]
    """Whether it solves for the stiff part of F'. It then needs no κ, and keeps the bounds."""
    saved_arrays: ClassVar[int]
    """How many spectral fields a checkpoint holds of each component."""

    @abstractmethod
    def arrays(self, form: SplitEquation, *, is_adaptive: bool) -> int:
        """How many spectral fields it holds in all, beside the work arrays of the form's plan."""

    @abstractmethod
    def new_saved_state(self) -> _Saved:
        """What it remembers beside its arrays, before the first step."""

    @abstractmethod
    def new_stepper(
        self, equation: Semilinear, state: np.ndarray, saved: _Saved, *, is_adaptive: bool
    ) -> _Stepper:
        """It takes over the array `state`, and keeps `saved` up to date. Collective."""

    @abstractmethod
    def fixed_method(self, stepper: _Stepper, span: Span, clock: Clock) -> FixedMethod:
        """Its way of taking steps of a given length."""

    @abstractmethod
    def controller(self, stepper: _Stepper, span: Span, clock: Clock) -> AdaptiveController:
        """Its way of choosing steps, for a stepper that has been primed. Collective."""
