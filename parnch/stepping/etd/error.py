"""Judging an adaptive step of ETD2. These measures are our own, so they are derived here.

The equation is û' = −w(s·û + f̂), with the weight w and the stiffness s. A step of length τ solves
it exactly, but with f̂ extrapolated along a straight line. At the end of the step that misses the
true term by the *defect* d = f̂ⁿ⁺¹ − f̂ⁿ − (τ/τ_previous)(f̂ⁿ − f̂ⁿ⁻¹), which is about τ²f̂''.
Below, δ is the step's change of u, and (a, b) is the mean of a·b over the box.

**The error.** Interpolating f̂ between the two ends would have moved the result by e = −τwφ₁·d. The
RMS of e is set against that of u − mean. The error of the mean, τw·d/2, is set against the range
that the mean has covered.

**The lag.** Where τws is large, e is only −d/s, so a large κ hides the error just as it slows the
motion. A slow motion could stall altogether and still show a small e. So we also look at forces.
The scheme follows u'/w = −μ + d, in which d is a false force. Along δ, the true force is balanced
by the friction R = (δ/w, δ)/τ. The false one changes the speed, and so loses time, by the share

    measured lag = |((1 − φ₀)d, δ)| / R = |(s·e, δ)| / R.

The factor 1 − φ₀ = τwsφ₁ keeps just the part of d that the linear part hides from e.

**The expected lag.** The measured lag may cancel between parts of the field, or be lost in
round-off. But with Δf = f̂ⁿ⁺¹ − f̂ⁿ, the defect is about τ²(Δf/δ)·u'', so it acts as a mass. Mass
over friction is a delay, by which every change of speed comes late:

    delay = τ·|((1 − φ₀)Δf, δ)| / R.

Along δ the motion grows at the rate σ = −(s·δ + Δf, δ)/(τR), and so it is expected to lag by the
share σ·delay. Any motion is taken to change at least as fast as 1/(the time that the run has
lasted), so that a faint one shows before the steps outgrow it.

**A motion that dies away.** It has the distance δ/|στ| still to go. A lag misplaces the field by
that share of this distance, and by no more however long it goes on. So once it is nearly there, its
measured lag counts in proportion to that distance, down to a limit. The expected lag still keeps
the steps short enough for whatever may come next. A mobility that varies gets no such relief,
since its lag reads too low as it is.

**Coupled components.** Their forces and frictions are energies, which add up to those of the whole
group. But the component that dissipates most would then hide the time that another loses. So one
that moves freely is also judged by its own sums, unless it is too slow to matter in the time of the
run. One that the others drag along is not: there a false force only displaces it a little.

**Ringing.** A mass overshoots. If the delay is longer than the step, and the false force pushes the
motion on, then the field is only swinging about its true path, and its growth says nothing.
"""

import math
import sys
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from parnch.execution.ranges import Ranges, largest_size
from parnch.expressions import Name
from parnch.stepping.control.clock import SHORT, Clock, Span
from parnch.stepping.etd.stabiliser import Choice
from parnch.stepping.etd.stepper import Stepper
from parnch.stepping.etd.trial import MeanStep
from parnch.stepping.etd.trial_updates import StepSums
from parnch.stepping.semilinear import LARGEST_SAFETY_FACTOR

ROUND_OFF = 8  # An estimate below so many units in the last place of the largest |u| is noise.
LAG = 0.01  # This is its limit at the tolerance 1e-4. It is O(τ²) where the error is O(τ³).
_MOST_LAG = 0.1
_FAR_TOO_LONG = 0.7  # A step that should have had this share of its length is taken again.
# A step that is much shorter than the last only turns the last one's defect into a jolt. So the
# measured lag never rejects a step, and shortens the next to no less than this share.
_GENTLY = 0.9
_NEARLY_THERE = 0.1  # A dying motion is so if it has this share of the variation still to go.
_LEAST_COUNTED = 0.3  # This share of its lag always counts, so that its tail keeps time as well.
_RINGING = 0.1  # A motion that runs this far ahead of its force is coasting on the scheme's mass.


class StepResult(NamedTuple):
    """What a step led to. It is the same on every rank."""

    sums: list[StepSums]  # These three have an entry for each component,
    mean_steps: list[MeanStep]
    means: list[float]
    energy: float
    ranges: Ranges  # and this one for each field.
    maxima: dict[Name, dict[int, float]]  # These are the plan's, if the split follows the field.

    @property
    def peak(self) -> float:
        """max|u|; infinite if u or its energy is not finite."""
        return largest_size(self.ranges) if math.isfinite(self.energy) else math.inf

    @property
    def is_finite(self) -> bool:
        return math.isfinite(sum(map(sum, self.sums + self.mean_steps)) + self.peak)


class Yardsticks(NamedTuple):
    """What the errors of a component are set against."""

    noise: float  # This is the round-off of u,
    variation: float  # this the RMS of u − mean,
    range_of_mean: float  # and this the range that the mean has covered.


class Lag(NamedTuple):
    """The first two are shares of a step's time."""

    expected: float = 0.0
    measured: float = 0.0
    delay_in_steps: float = 0.0
    rings: bool = False


class Assessment(NamedTuple):
    """What the error of a step says about its length."""

    factor: float  # The step could have been this many times as long.
    fault: str | None  # This clause says why it has to be taken again.
    stands_out: bool  # Whether the error estimate is more than round-off.
    rings: bool = False
    motion: float = 0.0  # This is the largest change of a component, as a share of its variation.


class EtdError:
    """Judges each step of a run. It needs no communication."""

    def __init__(self, stepper: Stepper, span: Span, clock: Clock) -> None:
        self._stepper, self._span, self._clock = stepper, span, clock
        attainable = max(span.tolerance, ROUND_OFF * stepper.round_off)
        # The lag is measured with the mobility in L, and reads low where the true one is far less.
        # The scheme then hardly damps its own ringing either, which makes slow motions drift.
        # So it is with any other coefficient that varies, whose contrast is not known beforehand.
        equation = stepper.equation
        self._safety_factor = (
            LARGEST_SAFETY_FACTOR if equation.form.levels else equation.safety_factor
        )
        self._most_lag = min(LAG * (attainable / self._safety_factor / 1e-4) ** (2 / 3), _MOST_LAG)
        self._choice = Choice([], {})
        self._at_zero: list[tuple[float, float]] = []
        """Each component's weight and stiffness at k = 0, for that choice."""

    def judge(self, result: StepResult, step: float) -> Assessment:
        """The component with the largest error decides, and so does the motion that lags most."""
        stepper = self._stepper
        if not result.is_finite:
            return Assessment(0.0, "the error estimate is not finite", True)
        if (stepper.splits, stepper.levels) != self._choice:
            self._choice = Choice(stepper.splits, stepper.levels)
            self._at_zero = [stepper.linear_part(a, 0.0) for a in range(stepper.count)]
        # When a uniform field starts to move, no step is short enough for a small relative error.
        is_short = step <= SHORT * self._clock.time
        errors = [self._error(a, result, step, is_short=is_short) for a in range(stepper.count)]
        lag, *others = self._all_lags(result, [sticks for _, sticks in errors], step)
        for each in others:
            lag = Lag._make(map(max, lag, each))

        # The safety factor is needed only in a slow motion, which is one with a long delay.
        safety = 1 + (self._safety_factor - 1) * min(lag.delay_in_steps, 1)
        error, motion, stands_out = 0.0, 0.0, False
        for (share, own), sums, mean in zip(errors, result.sums, result.mean_steps, strict=True):
            # Steps that follow a pulse from its first faint rise are not held down by anything.
            least = own.noise if stepper.equation.forcing else own.variation
            of_mean = abs(mean.change) / max(own.range_of_mean, least)
            motion = max(motion, math.sqrt(sums.change) / own.variation, of_mean)
            is_noise = math.sqrt(sums.error) <= own.noise
            error = max(error, share if is_noise else safety * share)
            stands_out |= not is_noise

        by_error = (self._span.tolerance / max(error, 1e-300)) ** (1 / 3)
        most_lag = math.inf if is_short else self._most_lag
        by_expected = math.sqrt(most_lag / max(lag.expected, 1e-300))
        by_measured = math.sqrt(most_lag / max(lag.measured, 1e-300))
        fault = None
        if by_error < 1:
            fault = f"the error estimate stays at {error:.2g}"
        elif by_expected < _FAR_TOO_LONG:
            fault = f"it still loses {lag.expected:.2g} of its time"
        factor = min(by_error, by_expected, max(by_measured, _GENTLY))
        return Assessment(factor, fault, stands_out, lag.rings, motion)

    def _error(
        self, a: int, result: StepResult, step: float, *, is_short: bool
    ) -> tuple[float, Yardsticks]:
        """As a share. Components that are made of the same fields share the variation of those."""
        stepper, saved = self._stepper, self._stepper.saved.components
        form, size = stepper.equation.form, stepper.equation.scales[a].size
        noise = ROUND_OFF * stepper.round_off * (saved[a].largest or size)
        # No floor can excuse a tolerance that is below the round-off of double precision.
        floor = noise / max(self._span.tolerance, ROUND_OFF * sys.float_info.epsilon)
        if is_short:
            floor = max(floor, size)
        block = form.basis.blocks[a]
        variation = max(math.sqrt(sum(result.sums[b].variance for b in block)), floor)
        ranges = (saved[b].range_of_mean(result.means[b]) for b in block)
        range_of_mean = max(greatest - least for least, greatest in ranges)
        if form.parts[a].mean_relaxes:  # It is then a mode like any other, damped by κ.
            range_of_mean = max(range_of_mean, variation)
        # The mean's error is taken without that damping, which makes round-off count for more.
        weight, stiffness = self._at_zero[a]
        gain = step * weight / 2
        of_mean = gain * abs(result.mean_steps[a].defect)
        of_mean /= max(range_of_mean, floor * (1 + gain * stiffness))
        of_waves = math.sqrt(result.sums[a].error) / variation
        return max(of_waves, of_mean), Yardsticks(noise, variation, range_of_mean)

    def _all_lags(
        self, result: StepResult, sticks: Sequence[Yardsticks], step: float
    ) -> Iterator[Lag]:
        """Those of each group, and of each coupled component that moves freely."""
        equation = self._stepper.equation
        for group in equation.groups:
            yield from self._lags(group, result, sticks, step)
        changes = [
            sums.change + mean.change**2
            for sums, mean in zip(result.sums, result.mean_steps, strict=True)
        ]
        for a in equation.moving_freely(changes):
            yield from self._lags([a], result, sticks, step, is_part=True)

    def _lags(
        self,
        group: Sequence[int],
        result: StepResult,
        sticks: Sequence[Yardsticks],
        step: float,
        *,
        is_part: bool = False,
    ) -> Iterator[Lag]:
        """That of the waves of some components, and that with the means if any relaxes."""
        equation, sums = self._stepper.equation, [result.sums[a] for a in group]
        weights = equation.weights(group)
        noise, variation, range_of_mean = _pooled_sticks([sticks[a] for a in group], weights)
        points = equation.modes.grid.count
        yield self._lag(_pooled(sums, weights), step, noise, variation, points, is_part)
        if any(relaxes := [equation.form.parts[a].mean_relaxes for a in group]):
            sums = [
                with_mean(each, result.mean_steps[a], step, *self._at_zero[a]) if does else each
                for a, each, does in zip(group, sums, relaxes, strict=True)
            ]
            yield self._lag(_pooled(sums, weights), step, noise, range_of_mean, 1, is_part)

    def _lag(
        self, sums: StepSums, step: float, noise: float, scale: float, points: int, is_part: bool
    ) -> Lag:
        """So many `points` have independent roundings, which mostly cancel in a product with δ."""
        change, elapsed = math.sqrt(sums.change), self._clock.time + step - self._span.start
        if change <= noise or not sums.friction:
            return Lag()
        delay, rate = delay_and_rate(sums, step)
        rounding = (
            abs(sums.stiffness) / sums.change * noise / 4 * (noise / 4 + change / points**0.5)
        )
        measured = (abs(sums.hidden) - rounding) / (sums.friction / step)
        if is_part and change * (1 + measured) * elapsed / step < self._span.tolerance * scale:
            return Lag()
        rings = measured > _RINGING and sums.hidden < 0 and delay > step
        if rings or self._clock.step < self._stepper.saved.held_until:
            return Lag(delay / elapsed, 0.0, delay / step, rings)
        # Ringing about a state of rest has a large lag too, but it goes nowhere. So the lag counts
        # only if the motion has further to go than the tolerance allows for.
        to_go = change * (1 + measured) / max(abs(rate) * step, 1e-300)
        if to_go <= self._span.tolerance * scale:
            measured = 0.0
        elif rate < 0 and self._safety_factor == 1:
            measured *= min(max(to_go / (_NEARLY_THERE * scale), _LEAST_COUNTED), 1)
        return Lag(delay * max(rate, 1 / elapsed), measured, delay / step)


def delay_and_rate(sums: StepSums, step: float) -> tuple[float, float]:
    """The delay of the scheme's mass, and the rate σ at which the motion grows."""
    delay = step**2 * abs(sums.inertia) / sums.friction
    return delay, -(sums.stiffness + sums.response) / sums.friction


def with_mean(
    sums: StepSums, mean: MeanStep, step: float, weight: float, stiffness: float
) -> StepSums:
    """The sums that a lag needs, with the mode k = 0, which has this weight and this stiffness."""
    a = step * weight * stiffness
    hidden_share = a / (2 + a)  # This is 1 − φ₀, within 15 %.
    return sums._replace(
        change=sums.change + mean.change**2,
        friction=sums.friction + mean.change**2 / weight,
        stiffness=sums.stiffness + stiffness * mean.change**2,
        hidden=sums.hidden - hidden_share * mean.defect * mean.change,
        response=sums.response + mean.term_change * mean.change,
        inertia=sums.inertia + hidden_share * mean.term_change * mean.change,
    )


def _pooled(sums: list[StepSums], weights: list[float]) -> StepSums:
    """The sums that a lag needs. All are energies, which add up, except for the change."""
    if len(sums) == 1:
        return sums[0]
    change = sum(weight * each.change for weight, each in zip(weights, sums, strict=True))
    return StepSums._make(map(sum, zip(*sums, strict=True)))._replace(change=change)


def _pooled_sticks(sticks: list[Yardsticks], weights: list[float]) -> Yardsticks:
    if len(sticks) == 1:
        return sticks[0]
    squares = ([w * size**2 for size in each] for w, each in zip(weights, sticks, strict=True))
    return Yardsticks._make(math.sqrt(sum(same)) for same in zip(*squares, strict=True))
