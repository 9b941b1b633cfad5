"""The two moves from which every exponential scheme is built."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from parnch.engines.engine import Engine, Visit
from parnch.grid.modes import Modes
from parnch.stepping import updates
from parnch.stepping.semilinear import Semilinear
from parnch.stepping.solution import Solution
from parnch.stepping.updates import ExactMean, Fields, LastStep
from parnch.vector import Integer, Memory, Real, Routine


class State(NamedTuple):
    """û, and its mean as one number in double precision, for when û has fewer digits."""

    modes: np.ndarray
    mean: np.ndarray


class Stepper(Solution):
    """Holds ûⁿ in `state` and f̂ⁿ⁻¹ in `history`, while the nonlinear term f̂ⁿ is in flight.

    Each move is collective, and evaluates the term once.
    """

    def __init__(
        self, engine: Engine, modes: Modes, equation: Semilinear, state: np.ndarray
    ) -> None:
        super().__init__(engine, modes, equation)
        self._now = State(state, np.array([state.flat[0]], dtype=float))
        self._step, self._ratio = 0.0, 0.0
        self._carries_mean = self.layout.dtype.itemsize < 8 and self.linear_part(0.0)[0] > 0

    @property
    def state(self) -> np.ndarray:
        return self._now.modes

    def prime(self) -> None:
        """Put f̂ of the present state in flight, after the engine was used for something else."""
        self.passes.start(self.state)
        self.passes.run(self.state, self.time)

    def extrapolate(self, step: float, ratio: float) -> None:
        """ûⁿ⁺¹ = e⁻ᵃûⁿ + τφ₀Nⁿ + ratio·τφ₁(Nⁿ − Nⁿ⁻¹)."""
        if step != self._step or ratio != self._ratio:
            self._step, self._ratio = step, ratio
            self._extrapolation.work.set(step=step, ratio=ratio)
        self.engine.visit_modes(self._extrapolation)
        self._evaluate()

    def correct(self) -> None:
        """ûⁿ⁺¹ += τφ₁(N(ûⁿ⁺¹) − Nⁿ), straight after `extrapolate`."""
        self._correction.work.set(step=self._step, fields=self._in_place())
        self._will_read(self._correction)
        self.engine.visit_modes(self._correction)
        self._evaluate()

    def local_mean(self) -> float:
        return self._mean_of(self._now) if self.layout.holds_mean else 0.0

    def adopt_state(self, mean: float | None = None) -> None:
        if self.layout.holds_mean:
            self._now.mean[0] = self.state.flat[0] if mean is None else mean
            self.state.flat[0] = self._now.mean[0]

    def visit(self, work: Routine, *, takes: bool = True, sends: bool = True) -> Visit:
        """For an update, which may take the term that is in flight, and may send a new state."""
        first, *_, last = self.equation.form.plan.passes
        self._will_read(visit := Visit(work, last.takes * takes, first.sends * sends))
        return visit

    @cached_property
    def _extrapolation(self) -> Visit:
        return self._extrapolating(self._in_place(), takes=True, sends=True, judge=None)

    @cached_property
    def _correction(self) -> Visit:
        work = updates.correct(
            self.layout.dtype, equation=self.code, fields=self._in_place(), step=Real.given(0)
        )
        return self.visit(work)

    def _extrapolating(
        self, fields: Fields, *, takes: bool, sends: bool, judge: LastStep | None
    ) -> Visit:
        work = updates.extrapolate(
            self.layout.dtype,
            equation=self.code,
            fields=fields,
            step=Real.given(0),
            ratio=Real.given(0),
            tiny=Real.given(self.tiny),
            takes=takes,
            sends=sends,
            judge=judge,
        )
        return self.visit(work, takes=takes, sends=sends)

    def _will_read(self, visit: Visit) -> None:
        visit.will_read(self.state, self.history, *self.passes.read_by_update)

    def _in_place(self) -> Fields:
        return self._fields(self._now, self.history)

    def _fields(self, new: State, present: np.ndarray) -> Fields:
        """For an update that leaves its result in `new`, and the present term in `present`."""
        mean = None
        if self._carries_mean:
            tile = Integer.given(self.layout.holds_mean - 1)
            mean = ExactMean(tile, Memory.given(self._now.mean), Memory.given(new.mean))
        state, history, new_state, term = map(
            Memory.given, (self.state, self.history, new.modes, present)
        )
        return Fields(state, history, new_state, term, mean)

    def _mean_of(self, state: State) -> float:
        return float(state.mean[0] if self._carries_mean else state.modes.flat[0])

    def _evaluate(self) -> None:
        self.passes.run(self._now.modes, self.time)
        self._evaluations += 1
