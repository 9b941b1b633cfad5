"""The stages of a nonlinear term, as vector code: pointwise work on points, and on modes."""

import math
from typing import Any, NamedTuple

from parnch.grid.sums import Total
from parnch.stepping.updates import Formulas, Spectral
from parnch.vector import Integer, Memory, Real, Table, Variable, routine
from parnch.vector.programs import Code

MAXIMA = ("first maximum", "second maximum")
"""The names of the results of which only the largest value is wanted."""


class Places(NamedTuple):
    """What work on points may know of them. See `parnch.grid.points`."""

    length: Any
    weights: Any
    across: dict[str, Any]  # profiles, as [tile, lane]
    along: dict[str, Any]  # and as [x]


@routine
def on_points(
    tiles: Memory,
    offsets: Table,
    first: Integer,
    count: Integer,
    *,
    code: Code,
    arrives: str,
    kept: dict[str, Memory],
    places: Places,
    scale: Real,
    tally: Memory,
    maxima: Memory,
    is_solution: bool,
    in_double: bool,
) -> None:
    """Replace what arrives by what leaves, times `scale`.

    `tally` is (Σ energy density, min u, max u). These cost little while u is in cache, and u is
    never seen whole afterwards. `maxima` takes the largest of each result named as one. With
    `in_double`, the formulas are worked out in double precision whatever that of the field.
    """
    result, lanes, like = code.load(), tiles.lanes, tiles[0]
    names = [name for name, _ in code.listing.results]
    in_tile, energy = Total(tiles, first), Total(tiles, first)
    lowest, highest = Variable(like.constant(math.inf)), Variable(like.constant(-math.inf))
    size = 8 if in_double else like.size
    tops = {name: Variable(like.constant(-math.inf).to(size)) for name in names if name in MAXIMA}
    for i in count.range():
        for x in places.length.range():
            here = tiles + i * places.length * lanes + offsets.single(x)
            row, position = (first + i) * lanes, ((first + i) * places.length + x) * lanes
            known = {name: field[position] for name, field in kept.items()} | {arrives: here[0]}
            for field in kept.values():
                (field + position + places.length * lanes).prefetch()
            known |= {name: profile[row] for name, profile in places.across.items()}
            known |= {name: profile.single(x) for name, profile in places.along.items()}
            shared: dict[int, Real] = {}
            values = {name: result(name, known.__getitem__, size, shared) for name in names}
            here[0] = (values.pop("leaves") * scale.to(size)).to(like.size)
            for name, top in tops.items():
                top.set(top.get().at_least(values.pop(name)))
            if "energy" in values:
                in_tile.add(values.pop("energy"))
            for name, value in values.items():
                kept[name][position] = value.to(like.size)
            if is_solution:
                lowest.set(lowest.get().at_most(known[arrives]))
                highest.set(highest.get().at_least(known[arrives]))
        energy.add(in_tile.take() * places.weights[(first + i) * lanes])
    energy.add_to(tally, 0)
    for slot, extreme, combine in ((1, lowest, Real.at_most), (2, highest, Real.at_least)):
        tally.set_single(slot, combine(tally.single(slot), extreme.get().across(combine).to(8)))
    for slot, top in enumerate(tops.values()):
        largest = top.get().across(Real.at_least).to(8)
        maxima.set_single(slot, maxima.single(slot).at_least(largest))


@routine
def on_modes(
    tiles: Memory, offsets: Table, first: Integer, count: Integer, *, stage: Spectral, state: Memory
) -> None:
    """Replace what arrives by what leaves."""
    formulas = Formulas(stage, tiles, offsets)
    for entry in stage.modes.walk(first, count):
        for place in entry.places():
            values = {
                name: formulas.value(name, place, state) for name, _ in stage.code.listing.results
            }
            formulas.send(place, values.pop("leaves"))
            for name, value in values.items():
                place.of(stage.kept[name])[0] = value
