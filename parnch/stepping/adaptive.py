"""Variable-step ETD2, with the local error held to a tolerance and the energy never rising."""

import math
import sys

import numpy as np

from parnch.errors import BlowUpError
from parnch.stepping.clock import Clock, Timing
from parnch.stepping.control import Control, NextTime
from parnch.stepping.trial import TrialStepper

SAFETY = 0.9
MOST_GROWTH = 1.5
MOST_SHRINKING = 0.2
RUNGS_PER_DOUBLING = 4
ROUND_OFF = 8  # in units of the last place of the largest |u|: an estimate below this is noise
_SAME = 1e-12  # times or steps this close, relatively, differ only by rounding


class AdaptiveSteps(Control):
    stepper: TrialStepper

    def __init__(self, stepper: TrialStepper, timing: Timing, clock: Clock) -> None:
        super().__init__(stepper, timing, clock)
        self._tolerance = timing.tolerance or math.inf
        self._cap = timing.max_step or math.inf
        clock.anchor_size = 0.0
        clock.proposal = min(clock.proposal or clock.last_step or timing.step, self._cap)
        clock.largest = max(clock.largest, self.peak, abs(stepper.equation.potential.middle))
        self._energy = self._survey(0.0)[0]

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
        clock = self.clock
        while True:
            step, lands = self._step_towards(target)
            self._take_step(self.stepper, step, clock.history_step)
            energy, error, peak = self._survey(self.stepper.local_error_squared())
            fault = self._fault(energy, error, peak)
            # The local error is O(τ³).
            factor = SAFETY * (self._tolerance / max(error, 1e-300)) ** (1 / 3)
            if not fault:
                break
            self.stepper.take_back()
            clock.rejected += 1
            shrinking = factor if error > self._tolerance else 0.5
            clock.proposal = self._on_ladder(step * max(shrinking, MOST_SHRINKING))
            if clock.proposal < _SAME * max(clock.time, min(self.timing.step, self._fastest())):
                raise self._collapse(fault)

        proposal = self._on_ladder(min(step * factor, clock.proposal * MOST_GROWTH))
        if factor >= 1:  # a step cut short by an output is no reason to slow down
            proposal = max(proposal, clock.proposal)
        clock.proposal = min(proposal, self._cap)
        clock.step += 1
        clock.time = target if lands else clock.time + step
        clock.last_step = clock.history_step = step
        clock.largest = max(clock.largest, peak)
        self._energy, self.peak = energy, max(self.peak, peak)

    def _on_ladder(self, step: float) -> float:
        """Round down to time.step·2^(j/4), so that no step hangs on the last bits of a sum."""
        first = self.timing.step
        rung = math.floor(RUNGS_PER_DOUBLING * math.log2(step / first) + 1e-9)
        return first * float(2 ** (rung / RUNGS_PER_DOUBLING))

    def _fastest(self) -> float:
        """The shortest time scale of the linear part."""
        equation = self.stepper.equation
        stiffness = np.abs(equation.symbol) + equation.potential.well_curvature
        rate = equation.mobility * (self.stepper.modes.k2() * stiffness).max()
        return 1 / float(self._comm.allreduce(rate, max))

    def _step_towards(self, target: float) -> tuple[float, bool]:
        """The first of the equal steps that reach the target, and whether it is also the last."""
        clock = self.clock
        count = max(1, math.ceil((target - clock.time) / clock.proposal - 1e-9))
        step = (target - clock.time) / count
        if abs(step - clock.last_step) <= min(_SAME * target, 1e-9 * step):
            step = clock.last_step  # keeps the multipliers
        return step, count == 1

    def _survey(self, error_squared: float) -> tuple[float, float, float]:
        """The energy, the relative error and max|u|, identical on every rank."""
        stepper = self.stepper
        sums = stepper.local_energy(), error_squared, stepper.local_variance()
        mine = np.array([*sums, stepper.local_peak()])
        # A reduction may round differently from rank to rank; one rank's sums cannot.
        parts = np.empty((self._comm.size, 4) if self._comm.rank == 0 else 0)
        self._comm.Gather(mine, parts)
        if self._comm.rank == 0:
            with np.errstate(all="ignore"):
                mine[:] = *parts[:, :3].sum(axis=0), parts[:, 3].max()
        self._comm.Bcast(mine)
        energy, error_squared, variance, peak = mine.tolist()
        if not math.isfinite(error_squared + variance):
            return energy, math.inf, peak
        # No floor can excuse a tolerance that is itself below round-off.
        noise = ROUND_OFF * sys.float_info.epsilon
        floor = noise * self.clock.largest / max(self._tolerance, noise)
        return energy, math.sqrt(error_squared) / (max(math.sqrt(variance), floor) or 1), peak

    def _fault(self, energy: float, error: float, peak: float) -> str | None:
        if peak > self._limit:
            return f"|u| passes {self._limit:.3g}"
        if error > self._tolerance:
            return f"the error estimate stays at {error:.2g}"
        if not energy <= self._energy + self.stepper.energy_round_off(energy, peak):
            return f"the energy still rises, by {energy - self._energy:.2g}"
        return None

    def _collapse(self, fault: str) -> BlowUpError:
        clock = self.clock
        return BlowUpError(
            f"the step shrank to {clock.proposal:.2g} at step {clock.step + 1}, t = "
            f"{clock.time:g}, and {fault}. Raise time.tolerance (now {self._tolerance:g}) or "
            f"time.kappa (now {self.stepper.equation.kappa:g}), and check the initial field."
        )
