"""The solution in spectral space, and the two moves from which every scheme is built."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from parnch.engines.engine import Engine, Visit
from parnch.expressions import evaluate
from parnch.expressions.semilinear import Semilinear
from parnch.grid.modes import Modes
from parnch.stepping import updates
from parnch.stepping.nonlinear import Nonlinear
from parnch.stepping.updates import Fields, Mean
from parnch.vector import Routine


def peak_of(tally: Sequence[float]) -> float:
    """A rank's max|u|; infinite if u or its energy is not finite."""
    total, lowest, highest = tally
    return max(-lowest, highest) if math.isfinite(total) else math.inf


class Stepper:
    """Holds ûⁿ in `state` and f̂ⁿ⁻¹ in `history`, while the nonlinear term f̂ⁿ is in flight.

    Each move is collective, and evaluates the term once. `time` and `number` are those of the state
    that the next move leads to, and `previous` is the step before it. Step control sets them where
    `watches_clock`.
    """

    def __init__(
        self, engine: Engine, modes: Modes, equation: Semilinear, state: np.ndarray
    ) -> None:
        self.engine, self.modes, self.equation = engine, modes, equation
        self.layout = engine.layout
        self.term = Nonlinear(engine, modes, equation)
        self.state, self.history = state, self.layout.new_field()
        self.tally = self.term.tally
        self.watches_clock = self.term.depends_on_time
        self.time, self.number, self.previous, self.pairs = 0.0, 0, 0.0, 0
        self.round_off = float(np.spacing(np.ones(1, self.layout.dtype))[0])
        self.split = equation.split
        self._step, self._ratio = 0.0, 0.0
        self._mean = np.array([state.flat[0]], dtype=float)
        self._carries_mean = self.layout.dtype.itemsize < 8 and self.linear_part(0.0)[0] > 0

    def prime(self) -> None:
        """Put f̂ of the present state in flight, after the engine was used for something else."""
        self.engine.send(self.state)
        self.term.evaluate(self.state, self.time)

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
        self._correction.will_read(self.state, self.history)
        self.engine.visit_modes(self._correction)
        self._evaluate()

    def linear_part(self, k2: float, symbol: float = 0.0) -> tuple[float, float]:
        """The weight and the stiffness of a mode below Nyquist's, given its |k|² and its symbol."""
        equation = self.equation
        values = dict.fromkeys(equation.profiles, 0.0) | self.split._asdict()
        values |= {"k2": k2, "symbol": symbol}
        return float(evaluate(equation.weight, values)), float(evaluate(equation.stiffness, values))

    def local_mean(self) -> float:
        """The mean of u on the rank that holds it, and zero on the others."""
        mean = self._mean[0] if self._carries_mean else self.state.flat[0]
        return float(mean) if self.layout.holds_mean else 0.0

    def adopt_state(self, mean: float | None = None) -> None:
        """Call after writing to `state`, with its mean if that is known to more digits."""
        if self.layout.holds_mean:
            self._mean[0] = self.state.flat[0] if mean is None else mean
            self.state.flat[0] = self._mean[0]

    def local_bulk_energy(self) -> float:
        """This rank's part of the energy that is summed over the points."""
        return self.modes.grid.cell_volume * float(self.tally[0])

    def local_peak(self) -> float:
        return peak_of(self.tally.tolist())

    def energy_terms(self, energy: float, peak: float) -> float:
        """The size of what is added up to give an energy, and so of its round-off, given max|u|."""
        size = max(peak, self.equation.rounding_level)
        return abs(energy) + self.modes.grid.volume * self.equation.curvature * size**2

    @cached_property
    def _extrapolation(self) -> Visit:
        return self._extrapolating(takes=True, sends=True, judge=None)

    @cached_property
    def _correction(self) -> Visit:
        return self._visit(updates.correct)

    def _extrapolating(self, *, takes: bool, sends: bool, judge: Any) -> Visit:
        visit = self._visit(updates.extrapolate, ratio=0.0, takes=takes, sends=sends, judge=judge)
        return replace(visit, takes=takes, sends=sends)

    def _visit(self, update: Callable[..., Routine], **arguments: Any) -> Visit:
        common = {"equation": self.term.spectral, "fields": self._in_place(), "step": 0.0}
        visit = Visit(update(self.layout.dtype, **common, **arguments), takes=True, sends=True)
        visit.will_read(self.state, self.history)
        return visit

    def _in_place(self) -> Fields:
        return Fields(self.state, self.history, self.state, self.history, self._means(self._mean))

    def _means(self, new: np.ndarray) -> Mean | None:
        return Mean(self.layout.holds_mean - 1, self._mean, new) if self._carries_mean else None

    def _evaluate(self) -> None:
        self.term.evaluate(self.state, self.time)
        self.pairs += self.term.pairs
