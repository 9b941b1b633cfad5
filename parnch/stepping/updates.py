"""The spectral half of a step, as vector code (see `parnch.vector`).

The equation is û' = −weight·(stiffness·û + f̂), where f̂ is its nonlinear term. With
a = τ·weight·stiffness, e⁻ᵃ = 1 − aφ₀. So every scheme is an increment with the multipliers
gⱼ = −τ·weight·φⱼ(a), a form that keeps the mean and every steady state exactly.

Each routine is the work of a `Visit`. It loops over the entries of the tables, works out what an
entry's modes share, and then updates each of their vectors. `place.of(field)[0]` is that vector.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

from parnch.grid.modes import BATCH, Batch, Entry, Place, Walker
from parnch.grid.sums import Total
from parnch.stepping.phi import phi
from parnch.vector import Integer, Memory, Real, Table, joined, routine
from parnch.vector.programs import Code

_ABREAST = 32  # numbers: four chains of instructions with AVX-512


class Spectral(NamedTuple):
    """An equation on the modes: its weight, stiffness and term, and all that they read."""

    modes: Walker
    code: Code
    arrives: str  # the name under which the term knows the transform in flight
    kept: dict[str, Any]
    tiny: Any  # dying modes become zero below this, before they turn subnormal and slow


class Fields(NamedTuple):
    """A new one may be the old."""

    state: Any
    history: Any  # f̂ of the step before
    new_state: Any
    present: Any  # f̂ of `state`


class Judgement(NamedTuple):
    """The step that led to `state`, and where to add up its error², the variance and the form."""

    step: Any
    ratio: Any
    sums: Any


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
            for place in entry.places():
                u, history = place.of(fields.state)[0], place.of(fields.history)[0]
                present = place.of(fields.present)
                f = formulas.value("term", place, fields.state) if takes else present[0]
                if verdict:
                    g1 = differs.choose(Multipliers.of(entry, before).g1, m.g1)
                    verdict.add_vector(u, g1, f - history, history - present[0])
                if takes:
                    present[0] = f
                if sends:
                    u = formulas.flushed(u + m.increment(u, f) + slope * (f - history))
                    place.of(fields.new_state)[0] = u
                    formulas.send(place, u)
            if verdict:
                verdict.close_entry(entry)
    if verdict:
        verdict.hand_in()


class _Verdict:
    """Adds up the sums of a `Judgement`."""

    def __init__(self, judge: Judgement, like: Memory, zero: Integer) -> None:
        self._judge = judge
        self._misses, self._squares, *self._sums = (Total(like, zero) for _ in range(5))

    def add_vector(self, u: Real, g1: Real, change: Real, last_change: Real) -> None:
        """The error is how far f̂ is from its extrapolation."""
        miss = (g1 * (change - self._judge.ratio.to(u.size) * last_change)).to(8).rounded()
        self._misses.add(miss * miss)
        self._squares.add(u.to(8) * u.to(8))

    def close_entry(self, entry: Entry) -> None:
        error, variance, form = self._sums
        weight = entry.value("weight").rounded()
        power = (self._squares.take() * weight).rounded()
        error.add(self._misses.take() * weight)
        variance.add(entry.value("k2").compare(">", 0).choose(power, 0))
        form.add(power * entry.value("symbol").to(8))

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
            u = state[0] + m.g1 * (f - place.of(fields.history)[0])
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
