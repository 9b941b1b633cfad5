"""A stepper whose last step can be judged, and taken back."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from parnch.engines.engine import Engine, Visit
from parnch.grid.modes import Modes
from parnch.planning.splitting import Split
from parnch.stepping import updates
from parnch.stepping.semilinear import Semilinear
from parnch.stepping.stepper import State, Stepper
from parnch.stepping.updates import LastStep, StepSums
from parnch.vector import Memory, Real, Routine


class MeanStep(NamedTuple):
    """What a step did at k = 0."""

    change: float = 0.0  # of the mean
    term_change: float = 0.0
    defect: float = 0.0


class TrialStepper(Stepper):
    """A step's error shows in the next f̂, which takes a pass over the modes to see.

    So that same pass already takes the next step, on a guess of its size, into a spare array. A
    right guess makes judging nearly free, and a wrong one changes no bit of the result.
    """

    def __init__(
        self, engine: Engine, modes: Modes, equation: Semilinear, state: np.ndarray
    ) -> None:
        super().__init__(engine, modes, equation, state)
        self._before, self._ahead = (State(self.layout.new_field(), np.zeros(1)) for _ in range(2))
        self._present = self.layout.new_field()
        self._has_present = False  # whether f̂ⁿ is in `_present`, or else in flight
        self._guess: tuple[float, float] | None = None
        self._oldest_mean_term = 0.0  # f̂ⁿ⁻¹ at k = 0
        self._sums = np.zeros(len(StepSums._fields))
        self._visits: dict[tuple[int, ...], Visit] = {}

    def prime(self) -> None:
        super().prime()
        self._has_present, self._guess = False, None

    def evaluate_at(self, time: float) -> None:
        """Work out the term of the present state again, for another time or split. Collective."""
        self.time = time
        self.prime()
        self._evaluations += 1

    def extrapolate(self, step: float, ratio: float) -> None:
        if self._guess != (step, ratio):
            self._pass(step, ratio, takes=not self._has_present, sends=True, judges=False)
        self._before, self._now, self._ahead = self._now, self._ahead, self._before
        self.history, self._present = self._present, self.history
        self._step, self._ratio, self._has_present, self._guess = step, ratio, False, None
        self._evaluate()

    def judge(self, guess: tuple[float, float] | None) -> list[float]:
        """This rank's parts of the last step's `StepSums`, and then of its `MeanStep`.

        The error is g₁ times the defect f̂ⁿ⁺¹ − f̂ⁿ − ratio·(f̂ⁿ − f̂ⁿ⁻¹). `guess` is the next step and
        its ratio. Collective.
        """
        self._sums[:] = 0
        self._oldest_mean_term = oldest = float(self._present.flat[0])
        self._pass(*(guess or (self._step, 0.0)), takes=True, sends=bool(guess), judges=True)
        self._has_present, self._guess = True, guess
        newest, middle = float(self._present.flat[0]), float(self.history.flat[0])
        defect = newest - middle - self._ratio * (middle - oldest)
        mean = MeanStep(self.local_mean() - self._mean_of(self._before), newest - middle, defect)
        return [*self._sums.tolist(), *(mean if self.layout.holds_mean else MeanStep())]

    def take_back(self) -> bool:
        """Return to the state before a judged step, and say whether its history came back too.

        It costs no FFT. The state returns to the bit, and the history to round-off.
        """
        self._now, self._before = self._before, self._now
        self.history, self._present, self._guess = self._present, self.history, None
        if not self._ratio:
            self.history[...] = 0  # the step may have left values that are not finite
            return False
        fields = self._fields(self._before, self._present)
        self._run(self._recovery, fields=fields, step=self._step, ratio=self._ratio)
        if self.layout.holds_mean:  # the mean may have changed by less than the state can show
            self.history.flat[0] = self._oldest_mean_term
        return True

    def set_split(self, split: Split, *, with_history: bool) -> None:
        """Straight after a step that stands, the history can be carried over to the new split.

        The term in flight is still that of the old one.
        """
        old = self.code._replace(program=self.passes.update.frozen())
        self.split = split
        self.passes.set_split(split)
        if with_history:
            self._run(self._resplitting, old=old, state=self._before.modes, history=self.history)

    @cached_property
    def _recovery(self) -> Routine:
        zero = Real.given(0)
        return updates.recover_history(
            self.layout.dtype, equation=self.code, fields=self._in_place(), step=zero, ratio=zero
        )

    @cached_property
    def _resplitting(self) -> Routine:
        state, history = Memory.given(self.state), Memory.given(self.history)
        return updates.resplit_history(
            self.layout.dtype, old=self.code, new=self.code, state=state, history=history
        )

    def _run(self, update: Routine, **arguments: object) -> None:
        """Update all this rank's modes, without a transform."""
        update.set(**arguments)
        update(self.state.ctypes.data, 0, 0, self.layout.tile_count)

    def _pass(self, step: float, ratio: float, *, takes: bool, sends: bool, judges: bool) -> None:
        """One pass over the modes, which may judge the last step and may take the next."""
        judge = None
        if judges:
            before, sums = Memory.given(self._before.modes), Memory.given(self._sums)
            judge = LastStep(Real.given(self._step), Real.given(self._ratio), before, sums)
        # The arrays take turns in their roles, and each arrangement of them is bound only once.
        key = takes, sends, judges, id(self._now), id(self._ahead), id(self.history)
        if key not in self._visits:
            fields = self._fields(self._ahead, self._present)
            self._visits[key] = self._extrapolating(fields, takes=takes, sends=sends, judge=judge)
        visit = self._visits[key]
        visit.work.set(step=step, ratio=ratio, judge=judge)
        self.engine.visit_modes(visit)
