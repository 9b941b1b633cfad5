"""Choosing implicit steps: by a tolerance, or as the parts of a fixed step."""

import math
import operator

import numpy as np

from parnch.stepping.clock import Clock, Past, Timing
from parnch.stepping.control import SETTLING_STEPS, Breakdown, FieldRange
from parnch.stepping.fixed import FixedSteps
from parnch.stepping.implicit.accuracy import Tolerances
from parnch.stepping.implicit.stepper import Attempt, ImplicitStepper
from parnch.stepping.variable import SAME, VariableSteps, step_towards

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
_SHORT = 1e-10  # This share of the time is a step that cannot be shortened much further.

_FIRST_PART = 2.0**-10  # of a fixed step, in which the first-order start then loses no accuracy
_MOST_PARTS = 10_000
_FIXED_TOLERANCE = 1e-4  # A fixed step's equation is solved at least as well as at this tolerance.
_ROUGH, _ROUGH_STEPS = 0.01, 3  # So large an error, in so many fixed steps in a row, is reported.


class ImplicitSteps(VariableSteps):
    """Two estimates limit a step: its error, and its drift, which is that error over its motion.

    The second keeps the time of a slow or faint motion, which a long implicit step would damp.
    """

    stepper: ImplicitStepper

    def __init__(self, stepper: ImplicitStepper, timing: Timing, clock: Clock) -> None:
        super().__init__(stepper, timing, clock)
        self._tolerance = timing.tolerance or math.inf
        self._most_drift = min(DRIFT * (self._tolerance / 1e-4) ** 0.75, _MOST_DRIFT)
        self._unsolved = _UNSOLVED * min(self._most_drift / DRIFT, 1)
        self._first = min(timing.step, stepper.fastest())
        last = stepper.past.steps[0] if stepper.past.steps else 0.0
        self._propose((clock.proposal or last) if last else self._first)
        stepper.past.substep = 0.0

    def advance(self, target: float, most_steps: int) -> None:
        """Take exactly one step, trying smaller ones until it is good."""
        clock, stepper, past = self.clock, self.stepper, self.stepper.past
        for track, trail in zip(clock.components, past.components, strict=True):
            track.largest = trail.largest
        if self._jumps_at(clock.time):
            stepper.forget_steps()
            self._propose(min(clock.proposal, self._first))
        failures = 0
        while True:
            stop = self._stop_before(target, past.spans, (each.largest for each in past.components))
            step, time = step_towards(stop, clock.time, clock.proposal, 0.0)
            # When a uniform field starts to move, no step has a small error beside its variation.
            least_share = float(step <= _SHORT * clock.time)
            attempt = stepper.attempt(
                step,
                time - self._margin(time) * self._jumps_at(time),
                Tolerances(
                    self._tolerance,
                    self._tolerance,
                    self._unsolved,
                    least_share,
                    failures >= _FAILURES,
                ),
            )
            factor = (self._tolerance / max(attempt.error, 1e-300)) ** (1 / (attempt.order + 1))
            if not (fault := self._fault(attempt)):
                break
            failures += not attempt.outcome.errors
            is_measured = 0 < factor < 1
            self._reject(
                attempt, max(SAFETY * factor, MOST_SHRINKING) if is_measured else 0.5, fault
            )

        stepper.accept(attempt, time)
        by_drift = (self._most_drift / max(attempt.drift, 1e-300)) ** (1 / attempt.order)
        wanted = SAFETY * step * min(factor, max(by_drift, _GENTLY))
        self._propose(min(wanted, _longest_next(past, clock.proposal)))
        clock.step, clock.time, clock.last_step = clock.step + 1, time, step
        self.peak = max(self.peak, attempt.outcome.peak)
        self._check_progress()

    def _propose(self, step: float) -> None:
        self.clock.proposal = self.clock.following = min(step, self._cap)

    def _fault(self, attempt: Attempt) -> str | None:
        outcome = attempt.outcome
        if not outcome.is_finite:
            return self._excess(math.inf)
        if not outcome.errors:
            return "its equation still cannot be solved"
        if outcome.peak > self._limit:
            return self._excess(outcome.peak)
        if attempt.error > self._tolerance:
            return f"the error estimate stays at {attempt.error:.2g}"
        return None

    def _reject(self, attempt: Attempt, share: float, fault: str) -> None:
        clock, past = self.clock, self.stepper.past
        clock.rejected += 1
        past.held = past.held if attempt.outcome.errors else _HOLD
        self._propose(attempt.step * share)
        if clock.proposal < SAME * max(clock.time, _SHORT * self._first):
            advice = _pushed_out(self.stepper, attempt) or self._advice(past.spans)
            raise Breakdown(
                f"the step shrank to {clock.proposal:.2g} at step {clock.step + 1}, t = "
                f"{clock.time:g}, and {fault}. {advice}",
                _ranges(past, clock.time, attempt),
            )


class FixedImplicitSteps(FixedSteps):
    """A step is taken in parts at the start, and wherever its iteration fails."""

    def __init__(self, stepper: ImplicitStepper, timing: Timing, clock: Clock) -> None:
        super().__init__(stepper, timing, clock, self._in_parts)
        self._rough_steps = 0

    def _in_parts(self, stepper: ImplicitStepper, step: float, previous: float) -> None:
        past, end, left = stepper.past, stepper.time, step
        spreads = _spreads(past)
        past.substep = past.substep or (past.steps[0] if past.steps else _FIRST_PART * step)
        failures = 0
        for _ in range(_MOST_PARTS):
            count = max(math.ceil(left / past.substep - 1e-9), 1)
            part = left / count
            # What the iteration leaves has to be well below the formula's own error.
            wanted = min(past.error / 3, _FIXED_TOLERANCE)
            tolerances = Tolerances(wanted, _FIXED_TOLERANCE, _UNSOLVED, 0.0, failures >= _FAILURES)
            attempt = stepper.attempt(part, time := end - (left - part), tolerances)
            failures = (failures + 1) * (not attempt.outcome.errors)
            if failures:
                past.substep, past.held = part / 2, _HOLD
                self.clock.rejected += 1
                if part < SAME * step:
                    break
                continue
            stepper.accept(attempt, time)
            past.substep, left = _longest_next(past, past.substep), left - part
            if count == 1:
                is_early = end < self.timing.start + SETTLING_STEPS * step
                is_settling = is_early and any(map(operator.lt, _spreads(past), spreads))
                self._note_error(0.0 if is_settling else attempt.error, end)
                return
        stepper.time = end - left
        advice = _pushed_out(stepper, attempt) or "Lower time.step, or set time.tolerance = 1e-4."
        raise Breakdown(
            f"the equation of the step to t = {end:g} cannot be solved, even in parts of "
            f"{part:.2g}. {advice}",
            _ranges(past, stepper.time, attempt),
        )

    def _note_error(self, error: float, time: float) -> None:
        self._rough_steps = (self._rough_steps + 1) * (error > _ROUGH)
        if self._rough_steps >= _ROUGH_STEPS and not self.rough:
            self.rough = time, error


def _longest_next(past: Past, proposal: float) -> float:
    """After a step that stands. One that was cut short by an output may be doubled."""
    step, past.held = past.steps[0], max(past.held - 1, 0)
    return min(max(step, proposal) * (1 if past.held else MOST_GROWTH), 2 * step * (1 + 1e-6))


def _spreads(past: Past) -> list[float]:
    return [highest - lowest for lowest, highest in past.spans]


def _pushed_out(stepper: ImplicitStepper, attempt: Attempt) -> str | None:
    """Advice, if a source has taken a mean to a bound."""
    equation, means = stepper.equation, np.array(stepper.field_means(attempt.means))
    if not equation.is_driven:
        return None
    for name, mean, bounds, scales in zip(
        equation.names, means, equation.bounds, equation.scales, strict=False
    ):
        bound = bounds[int(abs(bounds[1] - mean) < abs(bounds[0] - mean))]
        if abs(bound - mean) < scales.size / 20:
            return (
                f"The mean of {name} is about to reach the bound {bound:g}. Make model.source "
                "vanish there."
            )
    if any(
        each.solvent and each.solvent.of(means) < each.total / 20 for each in stepper.form.simplices
    ):
        return "The solvent is about to run out. Make model.source vanish where it does."
    return None


def _ranges(past: Past, time: float, attempt: Attempt) -> list[FieldRange]:
    """The states for which a formula may have had no value."""
    if attempt.outcome.is_finite:
        return []
    tried = FieldRange(time + attempt.step, attempt.outcome.ranges)
    return [FieldRange(time, past.spans), FieldRange(tried.time, past.spans), tried]
