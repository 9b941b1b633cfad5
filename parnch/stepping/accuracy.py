"""Judging an adaptive step: three measures of its error, each against its own limit.

1. The RMS of the error estimate, over that of u − mean.
2. The error of the mean, over the range that the mean has covered.
3. The *lag*: the share of the step's time that the scheme lost, or gained.

The first is damped by κ just as the step is, so it cannot see a slow motion that has stalled. The
lag can. The scheme follows u_t/weight = −μ + r, where r is the defect of the extrapolated term.
Along the step's own change δ, the force (r, δ) is a share of the friction (δ/weight, δ)/τ, and the
motion is off by that share. Only the part (1 − φ₀)·r is counted, which is what L hides.

That force acts like a mass, which delays every change of speed. A motion that grows at the rate σ
is therefore expected to lag by σ times the delay. This second measure cannot cancel between parts
of the field, and is not lost in round-off. Any motion is taken to change at least as fast as
1/(the time that the run has lasted), so that a faint one shows before the steps outgrow it.
"""

import math
import sys
from typing import NamedTuple

from parnch.stepping.clock import Clock
from parnch.stepping.stepper import Stepper
from parnch.stepping.trial import MeanStep
from parnch.stepping.updates import StepSums

ROUND_OFF = 8  # in units of the last place of the largest |u|: an estimate below this is noise
LAG = 0.01  # its limit at the tolerance 1e-4. It is O(τ²) and the error O(τ³), and so it scales
_MOST_LAG = 0.1
_FAR_TOO_LONG = 0.7  # a step that should have had this share of its length is taken again
# A step that is much shorter than the last only turns the last one's defect into a jolt. So the
# measured lag never rejects a step, and shortens the next by no more than this.
_GENTLY = 0.9
_RINGING = 0.1  # a motion that runs this far ahead of its force is coasting on the scheme's mass
_SHORT = 1e-10  # of the time: a step that cannot be shortened much further


class StepResult(NamedTuple):
    """What a step led to. It is the same on every rank."""

    sums: StepSums
    mean_step: MeanStep
    mean: float
    energy: float
    lowest: float
    highest: float
    curvature: float  # the largest F'' and M, if the split follows the field
    mobility: float

    @property
    def peak(self) -> float:
        """max|u|; infinite if u or its energy is not finite."""
        return max(-self.lowest, self.highest) if math.isfinite(self.energy) else math.inf

    @property
    def is_finite(self) -> bool:
        return math.isfinite(sum(self.sums) + sum(self.mean_step) + self.peak)


class Lag(NamedTuple):
    """Shares of a step's time."""

    expected: float = 0.0
    measured: float = 0.0
    mass: float = 0.0  # the delay
    rings: bool = False


class Assessment(NamedTuple):
    """What the error of a step says about its length."""

    factor: float  # the step could have been this many times as long
    fault: str | None  # why it has to be taken again
    stands_out: bool  # whether the error estimate is more than round-off
    rings: bool = False  # whether the field swings to and fro because of the scheme's own mass


class Accuracy:
    """Judges each step of a run that began at the time `start`. It needs no communication."""

    def __init__(self, stepper: Stepper, clock: Clock, tolerance: float, start: float) -> None:
        self._stepper, self._clock, self._start = stepper, clock, start
        self._tolerance = tolerance
        attainable = max(tolerance, ROUND_OFF * stepper.round_off)
        # The lag is measured with the mobility in L, and reads low where the true one is far less.
        # The scheme then hardly damps its own ringing either, which makes slow motions drift.
        self._caution = stepper.equation.caution
        self._most_lag = min(LAG * (attainable / self._caution / 1e-4) ** (2 / 3), _MOST_LAG)
        self._split, self._at_zero = stepper.split, stepper.linear_part(0.0)

    def judge(self, result: StepResult, step: float) -> Assessment:
        stepper, clock, sums = self._stepper, self._clock, result.sums
        if not result.is_finite:
            return Assessment(0.0, "the error estimate is not finite", True)
        noise = ROUND_OFF * stepper.round_off * (clock.largest or stepper.equation.size)
        # No floor can excuse a tolerance that is below the round-off of double precision.
        floor = noise / max(self._tolerance, ROUND_OFF * sys.float_info.epsilon)
        # When a uniform field starts to move, no step is short enough for a small relative error.
        is_short = step <= _SHORT * clock.time
        if is_short:
            floor = max(floor, stepper.equation.size)
        scale = max(math.sqrt(sums.variance), floor)
        if stepper.split != self._split:
            self._split, self._at_zero = stepper.split, stepper.linear_part(0.0)
        means = [each for each in (clock.least_mean, clock.greatest_mean) if each is not None]
        mean_scale = max(result.mean, *means) - min(result.mean, *means)
        lag = self._lag(sums, step, noise, scale, stepper.modes.grid.count)
        if stepper.equation.form.mean_relaxes:  # It is then a mode like any other, damped by κ.
            mean_scale = max(mean_scale, scale)
            whole = self._with_mean(sums, result.mean_step, step)
            lag = Lag._make(map(max, lag, self._lag(whole, step, noise, mean_scale, 1)))
        mean_error = self._mean_error(result.mean_step, step, mean_scale, floor)
        error = max(math.sqrt(sums.error) / scale, mean_error)
        if stands_out := math.sqrt(sums.error) > noise:
            error *= 1 + (self._caution - 1) * min(lag.mass, 1)

        by_error = (self._tolerance / max(error, 1e-300)) ** (1 / 3)
        expected, measured = (
            math.sqrt(self._most_lag / max(each, 1e-300))
            for each in (Lag() if is_short else lag)[:2]
        )
        fault = None
        if by_error < 1:
            fault = f"the error estimate stays at {error:.2g}"
        elif expected < _FAR_TOO_LONG:
            fault = f"it still loses {lag.expected:.2g} of its time"
        factor = min(by_error, expected, max(measured, _GENTLY))
        return Assessment(factor, fault, stands_out, lag.rings)

    def _mean_error(self, mean: MeanStep, step: float, scale: float, floor: float) -> float:
        """Without the damping by κ, which makes round-off count for that much more."""
        weight, stiffness = self._at_zero
        rate = step * weight / 2
        return rate * abs(mean.defect) / max(scale, floor * (1 + rate * stiffness))

    def _with_mean(self, sums: StepSums, mean: MeanStep, step: float) -> StepSums:
        weight, stiffness = self._at_zero
        a = step * weight * stiffness
        hidden_share = a / (2 + a)  # 1 − φ₀, within 15 %
        return sums._replace(
            change=sums.change + mean.change**2,
            friction=sums.friction + mean.change**2 / weight,
            stiffness=sums.stiffness + stiffness * mean.change**2,
            hidden=sums.hidden - hidden_share * mean.defect * mean.change,
            response=sums.response + mean.term_change * mean.change,
            inertia=sums.inertia + hidden_share * mean.term_change * mean.change,
        )

    def _lag(self, sums: StepSums, step: float, noise: float, scale: float, points: int) -> Lag:
        """So many `points` have independent roundings, which mostly cancel in a product with δ."""
        change, elapsed = math.sqrt(sums.change), self._clock.time + step - self._start
        if change <= noise or not sums.friction:
            return Lag()
        friction = sums.friction / step
        delay = abs(sums.inertia) / friction * step
        rate = -(sums.stiffness + sums.response) / friction / step
        rounding = noise / 4 * (noise / 4 + change / math.sqrt(points))
        measured = (abs(sums.hidden) - abs(sums.stiffness) / sums.change * rounding) / friction
        # Ringing about a state of rest has a large lag too, but it goes nowhere. So the lag counts
        # only if the motion has further to go than the tolerance allows for.
        reach = change * (1 + measured) / max(abs(rate) * step, 1e-300)
        matters = reach > self._tolerance * scale
        rings = measured > _RINGING and sums.hidden < 0 and delay > step
        if rings or self._clock.step < self._clock.held_until:  # any growth is then only a swing
            return Lag(delay / elapsed, 0.0, delay / step, rings)
        return Lag(delay * max(rate, 1 / elapsed), measured * matters, delay / step)
