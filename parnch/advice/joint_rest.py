"""Whether a state of fields that are coupled is stable. `round_off` says what that is for."""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from parnch.advice.joint import fastest_joint_mode
from parnch.execution.ranges import Ranges
from parnch.expressions import Expression, derivative
from parnch.expressions.matrices import rounded
from parnch.expressions.tree import ZERO
from parnch.setup.joint.landscape import draws
from parnch.setup.setup import Setup
from parnch.stepping.solution import Solution

_DRAWS = 8  # So many states stand for the values of the other fields, beside their extremes.


class CoupledStability:
    """Either all the `fields` are uniform, to the share `flat`, or one rests whatever others do.

    The second is the state ahead of a front. Every method is collective.
    """

    def __init__(self, setup: Setup, stepper: Solution, fields: Sequence[int], flat: float) -> None:
        self._setup, self._fields, self._flat = setup, list(fields), flat
        self._comm, problem = stepper.layout.comm, setup.problem
        self._reactions = {i: problem.reactions[i] for i in fields}
        for i in (i for i in fields if problem.dynamics[i] == "non-conserved"):
            force = problem.at_rest(problem.written_forces[i])
            self._reactions[i] -= problem.mobility.formula[i][i] * force
        self._slopes = {i: derivative(self._reactions[i], problem.names[i]) for i in fields}
        self._holds_time = any("t" in each.tree.names for each in problem.formulas.values())
        self._fastest = cache(partial(fastest_joint_mode, setup, stepper))

    def distance(self, i: int, state: float, ranges: Ranges, time: float) -> float:
        whole = self._unevenness(ranges) * max(map(abs, ranges[i]))
        if (reaction := self._reactions[i]) is ZERO:
            return whole
        newton_step = abs(reaction / self._slopes[i])
        return float(np.fmin(whole, self._largest(i, newton_step, state, ranges, time)))

    def rate(self, i: int, state: float, ranges: Ranges, time: float) -> float:
        if self._unevenness(ranges) > self._flat:
            return -self._largest(i, -self._slopes[i], state, ranges, time)
        means = rounded(np.mean(ranges[: len(self._setup.case.names)], axis=1), 6)
        fastest = self._fastest(tuple(means), time if self._holds_time else 0.0)[0]
        return float(self._comm.allreduce(fastest, max))

    def _unevenness(self, ranges: Ranges) -> float:
        """The largest spread of any of the fields, as a share of its size."""
        ends = np.array(ranges)[self._fields]
        sizes = np.abs(ends).max(axis=1)
        return float((np.ptp(ends, axis=1) / np.where(sizes, sizes, 1)).max())

    def _largest(
        self, i: int, tree: Expression, state: float, ranges: Ranges, time: float
    ) -> float:
        """Of a formula over the box and the ranges of the other fields, as the first rank finds."""
        count = len(self._setup.case.names)
        low, high = np.array(ranges[:count]).T[:, :, None]
        states = np.hstack([low, high, low + (high - low) * draws(count, _DRAWS)])
        states[i] = state
        values = self._setup.blocks.landscape.at(time).values([tree], states, everywhere=True)
        return float(self._comm.bcast(values.max()))
