"""Fields that are far smaller than the components in which they are stepped, as a trace solute is.

The errors of the components say nothing about such a field, which is a small difference of them. So
its own are summed too, in a pass of their own that needs no transform.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from parnch.execution.ranges import Ranges
from parnch.grid.combining import Weights
from parnch.grid.exact_sums import ExactSums, LineSums
from parnch.grid.mode_loop import ModeLoop
from parnch.grid.sums import Total
from parnch.stepping.solution import Solution
from parnch.vector import Integer, Memory, Real, Routine, routine

_MINOR = 0.1  # A field is minor if it varies by less than this share of what its block does.
_LEAST_VARIATION = 1e-3  # That of a field counts as at least this share of its size.


class MinorFields:
    """Those of an iterate are found from its ranges, which are the same on every rank."""

    def __init__(self, solution: Solution) -> None:
        self._solution, self._basis = solution, solution.equation.form.basis
        self._mixed = [i for i, block in enumerate(self._basis.blocks) if len(block) > 1]
        self._routines: dict[int, Routine] = {}

    def largest_share(
        self,
        arrays: Sequence[np.ndarray],
        factors: Sequence[float],
        ranges: Ranges,
        round_off: float,
    ) -> float:
        """The largest RMS of Σ factor·array in any minor field, over its variation. Collective.

        What is within so many units of `round_off` in the last place of the components is left out.
        """
        if not self._mixed:
            return 0.0
        solution, largest = self._solution, 0.0
        sizes = np.abs(ranges).max(axis=1)
        variations = np.maximum(np.ptp(ranges, axis=1) / 4, _LEAST_VARIATION * sizes)
        # Entry [i, j] is how much of field j's error or round-off can reach field i.
        reach = np.abs(self._basis.matrix)[:, :, None] * np.abs(self._basis.inverse)
        of_block, noise = ((reach * each).sum(axis=(1, 2)) for each in (variations, sizes))
        for i in (i for i in self._mixed if 0 < variations[i] < _MINOR * of_block[i]):
            size = self._rms(i, arrays, factors) - round_off * solution.round_off * noise[i]
            largest = max(largest, float(size / variations[i]))
        return largest

    def _rms(self, field: int, arrays: Sequence[np.ndarray], factors: Sequence[float]) -> float:
        layout, weights = self._solution.layout, Weights.given(self._basis.matrix[field], arrays[0])
        given: dict[str, Any] = {
            "arrays": tuple(map(Memory.given, arrays)),
            "factors": tuple(map(Real.given, factors)),
        }
        if len(arrays) not in self._routines:
            loop, sums = self._solution.modes.loop({}), self._sums.row(0)
            work = _add_squares(layout.vectors, modes=loop, weights=weights, sums=sums, **given)
            self._routines[len(arrays)] = work
        self._routines[len(arrays)].set(weights=weights, **given)
        self._routines[len(arrays)](layout.tile_count)
        ((square,),), _ = self._sums.totals()
        return math.sqrt(square)

    @cached_property
    def _sums(self) -> ExactSums:
        return ExactSums(self._solution.layout, 1, 1)


@routine
def _add_squares(
    tiles: Integer,
    *,
    modes: ModeLoop,
    arrays: tuple[Memory, ...],
    factors: tuple[Real, ...],
    weights: Weights,
    sums: LineSums,
) -> None:
    total = Total(arrays[0], tiles)
    for entry in sums.entries(modes, tiles.constant(0), tiles, [total]):
        for place in entry.places():
            first, *others = (
                (factor * weights.sum_at(place.of(array))).rounded()
                for factor, array in zip(factors, arrays, strict=True)
            )
            value = sum(others, first).rounded()
            total.add((value * value).rounded() * entry.multiplicity())
