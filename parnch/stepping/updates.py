"""The spectral half of a step, as vector code (see `parnch.vector`).

The equation is û' = −weight·(stiffness·û + f̂), where f̂ is its nonlinear term. With
a = τ·weight·stiffness, e⁻ᵃ = 1 − aφ₀. So every scheme is an increment with the multipliers
gⱼ = −τ·weight·φⱼ(a), a form that keeps the mean and every steady state exactly.

Each routine is the work of a `Visit`. It loops over the entries of the tables, works out what an
entry's modes share, and then updates each of their vectors. `place.of(field)[0]` is that vector.
"""

import operator
from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple, Self

from parnch.grid.modes import BATCH, Batch, Entry, Place, Walker
from parnch.grid.sums import Total
from parnch.stepping.phi import phi
from parnch.vector import Integer, Memory, Real, Table, Variable, joined, routine
from parnch.vector.programs import Code

_ABREAST = 32  # numbers: four chains of instructions with AVX-512


class Spectral(NamedTuple):
    """An equation on the modes: its weight, stiffness and term, and all that they read."""

    modes: Walker
    code: Code
    arrives: str  # the name under which the term knows the transform in flight
    kept: dict[str, Any]
    tiny: Any  # dying modes become zero below this, before they turn subnormal and slow


class Mean(NamedTuple):
    """The mean in double precision, which takes increments that a single-precision state loses."""

    tile: Any  # 0 on the rank that holds k = 0, and −1 on the others
    old: Any
    new: Any


class Fields(NamedTuple):
    """A new one may be the old."""

    state: Any
    history: Any  # f̂ of the step before
    new_state: Any
    present: Any  # f̂ of `state`
    mean: Mean | None = None

    def moved(self, place: Place, u: Real, *increments: Real) -> Real:
        """u plus some increments, in vector code."""
        if self.mean is None:
            return reduce(operator.add, increments, u)
        increment = reduce(operator.add, increments).rounded()
        result = Variable(u + increment)
        is_mean = place.entry.tile.compare("==", self.mean.tile) & place.k.compare("==", 0)
        if place.part == 0:
            with is_mean.holds():
                mean = self.mean.old.single(0) + increment.lane(0).to(8)
                self.mean.new.set_single(0, mean)
                rounded = mean.to(u.size).spread(u.lanes)
                result.set(result.get().picked([u.lanes, *range(1, u.lanes)], rounded))
        return result.get()


class Judgement(NamedTuple):
    """The step that led to `state`, the state before it, and where to add up its `StepSums`."""

    step: Any
    ratio: Any
    before: Any
    sums: Any


class StepSums(NamedTuple):
    """Sums over the modes with k > 0, each scaled as a mean over the box.

    δ is the step's change of u, and e the estimate of its error. See `parnch.stepping.accuracy`.
    """

    error: float  # e²
    variance: float  # u²
    form: float  # symbol·u²
    change: float  # δ²
    friction: float  # δ²/weight
    stiffness: float  # stiffness·δ²
    hidden: float  # stiffness·e·δ
    response: float  # (f̂ⁿ⁺¹ − f̂ⁿ)·δ
    inertia: float  # (1 − φ₀)·(f̂ⁿ⁺¹ − f̂ⁿ)·δ


class Multipliers(NamedTuple):
    stiffness: Real
    g0: Real
    g1: Real

    @classmethod
    def of(cls, entry: Entry, scratch: Memory) -> Self:
        return cls(*(scratch[(entry.slot + 2 * BATCH * i) * scratch.lanes] for i in range(3)))

    def increment(self, u: Real, f: Real) -> Real:
        """That of ETD1."""
        return self.g0 * (self.stiffness * u + f)


class Formulas:
    """Evaluates a `Spectral` for the tiles that an engine shows."""

    def __init__(self, equation: Spectral, tiles: Memory, offsets: Table) -> None:
        self._equation, self._result = equation, equation.code.load()
        self._tiles, self._offsets = tiles, offsets
        self._size = tiles[0].size
        self._tiny = equation.tiny.to(self._size)

    def new_scratch(self) -> Memory:
        return self._tiles.scratch(3 * 2 * BATCH)

    def work_out(self, batch: Batch, step: Real, scratch: Memory) -> None:
        """Put a batch's multipliers, found in double precision, into scratch memory."""
        lanes = scratch.lanes
        for entries in batch.abreast(_ABREAST // lanes):

            def lookup(name: str, entries: list[Entry] = entries) -> Real:
                return joined([entry.value(name).spread(lanes) for entry in entries])

            for entry in entries:
                entry.fetch_next_tile("symbol")
            weight, stiffness = (self._result(name, lookup, 8) for name in ("weight", "stiffness"))
            rate = (step * weight).rounded()
            g0, g1 = (-rate * each for each in phi(rate * stiffness, self._size))
            for i, each in enumerate((stiffness, g0, g1)):
                scratch.in_lanes(lanes * len(entries))[
                    (entries[0].slot + 2 * BATCH * i) * lanes
                ] = each.to(self._size)

    def walk(
        self, first: Integer, count: Integer, step: Real
    ) -> Iterator[tuple[Entry, Multipliers]]:
        """A loop over the entries of some tiles, with their multipliers."""
        scratch = self.new_scratch()
        for batch in self._equation.modes.batches(first, count):
            self.work_out(batch, step, scratch)
            for entry in batch.entries():
                yield entry, Multipliers.of(entry, scratch)

    def linear_part(self, entry: Entry) -> tuple[Real, Real]:
        """The weight and the stiffness, in double precision."""
        weight, stiffness = (
            self._result(name, entry.value, 8).spread(self._tiles.lanes)
            for name in ("weight", "stiffness")
        )
        return weight, stiffness

    def value(self, name: str, place: Place, state: Memory) -> Real:
        def lookup(symbol: str) -> Real:
            if symbol == self._equation.arrives:
                return place.held(self._tiles, self._offsets)[0]
            field = state if symbol == "state" else self._equation.kept.get(symbol)
            return place.of(field)[0] if field else place.entry.value(symbol, place.k)

        return self._result(name, lookup, self._size)

    def send(self, place: Place, value: Real) -> None:
        place.held(self._tiles, self._offsets)[0] = value

    def flushed(self, u: Real) -> Real:
        return abs(u).compare("<", self._tiny).choose(u.constant(0), u)


@routine
def extrapolate(
    tiles: Memory,
    offsets: Table,
    first: Integer,
    count: Integer,
    *,
    equation: Spectral,
    fields: Fields,
    step: Real,
    ratio: Real,
    takes: bool,
    sends: bool,
    judge: Judgement | None,
) -> None:
    """û += g₀(stiffness·û + f̂) + ratio·g₁(f̂ − history), if it `sends`.

    If it `takes` f̂ from the engine, it stores that in `present`; if not, it finds it there. To
    `judge` the step before, it first reads from `present` the f̂ that came before the history.
    """
    formulas, size = Formulas(equation, tiles, offsets), tiles[0].size
    now, before = formulas.new_scratch(), formulas.new_scratch()
    verdict = _Verdict(judge, tiles, first) if judge else None
    for batch in equation.modes.batches(first, count):
        formulas.work_out(batch, step, now)
        if judge:
            differs = judge.step.compare("!=", step)
            with differs.holds():
                formulas.work_out(batch, judge.step, before)
        for entry in batch.entries():
            m = Multipliers.of(entry, now)
            slope = (m.g1 * ratio.to(size)).rounded()
            if verdict:
                g1 = differs.choose(Multipliers.of(entry, before).g1, m.g1)
            for place in entry.places():
                u, history = place.of(fields.state)[0], place.of(fields.history)[0]
                present = place.of(fields.present)
                f = formulas.value("term", place, fields.state) if takes else present[0]
                if verdict:
                    verdict.add_vector(place, u, g1, f - history, history - present[0])
                if takes:
                    present[0] = f
                if sends:
                    u = fields.moved(place, u, m.increment(u, f), slope * (f - history))
                    u = formulas.flushed(u)
                    place.of(fields.new_state)[0] = u
                    formulas.send(place, u)
            if verdict:
                verdict.close_entry(entry, m.stiffness, g1, formulas.linear_part(entry)[0])
    if verdict:
        verdict.hand_in()


class _Verdict:
    """Adds up the `StepSums` of a `Judgement`."""

    def __init__(self, judge: Judgement, like: Memory, zero: Integer) -> None:
        self._judge = judge
        self._products = [Total(like, zero) for _ in range(5)]
        self._sums = [Total(like, zero) for _ in StepSums._fields]

    def add_vector(self, place: Place, u: Real, g1: Real, f_change: Real, f_before: Real) -> None:
        """The error is how far f̂ is from its extrapolation."""
        defect = f_change - self._judge.ratio.to(u.size) * f_before
        error, change = (g1 * defect).to(8).rounded(), (u - place.of(self._judge.before)[0]).to(8)
        u, f_change = u.to(8), f_change.to(8)
        pairs = (error, error), (u, u), (change, change), (error, change), (f_change, change)
        for total, (a, b) in zip(self._products, pairs, strict=True):
            total.add(a * b)

    def close_entry(self, entry: Entry, stiffness: Real, g1: Real, weight: Real) -> None:
        has_waves = entry.value("k2").compare(">", 0)
        share = has_waves.choose(entry.value("weight"), 0)
        error, variance, change, hidden, response = (
            (total.take() * share).rounded() for total in self._products
        )
        stiffness = stiffness.to(8)
        terms = (
            error,
            variance,
            variance * entry.value("symbol").to(8),
            change,
            has_waves.choose(change / weight, 0),
            change * stiffness,
            hidden * stiffness,
            response,
            response * -(g1.to(8) * stiffness),
        )
        for total, term in zip(self._sums, terms, strict=True):
            total.add(term)

    def hand_in(self) -> None:
        for i, total in enumerate(self._sums):
            total.add_to(self._judge.sums, i)


@routine
def correct(
    tiles: Memory,
    offsets: Table,
    first: Integer,
    count: Integer,
    *,
    equation: Spectral,
    fields: Fields,
    step: Real,
) -> None:
    """û += g₁(f̂ − history)."""
    formulas = Formulas(equation, tiles, offsets)
    for entry, m in formulas.walk(first, count, step):
        for place in entry.places():
            f, state = formulas.value("term", place, fields.state), place.of(fields.state)
            u = fields.moved(place, state[0], m.g1 * (f - place.of(fields.history)[0]))
            state[0] = u
            formulas.send(place, u)


@routine
def recover_history(
    tiles: Memory,
    offsets: Table,
    count: Integer,
    *,
    equation: Spectral,
    fields: Fields,
    step: Real,
    ratio: Real,
) -> None:
    """Solve `extrapolate` for the history, which judging a step overwrites. It needs no engine.

    The division magnifies round-off only where the next, shorter step shrinks it again.
    """
    formulas = Formulas(equation, tiles, offsets)
    for entry, m in formulas.walk(count.constant(0), count, step):
        slope = (m.g1 * ratio.to(m.g1.size)).rounded()
        for place in entry.places():
            u, f = place.of(fields.state)[0], place.of(fields.present)[0]
            extra = place.of(fields.new_state)[0] - (u + m.increment(u, f))
            place.of(fields.history)[0] = slope.compare("!=", 0).choose(f - extra / slope, f)


@routine
def resplit_history(
    tiles: Memory, offsets: Table, count: Integer, *, old: Spectral, new: Spectral, fields: Fields
) -> None:
    """Turn the f̂ of a state into that of another split. It needs no engine.

    The whole rate, −weight·(stiffness·û + f̂), is the same for every split.
    """
    splits = [Formulas(equation, tiles, offsets) for equation in (old, new)]
    for entry in new.modes.walk(count.constant(0), count):
        (old_weight, old_stiffness), (weight, stiffness) = (s.linear_part(entry) for s in splits)
        ratio = weight.compare(">", 0).choose(old_weight / weight, 1)
        shift = ratio * old_stiffness - stiffness
        for place in entry.places():
            u, f = place.of(fields.state)[0], place.of(fields.history)
            f[0] = (ratio * f[0].to(8) + shift * u.to(8)).to(u.size)
