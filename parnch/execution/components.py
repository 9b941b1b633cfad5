"""Doing a scheme's work on the modes for each component of the state.

A scheme's routines are written for one component. For several they run in series on each tile,
while that is in cache, in three stages:

1. One loop works out each component's term, which may need the states of all the others.
2. Each component is updated by the same compiled code.
3. One loop sends whatever else the plan's first pass makes of the new states.

A stage that has nothing to do is left out. An only component does all three in its own loop.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parnch.engines.engine import ONE, Visit
from parnch.execution.passes import Passes, states_in
from parnch.expressions import Expression, Name, symbol
from parnch.expressions.quantities import STATE, Numbered, kind_of, numbered
from parnch.expressions.tree import substitute_in_all
from parnch.planning.plan import InFlight, InTile, Result
from parnch.vector import Callee, Integer, Memory, Routine, Table, routine

_OF_THE_MODE = (Result.WEIGHT, Result.STIFFNESS)  # These do not depend on the state.


class _OwnPart(NamedTuple):
    """What one component's routine works out, and the tiles in which it finds gathered values."""

    results: dict[Name, Expression]
    tiles: dict[Name, np.ndarray]


class Update:
    """A visit to the modes, with the routine that it has for each component."""

    def __init__(
        self,
        visit: Visit,
        routines: list[Routine],
        before: Sequence[Routine] = (),
        after: Sequence[Routine] = (),
    ) -> None:
        self.visit, self.routines, self._before, self._after = visit, routines, before, after

    def set(self, **arguments: object) -> None:
        """Bind the same values in each component's routine."""
        for each in self.routines:
            each.set(**arguments)

    def moves(self, old: np.ndarray, new: np.ndarray) -> None:
        """Name the state of which the term is in flight, and the one that is to be sent."""
        for routines, state in ((self._before, old), (self._after, new)):
            for each in routines:
                each.set(states=states_in(state))


class Components:
    """The last pass of a plan, and the first of the next evaluation, divided among components.

    Each has one of the `programs`, in which its own state and results have no number. `codes` are
    those programs as the arguments of routines.
    """

    def __init__(self, passes: Passes, count: int, *, gathers: bool = False) -> None:
        """If it `gathers`, even an only component has its terms worked out in the first stage."""
        self._passes, self._layout = passes, passes.engine.layout
        self._formulas: dict[Name, Expression] = {}
        """The results of the first stage, each of which it leaves in one of the `_tiles`."""
        self._tiles: dict[Name, np.ndarray] = {}
        self.gathered: dict[Name, np.ndarray] = {}
        """The same tiles, by the names that the plan has for those results."""
        self._also_sent: dict[Name, Expression] = {}
        """The results of the third stage."""
        own = [self._whole_passes()] if count == 1 and not gathers else self._own_parts(count)
        self.programs = [passes.program(results) for results, _ in own]
        self.codes = [
            passes.mode_code(program, tiles)
            for program, (_, tiles) in zip(self.programs, own, strict=True)
        ]
        self._before = passes.program(self._formulas) if self._formulas else None
        self._after = passes.program(self._also_sent) if self._also_sent else None

    def update(
        self,
        routines: list[Routine],
        *,
        takes: bool = True,
        sends: bool = True,
        jointly: Sequence[Routine] = (),
    ) -> Update:
        """From one routine for each component. It may take the term, and may send a new state.

        Work that is done `jointly` comes after the first stage, and may change what that gathered.
        """
        passes = self._passes
        first, *_, last = passes.plan.passes
        groups = last.takes if takes else (), first.sends if sends else ()
        before = [passes.on_modes(self._before, self._tiles)] if self._before and takes else []
        after = [passes.on_modes(self._after)] if self._after and sends else []
        if not (before or after or routines[1:]):
            return Update(Visit(routines[0], *groups), routines)
        work = _in_series(
            self._layout.vectors,
            before=tuple(map(Callee.given, [*before, *jointly])),
            components=tuple(map(Callee.given, routines)),
            after=tuple(map(Callee.given, after)),
            length=Integer.given(self._layout.line_length),
        )
        own_groups = ONE if takes else (), ONE if sends else ()
        apart = () if before or after else tuple(Visit(each, *own_groups) for each in routines)
        return Update(Visit(work, *groups, apart=apart), routines, before, after)

    def _whole_passes(self) -> _OwnPart:
        first, *_, last = self._passes.plan.passes
        results = last.results | first.results
        trees = substitute_in_all(list(results.values()), {numbered(STATE, 0): STATE})
        return _OwnPart(dict(zip(map(kind_of, results), trees, strict=True)), {})

    def _own_parts(self, count: int) -> list[_OwnPart]:
        """A component's routine sees the slots from its own on, so it calls that one slot 0."""
        first, *_, last = self._passes.plan.passes
        parts = [_OwnPart({}, {}) for _ in range(count)]
        states: dict[Name, Expression] = {InFlight(a): numbered(STATE, a) for a in range(count)}
        self._also_sent = dict(first.results)
        if states.items() <= first.results.items():
            self._also_sent = {n: tree for n, tree in first.results.items() if n not in states}
            for part in parts:
                part.results[InFlight(0)] = STATE

        results = {name: tree for name, tree in last.results.items() if isinstance(name, Numbered)}
        arrive_whole = all(
            name.kind in _OF_THE_MODE or tree.value == InFlight(name.number)
            for name, tree in results.items()
        )
        for name, tree in results.items():
            own, tiles = parts[name.number]
            if name.kind in _OF_THE_MODE:
                own[name.kind] = tree
            elif arrive_whole:
                own[name.kind] = symbol(InFlight(0))
            else:
                own[name.kind] = symbol(tile := InTile(len(tiles)))
                tiles[tile] = self.gathered[name] = self._gather(tree)
        return parts

    def _gather(self, formula: Expression) -> np.ndarray:
        """Have the first stage work out a formula, and give the tile in which that leaves it."""
        name = InTile(len(self._formulas))
        self._formulas[name] = formula
        self._tiles[name] = self._layout.new_array(self._layout.field_shape[1:])
        return self._tiles[name]


@routine
def _in_series(
    tiles: Memory,
    offsets: Table,
    first: Integer,
    count: Integer,
    *,
    before: tuple[Callee, ...],
    components: tuple[Callee, ...],
    after: tuple[Callee, ...],
    length: Integer,
) -> None:
    for i in count.range():
        tile = tiles + i * length * (2 * tiles.lanes)
        for work in before:
            work(tile, offsets, first + i, 1)
        for slot, work in enumerate(components):
            work(tile, offsets + length * slot, first + i, 1)
        for work in after:
            work(tile, offsets, first + i, 1)
