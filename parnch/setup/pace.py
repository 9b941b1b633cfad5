"""A mobility that depends on the place or the time.

One that is cooled may fall by many decades, which no constant M̄ could stand for. So it is written
as pace(t) times a mobility whose largest value does not change. The linear part follows the pace.
"""

import zlib
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from parnch.expressions import Expression, Name, apply, evaluate, substitute, where
from parnch.expressions.intervals import Interval, enclose
from parnch.expressions.quantities import TIME
from parnch.expressions.system import Simplex, joined_by
from parnch.expressions.tree import (
    ONE,
    ZERO,
    Numbers,
    Tabulated,
    evaluate_all,
    in_order,
    listing_of,
)
from parnch.grid.box import AXES, Grid
from parnch.problem.mobility import MobilityMatrix, Pacing
from parnch.problem.problem import Problem
from parnch.setup.maps import MOST_SAMPLES, lattice
from parnch.stepping.control.guard import box_of

_Samples = dict[Name, Numbers]
_PLACES_IN_A_STEP = 2**12  # A pace that is found at every step looks at no more.
_LATER = np.append(0, 2 ** np.arange(0, 60, 0.5))  # After so many steps, M may first be positive.
_CLOSER_LOOKS, _PIECES = 8, 32
_NEGLIGIBLE = (
    1e-30  # No reference is so far below the largest mobility, or the pace could overflow.
)


class _Peak(NamedTuple):
    """A field's own mobility at the time to which its pace refers."""

    time: float
    largest: float
    places: _Samples  # There it is largest, and least.


class Envelope(Tabulated):
    """As a function of the time, the largest share of its size that any of some formulas has."""

    _shares: list[Expression]
    _samples: _Samples
    _latest: tuple[float, float]

    @classmethod
    def of(cls, shares: list[Expression], samples: _Samples) -> Self:
        listing = "".join(map(listing_of, shares)).encode()
        digest = zlib.crc32(listing + b"".join(each.tobytes() for each in samples.values()))
        found = cls(f"envelope {digest:08x}")
        found._shares, found._samples, found._latest = shares, samples, (np.nan, np.nan)
        return found

    def __call__(self, *operands: Numbers) -> Numbers:
        return np.vectorize(self._at, otypes=[float])(*operands)

    def _at(self, time: float) -> float:
        if time != self._latest[0]:
            values = evaluate_all(self._shares, self._samples | {TIME.value: np.array(time)})
            self._latest = (
                time,
                max(float(np.fmax.reduce(each, None, initial=0)) for each in values),
            )
        return self._latest[1]


def pacing_of(problem: Problem, simplices: Sequence[Simplex], states: Numbers) -> Pacing:
    """`states` are typical values [field, sample]. Fields that share a solvent share their pace."""
    given, paces = problem.mobility, [ONE] * len(problem.fields)
    samples: _Samples = {
        name: each[:, None] for name, each in zip(problem.names, states, strict=True)
    }
    peaks = {
        i: peak for i, row in enumerate(given.formula) if (peak := _peak(problem, row[i], samples))
    }
    places: _Samples = {
        name: np.concatenate([each.places[name] for each in peaks.values()] or [np.zeros(1)])
        for name in problem.place
    }
    entries = dict(given.entries)
    for group in joined_by(given.formula, simplices):
        own = {
            pair: each for pair, each in entries.items() if pair[0] in group and each is not ZERO
        }
        mobile = {i: peaks[i] for i in group if i in peaks}
        if not (mobile and any(TIME.value in each.names for each in own.values())):
            continue
        time = next(iter(mobile.values())).time
        at_first = {pair: substitute(each, {TIME: time}) for pair, each in own.items()}
        if (pace := _common_factor(list(own.values()), time)) is not None:
            entries |= at_first
        else:
            shares = [given.formula[i][i] / each.largest for i, each in mobile.items()]
            some = _places(problem.grid, _PLACES_IN_A_STEP)
            some = {name: np.append(each, places[name]) for name, each in some.items()}
            pace = apply(Envelope.of(shares, samples | some), TIME)
            entries |= {pair: where(pace > 0, own[pair] / pace, at_first[pair]) for pair in own}
        paces = [pace if i in group else each for i, each in enumerate(paces)]
    return Pacing(MobilityMatrix(problem.case, problem.fields, entries), tuple(paces), places)


def _peak(problem: Problem, mobility: Expression, states: _Samples) -> _Peak | None:
    """None if it is never positive."""
    places, time = _places(problem.grid, MOST_SAMPLES), _reference_time(problem, mobility, states)
    values = np.nan_to_num(evaluate(mobility, states | places | {TIME.value: np.array(time)}))
    by_place = np.atleast_2d(values).max(axis=0)
    if not by_place.max() > 0:
        return None
    ends = [int(by_place.argmax()), int(by_place.argmin())]
    found = {name: each[ends] for name, each in places.items()}
    return _Peak(time, float(by_place.max()), found | {TIME.value: np.full(2, time)})


def _reference_time(problem: Problem, mobility: Expression, states: _Samples) -> float:
    """The start; or, if the mobility is as good as zero then, a time when it is not."""
    timing = problem.case.time
    if TIME.value not in mobility.names:
        return timing.start
    times = [each for each in (timing.start + timing.step * _LATER).tolist() if each <= timing.end]
    # Bounds lead to a pulse, however short it is.
    symbols = box_of(problem.grid) | {
        name: Interval(u.min(), u.max()) for name, u in states.items()
    }
    start, end = timing.start, timing.end
    for _ in range(_CLOSER_LOOKS):
        cuts = np.linspace(start, end, _PIECES + 1)
        bounds = enclose(
            in_order([mobility]), symbols | {TIME.value: Interval(cuts[:-1], cuts[1:])}
        )
        best = int(np.argmax(np.nan_to_num(bounds[mobility].high)))
        times, start, end = times + cuts.tolist(), cuts[best], cuts[best + 1]
    largest = Envelope.of([mobility], states | _places(problem.grid, _PLACES_IN_A_STEP))(
        np.array(times)
    )
    return times[
        int(np.argmax(largest > _NEGLIGIBLE * largest[np.isfinite(largest)].max(initial=0)))
    ]


def _common_factor(entries: Sequence[Expression], time: float) -> Expression | None:
    """The factor by which all of them have changed since a time, if that is all that t does."""
    factors = {_factor_of_time(each) for each in entries}
    if len(factors) > 1 or (factor := factors.pop()) is None:
        return None
    return apply("maximum", factor / substitute(factor, {TIME: time}), 0)


def _factor_of_time(tree: Expression) -> Expression | None:
    """That of a product or a quotient, without any number. None if t is mixed in otherwise."""
    if TIME.value not in tree.names:
        return ONE
    if tree.operation in ("multiply", "divide"):
        a, b = map(_factor_of_time, tree.operands)
        return None if a is None or b is None else apply(tree.operation, a, b)
    return tree if tree.names == {TIME.value} else None


def _places(grid: Grid, most: int) -> _Samples:
    axes = [grid.coordinates(axis, each) for axis, each in enumerate(lattice(grid, most))]
    return {
        name: each.ravel().astype(float)
        for name, each in zip(AXES, np.meshgrid(*axes), strict=False)
    }
