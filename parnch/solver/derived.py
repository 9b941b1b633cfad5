"""Working out formulas that are no part of the equation, such as those of [output]."""

import math
from collections.abc import Iterator

from parnch.execution.passes import Passes, values_of
from parnch.expressions import Expression, substitute
from parnch.expressions.masking import confined, filled, in_domain
from parnch.expressions.quantities import U, each_of
from parnch.expressions.tree import clipped, times
from parnch.grid.box import Box
from parnch.grid.tails import Tail
from parnch.parameters import Reals
from parnch.physics.model import MIXTURE
from parnch.planning.plan import Result
from parnch.planning.scheduling import plan_values, schedule
from parnch.planning.splitting import numbered_results
from parnch.planning.transforms import Transforms
from parnch.problem.problem import Problem
from parnch.problem.table_ends import beyond_ends
from parnch.setup.normal_form import NormalForm
from parnch.setup.system import with_mu
from parnch.stepping.solution import Solution


class DerivedResults:
    """Every method is collective, and leaves the scheme ready for its next step."""

    def __init__(self, problem: Problem, normal: NormalForm, stepper: Solution) -> None:
        self._stepper, self._problem, self._normal = stepper, problem, normal
        fields, averages = problem.derived("fields"), problem.derived("averages")
        self._fields = self._in_components(list(fields.values()))
        self._averaging = self._passes_for(list(averages.values()))
        trees = (
            {key: each.tree for key, each in problem.formulas.items() if problem.acts_in_run(key)}
            | fields
            | averages
        )
        self._beyond_ends = {
            warning: substitute(tree, {MIXTURE: 1})
            for key, formula in trees.items()
            for warning, tree in beyond_ends(problem.case, key, formula)
        }
        self._for_tails: dict[int, Passes | None] = {}
        self._watching = self._passes_for(list(self._beyond_ends.values()))

    def averages(self, time: float) -> list[float]:
        """They have the same bits on any ranks. One that is not finite somewhere is nan."""
        return self._means(self._averaging, time)

    def beyond_tables(self, time: float) -> list[str]:
        """A warning for each formula that uses a table beyond its ends."""
        shares = zip(self._beyond_ends, self._means(self._watching, time), strict=True)
        return [warning for warning, share in shares if share > 0]

    def tail(self, field: int) -> Tail:
        """Within a mask."""
        from parnch.solver.masked_tails import sums_for_tail, tail_of

        grid = self._problem.grid
        if field not in self._for_tails:
            self._for_tails[field] = self._passes_for(
                sums_for_tail(self._problem.fields[field], grid)
            )
        curvature, gradient = self._means(self._for_tails[field], 0.0)
        return tail_of(curvature, gradient, grid)

    def _means(self, passes: Passes | None, time: float) -> list[float]:
        if not passes:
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
        plan = plan_values(
            tree, modes.grid.walls, engine.slots, stores_constants=False, true_signs=True
        )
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
        trees = with_mu(trees, self._problem, self._normal.equations.terms)
        if equation.pores:
            trees, fields = [confined(each, self._problem.fields) for each in trees], filled(fields)
        return self._normal.system.with_fields(trees, fields)

    def _passes_for(self, averages: list[Expression]) -> Passes | None:
        if not averages:
            return None
        stepper, transforms = (
            self._stepper,
            Transforms(self._stepper.modes.grid.walls, true_signs=True),
        )
        trees = self._in_components(averages)
        at_points = (
            transforms.points(
                in_domain(tree) if stepper.equation.pores else tree, stores_constants=False
            )
            for tree in trees
        )
        results = numbered_results(Result.AVERAGE, at_points)
        plan = schedule(transforms, results, {}, stepper.engine.slots)
        return stepper.passes_between_steps(plan)
