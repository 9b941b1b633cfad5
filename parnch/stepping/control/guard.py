"""Where no step may take the fields, however small its error estimate is."""

import numpy as np

from parnch.execution.ranges import Ranges
from parnch.expressions import Name
from parnch.expressions.intervals import Interval, enclose
from parnch.expressions.quantities import TIME
from parnch.expressions.tree import in_order
from parnch.grid.box import AXES, Grid
from parnch.stepping.control.breakdown import excess
from parnch.stepping.control.clock import SHORT
from parnch.stepping.semilinear import Semilinear


class Guard:
    """No step may take |u| beyond a `limit`, or a field across a pole of a formula.

    The solution itself cannot cross a pole. But the equation of an implicit step has roots on the
    other side too, and the formula may well be smooth there, so that no estimate objects.
    """

    def __init__(self, equation: Semilinear, limit: float) -> None:
        self._names, self._limit, self._box = equation.names, limit, box_of(equation.modes.grid)
        self._denominators = equation.denominators
        self._nodes = in_order(self._denominators)

    def fault(
        self, before: Ranges, after: Ranges, peak: float, step: float, time: float
    ) -> str | None:
        """Why a step to a time cannot stand, given the ranges at both ends and the new max|u|."""
        if peak > self._limit:
            return excess(peak, self._limit, len(self._names))
        # Bounds may be too wide, so they do not stop a step that can hardly be shortened.
        if not self._denominators or step <= SHORT * time:
            return None
        # Each interval holds two: the range before the step, and that over the whole of it.
        symbols = self._box | {TIME.value: Interval(time - step, time)}
        for name, (low, high), (new_low, new_high) in zip(self._names, before, after, strict=False):
            symbols[name] = Interval(np.fmin(low, [low, new_low]), np.fmax(high, [high, new_high]))
        bounds = enclose(self._nodes, symbols)
        for denominator in self._denominators:
            at_first, on_the_way = np.asarray(bounds[denominator].distance)
            if at_first > 0 and on_the_way == 0:
                return "it still crosses a pole of a formula"
        return None


def box_of(grid: Grid) -> dict[Name, Interval]:
    """The range of each coordinate."""
    return {
        AXES[axis]: Interval(*grid.coordinates(axis)[[0, -1]]) for axis in range(grid.dimension)
    }
