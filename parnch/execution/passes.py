"""Carrying out a plan on an engine."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np

from parnch.engines.engine import Engine, Visit
from parnch.execution import stages
from parnch.execution.mode_code import ModeCode, States
from parnch.expressions import Expression, Name, evaluate
from parnch.expressions.operators import holds_operator
from parnch.expressions.quantities import (
    NOW,
    SHIFT,
    TIME,
    KernelSymbol,
    MapValues,
    Numbered,
    PerPore,
    SelfResponse,
    is_setting,
    kind_of,
)
from parnch.grid.box import Box, along, extent
from parnch.grid.exact_sums import ExactSums
from parnch.grid.mode_loop import CHAINS
from parnch.grid.modes import Modes, ModeTable
from parnch.grid.profiles import Profile, profiles
from parnch.planning.plan import Mean, Pass, Plan, Result, Space
from parnch.planning.scheduling import plan_values
from parnch.vector import Integer, Memory, Real, Routine
from parnch.vector.programs import Program

if TYPE_CHECKING:
    from parnch.execution.pore_work import PoreWork
    from parnch.grid.pores import Pores

_WATCHED = Result.CURVATURE, Result.MOBILITY, Result.GROWTH, Result.LEVEL


class Passes:
    """A plan with its arrays and its compiled loops. Every method is collective.

    `start` does the first pass, and `run` all that lie between it and a last pass over the modes.
    A scheme does that last pass within its update, together with the first pass of the next step.

    `summary` is this rank's Σ energy density, and then the least and the largest value of each
    field, as of the last `run`. `maxima` are its largest values of the results that it watches.
    """

    def __init__(
        self,
        plan: Plan,
        engine: Engine,
        modes: Modes,
        tables: Mapping[Name, ModeTable],
        pores: Pores | None = None,
        lender: Passes | None = None,
    ) -> None:
        """It shares what arrays it can with a `lender`, and so must not run within that."""
        self.plan, self.engine, self._modes, self._tables = plan, engine, modes, tables
        self._pores, self._pore_work = pores, dict[Program, "PoreWork"]()
        self.per_pore: dict[Name, np.ndarray] = {}
        """The arrays over the pores of a mask that it has been given, and those it has found."""
        results = [name for each in plan.passes for name in each.results]
        fields = stages.of_kind(Result.FIELD, results)
        self._watched = [name for kind in _WATCHED for name in stages.of_kind(kind, results)]
        averaged = len(stages.of_kind(Result.AVERAGE, results))
        self._sums = ExactSums(engine.layout, 1, averaged, engine.points) if averaged else None
        ends = [stages.Extreme(name, is_least) for name in fields for is_least in (True, False)]
        self._extremes = ends + [stages.Extreme(name, is_least=False) for name in self._watched]
        # Python reads and resets a memoryview faster than an array, which counts on tiny grids.
        self._nothing_seen = np.array([0.0, *(each.start for each in self._extremes)]).data
        self._seen = np.array(self._nothing_seen).data
        self.summary, self.maxima = self._seen[: 1 + len(ends)], self._seen[1 + len(ends) :]
        self._means = np.zeros(sum(isinstance(name, Mean) for name in results))
        settings = (name for each in plan.passes for name in each.reads if is_setting(name))
        self._uniform: dict[Name, float] = dict.fromkeys([TIME.value, *settings], 0.0)
        self._uniform |= {Mean(i): 0.0 for i in range(len(self._means))}
        self._programs: list[Program] = []
        self._bound: dict[Visit, np.ndarray] = {}  # This is the state that each visit reads.

        loans = plan.loans_from(lender.plan) if lender else {}
        self.arrays: dict[Name, np.ndarray] = {
            name: lender.arrays[theirs] for name, theirs in loans.items() if lender
        }
        self.arrays |= {
            name: self._constant(tree) for name, tree in plan.constants.items() if name not in loans
        }
        read = set[Name]().union(*(each.reads for each in plan.passes))
        self.arrays |= {
            name: cast(np.ndarray, tables[name])
            for name in tables
            if isinstance(name, MapValues) and name in read
        }
        self.responses = {
            name: list[np.ndarray]() for name in read if isinstance(name, SelfResponse)
        }
        """For each of these, the arrays in which the passes find its profile."""
        new_array = {Space.MODES: engine.layout.new_field, Space.POINTS: engine.points.new_field}
        self.arrays |= {name: new_array[name.space]() for name in plan.kept if name not in loans}
        if Result.VALUES in results and Result.VALUES not in loans:
            self.arrays[Result.VALUES] = engine.points.new_field()

        between = plan.passes[1 : None if plan.passes[-1].space is Space.POINTS else -1]
        self._between = [(each, *self._compiled(each)) for each in between if each.results]
        self._is_paced = NOW.value in read
        self.depends_on_time = self._is_paced or any(TIME.value in each.reads for each in between)
        self._is_plain = len(between) == 1 and not (self.depends_on_time or pores)

    def mode_code(self, program: Program, more: Mapping[Name, np.ndarray] = {}) -> ModeCode:
        """A program over the modes, with all that it reads and writes, in `more` arrays too."""
        arrays = {**self.arrays, **more}
        names = program.names | {*program.code.results, KernelSymbol()}
        tables = {name: table for name, table in self._tables.items() if name in names}
        return ModeCode(
            self._modes.loop(tables, profiles(self._modes.grid, names)),
            program.code,
            {name: Memory.given(array) for name, array in arrays.items() if name in names},
        )

    def on_modes(self, program: Program, more: Mapping[Name, np.ndarray] = {}) -> Routine:
        """The loop that works out a program, once it has been given its `states`."""
        return stages.on_modes(
            self.engine.layout.vectors,
            code=self.mode_code(program, more),
            states=states_in(self.engine.layout.new_array((1, 1))),
            means=Memory.given(self._means),
        )

    def program(self, results: Mapping[Name, Expression]) -> Program:
        """One whose uniform symbols follow `set_numbers`."""
        self._programs.append(program := Program(results, self._uniform))
        program.refresh(self._uniform)
        return program

    def set_numbers(self, values: Mapping[Name, float]) -> None:
        """Give values to symbols that are the same everywhere."""
        self._uniform |= values
        for program in self._programs:
            program.refresh(self._uniform)

    @property
    def numbers(self) -> Mapping[Name, float]:
        """The values that those symbols have."""
        return self._uniform

    def set_response(self, name: SelfResponse, values: np.ndarray) -> None:
        """Give one of the `responses` a value for each point of its axis."""
        for array in self.responses[name]:
            array[...] = self.engine.points.profile(name.axis, values)[1]

    def set_each(self, kind: Expression, values: Sequence[float]) -> None:
        """The same for a symbol of which each component has its own."""
        self.set_numbers({Numbered(kind.value, a): value for a, value in enumerate(values)})

    def set_per_pore(self, quantities: Iterable[Expression], values: Iterable[np.ndarray]) -> None:
        """Give some quantities an array over the pores each."""
        pairs = zip(quantities, values, strict=True)
        self.per_pore |= {PerPore(each.value): array for each, array in pairs}

    def by_kind(self, maxima: Sequence[float]) -> dict[Name, dict[int, float]]:
        """Values in the order of `maxima`, by the kind of the result and then by its number."""
        found: dict[Name, dict[int, float]] = {kind: {} for kind in _WATCHED}
        for name, value in zip(self._watched, maxima, strict=True):
            found[name.kind][name.number] = value
        return found

    def averages(self) -> tuple[list[float], list[float]]:
        """Each `Result.AVERAGE` as of the last `run`, if there are any, and all ranks' `maxima`."""
        assert self._sums
        (sums,), (maxima,) = self._sums.totals(self.maxima.tolist())
        cells = self._pores.cells if self._pores else self._modes.grid.count
        return [each / cells for each in sums], maxima

    def start(self, state: np.ndarray) -> None:
        """Send a state to the points, with whatever else the first pass makes of it."""
        self._visit_modes(self.plan.passes[0], self._first, state)

    def run(self, state: np.ndarray, time: float) -> None:
        """Go on from a state that has just been sent to the points."""
        self._seen[:] = self._nothing_seen
        if self._is_plain:
            self.engine.visit_points(self._between[0][2])
            return
        self._uniform[TIME.value] = time
        if self._is_paced:  # The last pass has it too, which is part of a scheme's update.
            self.set_numbers({NOW.value: time})
        for each, program, visit in self._between:
            if program.uniform:
                program.refresh(self._uniform)
            if work := self._pore_work.get(program):
                work.prepare(self._uniform | self.per_pore)
                self.engine.visit_points(visit)
                self.per_pore |= work.means()
            elif each.space is Space.POINTS:
                self.engine.visit_points(visit)
            else:
                self._visit_modes(each, visit, state)

    @cached_property
    def _first(self) -> Visit:
        return self._compiled(self.plan.passes[0])[1]

    def _visit_modes(self, each: Pass, visit: Visit, state: np.ndarray) -> None:
        if self._bound.get(visit) is not state:
            self._bound[visit] = state
            visit.work.set(states=states_in(state))
            visit.will_read(state)
        self.engine.visit_modes(visit)
        if len(self._means):
            self.engine.layout.comm.Bcast(self._means)  # Rank 0 holds k = 0.
            self._uniform |= {Mean(i): value for i, value in enumerate(self._means.tolist())}

    def _arrays_of(self, each: Pass) -> dict[Name, np.ndarray]:
        """Those that a pass reads or writes."""
        names = each.reads | each.results.keys()
        return {name: array for name, array in self.arrays.items() if name in names}

    def _compiled(self, each: Pass) -> tuple[Program, Visit]:
        layout, points = self.engine.layout, self.engine.points
        if each.space is Space.MODES:
            program = self.program(each.results)
            return program, Visit(self.on_modes(program), each.takes, each.sends)
        results, arrays, pore_work = each.results, self._arrays_of(each), None
        if self._pores:
            from parnch.execution.pore_work import PoreWork

            pore_work = PoreWork(results, self._pores)
            results, arrays = pore_work.results, arrays | pore_work.tiles
        program = self.program(results)
        places = stages.Places(Integer.given(points.length), Memory.given(points.weights), {}, {})
        wanted = profiles(layout.grid, program.names)
        for response in sorted(
            (each for each in self.responses if each in program.names), key=repr
        ):
            wanted[response] = Profile(response.axis, np.zeros(layout.grid.points[response.axis]))
        for name, profile in wanted.items():
            across, values = points.profile(*profile)
            if isinstance(name, SelfResponse):
                self.responses[name].append(values)
            (places.across if across else places.along)[name] = Memory.given(values)
        # A phase such as x − ct soon has too many digits for single precision. So has a value that
        # the implicit scheme holds next to a bound.
        needs_double = program.needs_range or bool(
            {TIME.value, SHIFT.value} & set(map(kind_of, program.names))
        )
        size = 8 if needs_double else layout.dtype.itemsize
        # With a few series the processor would wait for each term. Many keep it busy as they are.
        waits = 0 < program.series <= CHAINS * (4 if program.searches else 1) and points.length > 1
        work = stages.on_points(
            layout.vectors,
            code=program.code,
            arrays={name: Memory.given(array) for name, array in arrays.items()},
            places=places,
            scale=Real.given(1 / layout.grid.count),
            seen=Memory.given(np.asarray(self._seen)),
            wanted=self._extremes,
            averages=self._sums.row(0) if self._sums else None,
            size=size,
            abreast=CHAINS * layout.dtype.itemsize // size if waits else 1,
        )
        if pore_work:
            self._pore_work[program], work = pore_work, pore_work.around(work, points.length)
        return program, Visit(work, each.takes, each.sends)

    def _constant(self, tree: Expression) -> np.ndarray:
        """The values of an expression that holds neither u nor t."""
        engine, grid = self.engine, self._modes.grid
        if holds_operator(tree) or any(isinstance(name, MapValues) for name in tree.names):
            plan = plan_values(tree, grid.walls, engine.slots, stores_constants=False)
            return values_of(
                plan, engine, self._modes, self._tables, engine.layout.new_fields(1), 0.0
            )

        wanted = profiles(grid, tree.names)

        def values_in(box: Box) -> np.ndarray:
            places = {
                name: along(axis, values[box[-1 - axis]], grid.dimension)
                for name, (axis, values) in wanted.items()
            }
            return np.broadcast_to(evaluate(tree, places), extent(box))

        return engine.points.field_of(values_in)


def states_in(state: np.ndarray) -> States:
    """An array [component, ...] as the argument of a routine."""
    return States(Memory.given(state), Integer.given(state[0].size))


def values_of(
    plan: Plan,
    engine: Engine,
    modes: Modes,
    tables: Mapping[Name, ModeTable],
    state: np.ndarray,
    time: float,
    shifts: Sequence[float] = (),
    lender: Passes | None = None,
) -> np.ndarray:
    """The result of a plan from `plan_values`, in tiles. It displaces what was in flight.

    `shifts` are needed if the state is the z of the implicit scheme. The result may lie in an
    array of the `lender`, and then lasts only until that runs.
    """
    passes = Passes(plan, engine, modes, tables, lender=lender)
    passes.set_each(SHIFT, shifts)
    passes.start(state)
    passes.run(state, time)
    return passes.arrays[Result.VALUES]
