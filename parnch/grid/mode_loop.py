"""Looping over a rank's modes in vector code.

The loop has four levels: tiles, batches of entries, entries, and places. An *entry* is all the
modes of a tile that share their values in the tables of `parnch.grid.modes`. A *place* is one
vector of a field: the real or the imaginary parts of one mode of a tile.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from parnch.expressions import Name
from parnch.grid.factored import Factored
from parnch.vector import Condition, Integer, Memory, Real, Table

BATCH = 32
CHAINS = 4  # So many registers side by side keep the processor busy, and leave room for the rest.


class ModeLoop(NamedTuple):
    """The argument through which a routine finds the modes. `Modes.loop` makes one."""

    length: Integer  # A line has so many modes,
    width: Integer  # and so many entries.
    parts_differ: bool  # With walls, the two parts of a number are different modes.
    is_1d: bool
    counts: Memory
    k2: tuple[Memory, Memory]  # Each pair has a part for each lane, and one for each entry.
    multiplicity: tuple[Memory, Memory]
    across: dict[Name, Memory]  # These profiles vary from lane to lane,
    along: dict[Name, Memory]  # and these along the lines.
    tables: dict[Name, Memory | Factored[Memory]]

    def entries(self, first: Integer, count: Integer) -> Iterator[Entry]:
        """A loop over every entry of some tiles."""
        for batch in self.batches(first, count):
            yield from batch.entries()

    def batches(self, first: Integer, count: Integer) -> Iterator[Batch]:
        """The same, a few entries at a time."""
        if self.is_1d:
            for start, size in _in_batches(count):
                yield Batch(self, first + start, start, start.constant(0), size)
            return
        for i in count.range():
            yield from self.batches_of(first + i, i)

    def batches_of(self, tile: Integer, held_tile: Integer) -> Iterator[Batch]:
        for start, size in _in_batches(self.width):
            yield Batch(self, tile, held_tile, start, size)


def _in_batches(count: Integer) -> Iterator[tuple[Integer, Integer]]:
    """A loop that gives the start and the size of each batch."""
    for j in count.sets_of(BATCH).range():
        yield j * BATCH, (count - j * BATCH).at_most(BATCH)


@dataclass(frozen=True)
class Batch:
    """Neighbouring entries of a tile; or in 1D, where a tile has one entry, of neighbouring tiles.

    A long chain of arithmetic keeps the processor waiting, unless several go side by side. So work
    out such things `interleaved` into scratch memory first, and use them in a loop over `entries`.
    """

    loop: ModeLoop
    tile: Integer
    held_tile: Integer
    start: Integer
    count: Integer

    def entries(self) -> Iterator[Entry]:
        for i in self.count.range():
            yield from self._parts(i)

    def interleaved(self, vectors: int) -> Iterator[list[Entry]]:
        """A loop over sets of about so many entries, a power of two. The last may repeat one."""
        size = max(1, vectors // (1 + self.loop.parts_differ))
        for i in self.count.sets_of(size).range():
            yield [
                each
                for j in range(size)
                for each in self._parts((i * size + j).at_most(self.count - 1))
            ]

    def _parts(self, i: Integer) -> list[Entry]:
        parts = 1 + self.loop.parts_differ
        tiles, entries = (i, 0) if self.loop.is_1d else (0, i)
        place = self.tile + tiles, self.held_tile + tiles, self.start + entries
        return [Entry(self.loop, *place, part, i * parts + part) for part in range(parts)]


@dataclass(frozen=True, eq=False)
class Entry:
    """The numbers of a tile that share an entry of the tables: one, two or four vectors."""

    loop: ModeLoop
    tile: Integer
    held_tile: Integer  # This is its number among the tiles that the engine shows.
    number: Integer
    part: int
    in_batch: Integer  # This is its place in scratch memory, which needs room for 2·BATCH.

    def k2(self) -> Real:
        across, along = self.loop.k2
        return self._vector(across, self.tile) + along.single(self.number)

    def multiplicity(self) -> Real:
        """What the square of a coefficient is multiplied by, in the mean square of a field."""
        across, along = self.loop.multiplicity
        return self._vector(across, self.tile) * along.single(self.number)

    def count(self) -> Real:
        """How many modes of the whole spectrum each lane stands for."""
        return self._vector(self.loop.counts, self.tile)

    def value(self, name: Name, k: Integer | None = None) -> Real:
        """Of a table or a profile. One that is odd along the lines needs the mode's own `k`."""
        loop, table = self.loop, self.loop.tables.get(name)
        if isinstance(table, Factored):
            offset, scale = (self._vector(each, self.tile) for each in table[:2])
            return offset + scale * table.along.single(self.number)
        if table:
            return self._vector(table, self.tile * loop.width + self.number)
        if name in loop.across:
            return self._vector(loop.across[name], self.tile)
        return loop.along[name].single(k or self.number)

    def fetch_next_tile(self, name: Name) -> None:
        if isinstance(table := self.loop.tables[name], Memory):
            self._place(table, (self.tile + 1) * self.loop.width + self.number).prefetch()

    def modes(self) -> Iterator[list[Place]]:
        """For each mode, its parts that have this entry."""
        n, parts = self.loop.length, [self.part] if self.loop.parts_differ else [0, 1]
        yield [Place(self, self.number, part) for part in parts]
        if not (self.loop.parts_differ or self.loop.is_1d):
            mirror = n - self.number
            with (mirror.compare(">=", self.loop.width) & mirror.compare("<", n)).holds():
                yield [Place(self, mirror, part) for part in parts]

    def places(self) -> Iterator[Place]:
        for places in self.modes():
            yield from places

    def places_in_turn(self) -> Iterator[Place]:
        """The same as a loop at run time, whose body is then compiled only once."""
        if self.loop.parts_differ:
            yield from self.places()
            return
        n, two = self.loop.length, self.number.constant(2)
        mirror = n - self.number
        has_mirror = mirror.compare(">=", self.loop.width) & mirror.compare("<", n)
        for i in has_mirror.choose(two + 2, two).range():
            yield Place(self, i.compare("<", 2).choose(self.number, mirror), i & 1)

    def _vector(self, array: Memory, row: Integer) -> Real:
        return self._place(array, row)[0]

    def _place(self, array: Memory, row: Integer) -> Memory:
        return array + (row * (1 + self.loop.parts_differ) + self.part) * array.lanes


@dataclass(frozen=True)
class Place:
    """One vector of a field."""

    entry: Entry
    k: Integer
    part: Integer | int

    def of(self, field: Memory) -> Memory:
        row = self.entry.tile * self.entry.loop.length + self.k
        return field + (row * 2 + self.part) * field.lanes

    def fetch_next_tile(self, *fields: Memory) -> None:
        """Send for this mode of the next tile, in fields that the engine does not fetch."""
        for field in () if self.part == 1 else fields:
            (self.of(field) + self.entry.loop.length * (2 * field.lanes)).prefetch(2)

    def in_tile(self, tile: Memory) -> Memory:
        """In an array that has room for just the tile at hand."""
        return tile + (self.k * 2 + self.part) * tile.lanes

    def in_flight(self, tiles: Memory, offsets: Table, slot: int) -> Memory:
        """In the tiles that the engine shows."""
        length = self.entry.loop.length
        tile = self.entry.held_tile * length * (2 * tiles.lanes)
        return tiles + tile + offsets.single(length * slot + self.k) + self.part * tiles.lanes

    def starts_tile(self, tile: Integer | int) -> Condition:
        """Whether it is the first mode of a tile. That of a rank's first tile may be the mean."""
        return self.entry.tile.compare("==", tile) & self.k.compare("==", 0)
