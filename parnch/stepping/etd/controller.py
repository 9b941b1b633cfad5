"""Variable-step ETD2: choosing each step, and letting the split follow the field."""

import math

from parnch.execution.ranges import (
    Ranges,
    as_maxima,
    combine_over_ranks,
    from_maxima,
    ranges_of,
)
from parnch.stepping.control.clock import SAME, Clock, Span
from parnch.stepping.control.loop import Attempt, Step
from parnch.stepping.control.variable import AdaptiveController
from parnch.stepping.etd.error import Assessment, EtdError, StepResult
from parnch.stepping.etd.formulas import etd2, history_ratio
from parnch.stepping.etd.stabiliser import follow
from parnch.stepping.etd.stepper import Stepper
from parnch.stepping.etd.trial import MeanStep, TrialStepper
from parnch.stepping.etd.trial_updates import StepSums

SAFETY = 0.95
LEEWAY = 1.04  # A step that is under way may exceed what the estimate asks for by this factor.
MOST_GROWTH = 1.5
MOST_SHRINKING = 0.2
RUNGS_PER_DOUBLING = 8
_HOLD = 50  # For so many steps after the field was last seen to ring, they do not grow.


class EtdController(AdaptiveController):
    """A step shrinks at once but grows a step late, so that the stepper can guess its length."""

    _tried: StepResult
    _assessment: Assessment

    def __init__(self, stepper: Stepper, span: Span, clock: Clock) -> None:
        assert isinstance(stepper, TrialStepper)
        self._stepper, self._span, self._clock, self._saved = stepper, span, clock, stepper.saved
        self._error = EtdError(stepper, span, clock)
        first = clock.proposal or clock.last_step or span.first_step
        clock.proposal = min(first, span.longest_step)
        clock.following = min(clock.following or clock.proposal, span.longest_step)
        self._present = self._measure()
        self._note_state()
        if stepper.equation.follows_field and not self._saved.follows_field:
            self._saved.history_step, self._saved.follows_field = 0.0, True
            self._follow_field()
        elif stepper.levels and not self._saved.history_step:
            self._follow_field()

    @property
    def ranges(self) -> Ranges:
        return self._present.ranges

    @property
    def least_level(self) -> float:
        return min(each.largest for each in self._saved.components)

    @property
    def motion(self) -> float:
        return self._assessment.motion

    def start_afresh(self, time: float) -> None:
        """The history belongs to the other side of the jump, and so may the term in flight."""
        self._stepper.evaluate_at(time)
        self._saved.history_step, self._present = 0.0, self._measure()
        self._follow_field()

    def attempt(self, step: Step) -> Attempt:
        stepper = self._stepper
        stepper.time = step.formulas_at
        etd2(stepper, step.length, self._saved.history_step)
        guess = step.following, history_ratio(step.following, step.length)
        self._tried = result = self._measure(stepper.judge(guess if step.following else None))
        self._assessment = self._error.judge(result, step.length)
        fault = self._assessment.fault or self._rise_of_energy()
        return Attempt(fault, result.peak if result.is_finite else math.inf, result.ranges)

    def accept(self, step: Step) -> None:
        clock, saved = self._clock, self._saved
        factor = SAFETY * self._assessment.factor
        wanted = step.length * factor
        if factor >= 1:  # A step that was cut short by an output is no reason to slow down.
            wanted = max(wanted, clock.proposal)
        # Steps that grew and shrank in time with the ringing would keep it up by resonance.
        if self._assessment.rings:
            saved.held_until = clock.step + _HOLD
        if clock.step < saved.held_until:
            wanted = min(wanted, clock.proposal)
        keeps_guess = clock.following <= LEEWAY * wanted
        clock.proposal = clock.following if keeps_guess else self._on_ladder(wanted)
        following = self._on_ladder(min(wanted, clock.proposal * MOST_GROWTH))
        clock.following = min(following, self._span.longest_step)
        saved.history_step, self._present = step.length, self._tried
        self._note_state()
        self._follow_field()
        if step.formulas_at != step.time:  # What is recorded now is for this very time.
            self._stepper.evaluate_at(step.time)

    def reject(self, step: Step) -> bool:
        clock, stepper, assessment = self._clock, self._stepper, self._assessment
        if not stepper.take_back():
            self._saved.history_step = 0.0
        factor = max(SAFETY * assessment.factor, MOST_SHRINKING) if assessment.fault else 0.5
        clock.proposal = clock.following = self._on_ladder(step.length * factor)
        if clock.proposal >= SAME * max(clock.time, min(self._span.first_step, self._fastest())):
            return True
        stepper.time = clock.time
        stepper.prime()
        return False

    def _note_state(self) -> None:
        present, scales = self._present, self._stepper.equation.scales
        for saved, each, mean in zip(self._saved.components, scales, present.means, strict=True):
            saved.largest = max(saved.largest, each.level(present.ranges), each.rounding_level)
            saved.least_mean, saved.greatest_mean = saved.range_of_mean(mean)

    def _follow_field(self) -> None:
        stepper = self._stepper
        choice = follow(stepper, self._present.maxima, stepper.time)
        if choice != (stepper.splits, stepper.levels):
            stepper.change_to(choice)
            stepper.evaluate_at(stepper.time)

    def _on_ladder(self, step: float) -> float:
        """Round down to the first step times 2^(j/8), so that none hangs on a sum's last bits."""
        first = self._span.first_step
        rung = math.floor(RUNGS_PER_DOUBLING * math.log2(step / first) + 1e-9)
        return first * float(2 ** (rung / RUNGS_PER_DOUBLING))

    def _fastest(self) -> float:
        """The shortest time scale of the linear part, roughly."""
        stepper, rates = self._stepper, []
        for a, scales in enumerate(stepper.equation.scales):
            weight, stiffness = stepper.linear_part(a, stepper.modes.grid.largest_k2)
            rates.append(weight * (scales.symbols[1] + stiffness + scales.curvature))
        return 1 / max(rates)

    def _measure(
        self, judged: tuple[list[list[float]], list[list[float]]] = ([], [])
    ) -> StepResult:
        """Of the present state, and of the step to it if that has been judged. Collective."""
        stepper, (sums, mean_steps) = self._stepper, judged
        is_summed = bool(sums) and stepper.equation.form.has_plain_form
        form = StepSums(*sums[0]).form if is_summed else stepper.local_form()
        energy = [stepper.local_bulk_energy() + stepper.modes.grid.volume * form / 2]
        means, ends = stepper.local_means(), as_maxima(ranges_of(stepper.summary.tolist()))
        maxima = list[float](stepper.passes.maxima)
        combine_over_ranks(stepper.layout.comm, [*sums, *mean_steps, means, energy], [ends, maxima])
        return StepResult(
            [StepSums(*each) for each in sums],
            [MeanStep(*each) for each in mean_steps],
            means,
            energy[0],
            from_maxima(ends),
            stepper.passes.by_kind(maxima),
        )

    def _rise_of_energy(self) -> str | None:
        """A step of a gradient flow may not raise the energy by more than round-off."""
        stepper, energy = self._stepper, self._tried.energy
        if not stepper.equation.is_gradient_flow:
            return None
        slack = 16 * stepper.round_off * stepper.energy_terms(energy, self._tried.ranges)
        if stepper.layout.dtype.itemsize < 8 and self._assessment.stands_out:
            # That bound is so wide here that it would let a long step ring. Once a step's error
            # stands out from round-off, count on the points' roundings to average out.
            averaged = slack / math.sqrt(stepper.modes.grid.count)
            slack = 4 * stepper.round_off * abs(energy) + averaged
        rise = energy - self._present.energy
        return None if rise <= slack else f"the energy still rises, by {rise:.2g}"
