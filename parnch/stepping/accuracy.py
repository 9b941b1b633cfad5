"""Judging an adaptive step: three measures of its error, each against its own limit.

1. The RMS of the error estimate, over that of u − mean.
2. The error of the mean, over the range that the mean has covered.
3. The *lag*: the share of the step's time that the scheme lost, or gained.

The first is damped by κ just as the step is, so it cannot see a slow motion that has stalled. The
lag can. The scheme follows u_t/weight = −μ + r, where r is the defect of the extrapolated term.
Along the step's own change δ, the force (r, δ) is a share of the friction (δ/weight, δ)/τ, and the
motion is off by that share. Only the part (1 − φ₀)·r is counted, which is what L hides.
"""

import math
import sys
from typing import NamedTuple

from parnch.stepping.clock import Clock
from parnch.stepping.stepper import Stepper
from parnch.stepping.updates import StepSums

ROUND_OFF = 8  # in units of the last place of the largest |u|: an estimate below this is noise
LAG = 0.01  # its limit at the tolerance 1e-4. It is O(τ²) and the error O(τ³), and so it scales
_MOST_LAG = 0.1
_SHORT = 1e-10  # of the time: a step that cannot be shortened much further


class Survey(NamedTuple):
    """What a step led to. It is the same on every rank."""

    sums: StepSums
    mean_defect: float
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


class Verdict(NamedTuple):
    factor: float  # the step could have been this many times as long
    fault: str  # what to say if that is below 1
    stands_out: bool  # whether the error estimate is more than round-off


class Accuracy:
    def __init__(self, stepper: Stepper, clock: Clock, tolerance: float, start: float) -> None:
        self._stepper, self._clock, self._start = stepper, clock, start
        self._tolerance = tolerance
        attainable = max(tolerance, ROUND_OFF * stepper.round_off)
        self._most_lag = min(LAG * (attainable / 1e-4) ** (2 / 3), _MOST_LAG)
        self._mean_parts = {stepper.split: stepper.linear_part(0.0)}

    def judge(self, survey: Survey, step: float) -> Verdict:
        stepper, clock, sums = self._stepper, self._clock, survey.sums
        if not math.isfinite(sum(sums) + survey.mean_defect + survey.peak):
            return Verdict(0.0, "the error estimate is not finite", True)
        noise = ROUND_OFF * stepper.round_off * (clock.largest or stepper.equation.size)
        # No floor can excuse a tolerance that is below the round-off of double precision.
        floor = noise / max(self._tolerance, ROUND_OFF * sys.float_info.epsilon)
        # When a uniform field starts to move, no step is short enough for a small relative error.
        is_short = step <= _SHORT * clock.time
        if is_short:
            floor = max(floor, stepper.equation.size)
        scale = max(math.sqrt(sums.variance), floor)
        error = max(math.sqrt(sums.error) / scale, self._mean_error(survey, step, floor))
        lag = 0.0 if is_short else self._lag(sums, step, noise, scale)

        factor, fault = min(
            (
                (self._tolerance / max(error, 1e-300)) ** (1 / 3),
                f"the error estimate is {error:.2g}",
            ),
            (
                (self._most_lag / max(lag, 1e-300)) ** (1 / 2),
                f"the step loses {lag:.2g} of its time",
            ),
        )
        return Verdict(factor, fault, math.sqrt(sums.error) > noise)

    def _mean_error(self, survey: Survey, step: float, floor: float) -> float:
        """Without the damping by κ, which makes round-off count for that much more."""
        stepper, clock = self._stepper, self._clock
        if stepper.split not in self._mean_parts:
            self._mean_parts = {stepper.split: stepper.linear_part(0.0)}
        weight, stiffness = self._mean_parts[stepper.split]
        means = [each for each in (clock.least_mean, clock.greatest_mean) if each is not None]
        scale = max(survey.mean, *means) - min(survey.mean, *means)
        if stepper.equation.mean_relaxes:  # it is then a mode like any other
            scale = max(scale, math.sqrt(survey.sums.variance))
        rate = step * weight / 2
        return rate * abs(survey.mean_defect) / max(scale, floor * (1 + rate * stiffness))

    def _lag(self, sums: StepSums, step: float, noise: float, scale: float) -> float:
        change, elapsed = math.sqrt(sums.change), self._clock.time + step - self._start
        if change <= noise or not sums.friction:
            return 0.0
        # The roundings of the points are independent, so they mostly cancel in a product with δ.
        rounding = noise / 4
        spread = rounding + change / math.sqrt(self._stepper.modes.grid.count)
        force = abs(sums.hidden) - abs(sums.stiffness) / sums.change * rounding * spread
        # One part of the field may speed up while another slows down, and their lags then cancel.
        # So count at least the lag of a motion whose speed changes as fast as the run goes on.
        force = max(force, abs(sums.inertia) * step / elapsed)
        lag = force * step / sums.friction
        # A motion that is dying out no longer matters once its error, kept up for as long again
        # as the run has lasted, would be within the tolerance. One that grows always matters.
        if sums.stiffness + sums.response > 0:
            drift = change / step * elapsed
            lag *= min(1.0, self._most_lag * drift / (self._tolerance * scale))
        return lag
