"""The solution in spectral space, as every scheme holds it and as the solver measures it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from parnch.engines.engine import Engine
from parnch.expressions import Name, evaluate
from parnch.expressions.quantities import K2, KAPPA, LINEAR_MOBILITY, KernelSymbol
from parnch.grid.modes import Modes
from parnch.planning.plan import Space
from parnch.stepping.passes import Passes
from parnch.stepping.semilinear import Semilinear

_TINY = {8: 1e-100, 4: 1e-18}  # These are shares of a typical |u|, by the bytes of a number.


def peak_of(summary: Sequence[float]) -> float:
    """A rank's max|u|; infinite if u or its energy is not finite."""
    total, lowest, highest = summary
    return max(-lowest, highest) if math.isfinite(total) else math.inf


class Solution(ABC):
    """`time` and `number` are those of the state that the next move leads to, and `previous` is the
    step before it. Step control sets them where `needs_clock`.
    """

    def __init__(self, engine: Engine, modes: Modes, equation: Semilinear) -> None:
        self.engine, self.modes, self.equation = engine, modes, equation
        self.layout, self.split = engine.layout, equation.form.usual
        self.passes = Passes(equation.form.plan, engine, modes, equation.tables)
        self.passes.set_split(self.split)
        self.history = self.layout.new_field()
        self.summary = self.passes.summary
        self.needs_clock = self.passes.depends_on_time
        self.time, self.number, self.previous = 0.0, 0, 0.0
        self.round_off = float(np.spacing(np.ones(1, self.layout.dtype))[0])
        self.tiny = equation.size * _TINY[self.layout.dtype.itemsize]
        """A coefficient below this is set to zero."""
        self.code = self.passes.mode_code(self.passes.update)
        """The plan's formulas over the modes, as the argument of a routine."""
        self.overshoot: tuple[float, float] | None = None
        """The range of an initial field that passed the bounds, and was moved within them."""
        self._evaluations = 0

    @property
    @abstractmethod
    def state(self) -> np.ndarray:
        """û. After a step, `observe` has to be called first."""

    @property
    def arrays(self) -> list[np.ndarray]:
        """All that a checkpoint has to hold: the state, the history, and any earlier states."""
        return [self.state, self.history]

    @property
    def pairs(self) -> int:
        """The cost of the steps so far, in pairs of one forward and one backward transform."""
        return self._evaluations * sum(map(self.equation.form.plan.transforms, Space)) // 2

    @abstractmethod
    def prime(self) -> None:
        """Get ready for a step, at the start or after the engine had another use. Collective."""

    def observe(self) -> None:  # noqa: B027
        """Bring `state` and `summary` up to date, if a step does not. Collective."""

    @abstractmethod
    def local_mean(self) -> float:
        """The mean of u on the rank that holds it, and zero on the others."""

    @abstractmethod
    def adopt_state(self, mean: float | None = None) -> None:
        """Call after writing to `state`, with its mean if that is known to more digits."""

    def linear_part(self, k2: float, symbol: float = 0.0) -> tuple[float, float]:
        """The weight and the stiffness of a mode below Nyquist's, given its |k|² and its symbol."""
        form = self.equation.form
        values: dict[Name, float] = dict.fromkeys(form.weight.names, 0.0)
        values |= {K2.value: k2, KernelSymbol(): symbol}
        values |= {KAPPA.value: self.split.kappa, LINEAR_MOBILITY.value: self.split.mobility}
        return float(evaluate(form.weight, values)), float(evaluate(form.stiffness, values))

    def local_bulk_energy(self) -> float:
        """This rank's part of the energy that is summed over the points."""
        return self.modes.grid.cell_volume * float(self.summary[0])

    def local_peak(self) -> float:
        return peak_of(self.summary.tolist())

    def energy_terms(self, energy: float, peak: float) -> float:
        """The size of what is added up to give an energy, and so of its round-off, given max|u|."""
        size = max(peak, self.equation.rounding_level)
        return abs(energy) + self.modes.grid.volume * self.equation.curvature * size**2
