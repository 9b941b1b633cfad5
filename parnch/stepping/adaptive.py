"""Variable-step ETD2, with the local error held to a share of the field's variation."""

import math
import sys

import numpy as np

from parnch.errors import BlowUpError
from parnch.expressions import evaluate
from parnch.stepping.clock import Clock, Timing
from parnch.stepping.control import Control, NextTime
from parnch.stepping.schemes import history_ratio
from parnch.stepping.trial import TrialStepper

SAFETY = 0.9
LEEWAY = 1.07  # by which a step that is under way may exceed the one that the estimate asks for
MOST_GROWTH = 1.5
MOST_SHRINKING = 0.2
RUNGS_PER_DOUBLING = 4
ROUND_OFF = 8  # in units of the last place of the largest |u|: an estimate below this is noise
_SAME = 1e-12  # times or steps this close, relatively, differ only by rounding


class AdaptiveSteps(Control):
    """A step shrinks at once but grows a step late, so that the stepper can guess its size."""

    stepper: TrialStepper

    def __init__(self, stepper: TrialStepper, timing: Timing, clock: Clock) -> None:
        super().__init__(stepper, timing, clock)
        self._tolerance = timing.tolerance or math.inf
        self._cap = timing.max_step or math.inf
        clock.anchor_size = 0.0
        clock.proposal = min(clock.proposal or clock.last_step or timing.step, self._cap)
        clock.following = min(clock.following or clock.proposal, self._cap)
        clock.largest = max(clock.largest, self.peak, abs(stepper.equation.centre))
        self.energy = math.inf
        """Of the present state. A step of a gradient flow may not raise it."""

    @property
    def horizon(self) -> float:
        return self.clock.time * (1 + _SAME)

    def aim(self, deadline: float, next_row: NextTime) -> tuple[float, bool]:
        """The last row within one step, or else the next; but none that would leave a sliver."""
        now, step = self.clock.time, self.clock.proposal
        target = next_row(now + step / 4)
        while target < deadline and (later := next_row(target)) <= now + step:
            target = later
        if target > deadline - step / 4:
            target = deadline
        return target, next_row(self.horizon) < target * (1 - _SAME)

    def advance(self, target: float, most_steps: int) -> None:
        """Take exactly one step, trying smaller ones until it is good."""
        clock, stepper = self.clock, self.stepper
        while True:
            step, stepper.time = _step_towards(target, clock.time, clock.proposal, clock.last_step)
            self._take_step(stepper, step, clock.history_step)
            guess = None
            if stepper.time < target:
                following = _step_towards(target, stepper.time, clock.following, step)[0]
                guess = following, history_ratio(following, step)
            energy, error, noise, peak = self._survey(stepper.judge(guess))
            fault = self._fault(energy, error, noise, peak)
            # The local error is O(τ³).
            factor = SAFETY * (self._tolerance / max(error, 1e-300)) ** (1 / 3)
            if not fault:
                break
            self._reject(
                step * max(factor if error > self._tolerance else 0.5, MOST_SHRINKING), fault
            )

        # A step cut short by an output is no reason to slow down.
        wanted = max(step * factor, clock.proposal * (factor >= 1))
        clock.proposal = (
            clock.following if clock.following <= LEEWAY * wanted else self._on_ladder(wanted)
        )
        clock.following = min(self._on_ladder(min(wanted, clock.proposal * MOST_GROWTH)), self._cap)
        clock.step, clock.time = clock.step + 1, stepper.time
        clock.last_step = clock.history_step = step
        clock.largest = max(clock.largest, peak)
        self.energy, self.peak = energy, max(self.peak, peak)

    def _reject(self, shorter: float, fault: str) -> None:
        clock, stepper = self.clock, self.stepper
        if not stepper.take_back():
            clock.history_step = 0.0
        clock.rejected += 1
        clock.proposal = clock.following = self._on_ladder(shorter)
        if clock.proposal < _SAME * max(clock.time, self.timing.step) and (
            clock.proposal < _SAME * max(clock.time, self._fastest())
        ):
            stepper.time = clock.time
            stepper.prime()
            raise BlowUpError(
                f"the step shrank to {clock.proposal:.2g} at step {clock.step + 1}, t = "
                f"{clock.time:g}, and {fault}. Raise time.tolerance (now {self._tolerance:g}), "
                f"{stepper.equation.stabilising}, or check the initial field."
            )

    def _on_ladder(self, step: float) -> float:
        """Round down to time.step·2^(j/4), so that no step hangs on the last bits of a sum."""
        first = self.timing.step
        rung = math.floor(RUNGS_PER_DOUBLING * math.log2(step / first) + 1e-9)
        return first * float(2 ** (rung / RUNGS_PER_DOUBLING))

    def _fastest(self) -> float:
        """The shortest time scale of the linear part, roughly."""
        equation, grid = self.stepper.equation, self.stepper.modes.grid
        weight = evaluate(equation.weight, {"k2": sum((math.pi / h) ** 2 for h in grid.spacing)})
        largest = self.stepper.modes.extremes(equation.tables["symbol"])[1]
        return float(1 / (weight * (largest + equation.curvature)))

    def _survey(self, sums: list[float]) -> tuple[float, float, float, float]:
        """The energy, the relative error, its round-off and max|u|, identical on every rank."""
        mine = np.array([*sums, self.stepper.local_peak()])
        if self._comm.size > 1:
            # A reduction may round differently from rank to rank; one rank's sums cannot.
            parts = np.empty((self._comm.size, 4) if self._comm.rank == 0 else 0)
            self._comm.Gather(mine, parts)
            if self._comm.rank == 0:
                with np.errstate(all="ignore"):
                    mine[:] = *parts[:, :3].sum(axis=0), parts[:, 3].max()
            self._comm.Bcast(mine)
        error_squared, variance, energy, peak = mine.tolist()
        if not math.isfinite(error_squared + variance + peak):
            return energy, math.inf, 0.0, peak
        noise = (
            ROUND_OFF * self.stepper.round_off * (self.clock.largest or self.stepper.equation.size)
        )
        # No floor can excuse a tolerance that is below the round-off of double precision.
        floor = noise / max(self._tolerance, ROUND_OFF * sys.float_info.epsilon)
        scale = max(math.sqrt(variance), floor)
        return energy, math.sqrt(error_squared) / scale, noise / scale, peak

    def _fault(self, energy: float, error: float, noise: float, peak: float) -> str | None:
        stepper = self.stepper
        if peak > self._limit:
            return self._excess(peak)
        if error > self._tolerance:
            return f"the error estimate stays at {error:.2g}"
        slack = 16 * stepper.round_off * stepper.energy_terms(energy, peak)
        if stepper.layout.dtype.itemsize < 8 and error > noise:
            # That bound is so wide here that it would let a long step ring. Once a step's error
            # stands out from round-off, count on the points' roundings to average out.
            slack = 4 * stepper.round_off * abs(energy) + slack / math.sqrt(
                stepper.modes.grid.count
            )
        if stepper.equation.is_gradient_flow and not energy <= self.energy + slack:
            return f"the energy still rises, by {energy - self.energy:.2g}"
        return None


def _step_towards(target: float, now: float, proposal: float, last: float) -> tuple[float, float]:
    """The first of the equal steps that reach the target, and the time that it leads to."""
    count = max(1, math.ceil((target - now) / proposal - 1e-9))
    step = (target - now) / count
    if abs(step - last) <= min(_SAME * target, 1e-9 * step):
        step = last  # so that both share their multipliers
    return step, target if count == 1 else now + step
