"""The passes of a plan, as vector code: one loop over the points, and one over the modes."""

import math
from functools import partial
from typing import NamedTuple

from parnch.expressions import Name
from parnch.grid.sums import Total
from parnch.planning.plan import EnergyDensity, InFlight, Mean, Output
from parnch.stepping.formulas import Formulas, ModeCode
from parnch.vector import Integer, Memory, Real, Table, Variable, routine
from parnch.vector.programs import Code

_EXTREMES = (
    (Output.FIELD, Real.at_most, math.inf),
    (Output.FIELD, Real.at_least, -math.inf),
    (Output.CURVATURE, Real.at_least, -math.inf),
    (Output.MOBILITY, Real.at_least, -math.inf),
)
"""The results of which only an extreme is wanted, in their order in `seen`, after the energy."""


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
    size: int,
) -> None:
    """Work out a pass in a precision of `size` bytes. What it sends is multiplied by `scale`.

    `seen` gathers the sum of the energy density, and the extremes above. They cost little while u
    is in cache, and u is never seen whole afterwards.
    """
    evaluator, lanes, like = code.load(size), tiles.lanes, tiles[0]
    in_tile, energy = Total(tiles, first), Total(tiles, first)
    extremes = _Extremes(code.results, like.to(size))

    def location(i: Integer, x: Integer, name: Name) -> Memory:
        """Of a quantity's vector at point x of tile i."""
        if isinstance(name, InFlight):
            return tiles + i * places.length * lanes + offsets.single(places.length * name.slot + x)
        return arrays[name] + ((first + i) * places.length + x) * lanes

    def lookup(i: Integer, x: Integer, name: Name) -> Real:
        if name in places.across:
            return places.across[name][(first + i) * lanes]
        return places.along[name].single(x) if name in places.along else location(i, x, name)[0]

    for i in count.range():
        for x in places.length.range():
            for name in arrays:
                location(i + 1, x, name).prefetch()
            here = evaluator.elsewhere()
            values = {name: here.result(name, partial(lookup, i, x)) for name in code.results}
            for name, value in values.items():
                if isinstance(name, EnergyDensity):
                    in_tile.add(value)
                elif isinstance(name, InFlight):
                    location(i, x, name)[0] = (value * scale.to(size)).to(like.size)
                elif name in arrays:
                    location(i, x, name)[0] = value.to(like.size)
            extremes.include(values)
        energy.add(in_tile.take() * places.weights[(first + i) * lanes])
    energy.add_to(seen, 0)
    extremes.merge_into(seen + 1)


class _Extremes:
    """The running extremes of those results that a pass has."""

    def __init__(self, results: list[Name], like: Real) -> None:
        self._running = [
            (place, name, combine, Variable(like.constant(start)))
            for place, (name, combine, start) in enumerate(_EXTREMES)
            if name in results
        ]

    def include(self, values: dict[Name, Real]) -> None:
        for _, name, combine, extreme in self._running:
            extreme.set(combine(extreme.get(), values[name]))

    def merge_into(self, array: Memory) -> None:
        for place, _, combine, extreme in self._running:
            array.set_single(
                place, combine(array.single(place), extreme.get().across(combine).to(8))
            )


@routine
def on_modes(
    tiles: Memory,
    offsets: Table,
    first: Integer,
    count: Integer,
    *,
    code: ModeCode,
    state: Memory,
    means: Memory,
) -> None:
    """Work out a pass. On the rank that holds k = 0, `means` takes the results that are means."""
    formulas = Formulas(code, tiles, offsets)
    for entry in code.modes.entries(first, count):
        for place in entry.places():
            values = formulas.results(code.program.results, place, place.of(state)[0])
            for name, value in values.items():
                if not isinstance(name, Mean):
                    formulas.location(name, place)[0] = value
                elif place.part == 0:
                    with place.starts_tile(0).holds():
                        means.set_single(name.number, value.spread(tiles.lanes).lane(0).to(8))
