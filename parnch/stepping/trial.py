"""A stepper whose last step can be judged, and taken back."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from parnch.engines.engine import Engine
from parnch.grid.layout import at_zero
from parnch.grid.modes import Modes
from parnch.planning.splitting import Split
from parnch.stepping import updates
from parnch.stepping.components import Update
from parnch.stepping.semilinear import Semilinear
from parnch.stepping.stepper import State, Stepper
from parnch.stepping.updates import LastStep, StepSums
from parnch.vector import Memory, Real, Routine

_FORM = StepSums._fields.index("form")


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
        self._before, self._ahead = (
            State(self.new_fields(), np.zeros(self.count)) for _ in range(2)
        )
        self._present = self.new_fields()
        self._has_present = False  # whether f̂ⁿ is in `_present`, or else in flight
        self._guess: tuple[float, float] | None = None
        self._oldest_mean_terms = [0.0] * self.count  # f̂ⁿ⁻¹ at k = 0
        self._sums = np.zeros((self.count, len(StepSums._fields)))
        self._updates: dict[tuple[int, ...], Update] = {}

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
        """This rank's parts of the last step's `StepSums`, and then of its `MeanStep`, for
        each component in turn. The first has the whole of the quadratic form.

        The error is g₁ times the defect f̂ⁿ⁺¹ − f̂ⁿ − ratio·(f̂ⁿ − f̂ⁿ⁻¹). `guess` is the next step and
        its ratio. Collective.
        """
        self._sums[:] = 0
        self._oldest_mean_terms = at_zero(self._present).tolist()
        self._pass(*(guess or (self._step, 0.0)), takes=True, sends=bool(guess), judges=True)
        self._has_present, self._guess = True, guess
        if self.equation.form.quadratic_form is not None:
            self._sums[:, _FORM], self._sums[0, _FORM] = 0, self.local_form()
        means = self._mean_steps() if self.layout.holds_mean else [MeanStep()] * self.count
        return [
            x for sums, mean in zip(self._sums.tolist(), means, strict=True) for x in (*sums, *mean)
        ]

    def take_back(self) -> bool:
        """Return to the state before a judged step, and say whether its history came back too.

        It costs no FFT. The state returns to the bit, and the history to round-off.
        """
        self._now, self._before = self._before, self._now
        self.history, self._present, self._guess = self._present, self.history, None
        if not self._ratio:
            self.history[...] = 0  # the step may have left values that are not finite
            return False
        recovered = zip(self._recovery, self._fields(self._before, self._present), strict=True)
        for work, fields in recovered:
            self._run(work, fields=fields, step=self._step, ratio=self._ratio)
        if self.layout.holds_mean:  # the mean may have changed by less than the state can show
            at_zero(self.history)[:] = self._oldest_mean_terms
        return True

    def set_splits(self, splits: list[Split], *, with_history: bool) -> None:
        """Straight after a step that stands, the history can be carried over to the new splits.

        The term in flight is still that of the old ones.
        """
        old = [program.frozen() for program in self.components.programs]
        self._use_splits(splits)
        for a, code in enumerate(self.components.codes if with_history else ()):
            arrays = {"state": self._before.modes[a], "history": self.history[a]}
            self._run(self._resplitting[a], old=code._replace(program=old[a]), **arrays)

    def _mean_steps(self) -> list[MeanStep]:
        now, before = self._means_of(self._now), self._means_of(self._before)
        terms = at_zero(self._present).tolist(), at_zero(self.history).tolist()
        return [
            MeanStep(
                mean - earlier, newest - middle, newest - middle - self._ratio * (middle - oldest)
            )
            for mean, earlier, newest, middle, oldest in zip(
                now, before, *terms, self._oldest_mean_terms, strict=True
            )
        ]

    @cached_property
    def _recovery(self) -> list[Routine]:
        zero, dtype = Real.given(0), self.layout.dtype
        return [
            updates.recover_history(dtype, equation=code, fields=fields, step=zero, ratio=zero)
            for code, fields in zip(self.components.codes, self._in_place(), strict=True)
        ]

    @cached_property
    def _resplitting(self) -> list[Routine]:
        state, history, dtype = (
            Memory.given(self.state),
            Memory.given(self.history),
            self.layout.dtype,
        )
        return [
            updates.resplit_history(dtype, old=code, new=code, state=state, history=history)
            for code in self.components.codes
        ]

    def _run(self, update: Routine, **arguments: object) -> None:
        """Update all this rank's modes, without a transform."""
        update.set(**arguments)
        update(self.state.ctypes.data, 0, 0, self.layout.tile_count)

    def _pass(self, step: float, ratio: float, *, takes: bool, sends: bool, judges: bool) -> None:
        """One pass over the modes, which may judge the last step and may take the next."""
        last = Real.given(self._step), Real.given(self._ratio)
        judged = [
            LastStep(*last, Memory.given(before), Memory.given(sums)) if judges else None
            for before, sums in zip(self._before.modes, self._sums, strict=True)
        ]
        # The arrays take turns in their roles, and each arrangement of them is bound only once.
        key = takes, sends, judges, id(self._now), id(self._ahead), id(self.history)
        if key not in self._updates:
            fields = self._fields(self._ahead, self._present)
            routines = self._extrapolating(fields, judged, takes=takes, sends=sends)
            self._updates[key] = self.components.update(routines, takes=takes, sends=sends)
            self._will_move(self._updates[key], self._ahead.modes)
        update = self._updates[key]
        for each, judge in zip(update.routines, judged, strict=True):
            each.set(step=step, ratio=ratio, judge=judge)
        self.engine.visit_modes(update.visit)
