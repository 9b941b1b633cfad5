"""ETD1 with noise that is drawn at the points, and so is part of the term.

`parnch.planning.fluctuations` has the scheme. The term depends on the length of the step that is to
follow, so it is worked out again when that changes.
"""

import numpy as np

from parnch.expressions import Expression
from parnch.expressions.quantities import DRAW, SHORTENING, STEP, SelfResponse
from parnch.parameters import Reals
from parnch.stepping.etd.noisy import NoisyStepper
from parnch.stepping.etd.saved import EtdState
from parnch.stepping.etd.stepper import Stepper
from parnch.stepping.semilinear import Semilinear

_GRAIN = 2.0**-24  # A filter is rounded to this, so that its sums are exact on any ranks.


class AgitatedStepper(Stepper):
    """No component has noise of another kind."""

    def __init__(self, equation: Semilinear, state: np.ndarray, saved: EtdState) -> None:
        super().__init__(equation, state, saved)
        self.needs_clock, self._planned = True, tuple[object, ...]()
        self.passes.set_numbers({STEP.value: 1.0, SHORTENING.value: 1.0})

    def extrapolate(self, step: float, ratio: float) -> None:
        shortening = step / max(self.saved.history_step, step)
        if (planned := (step, shortening, self.splits, self.levels)) != self._planned:
            self._planned = planned
            self.passes.set_numbers({STEP.value: step, SHORTENING.value: shortening})
            for name in sorted(self.passes.responses, key=repr):
                self.passes.set_response(name, self._diagonal(name))
            self._evaluate_again()
        super().extrapolate(step, ratio)

    def _run(self, state: np.ndarray) -> None:
        self.passes.set_numbers({DRAW.value: self.number})
        super()._run(state)

    def _diagonal(self, name: SelfResponse) -> Reals:
        """Of h∇ or of h, along one axis. It is a point's response to its own image in a wall.

        What is left out is that to its image in two walls at once, which shows only at an edge.
        """
        grid, axis, form = self.modes.grid, name.axis, self.equation.form
        filters, n = self._mean_across(form.filters[name.component], axis), grid.points[axis]
        is_flux = name.is_of_gradient
        of_point = np.full(n, filters.mean() if axis == 0 and not is_flux else 0.0)
        if not grid.walls[axis]:
            return of_point
        # The image of point j lies 2j + 1 cells away, in the mirrored box.
        weights = np.append(0, filters[1:]) * (1j * grid.wavenumbers(axis) if is_flux else 1)
        return of_point + 2 * np.fft.ifft(weights, 2 * n).real[1::2]

    def _mean_across(self, tree: Expression, axis: int) -> Reals:
        """For each mode along an axis, a function's mean over the other axes. Collective."""
        modes, n = self.modes, self.modes.grid.points[axis]
        sums, numbers = np.zeros(n, np.int64), np.broadcast_to(modes.indices[axis], modes.shape)
        for tiles in modes.chunks():
            (values,) = modes.evaluate([tree], self.equation.tables, tiles, self.passes.numbers)
            grains = np.rint(values / _GRAIN) * modes.modes_in_entry(tiles)
            sums += np.bincount(numbers[tiles].ravel(), grains.ravel(), n).astype(np.int64)
        return np.asarray(self.layout.comm.allreduce(sums) * (_GRAIN * n / modes.grid.count))


class AgitatedNoisyStepper(AgitatedStepper, NoisyStepper):
    """Other components have a constant mobility, and their noise is drawn for each mode."""
