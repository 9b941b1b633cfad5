"""What the implicit scheme declares of itself."""

from __future__ import annotations

from typing import TYPE_CHECKING

from parnch.stepping.bdf.coefficients import ORDER
from parnch.stepping.bdf.saved import BdfState
from parnch.stepping.scheme import Scheme

if TYPE_CHECKING:
    import numpy as np

    from parnch.planning.splitting import SplitEquation
    from parnch.stepping.bdf.stepper import ImplicitStepper
    from parnch.stepping.control.clock import Clock, Span
    from parnch.stepping.control.fixed import FixedMethod
    from parnch.stepping.control.variable import AdaptiveController
    from parnch.stepping.semilinear import Semilinear


class Backward(Scheme["ImplicitStepper", BdfState]):
    is_implicit = True
    saved_arrays = ORDER + 4  # These are the reported field, two z, and the earlier states.

    def arrays(self, form: SplitEquation, *, is_adaptive: bool) -> int:
        """The reported field and the earlier z lie in two of the iteration's arrays."""
        from parnch.planning.implicit import ImplicitEquation

        assert isinstance(form, ImplicitEquation)
        of_maps = sum(
            len(each.kept) + len(each.constants) - len(each.loans_from(form.plan))
            for each in (form.start, form.observation, *(form.refills or ()))
        )
        return len(form.parts) * (self.saved_arrays - 2 + sum(form.iteration_arrays)) + of_maps

    def new_saved_state(self) -> BdfState:
        return BdfState()

    def new_stepper(
        self, equation: Semilinear, state: np.ndarray, saved: BdfState, *, is_adaptive: bool
    ) -> ImplicitStepper:
        from parnch.stepping.bdf.stepper import ImplicitStepper

        return ImplicitStepper(equation, state, saved)

    def fixed_method(self, stepper: ImplicitStepper, span: Span, clock: Clock) -> FixedMethod:
        from parnch.stepping.bdf.controllers import StepInParts

        return StepInParts(stepper, span, clock)

    def controller(self, stepper: ImplicitStepper, span: Span, clock: Clock) -> AdaptiveController:
        from parnch.stepping.bdf.controllers import BdfController

        return BdfController(stepper, span, clock)
