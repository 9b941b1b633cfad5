"""Working out formulas that are no part of the equation, such as those of [output]."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from parnch.execution.passes import Passes, values_of
from parnch.expressions import Expression, substitute
from parnch.expressions.masking import confined, filled, in_domain
from parnch.expressions.operators import dot
from parnch.expressions.quantities import SHIFT, VELOCITY, U, each_of
from parnch.expressions.tree import clipped, substitute_in_all, times
from parnch.grid.box import AXES, Box
from parnch.grid.tails import Tail
from parnch.parameters import Reals
from parnch.physics.model import MIXTURE
from parnch.planning.plan import Result
from parnch.planning.scheduling import plan_values, schedule
from parnch.planning.splitting import numbered_results
from parnch.planning.transforms import Transforms
from parnch.problem import rates
from parnch.problem.problem import Problem
from parnch.problem.table_ends import beyond_ends
from parnch.setup.normal_form import NormalForm
from parnch.setup.system import with_mu
from parnch.solver.case_plan import in_variables_of
from parnch.stepping.solution import Solution

_BALANCED = 1e-3  # A force has no mean to speak of, if that is below this share of its size.


class DerivedResults:
    """Every method is collective, and leaves the scheme ready for its next step."""

    def __init__(self, problem: Problem, normal: NormalForm, stepper: Solution) -> None:
        self._stepper, self._problem, self._normal = stepper, problem, normal
        fields, averages = problem.derived("fields"), problem.derived("averages")
        velocity = each_of(VELOCITY, len(problem.case.velocity_names))
        self._fields = self._in_components([*velocity, *fields.values()])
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

    def of_flow(self, time: float) -> list[float]:
        """The largest speed and the dissipation; or nothing, if there is no flow."""
        if not self._problem.case.flow:
            return []
        (power,), (square,) = self._means_and_maxima(self._for_flow, time)
        return [math.sqrt(square), power * self._problem.grid.volume]

    def net_force(self, time: float) -> str | None:
        """A message, if the body force has a mean along an axis where nothing could balance it."""
        problem, flow = self._problem, self._problem.case.flow
        if not (flow and flow.force) or flow.friction:
            return None
        means = self._means(self._for_force, time)
        for axis, (net, size) in enumerate(zip(means[::2], means[1::2], strict=True)):
            if not problem.grid.walls[axis] and abs(net) > _BALANCED * size:
                return (
                    f"flow.force has the mean {net:.3g} along {AXES[axis]}, which is periodic, and "
                    "nothing balances that. Subtract it, as in u - mean(u), or set flow.friction, "
                    "or give that axis walls."
                )
        return None

    @cached_property
    def _for_flow(self) -> Passes | None:
        problem, mu = self._problem, self._driving_potentials()
        v = rates.velocity(problem, mu)
        power = dot(rates.driven_velocity(problem, mu), rates.force_on_fluid(problem, mu))
        return self._passes_for([power], [dot(v, v)])

    @cached_property
    def _for_force(self) -> Passes | None:
        return self._passes_for([each for f in self._problem.body_force for each in (f, abs(f))])

    def _driving_potentials(self) -> list[Expression]:
        """Each μ as the scheme has it. A logarithm that it takes as a diffusion is a pressure."""
        found = []
        for i, terms in enumerate(self._normal.equations.terms):
            is_whole = terms.regular_slope is terms.slope_at_points
            slope = terms.whole_slope if is_whole else terms.regular_slope
            found.append(rates.chemical_potential(self._problem, i, slope))
        return found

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
        return self._means_and_maxima(passes, time)[0]

    def _means_and_maxima(
        self, passes: Passes | None, time: float
    ) -> tuple[list[float], list[float]]:
        if not passes:
            return [], []
        state, shifts = self._variables()
        passes.set_each(SHIFT, shifts)
        passes.start(state)
        passes.run(state, time)
        self._stepper.prime()
        means, maxima = passes.averages()
        return [each if math.isfinite(each) else math.nan for each in means], maxima

    def _variables(self) -> tuple[np.ndarray, Sequence[float]]:
        """A velocity needs the scheme's own, which know the force that an obstacle exerts."""
        (stepper := self._stepper).observe()
        return stepper.unknown if self._problem.case.flow else (stepper.state, ())

    @contextmanager
    def fields(self, time: float) -> Iterator[list[Iterator[tuple[Box, Reals]]]]:
        """This rank's part of each, in chunks. Getting the first of one displaces the others."""
        yield [self._chunks(tree, time) for tree in self._fields]
        if self._fields:
            self._stepper.prime()

    def _chunks(self, tree: Expression, time: float) -> Iterator[tuple[Box, Reals]]:
        stepper, (state, shifts) = self._stepper, self._variables()
        engine, modes, tables = stepper.engine, stepper.modes, stepper.equation.tables
        plan = plan_values(
            tree, modes.grid.walls, engine.slots, stores_constants=False, true_signs=True
        )
        values = values_of(plan, engine, modes, tables, state, time, shifts, stepper.passes)
        yield from engine.points.in_chunks(values)

    def _in_components(self, trees: list[Expression]) -> list[Expression]:
        if not trees:
            return []
        stepper, equation = self._stepper, self._stepper.equation
        fields = times(equation.form.basis.matrix, each_of(U, stepper.count))
        if stepper.keeps_bounds:  # The transform's round-off could take a value beyond one.
            fields = [clipped(u, *ends) for u, ends in zip(fields, equation.bounds, strict=False)]
        trees = with_mu(trees, self._problem, self._normal.equations.terms)
        if self._problem.case.flow:
            v = rates.velocity(self._problem, self._driving_potentials()).components
            trees = substitute_in_all(trees, dict(zip(each_of(VELOCITY, 3), v, strict=True)))
            return in_variables_of(equation.form, self._normal, trees)
        if equation.pores:
            trees, fields = [confined(each, self._problem.fields) for each in trees], filled(fields)
        return self._normal.system.with_fields(trees, fields)

    def _passes_for(
        self, averages: list[Expression], maxima: Sequence[Expression] = ()
    ) -> Passes | None:
        if not averages:
            return None
        stepper = self._stepper
        transforms = Transforms(stepper.modes.grid.walls, true_signs=True)
        trees = self._in_components([*averages, *maxima])
        at_points = [
            transforms.points(
                in_domain(tree) if stepper.equation.pores else tree, stores_constants=False
            )
            for tree in trees
        ]
        results = numbered_results(Result.AVERAGE, at_points[: len(averages)])
        results |= numbered_results(Result.LEVEL, at_points[len(averages) :])
        plan = schedule(transforms, results, {}, stepper.engine.slots)
        return stepper.passes_between_steps(plan)
