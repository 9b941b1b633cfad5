"""The solution in spectral space, and the two moves from which every scheme is built."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parnch.engines.engine import Engine, Visit
from parnch.expressions import Name, evaluate
from parnch.expressions.quantities import K2, KAPPA, LINEAR_MOBILITY, KernelSymbol
from parnch.grid.modes import Modes
from parnch.planning.plan import Space
from parnch.stepping import updates
from parnch.stepping.passes import Passes
from parnch.stepping.semilinear import Semilinear
from parnch.stepping.updates import ExactMean, Fields, LastStep
from parnch.vector import Integer, Memory, Real, Routine

_TINY = {8: 1e-100, 4: 1e-18}  # These are shares of a typical |u|, by the bytes of a number.


class State(NamedTuple):
    """û, and its mean as one number in double precision, for when û has fewer digits."""

    modes: np.ndarray
    mean: np.ndarray


def peak_of(summary: Sequence[float]) -> float:
    """A rank's max|u|; infinite if u or its energy is not finite."""
    total, lowest, highest = summary
    return max(-lowest, highest) if math.isfinite(total) else math.inf


class Stepper:
    """Holds ûⁿ in `state` and f̂ⁿ⁻¹ in `history`, while the nonlinear term f̂ⁿ is in flight.

    Each move is collective, and evaluates the term once. `time` and `number` are those of the state
    that the next move leads to, and `previous` is the step before it. Step control sets them where
    `needs_clock`.
    """

    def __init__(
        self, engine: Engine, modes: Modes, equation: Semilinear, state: np.ndarray
    ) -> None:
        self.engine, self.modes, self.equation = engine, modes, equation
        self.layout, plan = engine.layout, equation.form.plan
        self.passes = Passes(plan, engine, modes, equation.tables)
        self.passes.set_split(equation.form.usual)
        self._now = State(state, np.array([state.flat[0]], dtype=float))
        self.history, self.split = self.layout.new_field(), equation.form.usual
        self.summary = self.passes.summary
        self.needs_clock = self.passes.depends_on_time
        self.time, self.number, self.previous = 0.0, 0, 0.0
        self.round_off = float(np.spacing(np.ones(1, self.layout.dtype))[0])
        self.tiny = equation.size * _TINY[self.layout.dtype.itemsize]
        """A coefficient below this is set to zero."""
        self.code = self.passes.mode_code(self.passes.update)
        """The linear part and the term, as the argument of a routine."""
        self._step, self._ratio, self._evaluations = 0.0, 0.0, 0
        self._carries_mean = self.layout.dtype.itemsize < 8 and self.linear_part(0.0)[0] > 0

    @property
    def state(self) -> np.ndarray:
        return self._now.modes

    @property
    def pairs(self) -> int:
        """The cost of the steps so far, in pairs of one forward and one backward transform."""
        return self._evaluations * sum(map(self.equation.form.plan.transforms, Space)) // 2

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

    def linear_part(self, k2: float, symbol: float = 0.0) -> tuple[float, float]:
        """The weight and the stiffness of a mode below Nyquist's, given its |k|² and its symbol."""
        form = self.equation.form
        values: dict[Name, float] = dict.fromkeys(form.weight.names, 0.0)
        values |= {K2.value: k2, KernelSymbol(): symbol}
        values |= {KAPPA.value: self.split.kappa, LINEAR_MOBILITY.value: self.split.mobility}
        return float(evaluate(form.weight, values)), float(evaluate(form.stiffness, values))

    def local_mean(self) -> float:
        """The mean of u on the rank that holds it, and zero on the others."""
        return self._mean_of(self._now) if self.layout.holds_mean else 0.0

    def adopt_state(self, mean: float | None = None) -> None:
        """Call after writing to `state`, with its mean if that is known to more digits."""
        if self.layout.holds_mean:
            self._now.mean[0] = self.state.flat[0] if mean is None else mean
            self.state.flat[0] = self._now.mean[0]

    def local_bulk_energy(self) -> float:
        """This rank's part of the energy that is summed over the points."""
        return self.modes.grid.cell_volume * float(self.summary[0])

    def local_peak(self) -> float:
        return peak_of(self.summary.tolist())

    def energy_terms(self, energy: float, peak: float) -> float:
        """The size of what is added up to give an energy, and so of its round-off, given max|u|."""
        size = max(peak, self.equation.rounding_level)
        return abs(energy) + self.modes.grid.volume * self.equation.curvature * size**2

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
