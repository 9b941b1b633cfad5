"""A stepper whose last step can be judged, and taken back."""

from functools import cached_property

from parnch.parameters import Complexes, Reals
from parnch.stepping import updates
from parnch.stepping.stepper import Stepper


class TrialStepper(Stepper):
    """Writes each step into a second pair of arrays, so that the first pair outlives it."""

    _ratio = 0.0

    @cached_property
    def _before(self) -> list[Complexes]:
        return [self.engine.layout.new_lines(), self.engine.layout.new_lines()]

    def extrapolate(self, step: float, ratio: float) -> None:
        self._swap()
        self._ratio = ratio
        self._cycle(self._extrapolation(self._before[0], self._before[1], step, ratio))

    def local_error_squared(self) -> float:
        """This rank's part of the mean square of τφ₁(Nⁿ⁺¹ − Nⁿ − ratio·(Nⁿ − Nⁿ⁻¹)). Collective.

        It costs no FFT: the next step needs Nⁿ⁺¹ anyway.
        """
        total = 0.0

        def add(batch: Complexes, first: int) -> None:
            nonlocal total
            total += updates.error_squared(
                self.history,
                self._before[1],
                self._g1,
                self.modes.line_weights,
                self.modes.entry_weights,
                self._ratio,
                batch,
                first,
            )

        self.engine.inspect(add)
        return total

    def local_variance(self) -> float:
        """This rank's part of the mean square of u − mean."""
        return self.modes.local_integral(self.state, self._varying) / self.modes.grid.volume

    @cached_property
    def _varying(self) -> Reals:
        return (self.modes.k2() > 0).astype(float)

    def take_back(self) -> None:
        """Return, to the bit, to the state before the last step. Costs one FFT pair."""
        self._swap()
        self.prime()
        self.pairs += 1

    def _swap(self) -> None:
        (self.state, self.history), self._before[:] = self._before, (self.state, self.history)
