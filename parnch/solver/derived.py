"""Working out a case's [output.averages] and [output.fields] for the present state."""

import math
from collections.abc import Iterator

from parnch.execution.passes import Passes, values_of
from parnch.expressions import Expression
from parnch.expressions.quantities import U, each_of
from parnch.expressions.tree import clipped, substitute_in_all, times
from parnch.grid.box import Box
from parnch.parameters import Reals
from parnch.planning.plan import Result
from parnch.planning.scheduling import plan_values, schedule
from parnch.planning.splitting import numbered_results
from parnch.planning.transforms import Transforms
from parnch.problem.problem import Problem
from parnch.stepping.solution import Solution


class DerivedResults:
    """Every method is collective, and leaves the scheme ready for its next step."""

    def __init__(self, problem: Problem, stepper: Solution) -> None:
        self._stepper, self._symbols = stepper, problem.fields
        self._fields = self._in_components(problem.derived("fields"))
        averages = self._in_components(problem.derived("averages"))
        self._averaging = self._passes_for(averages) if averages else None

    def averages(self, time: float) -> list[float]:
        """They have the same bits on any ranks. One that is not finite somewhere is nan."""
        if not (passes := self._averaging):
            return []
        (stepper := self._stepper).observe()
        passes.start(stepper.state)
        passes.run(stepper.state, time)
        stepper.prime()
        return [each if math.isfinite(each) else math.nan for each in passes.averages()[0]]

    def fields(self, time: float) -> list[Iterator[tuple[Box, Reals]]]:
        """This rank's part of each, in chunks. Getting the first chunk of one works it out."""
        return [self._chunks(tree, time) for tree in self._fields]

    def _chunks(self, tree: Expression, time: float) -> Iterator[tuple[Box, Reals]]:
        (stepper := self._stepper).observe()
        engine, modes, tables = stepper.engine, stepper.modes, stepper.equation.tables
        plan = plan_values(tree, modes.grid.walls, engine.slots, stores_constants=False)
        values = values_of(plan, engine, modes, tables, stepper.state, time)
        stepper.prime()
        yield from engine.points.in_chunks(values)

    def _in_components(self, trees: list[Expression]) -> list[Expression]:
        if not trees:
            return []
        stepper, equation = self._stepper, self._stepper.equation
        fields = times(equation.form.basis.matrix, each_of(U, stepper.count))
        if stepper.keeps_bounds:  # The transform's round-off could take a value beyond one.
            fields = [clipped(u, *ends) for u, ends in zip(fields, equation.bounds, strict=False)]
        return substitute_in_all(trees, dict(zip(self._symbols, fields, strict=True)))

    def _passes_for(self, averages: list[Expression]) -> Passes:
        stepper, transforms = self._stepper, Transforms(self._stepper.modes.grid.walls)
        at_points = (transforms.points(tree, stores_constants=False) for tree in averages)
        results = numbered_results(Result.AVERAGE, at_points)
        plan = schedule(transforms, results, {}, stepper.engine.slots)
        return Passes(plan, stepper.engine, stepper.modes, stepper.equation.tables)
