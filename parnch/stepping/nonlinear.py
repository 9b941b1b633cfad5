"""Carrying out a nonlinear term on an engine."""

import math
from typing import Any

import numpy as np

from parnch.engines.engine import Engine, Visit
from parnch.expressions.semilinear import TIME, Semilinear, Split, Term
from parnch.expressions.tree import Expression, apply, evaluate, in_order, symbol
from parnch.grid.box import along, extent
from parnch.grid.modes import Modes
from parnch.stepping import stages
from parnch.stepping.updates import Spectral
from parnch.vector import Routine
from parnch.vector.programs import Program, is_slow

# Python reads and resets a memoryview faster than an array, which counts on tiny grids.
_EMPTY_TALLY = np.array([0.0, math.inf, -math.inf, -math.inf, -math.inf]).data
_TINY = {8: 1e-100, 4: 1e-18}  # of a typical |u|, by the bytes of a number


class Nonlinear:
    """Runs every stage of a term but the last, which is left for an update as `spectral`.

    `tally` is this rank's (Σ energy density, min u, max u), as of the last `evaluate`. `maxima`
    are its largest values of what the term watches.
    """

    def __init__(
        self, engine: Engine, modes: Modes, equation: Semilinear, term: Term | None = None
    ) -> None:
        self._engine, self._modes, self._equation = engine, modes, equation
        self._term = term = term or equation.term
        self._totals = np.array(_EMPTY_TALLY).data
        self.tally, self.maxima = self._totals[:3], self._totals[3:]
        self.pairs = len(term.stages) // 2
        self._uniform = dict.fromkeys(
            [TIME.value, *(f"mean of {name}" for name in term.means)], 0.0
        )
        self._uniform |= equation.split._asdict()

        results = _results(term)
        results[-1] = {
            "weight": equation.weight,
            "stiffness": equation.stiffness,
            "term": term.stages[-1].leaves,
        }
        self.arrays = {name: self._constant(*source) for name, source in term.constants.items()}
        results[::2] = map(self._with_patterns_stored, results[::2])
        self._lasting = set(self.arrays)
        self._programs = [Program(each, self._uniform) for each in results]
        self.depends_on_time = any(TIME.value in program.names for program in self._programs)
        self._allocate(results)
        self._work = [self._stage(i, set(each)) for i, each in enumerate(results[:-1])]
        self.spectral = self._spectral(len(results) - 1, set())
        self._is_plain = len(self._work) == 1 and not self.depends_on_time
        self.set_split(equation.split)

    def set_split(self, split: Split) -> None:
        """For the next evaluation and the next update. Only a split that follows the field can."""
        self._uniform |= split._asdict()
        for program in self._programs:
            program.refresh(self._uniform)

    def evaluate(self, state: np.ndarray, time: float) -> None:
        """Go on from a state that has just been sent to real space. Collective."""
        self._totals[:] = _EMPTY_TALLY
        if self._is_plain:
            self._engine.visit_points(self._work[0])
            return
        self._uniform[TIME.value] = time
        for stage, program, work in zip(
            self._term.stages, self._programs, self._work, strict=False
        ):
            program.refresh(self._uniform)
            if isinstance(work, Routine):
                self._engine.visit_points(work)
                continue
            work.work.set(state=state)
            work.will_read(
                *(
                    self.arrays.get(name, state)
                    for name in sorted(program.names & {*self.arrays, "state"}) or ["state"]
                )
            )
            self._engine.visit_modes(work)
            if (name := stage.arrives.value) in self._term.means:
                self._uniform[f"mean of {name}"] = self._engine.layout.mean(self.arrays[name])
        self._programs[-1].refresh(self._uniform)

    def _constant(self, term: Term, name: str) -> np.ndarray:
        one, other = (
            self._engine.layout.new_field(),
            Nonlinear(self._engine, self._modes, self._equation, term),
        )
        one.flat[0] = self._engine.layout.holds_mean
        self._engine.send(one)
        other.evaluate(one, 0.0)
        return other.arrays[name]

    def _with_patterns_stored(self, results: dict[str, Expression]) -> dict[str, Expression]:
        """A slow function of the position alone is worked out once, and then read."""
        profiles, points, grid = self._equation.profiles, self._engine.points, self._modes.grid

        def moves(tree: Expression) -> bool:
            return not tree.names <= profiles.keys()

        new: dict[Expression, Expression] = {}
        for node in in_order(results.values(), moves):
            new[node] = node
            if moves(node) and node.operands:
                new[node] = apply(node.operation, *map(new.get, node.operands))
            elif node.names and is_slow(node):
                new[node] = symbol(f"pattern {len(self.arrays)}")
                self.arrays[new[node].value] = stored = points.new_field()
                for _, tiles, box in points.chunks():
                    places = {
                        name: along(axis, values[box[-1 - axis]], grid.dimension)
                        for name, (axis, values) in profiles.items()
                    }
                    values = np.broadcast_to(evaluate(node, places), extent(box))
                    points.to_tiles(values, tiles, stored[tiles.start :])
        return {name: new[tree] for name, tree in results.items()}

    def _allocate(self, results: list[dict[str, Any]]) -> None:
        """An array for each value that is kept. One that is done with passes to the next."""
        last_use = {name: i for i, program in enumerate(self._programs) for name in program.names}
        free: tuple[list[np.ndarray], ...] = [], []  # for points, and for modes
        new = self._engine.points.new_field, self._engine.layout.new_field
        for i, outputs in enumerate(results[:-1]):
            done = [name for name in self.arrays if last_use.get(name) == i]
            free[i % 2].extend(self.arrays[name] for name in done if name not in self._lasting)
            for name in outputs:
                if name not in ("leaves", "energy", *stages.MAXIMA):
                    self.arrays[name] = free[i % 2].pop() if free[i % 2] else new[i % 2]()

    def _kept(self, i: int, outputs: set[str]) -> dict[str, np.ndarray]:
        return {
            name: array
            for name, array in self.arrays.items()
            if name in self._programs[i].names | outputs
        }

    def _spectral(self, i: int, outputs: set[str]) -> Spectral:
        equation, program = self._equation, self._programs[i]
        tables = {
            name: table
            for name, table in equation.tables.items()
            if name in program.names | {"symbol"}
        }
        profiles = {
            name: profile for name, profile in equation.profiles.items() if name in program.names
        }
        tiny = equation.size * _TINY[self._engine.layout.dtype.itemsize]
        walker, arrives = self._modes.walker(tables, profiles), self._term.stages[i].arrives.value
        return Spectral(walker, program.code, arrives, self._kept(i, outputs), tiny)

    def _stage(self, i: int, outputs: set[str]) -> Any:
        layout, points = self._engine.layout, self._engine.points
        stage, program = self._term.stages[i], self._programs[i]
        if i % 2:
            work = stages.on_modes(
                layout.dtype, stage=self._spectral(i, outputs), state=layout.new_array(1)
            )
            return Visit(work, takes=True, sends=True, odd=stage.odd)
        places = stages.Places(points.length, points.weights, {}, {})
        for name in sorted(program.names & set(self._equation.profiles)):
            across, values = points.profile(*self._equation.profiles[name])
            (places.across if across else places.along)[name] = values
        return stages.on_points(
            layout.dtype,
            code=program.code,
            arrives=stage.arrives.value,
            kept=self._kept(i, outputs),
            places=places,
            scale=1 / layout.grid.count,
            tally=np.asarray(self.tally),
            maxima=np.asarray(self.maxima),
            is_solution=i == 0,
            # A phase such as x − ct soon has too many digits for single precision.
            in_double=layout.dtype.itemsize < 8
            and (program.needs_range or TIME.value in program.names),
        )


def _results(term: Term) -> list[dict[str, Any]]:
    """What each stage works out, by name. It also keeps what arrives, if a later stage needs it."""
    results: list[dict[str, Any]] = []
    needed = set(term.means)
    for stage in reversed(term.stages):
        own = {"leaves": stage.leaves, **stage.kept}
        own |= zip(stages.MAXIMA, stage.maxima, strict=False)
        if stage.energy is not None:
            own["energy"] = stage.energy
        if stage.arrives.value in needed:
            own[stage.arrives.value] = stage.arrives
        needed.update(*(tree.names for tree in own.values()))
        results.insert(0, own)
    return results
