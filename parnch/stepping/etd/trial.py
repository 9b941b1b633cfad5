"""A stepper whose last step can be judged, and taken back."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parnch.execution.components import Update
from parnch.grid.layout import at_zero
from parnch.stepping.etd import trial_updates
from parnch.stepping.etd.saved import EtdState
from parnch.stepping.etd.stabiliser import Choice
from parnch.stepping.etd.stepper import State, Stepper
from parnch.stepping.etd.trial_updates import CORRECTED, LastStep, StepSums, Trial
from parnch.stepping.semilinear import Semilinear
from parnch.vector import Memory, Real, Routine


class MeanStep(NamedTuple):
    """What a step did at k = 0."""

    change: float  # This is that of the mean,
    term_change: float  # this is f̂ⁿ⁺¹ − f̂ⁿ,
    defect: float  # and this is how far f̂ⁿ⁺¹ lies from its extrapolation.


class TrialStepper(Stepper):
    """A step is a move, then `judge`, and then `take_back` if it is not to stand.

    A step's error shows in the next f̂, which takes a pass over the modes to see. So that same pass
    already attempts the next step, on a guess of its length. A right guess makes judging nearly
    free, and a wrong one changes no bit of the result.

    A move sends its result to the points, but stores nothing. Judging then turns the arrays:

        array       before      after
        state       ûⁿ          ûⁿ⁺¹
        _other      free        ûⁿ
        _term       f̂ⁿ          f̂ⁿ⁺¹
        history     f̂ⁿ⁻¹        f̂ⁿ
    """

    def __init__(self, equation: Semilinear, state: np.ndarray, saved: EtdState) -> None:
        super().__init__(equation, state, saved)
        self._other = State(self.new_fields(), np.zeros(self.count))
        self._term = self.new_fields()
        self._has_term = False  # Until a step has been judged, f̂ⁿ is in flight and not in `_term`.
        self._sent = self.new_fields() if equation.form.rereads_state else None
        self._guess: tuple[float, float] | None = None
        """The step and the ratio whose result is on its way to the points."""
        self._is_corrected = False
        self._oldest_mean_terms = [0.0] * self.count  # These are f̂ⁿ⁻¹ at k = 0.
        self._sums = np.zeros((self.count, len(StepSums._fields)))
        self._updates: dict[tuple[object, ...], Update] = {}

    def prime(self) -> None:
        super().prime()
        self._has_term, self._guess = False, None

    def evaluate_at(self, time: float) -> None:
        """Work out the term of the present state again, for another time or split. Collective."""
        self.time = time
        self.prime()
        self._evaluations += 1

    def extrapolate(self, step: float, ratio: float) -> None:
        if self._guess != (step, ratio):
            self._visit(self._attempting, not self._has_term, step=step, ratio=ratio)
        self._step, self._ratio, self._is_corrected = step, ratio, False
        self._evaluate()

    def correct(self) -> None:
        self._visit(self._correcting, step=self._step)
        self._is_corrected = True
        self._evaluate()

    def judge(
        self, guess: tuple[float, float] | None
    ) -> tuple[list[list[float]], list[list[float]]]:
        """This rank's parts of each component's `StepSums`, and of each one's `MeanStep`.

        `guess` is the next step and its ratio. Collective.
        """
        self._sums[:] = 0
        self._oldest_mean_terms = at_zero(self.history).tolist()
        last = self._step, CORRECTED if self._is_corrected else self._ratio, self._ratio
        step, ratio = guess or (self._step, 0.0)
        self._visit(self._judging, bool(guess), last=last, step=step, ratio=ratio)
        self._swap()
        self._has_term, self._guess = True, guess
        return self._sums.tolist(), self._mean_steps()

    def take_back(self) -> bool:
        """Return to the state before a judged step, and say whether its history came back too.

        It costs no FFT. The state returns to the bit, and the history to round-off.
        """
        self._swap()
        self._guess = None
        if not self._ratio:
            self.history[...] = 0  # The step may have left values that are not finite.
            return False
        for work, trial, result in zip(
            self._recovery, self._trials(), self._other.modes, strict=True
        ):
            self._apply(work, trial=trial, result=result, step=self._step, ratio=self._ratio)
        if self.layout.holds_mean:  # The mean may have changed by less than the state can show.
            at_zero(self.history)[:] = self._oldest_mean_terms
        return True

    def change_to(self, choice: Choice) -> None:
        """Straight after a step that stands, the history is carried over to a new choice.

        The term in flight is still that of the old one.
        """
        old = [program.frozen() for program in self.components.programs]
        self._use(choice)
        for a, code in enumerate(self.components.codes if self.saved.history_step else ()):
            arrays = {"state": self._other.modes[a], "history": self.history[a]}
            self._apply(self._resplitting[a], old=code._replace(program=old[a]), **arrays)

    def _mean_steps(self) -> list[list[float]]:
        if not self.layout.holds_mean:
            return [[0.0, 0.0, 0.0] for _ in range(self.count)]
        now, before = self._means_of(self._now), self._means_of(self._other)
        terms = at_zero(self._term).tolist(), at_zero(self.history).tolist()
        return [
            [mean - earlier, newest - middle, newest - middle - self._ratio * (middle - oldest)]
            for mean, earlier, newest, middle, oldest in zip(
                now, before, *terms, self._oldest_mean_terms, strict=True
            )
        ]

    @cached_property
    def _recovery(self) -> list[Routine]:
        zero, result, vectors = Real.given(0), Memory.given(self.state), self.layout.vectors
        return [
            trial_updates.recover_history(
                vectors, equation=code, trial=trial, result=result, step=zero, ratio=zero
            )
            for code, trial in zip(self.components.codes, self._trials(), strict=True)
        ]

    @cached_property
    def _resplitting(self) -> list[Routine]:
        state, history, vectors = (
            Memory.given(self.state),
            Memory.given(self.history),
            self.layout.vectors,
        )
        return [
            trial_updates.resplit_history(vectors, old=code, new=code, state=state, history=history)
            for code in self.components.codes
        ]

    def _apply(self, update: Routine, **arguments: object) -> None:
        """Update all this rank's modes, without a transform."""
        update.set(**arguments)
        update(self.state.ctypes.data, 0, 0, self.layout.tile_count)

    def _swap(self) -> None:
        self._now, self._other = self._other, self._now
        self.history, self._term = self._term, self.history

    @property
    def _in_flight(self) -> np.ndarray:
        """The result of a move, if any loop reads it."""
        return self.state if self._sent is None else self._sent

    def _visit(self, make: Callable[..., Update], *variant: bool, **numbers: object) -> None:
        """The arrays take turns in their roles, and each arrangement of them is bound only once."""
        key = make.__name__, variant, id(self._now)
        if key not in self._updates:
            self._updates[key] = make(*variant)
            self._updates[key].visit.will_read(self.state)
        self._updates[key].set(**numbers)
        self.engine.visit_modes(self._updates[key].visit)

    def _trials(self) -> list[Trial]:
        means = self._exact_means(self._now.means, self._other.means)
        return [
            Trial(
                Memory.given(self.state[a]),
                Memory.given(self._term[a]),
                Memory.given(self.history[a]),
                means[a],
                Real.given(self.tiny[a]),
                None if self._sent is None else Memory.given(self._sent[a]),
            )
            for a in range(self.count)
        ]

    def _attempting(self, takes: bool) -> Update:
        zero, vectors = Real.given(0), self.layout.vectors
        routines = [
            trial_updates.attempt(
                vectors, equation=code, trial=trial, step=zero, ratio=zero, takes=takes
            )
            for code, trial in zip(self.components.codes, self._trials(), strict=True)
        ]
        update = self.components.update(routines, takes=takes)
        update.moves(self.state, self._in_flight)
        return update

    def _correcting(self) -> Update:
        routines = [
            trial_updates.correct(
                self.layout.vectors, equation=code, trial=trial, step=Real.given(0)
            )
            for code, trial in zip(self.components.codes, self._trials(), strict=True)
        ]
        update = self.components.update(routines)
        update.moves(self._in_flight, self._in_flight)
        return update

    def _judging(self, sends: bool) -> Update:
        zero, next_means = Real.given(0), self._exact_means(self._other.means, np.zeros(self.count))
        routines = [
            trial_updates.judge(
                self.layout.vectors,
                equation=self.components.codes[a],
                trial=trial,
                last=LastStep(zero, zero, zero),
                result=Memory.given(self._other.modes[a]),
                next_mean=next_means[a],
                sums=Memory.given(self._sums[a]),
                step=zero,
                ratio=zero,
                sends=sends,
            )
            for a, trial in enumerate(self._trials())
        ]
        update = self.components.update(routines, sends=sends)
        update.moves(self._in_flight, self._in_flight)
        return update
