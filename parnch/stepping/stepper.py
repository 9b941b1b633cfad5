"""The solution in spectral space, and the two moves from which every scheme is built."""

import math
import sys
from dataclasses import dataclass
from functools import partial

import numpy as np

from parnch.engines.engine import Engine, VisitLines, Watch, unwatched
from parnch.grid.modes import Modes
from parnch.parameters import Complexes, Reals
from parnch.physics.potentials import Potential
from parnch.stepping import updates
from parnch.stepping.phi import fill_multipliers
from parnch.stepping.reaction import reaction_loop

# Python reads and resets a memoryview faster than an array, which counts on tiny grids.
_EMPTY_TALLY = np.array([0.0, sys.float_info.max, -sys.float_info.max]).data


@dataclass(frozen=True)
class Equation:
    """u_t = MΔ(ε²𝓛u + F'(u)), split at κ. `symbol` is the table of ε²λ."""

    mobility: float
    symbol: Reals
    potential: Potential
    kappa: float


class Stepper:
    """Holds ûⁿ in `state` and f̂ⁿ⁻¹ in `history`, while the engine holds f̂ⁿ = FFT(F'(uⁿ) − κuⁿ).

    `tally` is this rank's (ΣF, min u, max u) of uⁿ. Each move is collective and costs one FFT pair.
    """

    def __init__(
        self,
        engine: Engine,
        modes: Modes,
        equation: Equation,
        state: Complexes,
        watch: Watch = unwatched,
    ) -> None:
        self.engine, self.modes, self.equation = engine, modes, equation
        self.state = state
        self.history = engine.layout.new_lines()
        self.tally = np.array(_EMPTY_TALLY).data
        self.pairs = 0
        self._g0, self._g1 = np.empty_like(equation.symbol), np.empty_like(equation.symbol)
        self._step = 0.0
        self._repeatable: tuple[tuple[float, float], VisitLines] | None = None
        self._extrapolate = watch("pointwise", updates.extrapolate)
        self._correct = watch("pointwise", updates.correct)
        self._react = partial(
            watch("pointwise", reaction_loop(type(equation.potential))),
            np.array(equation.potential.constants),
            equation.kappa,
            1 / modes.grid.count,
            np.asarray(self.tally),
        )

    def prime(self) -> None:
        """Give the engine f̂ of the present state, after it was used for something else."""
        self.tally[:] = _EMPTY_TALLY
        self.engine.load(self.state, self._react)

    def extrapolate(self, step: float, ratio: float) -> None:
        """ûⁿ⁺¹ = e⁻ᵃûⁿ + τφ₀Nⁿ + ratio·τφ₁(Nⁿ − Nⁿ⁻¹), where N = −M|k|²f̂."""
        if not self._repeatable or self._repeatable[0] != (step, ratio):
            update = self._extrapolation(self.state, self.history, step, ratio)
            self._repeatable = (step, ratio), update
        self._cycle(self._repeatable[1])

    def correct(self) -> None:
        """ûⁿ⁺¹ += τφ₁(N(ûⁿ⁺¹) − Nⁿ), straight after `extrapolate`."""
        self._cycle(partial(self._correct, self.state, self.history, self._g1))

    def local_energy(self) -> float:
        """This rank's part of E = ∫F(u) + (ε²/2)(𝓛u, u)."""
        bulk = self.modes.grid.cell_volume * float(self.tally[0])
        return bulk + self.modes.local_integral(self.state, self.equation.symbol) / 2

    def local_peak(self) -> float:
        """This rank's max|u|; infinite if u is not finite."""
        total, lowest, highest = self.tally.tolist()
        return max(-lowest, highest) if math.isfinite(total) else math.inf

    def energy_round_off(self, energy: float, peak: float) -> float:
        """How far rounding alone can move a computed energy, given max|u|."""
        terms = (
            abs(energy) + self.modes.grid.volume * self.equation.potential.well_curvature * peak**2
        )
        return 16 * sys.float_info.epsilon * terms

    def _extrapolation(
        self, state: Complexes, history: Complexes, step: float, ratio: float
    ) -> VisitLines:
        equation = self.equation
        if step != self._step:
            self._step = step
            fill_multipliers(
                step * equation.mobility,
                self.modes.line_k2,
                self.modes.entry_k2,
                equation.symbol,
                equation.kappa,
                self._g0,
                self._g1,
            )
        fields = state, history, self.state, self.history
        tables = equation.symbol, self._g0, self._g1
        return partial(self._extrapolate, *fields, *tables, equation.kappa, ratio)

    def _cycle(self, update: VisitLines) -> None:
        self.tally[:] = _EMPTY_TALLY
        self.engine.cycle(update, self._react)
        self.pairs += 1
