"""A stepper whose last step can be judged, and taken back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from parnch.engines.engine import Visit
from parnch.expressions.semilinear import Split
from parnch.stepping import updates
from parnch.stepping.stepper import Stepper
from parnch.stepping.updates import Fields, Judgement, StepSums
from parnch.vector import Routine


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

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._before, self._ahead, self._present = (self.layout.new_field() for _ in range(3))
        self._has_present = False  # whether f̂ⁿ is in `_present`, or else in flight
        self._guess: tuple[float, float] | None = None
        self._mean_before, self._mean_ahead = np.zeros(1), np.zeros(1)
        self._oldest_mean_term = 0.0  # f̂ⁿ⁻¹ at k = 0
        self._sums = np.zeros(len(StepSums._fields))
        self._visits: dict[tuple[bool, bool, bool], Visit] = {}
        self._routines: dict[Callable[..., Routine], Routine] = {}

    def prime(self) -> None:
        super().prime()
        self._has_present, self._guess = False, None

    def evaluate_at(self, time: float) -> None:
        """Work out the term of the present state again, for another time or split. Collective."""
        self.time = time
        self.prime()
        self.pairs += self.term.pairs

    def extrapolate(self, step: float, ratio: float) -> None:
        if self._guess != (step, ratio):
            self._pass(step, ratio, takes=not self._has_present, sends=True, judges=False)
        self._before, self.state, self._ahead = self.state, self._ahead, self._before
        self._mean_before, self._mean, self._mean_ahead = (
            self._mean,
            self._mean_ahead,
            self._mean_before,
        )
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
        before = self._mean_before[0] if self._carries_mean else self._before.flat[0]
        mean = MeanStep(self.local_mean() - float(before), newest - middle, defect)
        return [*self._sums.tolist(), *(mean if self.layout.holds_mean else MeanStep())]

    def take_back(self) -> bool:
        """Return to the state before a judged step, and say whether its history came back too.

        It costs no FFT. The state returns to the bit, and the history to round-off.
        """
        self.state, self._before = self._before, self.state
        self._mean, self._mean_before = self._mean_before, self._mean
        self.history, self._present, self._guess = self._present, self.history, None
        if not self._ratio:
            self.history[...] = 0  # the step may have left values that are not finite
            return False
        self._run(
            updates.recover_history,
            equation=self.term.spectral,
            fields=Fields(self.state, self.history, self._before, self._present),
            step=self._step,
            ratio=self._ratio,
        )
        if self.layout.holds_mean:  # the mean may have changed by less than the state can show
            self.history.flat[0] = self._oldest_mean_term
        return True

    def set_split(self, split: Split, *, with_history: bool) -> None:
        """Straight after a step that stands, the history can be carried over to the new split.

        The term in flight is still that of the old one.
        """
        new = self.term.spectral
        old = new._replace(code=new.code._replace(constants=new.code.constants.copy()))
        self.split = split
        self.term.set_split(split)
        if with_history:
            fields = Fields(self._before, self.history, self._before, self.history)
            self._run(updates.resplit_history, old=old, new=new, fields=fields)

    def _run(self, update: Callable[..., Routine], **arguments: Any) -> None:
        """An update of all this rank's modes that needs no transform."""
        if update not in self._routines:
            self._routines[update] = update(self.layout.dtype, **arguments)
        self._routines[update].set(**arguments)
        self._routines[update](self.state.ctypes.data, 0, self.layout.tile_count)

    def _pass(self, step: float, ratio: float, *, takes: bool, sends: bool, judges: bool) -> None:
        judge = Judgement(self._step, self._ratio, self._before, self._sums) if judges else None
        if (key := (takes, sends, judges)) not in self._visits:
            self._visits[key] = self._extrapolating(takes=takes, sends=sends, judge=judge)
        visit, means = self._visits[key], self._means(self._mean_ahead)
        fields = Fields(self.state, self.history, self._ahead, self._present, means)
        visit.work.set(fields=fields, step=step, ratio=ratio, judge=judge)
        visit.will_read(self.state, self.history)
        self.engine.visit_modes(visit)
