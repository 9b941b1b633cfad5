"""Judging the grid by the spectrum of the solution itself. See docs/accuracy.md."""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from parnch.execution.ranges import Ranges
from parnch.expressions import evaluate
from parnch.expressions.quantities import TIME
from parnch.grid.box import Grid
from parnch.grid.tails import EDGES, Tail
from parnch.stepping.control.base import SETTLING_STEPS
from parnch.stepping.control.clock import Clock, Span
from parnch.stepping.solution import Solution
from parnch.storage.formats import Resolution

LARGEST_TAIL = 0.06
_LARGEST_PLANAR_TAIL = 0.03
_LARGEST_TAIL_OF_CORNERS = 0.1
_GOOD_TAIL = 0.02  # The points that are advised should give this one.
_MOST_REFINEMENT = 4  # A spectrum that hardly falls says no more than that it needs this or more.
_E_FOLDS = 10  # After so many, nothing is left of the roughness of a start.
_NEXT_LOOK = 1.2  # Between two looks the steps grow by this factor, or the time by its square.
_LAST_LOOK = 1.02  # At the end of a run, this factor is enough.
_TIGHT = 0.25  # Two components hold each other tightly if their couplings' product passes this.
_STEADY = 0.9  # A tail falls no more if it keeps this share while the time doubles.
_FLAT = 0.01  # A field that varies by less than this share of its size has no fronts.
_CREEP = 0.45  # Planar fronts have been seen to stick once tail³·rate·time passes this.
_PLANAR = 1e-6  # Along all axes but one, such fronts have less than this share of their tail.


class Unresolved(NamedTuple):
    """A field whose tail is above its limit, and the grid that should do."""

    name: str
    tail: float
    limit: float
    points: list[int]


class TailWatch:
    """Enters in `found` the largest tail that the equations themselves have given each field."""

    def __init__(
        self,
        solution: Solution,
        tail_of: Callable[[int], Tail],
        found: Resolution,
        span: Span,
        stirred: Collection[int],
        with_corners: Collection[int],
    ) -> None:
        """Fields that an operator or a flow has `stirred` are judged even if nothing damps them.

        Those `with_corners` have a tail even where nothing holds their fronts.
        """
        self._with_corners = with_corners
        self._solution, self._equation, self._tail_of, self._found = (
            solution,
            solution.equation,
            tail_of,
            found,
        )
        self._grid, self._sizes = solution.modes.grid, [0.0] * solution.count
        self._least_rates = [
            (a in stirred) * 4 * _E_FOLDS / (span.end - span.start) for a in range(solution.count)
        ]
        self.begin_again(Clock(time=span.start))

    def begin_again(self, clock: Clock) -> None:
        """The fields are new, so they may be rough for a while."""
        self._first_step, self._start, self._looked_at = clock.step, clock.time, (0, 0.0)
        self._curved: set[int] = set()
        """The fields that have varied along more than one axis."""
        self._histories: dict[int, list[tuple[float, float]]] = {
            i: [] for i in range(len(self._sizes))
        }
        """The times and the tails of each field whose tail may still stem from its start."""

    def is_due(self, clock: Clock, *, is_last: bool) -> bool:
        """Looks thin out as the steps add up, so that they cost next to nothing."""
        steps, elapsed = clock.step - self._first_step, clock.time - self._start
        steps_then, elapsed_then = self._looked_at
        growth = _LAST_LOOK if is_last else _NEXT_LOOK
        is_soon = steps <= growth * steps_then and elapsed <= growth**2 * elapsed_then
        if is_soon or steps <= SETTLING_STEPS:
            return False
        self._looked_at = steps, elapsed
        return True

    def unresolved(self, ranges: Ranges, clock: Clock) -> list[Unresolved]:
        """Collective."""
        if self._equation.noise:
            return []  # Thermal noise rightly fills every mode.
        found, failing, rates = self._found, [], self._rates(clock)
        for i, (name, (low, high)) in enumerate(zip(self._equation.names, ranges, strict=False)):
            self._sizes[i] = max(self._sizes[i], -low, high)
            if not (high - low > _FLAT * self._sizes[i] and rates[i]):
                continue
            tail = self._tail_of(i)
            if sum(middle > _PLANAR * tail.whole for middle, _ in tail.by_axis) > 1:
                self._curved.add(i)
            if i in self._histories and not self._has_settled(i, tail.whole, rates[i], clock):
                continue
            self._histories.pop(i, None)
            found.tails[name] = max(found.tails.get(name, 0.0), tail.whole)
            if tail.whole > (limit := self._limit(i, rates[i], clock)):
                needed = points_needed(self._grid, tail, limit)
                found.points_needed = list(map(max, needed, found.points_needed or needed))
                failing.append(Unresolved(name, tail.whole, limit, needed))
        return failing

    def _limit(self, field: int, rate: float, clock: Clock) -> float:
        """No curvature drives a planar front, so even a faint hold on it matters, given time."""
        e_folds = rate * (clock.time - self._start)
        if field in self._with_corners:
            return _LARGEST_TAIL_OF_CORNERS
        if field in self._curved or e_folds < 5 * _E_FOLDS:
            return LARGEST_TAIL
        return min(math.cbrt(_CREEP / e_folds), _LARGEST_PLANAR_TAIL)

    def _has_settled(self, field: int, tail: float, rate: float, clock: Clock) -> bool:
        """Whether a tail has had the time to fall from that of the start, and falls no more."""
        elapsed, history = clock.time - self._start, self._histories[field]
        history.append((elapsed, tail))
        if tail < _GOOD_TAIL or rate * elapsed < _E_FOLDS:
            return tail < _GOOD_TAIL
        # With operators the rate is only a guess, so a tail that has not yet halved gets more time.
        if tail > history[0][1] / 2 and 0 < self._least_rates[field] * elapsed < _E_FOLDS:
            return False
        if earlier := [then for time, then in history if time <= elapsed / 2]:
            return tail > _STEADY * earlier[-1]
        return clock.step - self._first_step > 3 * SETTLING_STEPS

    def _rates(self, clock: Clock) -> list[float]:
        """The least at which each field's tail should decay. It is 0 if no point feels another.

        Components that hold each other tightly relax together: with the friction of the slowest,
        and with the stiffness of the softest.
        """
        equation, k2 = self._equation, (EDGES[1] * math.pi / max(self._grid.spacing)) ** 2
        rates, softness = np.full((2, len(equation.scales)), math.inf)
        for a, (part, scales) in enumerate(zip(equation.form.parts, equation.scales, strict=True)):
            if (scales.symbols[1] or not part.mean_relaxes) and a not in equation.form.immobile:
                gamma0 = scales.symbols[1] - scales.concavity
                pace = np.nanmean(
                    evaluate(part.pace, {TIME.value: np.linspace(self._start, clock.time, 65)})
                )
                rates[a] = pace * part.usual_weight(k2) * scales.curvature
                softness[a] = min(gamma0 / scales.curvature, 1) if gamma0 > 0 else 1
            if least := self._least_rates[a]:
                own = rates[a] * softness[a] if rates[a] < math.inf else 0.0
                rates[a], softness[a] = max(own, self._solution.damping(a, k2), least), 1
        is_tight = equation.couplings * equation.couplings.T > _TIGHT
        is_held = (equation.form.basis.matrix != 0) @ (is_tight | np.eye(len(rates), dtype=bool))
        found = (float(rates[each].min() * softness[each].min()) for each in is_held)
        return [rate if rate < math.inf else 0.0 for rate in found]


def points_needed(grid: Grid, tail: Tail, limit: float = LARGEST_TAIL) -> list[int]:
    """For each axis, if the spectrum goes on falling exponentially as it does between the edges."""
    good, needed = _GOOD_TAIL * limit / LARGEST_TAIL / math.sqrt(grid.dimension), []
    for points, (middle, upper) in zip(grid.points, tail.by_axis, strict=True):
        factor = 1.0
        if upper > good:
            slope = math.log(middle / upper) / (EDGES[1] - EDGES[0])
            factor += math.log(upper / good) / max(slope * EDGES[1], 1e-9)
        needed.append(_round_up(points * min(factor, _MOST_REFINEMENT)) if factor > 1 else points)
    return needed


def _round_up(points: float) -> int:
    """To a length with a fast transform: 4, 5 or 6 times a power of two."""
    unit = 2 ** max(math.floor(math.log2(points)) - 2, 0)
    return next(n * unit for n in (4, 5, 6, 8) if n * unit >= points)
