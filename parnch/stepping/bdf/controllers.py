"""Choosing implicit steps: by a tolerance, or as the parts of a fixed step."""

import math
import operator
from functools import cached_property, partial

from parnch.execution.ranges import Ranges
from parnch.stepping.bdf.error import ESTIMATE_ROUND_OFF, Tolerances
from parnch.stepping.bdf.stepper import ImplicitStepper, SolvedStep
from parnch.stepping.control.base import SETTLING_STEPS
from parnch.stepping.control.breakdown import Cause
from parnch.stepping.control.clock import SAME, SHORT, Clock, Span
from parnch.stepping.control.fixed import FixedMethod, LargeError
from parnch.stepping.control.guard import Guard
from parnch.stepping.control.loop import Attempt, Controller, Step, gave_up, settle, step_towards
from parnch.stepping.control.variable import AdaptiveController

SAFETY = 0.85
MOST_GROWTH = 1.5  # The third-order formula is unstable for steps that keep growing much faster.
MOST_SHRINKING = 0.2
DRIFT = 0.01  # This is its limit at the tolerance 1e-4.
_MOST_DRIFT = 0.1
_UNSOLVED = 0.1  # So much of a step's motion may stay unsolved there. It falls with the drift.
_GENTLY = 1.1  # Drift never rejects a step, and shortens the next to no less than this·SAFETY.
_HOLD = 5  # For so many steps after a failed iteration, they do not grow.
# What the last step left unsolved does not shrink with this one. So after so many failures in a
# row, when little time is at stake, a rougher solution will do.
_FAILURES = 3
_OVERFILLED = 10  # The errors of the steps may take a pore so many tolerances beyond a bound.

_FIRST_PART = 2.0**-10  # In this share of a fixed step, the first-order start loses no accuracy.
_MOST_PARTS = 10_000
FIXED_TOLERANCE = 1e-4  # A fixed step's equation is solved at least as well as at this tolerance.
_ROUGH, _ROUGH_STEPS = 0.01, 3  # So large an error, in so many fixed steps in a row, is reported.


class _Solving(Controller):
    """What both kinds of step do alike. A step whose equation has not been solved cannot stand."""

    _tried: SolvedStep

    def __init__(self, stepper: ImplicitStepper, span: Span, clock: Clock) -> None:
        self._stepper, self._saved, self._span, self._clock = stepper, stepper.saved, span, clock
        self._failures = 0

    @property
    def ranges(self) -> Ranges:
        return self._saved.spans

    def _solve(
        self, step: Step, wanted: float, enough: float, motion: float, least_share: float = 0.0
    ) -> Attempt:
        """The numbers are those of `Tolerances`."""
        share_of_run = step.length / max(step.time - self._span.start, step.length)
        is_last_resort = self._failures >= _FAILURES
        tolerances = Tolerances(wanted, enough, motion, share_of_run, least_share, is_last_resort)
        self._tried = tried = self._stepper.solve(step.length, step.formulas_at, tolerances)
        iterate, (means, beyond) = tried.iterate, self._stepper.heads_for(tried)
        if beyond > _OVERFILLED * enough:  # A small pore hardly shows in the residual.
            return Attempt(
                "a closed pore is still taken beyond its bounds", 0.0, iterate.ranges, means
            )
        if iterate.errors:
            return Attempt(None, iterate.peak, iterate.ranges, means)
        self._failures, self._saved.held = self._failures + 1, _HOLD
        # The size of an iterate that solves nothing is no sign of a blow-up.
        peak = 0.0 if iterate.is_finite else math.inf
        return Attempt("its equation still cannot be solved", peak, iterate.ranges, means)

    def _keep(self, step: Step, proposal: float) -> float:
        """Accept a step that was planned with this proposal, and give the longest next one.

        One that was cut short by an output may be doubled.
        """
        self._stepper.accept(self._tried, step.time)
        self._failures, self._saved.held = 0, max(self._saved.held - 1, 0)
        growth = 1 if self._saved.held else MOST_GROWTH
        return min(max(step.length, proposal) * growth, 2 * step.length * (1 + 1e-6))


class BdfController(_Solving, AdaptiveController):
    """Two estimates limit a step: its error, and its drift, which is that error over its motion.

    The second keeps the time of a slow or faint motion, which a long implicit step would damp.
    """

    def __init__(self, stepper: ImplicitStepper, span: Span, clock: Clock) -> None:
        super().__init__(stepper, span, clock)
        self._tolerance = max(span.tolerance, ESTIMATE_ROUND_OFF * stepper.round_off)
        self._most_drift = min(DRIFT * (self._tolerance / 1e-4) ** 0.75, _MOST_DRIFT)
        self._unsolved = _UNSOLVED * min(self._most_drift / DRIFT, 1)
        self._first = min(span.first_step, stepper.fastest())
        steps = self._saved.steps
        self._propose((clock.proposal or steps[0]) if steps else self._first)
        self._saved.substep = 0.0

    @property
    def least_level(self) -> float:
        return min(each.largest for each in self._saved.components)

    @property
    def motion(self) -> float:
        return self._tried.motion

    def start_afresh(self, time: float) -> None:
        self._stepper.forget_steps()
        self._propose(min(self._clock.proposal, self._first))

    def attempt(self, step: Step) -> Attempt:
        tolerance = self._tolerance
        # When a uniform field starts to move, no step has a small error beside its variation.
        least_share = 1.0 if step.length <= SHORT * self._clock.time else 0.0
        attempt = self._solve(step, tolerance, tolerance, self._unsolved, least_share)
        if attempt.fault or self._tried.error <= tolerance:
            return attempt
        return attempt._replace(fault=f"the error estimate stays at {self._tried.error:.2g}")

    def accept(self, step: Step) -> None:
        longest = self._keep(step, self._clock.proposal)
        by_drift = (self._most_drift / max(self._tried.drift, 1e-300)) ** (1 / self._tried.order)
        wanted = SAFETY * step.length * min(self._by_error(), max(by_drift, _GENTLY))
        self._propose(min(wanted, longest))

    def reject(self, step: Step) -> bool:
        factor = self._by_error()
        self._propose(
            step.length * (max(SAFETY * factor, MOST_SHRINKING) if 0 < factor < 1 else 0.5)
        )
        return self._clock.proposal >= SAME * max(self._clock.time, SHORT * self._first)

    def _by_error(self) -> float:
        """The last step could have been this many times as long."""
        tried = self._tried
        return (self._tolerance / max(tried.error, 1e-300)) ** (1 / (tried.order + 1))

    def _propose(self, step: float) -> None:
        self._clock.proposal = self._clock.following = min(step, self._span.longest_step)


class StepInParts(_Solving, FixedMethod):
    """A fixed step, which is taken in parts at the start and wherever its iteration fails."""

    _whole: float
    _rough_steps = 0

    @cached_property
    def _guard(self) -> Guard:
        return Guard(self._stepper.equation, math.inf)

    def take_step(self, step: float) -> None:
        saved, end, left = self._saved, self._stepper.time, step
        spreads, self._whole = _spreads(saved.spans), step
        saved.substep = saved.substep or (saved.steps[0] if saved.steps else _FIRST_PART * step)
        for _ in range(_MOST_PARTS):
            part, attempt = settle(self, partial(self._plan, end, left), self._clock, self._guard)
            if attempt.fault:
                break
            if part.length == left:
                is_early = end < self._span.start + SETTLING_STEPS * step
                is_settling = is_early and any(map(operator.lt, _spreads(saved.spans), spreads))
                self._note_error(0.0 if is_settling else self._tried.error, end)
                return
            left -= part.length
        self._stepper.time = end - left
        account = (
            f"the equation of the step to t = {end:g} cannot be solved, even in parts of "
            f"{part.length:.2g}."
        )
        raise gave_up(Cause.NO_SOLUTION, account, end - left, self, part, attempt)

    def attempt(self, step: Step) -> Attempt:
        """What the iteration leaves has to be well below the formula's own error."""
        wanted = min(self._saved.error / 3, FIXED_TOLERANCE)
        return self._solve(step, wanted, FIXED_TOLERANCE, _UNSOLVED)

    def accept(self, step: Step) -> None:
        self._saved.substep = self._keep(step, self._saved.substep)

    def reject(self, step: Step) -> bool:
        self._saved.substep = step.length / 2
        return step.length >= SAME * self._whole

    def _plan(self, end: float, left: float) -> Step:
        """Time is counted back from the end, so that a late step keeps all its digits."""
        length, before_end = step_towards(0.0, -left, self._saved.substep, 0.0)
        return Step(length, end + before_end, end + before_end)

    def _note_error(self, error: float, time: float) -> None:
        self._rough_steps = self._rough_steps + 1 if error > _ROUGH else 0
        if self._rough_steps >= _ROUGH_STEPS and not self.finding:
            self.finding = LargeError(time, error)


def _spreads(ranges: Ranges) -> list[float]:
    return [highest - lowest for lowest, highest in ranges]
