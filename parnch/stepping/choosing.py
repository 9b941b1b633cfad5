"""The stepper and the step control of a case. Only those who use one pay for importing it."""

import numpy as np

from parnch.engines.engine import Engine
from parnch.grid.modes import Modes
from parnch.stepping.adaptive import AdaptiveSteps
from parnch.stepping.clock import Clock, Past, Timing
from parnch.stepping.control import Control
from parnch.stepping.fixed import FixedSteps
from parnch.stepping.lag import LagMonitor
from parnch.stepping.schemes import SCHEMES
from parnch.stepping.semilinear import Semilinear
from parnch.stepping.solution import Solution
from parnch.stepping.stepper import Stepper
from parnch.stepping.trial import TrialStepper


def new_stepper(
    engine: Engine,
    modes: Modes,
    equation: Semilinear,
    state: np.ndarray,
    timing: Timing,
    clock: Clock,
) -> Solution:
    """Collective."""
    if not timing.is_implicit:
        clock.implicit = Past()
    clock.make_room(len(state))
    if timing.is_implicit:
        from parnch.stepping.implicit.stepper import ImplicitStepper

        return ImplicitStepper(engine, modes, equation, state, clock.implicit)
    if equation.noise:
        from parnch.stepping.noisy import NoisyStepper

        return NoisyStepper(engine, modes, equation, state)
    return (TrialStepper if timing.tolerance else Stepper)(engine, modes, equation, state)


def new_control(stepper: Solution, timing: Timing, clock: Clock, lag: LagMonitor | None) -> Control:
    """For a stepper that has been primed. Collective."""
    if isinstance(stepper, TrialStepper):
        return AdaptiveSteps(stepper, timing, clock)
    if isinstance(stepper, Stepper):
        return FixedSteps(stepper, timing, clock, SCHEMES[timing.scheme].take_step, lag)
    from parnch.stepping.implicit.control import FixedImplicitSteps, ImplicitSteps
    from parnch.stepping.implicit.stepper import ImplicitStepper

    assert isinstance(stepper, ImplicitStepper)
    return (ImplicitSteps if timing.tolerance else FixedImplicitSteps)(stepper, timing, clock)
