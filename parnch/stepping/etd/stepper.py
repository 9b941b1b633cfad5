"""The two moves from which every exponential scheme is built."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parnch.execution.components import Update
from parnch.expressions import Name
from parnch.expressions.quantities import KAPPA, LINEAR_MOBILITY
from parnch.grid.layout import at_zero
from parnch.planning.basis import Split
from parnch.stepping.etd import updates
from parnch.stepping.etd.saved import EtdComponent, EtdState
from parnch.stepping.etd.stabiliser import Choice, follow
from parnch.stepping.etd.updates import ExactMean, Fields
from parnch.stepping.semilinear import Semilinear
from parnch.stepping.solution import Solution
from parnch.vector import Integer, Memory, Real, Routine


class State(NamedTuple):
    """û, and each component's mean in double precision, for when û has fewer digits."""

    modes: np.ndarray
    means: np.ndarray


class Stepper(Solution):
    """Holds ûⁿ in `state` and f̂ⁿ⁻¹ in `history`, while the nonlinear term f̂ⁿ is in flight.

    Each move is collective, and evaluates the term once.
    """

    def __init__(self, equation: Semilinear, state: np.ndarray, saved: EtdState) -> None:
        super().__init__(equation)
        self.saved = saved
        self._use(Choice(self._first_splits(), self._first_levels()))
        self._term_at = 0.0, 0
        """The time and the number of the state whose term is in flight."""
        self._now = State(state, at_zero(state).astype(float))
        self._step, self._ratio = 0.0, 0.0
        is_single = self.layout.dtype.itemsize < 8
        self._carries_mean = [
            is_single and self.linear_part(a, 0.0)[0] > 0 for a in range(self.count)
        ]

    @property
    def state(self) -> np.ndarray:
        return self._now.modes

    def prime(self) -> None:
        """Put f̂ of the present state in flight, after the engine was used for something else."""
        self.passes.start(self.state)
        self._run(self.state)

    def keep_up(self) -> bool:
        """Before a fixed step, let the linear part follow, and say if it changed. Collective."""
        choice = follow(self, self.overall_maxima(), self._term_at[0], self.time)
        self.saved.follows_field = self.equation.follows_field
        if changes := choice != (self.splits, self.levels):
            self._use(choice)
            self.saved.history_step = 0.0
            self._evaluate_again()
        return changes

    def extrapolate(self, step: float, ratio: float) -> None:
        """ûⁿ⁺¹ = e⁻ᵃûⁿ + τφ₀Nⁿ + ratio·τφ₁(Nⁿ − Nⁿ⁻¹)."""
        if step != self._step or ratio != self._ratio:
            self._step, self._ratio = step, ratio
            self._extrapolation.set(step=step, ratio=ratio)
        self.engine.visit_modes(self._extrapolation.visit)
        self._evaluate()

    def correct(self) -> None:
        """ûⁿ⁺¹ += τφ₁(N(ûⁿ⁺¹) − Nⁿ), straight after `extrapolate`."""
        self._correction.set(step=self._step)
        self.engine.visit_modes(self._correction.visit)
        self._evaluate()

    def local_means(self) -> list[float]:
        return self._means_of(self._now) if self.layout.holds_mean else [0.0] * self.count

    def adopt_state(self, means: Sequence[float] | None = None) -> None:
        if self.layout.holds_mean:
            self._now.means[:] = at_zero(self.state) if means is None else means
            at_zero(self.state)[:] = self._now.means

    def forget(self) -> None:
        self.saved.history_step, self.saved.follows_field = 0.0, False
        self.saved.components = [EtdComponent(*split) for split in self.splits]

    def update(self, routines: list[Routine], *, takes: bool = True, sends: bool = True) -> Update:
        """One that works in place. It may take the term in flight, and may send the new state."""
        update = self.components.update(routines, takes=takes, sends=sends)
        update.moves(self.state, self.state)
        update.visit.will_read(self.state)
        return update

    def _first_splits(self) -> list[Split]:
        """Those of a run that goes on following the field; otherwise the usual ones.

        A history that was made with other splits is of no use.
        """
        saved, usual = self.saved, self.splits
        saved.components = saved.components or [EtdComponent() for _ in usual]
        earlier = [
            Split(own.kappa if each.kappa is None else each.kappa, each.mobility or own.mobility)
            for each, own in zip(saved.components, usual, strict=True)
        ]
        saved.follows_field &= self.equation.follows_field
        if saved.follows_field:
            return earlier
        if earlier != usual:
            saved.history_step = 0.0
        return usual

    def _first_levels(self) -> dict[Name, float]:
        if len(self.saved.levels) == len(self.levels):
            return dict(zip(self.levels, self.saved.levels, strict=True))
        self.saved.history_step = 0.0
        return self.levels

    def _use(self, choice: Choice) -> None:
        """For the next evaluation and the next update, if the plan left them as symbols."""
        self.splits = splits = choice.splits
        self.use_levels(choice.levels)
        self.saved.levels = list(self.levels.values())
        self.passes.set_each(KAPPA, [each.kappa for each in splits])
        self.passes.set_each(LINEAR_MOBILITY, [each.mobility for each in splits])
        for component, split in zip(self.saved.components, splits, strict=True):
            component.kappa, component.mobility = split

    @cached_property
    def _extrapolation(self) -> Update:
        vectors, zero = self.layout.vectors, Real.given(0)
        return self.update(
            [
                updates.extrapolate(
                    vectors,
                    equation=code,
                    fields=fields,
                    step=zero,
                    ratio=zero,
                    tiny=Real.given(tiny),
                )
                for code, fields, tiny in zip(
                    self.components.codes, self._in_place(), self.tiny, strict=True
                )
            ]
        )

    @cached_property
    def _correction(self) -> Update:
        pairs = zip(self.components.codes, self._in_place(), strict=True)
        return self.update(
            [
                updates.correct(
                    self.layout.vectors, equation=code, fields=fields, step=Real.given(0)
                )
                for code, fields in pairs
            ]
        )

    def _in_place(self) -> list[Fields]:
        means = self._exact_means(self._now.means, self._now.means)
        return [
            Fields(Memory.given(state), Memory.given(history), mean)
            for state, history, mean in zip(self.state, self.history, means, strict=True)
        ]

    def _exact_means(self, old: np.ndarray, new: np.ndarray) -> list[ExactMean | None]:
        """For an update that takes each component's mean from one array to another."""
        tile = Integer.given(0 if self.layout.holds_mean else -1)
        return [
            ExactMean(tile, Memory.given(old[a:]), Memory.given(new[a:])) if is_carried else None
            for a, is_carried in enumerate(self._carries_mean)
        ]

    def _means_of(self, state: State) -> list[float]:
        means = zip(
            self._carries_mean, state.means.tolist(), at_zero(state.modes).tolist(), strict=True
        )
        return [exact if is_carried else rounded for is_carried, exact, rounded in means]

    @property
    def _in_flight(self) -> np.ndarray:
        """The result of the last move."""
        return self._now.modes

    def _evaluate(self) -> None:
        self._run(self._in_flight)
        self._evaluations += 1

    def _evaluate_again(self) -> None:
        """For the present state, though the clock has been set to the next."""
        following, (self.time, self.number) = (self.time, self.number), self._term_at
        self.prime()
        self.time, self.number = following
        self._evaluations += 1

    def _run(self, state: np.ndarray) -> None:
        self._term_at = self.time, self.number
        self.passes.run(state, self.time)
