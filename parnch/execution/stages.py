"""The passes of a plan, as vector code: one loop over the points, and one over the modes."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

from parnch.execution.mode_code import ModeCode, ModeFormulas, States
from parnch.expressions import Name
from parnch.expressions.quantities import Numbered
from parnch.grid.exact_sums import LineSums
from parnch.grid.sums import Total
from parnch.planning.plan import EnergyDensity, InFlight, InTile, Mean, PoreMean, Result
from parnch.vector import Integer, Memory, Real, Table, Variable, joined, routine
from parnch.vector.programs import Code, Evaluator


def of_kind(kind: Result, names: Iterable[Name]) -> list[Numbered]:
    """Those among some results, in the order of their numbers."""
    found = (name for name in names if isinstance(name, Numbered) and name.kind is kind)
    return sorted(found, key=lambda name: name.number)


class Extreme(NamedTuple):
    """A result of which only the least value over the points is wanted, or only the largest."""

    name: Name
    is_least: bool

    @property
    def start(self) -> float:
        return math.inf if self.is_least else -math.inf

    def combine(self, a: Real, b: Real) -> Real:
        return a.at_most(b) if self.is_least else a.at_least(b)


class Places(NamedTuple):
    """What work on points may know of them. See `parnch.grid.points`."""

    length: Integer
    weights: Memory
    across: dict[Name, Memory]  # These profiles are [tile, lane],
    along: dict[Name, Memory]  # and these are [x].


@routine
def on_points(
    tiles: Memory,
    offsets: Table,
    first: Integer,
    count: Integer,
    *,
    code: Code,
    arrays: dict[Name, Memory],
    places: Places,
    scale: Real,
    seen: Memory,
    wanted: list[Extreme],
    averages: LineSums | None,
    size: int,
    abreast: int,
) -> None:
    """Work out a pass in a precision of `size` bytes. What it sends is multiplied by `scale`.

    `seen` gathers the sum of the energy density, and then the extremes that are `wanted`. They cost
    little while u is in cache, and u is never seen whole afterwards. The points of a row are taken
    so many `abreast`, a power of two. Each `Result.AVERAGE` is summed into the `averages`.
    """
    evaluator, lanes, like = code.load(size), tiles.lanes, tiles[0]
    in_tile, energy = Total(tiles, first), Total(tiles, first)
    extremes = _Extremes(wanted, code.results, like.to(size))
    totals = {name: Total(tiles, first) for name in of_kind(Result.AVERAGE, code.results)}

    for i in count.range():
        tile = _Tile(tiles + i * places.length * lanes, offsets, first + i, arrays, places)
        for xs, weights in _sets_of_points(places.length, abreast):
            for x, name in product(xs, arrays):
                (tile.location(x, name) + places.length * lanes).prefetch()
            lookups = [partial(tile.value, x) for x in xs]
            results = _side_by_side(evaluator, code.results, lookups, lanes)
            for x, weight, values in zip(xs, weights, results, strict=True):
                for name, value in values.items():
                    if isinstance(name, EnergyDensity):
                        in_tile.add(value.to(8) * weight)
                    elif name in totals:
                        totals[name].add(value.to(8) * weight)
                    elif isinstance(name, InFlight):
                        tile.location(x, name)[0] = (value * scale.to(size)).to(like.size)
                    elif name in arrays:
                        location = tile.location(x, name)
                        location[0] = value.to(8 if isinstance(name, PoreMean) else like.size)
                extremes.include(values)
        counts = places.weights[(first + i) * lanes]
        energy.add(in_tile.take() * counts)
        for name, total in totals.items():
            assert averages
            averages.store(name.number, first + i, total.take() * counts)
    energy.add_to(seen, 0)
    extremes.merge_into(seen + 1)


class _Tile(NamedTuple):
    """One tile of the points."""

    in_flight: Memory
    offsets: Table
    number: Integer
    arrays: dict[Name, Memory]
    places: Places

    def location(self, x: Integer, name: Name) -> Memory:
        """Of a quantity's vector at point x."""
        length = self.places.length
        if isinstance(name, InFlight):
            return self.in_flight + self.offsets.single(length * name.slot + x)
        if isinstance(name, InTile | PoreMean):
            return self.arrays[name] + x * self.in_flight.lanes
        return self.arrays[name] + (self.number * length + x) * self.in_flight.lanes

    def value(self, x: Integer, name: Name) -> Real:
        across, along = self.places.across, self.places.along
        if name in across:
            return across[name][self.number * self.in_flight.lanes]
        return along[name].single(x) if name in along else self.location(x, name)[0]


def _sets_of_points(length: Integer, size: int) -> Iterator[tuple[list[Integer], list[Real]]]:
    """A loop over a row. The last set may repeat a point, which then has the weight zero."""
    one = length.constant(1).as_real()
    for j in length.sets_of(size).range():
        first, *others = (j * size + i for i in range(size))
        yield (
            [first, *(x.at_most(length - 1) for x in others)],
            [one, *(x.compare("<", length).choose(one, 0) for x in others)],
        )


def _side_by_side(
    evaluator: Evaluator, names: list[Name], lookups: Sequence[Callable[[Name], Real]], lanes: int
) -> list[dict[Name, Real]]:
    """The results at several places, worked out on one long vector."""
    here, count = evaluator.elsewhere(), len(lookups)

    def lookup(name: Name) -> Real:
        return joined([each(name).spread(lanes) for each in lookups])

    whole = {name: here.result(name, lookup if count > 1 else lookups[0]) for name in names}
    return [
        {
            name: value.spread(count * lanes).picked(range(start, start + lanes))
            for name, value in whole.items()
        }
        for start in range(0, count * lanes, lanes)
    ]


class _Extremes:
    """The running extremes of those results that a pass has."""

    def __init__(self, wanted: list[Extreme], results: list[Name], like: Real) -> None:
        self._running = [
            (place, each, Variable(like.constant(each.start)))
            for place, each in enumerate(wanted)
            if each.name in results
        ]

    def include(self, values: dict[Name, Real]) -> None:
        for _, each, extreme in self._running:
            extreme.set(each.combine(extreme.get(), values[each.name]))

    def merge_into(self, array: Memory) -> None:
        for place, each, extreme in self._running:
            value = extreme.get().across(each.combine).to(8)
            array.set_single(place, each.combine(array.single(place), value))


@routine
def on_modes(
    tiles: Memory,
    offsets: Table,
    first: Integer,
    count: Integer,
    *,
    code: ModeCode,
    states: States,
    means: Memory,
) -> None:
    """Work out a pass. On the rank that holds k = 0, `means` takes the results that are means."""
    formulas = ModeFormulas(code, tiles, offsets, states)
    has_means = any(isinstance(name, Mean) for name in code.program.results)
    for entry in code.modes.entries(first, count):
        for place in (
            entry.places_in_turn() if code.program.is_long and not has_means else entry.places()
        ):
            values = formulas.results(code.program.results, place, place.of(states.first)[0])
            for name, value in values.items():
                if not isinstance(name, Mean):
                    formulas.location(name, place)[0] = value
                elif place.part == 0:
                    with place.starts_tile(0).holds():
                        means.set_single(name.number, value.spread(tiles.lanes).lane(0).to(8))


@routine
def add_form(
    tiles: Memory,
    offsets: Table,
    first: Integer,
    count: Integer,
    *,
    code: ModeCode,
    states: States,
    total: Memory,
) -> None:
    """Add up `Result.FORM` over the modes, as a mean over the box. It needs no engine."""
    formulas, form = ModeFormulas(code, tiles, offsets, states), Total(tiles, first)
    for entry in code.modes.entries(first, count):
        for place in entry.places_in_turn() if code.program.is_long else entry.places():
            values = formulas.results([Result.FORM], place, place.of(states.first)[0])
            form.add(values[Result.FORM].to(8) * entry.multiplicity())
    form.add_to(total, 0)
