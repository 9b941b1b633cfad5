"""What the exponential schemes declare of themselves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from parnch.stepping.etd.formulas import StepFormula
from parnch.stepping.etd.saved import EtdState
from parnch.stepping.scheme import Scheme

if TYPE_CHECKING:
    import numpy as np

    from parnch.planning.splitting import SplitEquation
    from parnch.stepping.control.clock import Clock, Span
    from parnch.stepping.control.fixed import FixedMethod
    from parnch.stepping.control.variable import AdaptiveController
    from parnch.stepping.etd.stepper import Stepper
    from parnch.stepping.semilinear import Semilinear


@dataclass(frozen=True, kw_only=True)
class Exponential(Scheme["Stepper", EtdState]):
    formula: StepFormula
    has_history: bool = False  # Whether a step extrapolates the term from the one before.
    corrects: bool = False  # Whether a step ends with a correction.

    is_implicit = False
    saved_arrays = 2  # These are the state and the history.

    def arrays(self, form: SplitEquation, *, is_adaptive: bool) -> int:
        """A step on trial adds the last state and the term, and its result if a loop reads that."""
        on_trial = 3 if form.rereads_state else 2
        return len(form.parts) * (self.saved_arrays + (on_trial if is_adaptive else 0))

    def new_saved_state(self) -> EtdState:
        return EtdState()

    def new_stepper(
        self, equation: Semilinear, state: np.ndarray, saved: EtdState, *, is_adaptive: bool
    ) -> Stepper:
        if equation.form.filters:
            from parnch.stepping.etd.agitated import AgitatedNoisyStepper, AgitatedStepper

            kind = AgitatedNoisyStepper if equation.form.shaken_by_modes else AgitatedStepper
            return kind(equation, state, saved)
        if equation.noise:
            from parnch.stepping.etd.noisy import NoisyStepper

            return NoisyStepper(equation, state, saved)
        from parnch.stepping.etd.stepper import Stepper
        from parnch.stepping.etd.trial import TrialStepper

        return (TrialStepper if is_adaptive else Stepper)(equation, state, saved)

    def fixed_method(self, stepper: Stepper, span: Span, clock: Clock) -> FixedMethod:
        from parnch.stepping.etd.lag import WatchedSteps

        return WatchedSteps(
            stepper, self.formula, has_history=self.has_history, corrects=self.corrects
        )

    def controller(self, stepper: Stepper, span: Span, clock: Clock) -> AdaptiveController:
        from parnch.stepping.etd.controller import EtdController

        return EtdController(stepper, span, clock)
