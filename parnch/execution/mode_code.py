"""A plan's formulas over the modes, as vector code; see `parnch.vector`."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from parnch.expressions import Name
from parnch.expressions.quantities import K2, STATE, Numbered, Wavenumber
from parnch.grid.mode_loop import Entry, ModeLoop, Place
from parnch.planning.plan import InFlight, InTile, Kept, Result
from parnch.vector import Integer, Memory, Real, Table, joined
from parnch.vector.programs import Code


class ModeCode(NamedTuple):
    """A program over the modes, and all that it reads, as the argument of a routine."""

    modes: ModeLoop
    program: Code
    kept: dict[Name, Memory]


class States(NamedTuple):
    """The states of all the components, which lie `stride` numbers apart."""

    first: Memory
    stride: Integer


class ModeFormulas:
    """Evaluates a `ModeCode` for the tiles that an engine shows. Make it before the loops."""

    def __init__(
        self, code: ModeCode, tiles: Memory, offsets: Table, states: States | None = None
    ) -> None:
        self._states = states
        self._code, self._tiles, self._offsets, self._size = code, tiles, offsets, tiles[0].size
        self._in_double, self._latest = code.program.load(8), code.program.load(self._size)
        self._latest_entry: Entry | None = None

    def linear_part(self, *entries: Entry) -> tuple[Real, Real]:
        """The weight and the stiffness in double precision, for some entries side by side."""
        evaluator, lanes = self._in_double.elsewhere(), self._tiles.lanes

        def lookup(name: Name) -> Real:
            return joined([_table_value(entry, name).spread(lanes) for entry in entries])

        weight, stiffness = (
            evaluator.result(name, lookup).spread(lanes * len(entries))
            for name in (Result.WEIGHT, Result.STIFFNESS)
        )
        return weight, stiffness

    def results(self, names: Sequence[Name], place: Place, u: Real) -> dict[Name, Real]:
        """For the state u at a place. What an entry's places share is worked out only once."""
        is_same_entry, self._latest_entry = place.entry is self._latest_entry, place.entry
        evaluator = self._latest
        self._latest = (
            evaluator.elsewhere(_varies_in_entry) if is_same_entry else evaluator.elsewhere()
        )
        return {name: self._latest.result(name, partial(self._lookup, place, u)) for name in names}

    def term(self, place: Place, u: Real) -> Real:
        """f̂, for the state u of which the term is in flight."""
        return self.results([Result.TERM], place, u)[Result.TERM].spread(self._tiles.lanes)

    def send(self, place: Place, u: Real) -> None:
        """Do the first pass of the plan for a new state u."""
        names = [name for name in self._code.program.results if isinstance(name, InFlight)]
        for name, value in self.results(names, place, u).items():
            self.location(name, place)[0] = value

    def location(self, name: Name, place: Place) -> Memory:
        """Of a quantity that is in flight or kept."""
        if isinstance(name, InFlight):
            return place.in_flight(self._tiles, self._offsets, name.slot)
        array = self._code.kept[name]
        return place.in_tile(array) if isinstance(name, InTile) else place.of(array)

    def _lookup(self, place: Place, u: Real, name: Name) -> Real:
        if isinstance(name, Kept):
            place.fetch_next_tile(self._code.kept[name])
        if isinstance(name, InFlight | InTile | Kept):
            return self.location(name, place)[0]
        if isinstance(name, Numbered) and self._states:
            return place.of(self._states.first + self._states.stride * name.number)[0]
        return u if name is STATE.value else _table_value(place.entry, name, place.k)


def _table_value(entry: Entry, name: Name, k: Integer | None = None) -> Real:
    return entry.k2() if name is K2.value else entry.value(name, k)


def _varies_in_entry(name: Name) -> bool:
    return name is STATE.value or isinstance(name, InFlight | InTile | Kept | Numbered | Wavenumber)
