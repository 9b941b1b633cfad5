"""The spectral half of a step, as vector code. `multipliers` has the notation.

Each routine is the work of a `Visit`. It loops over the entries of the tables, works out what an
entry's modes share, and then updates each of their vectors. `place.of(field)[0]` is that vector.
"""

import operator
from functools import reduce
from typing import NamedTuple

from parnch.execution.mode_code import ModeCode
from parnch.grid.mode_loop import Place
from parnch.stepping.etd.multipliers import Multipliers, StepFormulas
from parnch.vector import Integer, Memory, Real, Table, Variable, routine


class ExactMean(NamedTuple):
    """The mean in double precision, which takes increments that a single-precision state loses."""

    tile: Integer  # It is 0 on the rank that holds k = 0, and −1 on the others.
    old: Memory
    new: Memory


class Fields(NamedTuple):
    """The arrays of an update that works in place."""

    state: Memory
    history: Memory  # This is f̂ of the step before.
    mean: ExactMean | None


class Move(NamedTuple):
    """A step of ETD2, for the modes of one entry."""

    multipliers: Multipliers
    slope: Real  # This is ratio·g₁.
    tiny: Real
    mean: ExactMean | None

    @classmethod
    def of(cls, m: Multipliers, ratio: Real, tiny: Real, mean: ExactMean | None) -> "Move":
        return cls(m, (m.g1 * ratio.to(m.g1.size)).rounded(), tiny.to(m.g1.size), mean)

    def applied(self, place: Place, u: Real, f: Real, history: Real) -> Real:
        """û + g₀(stiffness·û + f̂) + ratio·g₁(f̂ − history).

        Dying modes become zero below `tiny`, before they turn subnormal and slow.
        """
        increments = self.multipliers.increment(u, f), self.slope * (f - history)
        u = moved(self.mean, place, u, *increments)
        return abs(u).compare("<", self.tiny).choose(u.constant(0), u)


def moved(mean: ExactMean | None, place: Place, u: Real, *increments: Real) -> Real:
    """u plus some increments, which the exact mean takes too."""
    if mean is None:
        return reduce(operator.add, increments, u)
    increment = reduce(operator.add, increments).rounded()
    result = Variable(u + increment)
    if place.part == 0:
        with place.starts_tile(mean.tile).holds():
            exact = mean.old.single(0) + increment.lane(0).to(8)
            mean.new.set_single(0, exact)
            rounded = exact.to(u.size).spread(u.lanes)
            result.set(result.get().picked([u.lanes, *range(1, u.lanes)], rounded))
    return result.get()


@routine
def extrapolate(
    tiles: Memory,
    offsets: Table,
    first: Integer,
    count: Integer,
    *,
    equation: ModeCode,
    fields: Fields,
    step: Real,
    ratio: Real,
    tiny: Real,
) -> None:
    """Take a step, and keep its f̂ as the history of the next."""
    formulas = StepFormulas(equation, tiles, offsets)
    for entry, m in formulas.with_multipliers(first, count, step):
        move = Move.of(m, ratio, tiny, fields.mean)
        for place in entry.places():
            place.fetch_next_tile(fields.history)
            state, history = place.of(fields.state), place.of(fields.history)
            u = state[0]
            f = formulas.term(place, u)
            state[0] = u = move.applied(place, u, f, history[0])
            history[0] = f
            formulas.send(place, u)


@routine
def correct(
    tiles: Memory,
    offsets: Table,
    first: Integer,
    count: Integer,
    *,
    equation: ModeCode,
    fields: Fields,
    step: Real,
) -> None:
    """û += g₁(f̂ − history)."""
    formulas = StepFormulas(equation, tiles, offsets)
    for entry, m in formulas.with_multipliers(first, count, step):
        for place in entry.places():
            place.fetch_next_tile(fields.history)
            state = place.of(fields.state)
            f = formulas.term(place, state[0])
            u = moved(fields.mean, place, state[0], m.g1 * (f - place.of(fields.history)[0]))
            state[0] = u
            formulas.send(place, u)
