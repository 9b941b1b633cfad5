"""The visits to the modes that an implicit step makes, with the vector code of `updates`.

The arrays take turns in their roles, and the numbers change with each step. So the routines are
bound once, to arguments that all the components share.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from parnch.execution.components import Components, Update
from parnch.grid.exact_sums import ExactSums
from parnch.planning.implicit import Held, ImplicitEquation
from parnch.stepping.bdf import updates
from parnch.stepping.bdf.coefficients import ORDER, BackwardDifference
from parnch.stepping.bdf.reactions import Reactions
from parnch.stepping.bdf.updates import Combination, Residual, StepError
from parnch.stepping.solution import Solution
from parnch.vector import Real, Routine, SharedArray, SharedNumber


class Prediction(NamedTuple):
    """How a step's first iterate follows from those that the last two steps ended with."""

    weights: tuple[float, ...]  # These extrapolate the states,
    ratio: float  # and this the force.
    histories: tuple[np.ndarray, np.ndarray]  # These are the z, the newest first,
    shifts: tuple[Sequence[float], Sequence[float]]  # and these their σ for each component.


class Visits:
    """Every method is collective."""

    def __init__(self, solution: Solution, form: ImplicitEquation) -> None:
        self._solution, self._form, count = solution, form, solution.count
        iterates, defects = form.iteration_arrays
        self.reactions = Reactions(solution, form) if form.sources.fields else None
        self.sums = ExactSums(solution.layout, count, len(Residual._fields) + 1 + defects)
        """Those that `measure` has added up."""
        self._error_sums = ExactSums(solution.layout, count, len(StepError._fields))
        self._components = Components(solution.passes, count, gathers=bool(self.reactions))

        def arrays(count: int) -> list[SharedArray]:
            return [SharedArray(solution.history) for _ in range(count)]

        def numbers(count: int) -> list[SharedNumber]:
            return [SharedNumber() for _ in range(count)]

        self._states, self._histories = arrays(ORDER + 1), arrays(2)
        self._iterates, self._defects = arrays(iterates), arrays(defects)
        self._result = SharedArray(solution.history)
        self._gamma, self._ratio, self._emphasis = numbers(3)
        # Each of these lists has the weights of a `Combination`,
        self._of_formula, self._of_estimate = numbers(ORDER - 1), numbers(ORDER)
        self._of_prediction, self._of_anderson = numbers(2), numbers(iterates - 1)
        # and each of these a number for every component.
        self._penalties, self._relaxations = numbers(count), numbers(count)
        self._shifts = numbers(count), numbers(count), numbers(count)

    def begin_step(
        self,
        states: Sequence[np.ndarray],
        formula: BackwardDifference,
        penalties: Sequence[float],
        shifts: Sequence[float],
    ) -> None:
        """`states` are the earlier û, the newest first."""
        self._gamma.set(formula.gamma)
        _set(self._states, states)
        _set(self._of_formula, formula.weights)
        _set(self._of_estimate, formula.extrapolation)
        _set(self._penalties, penalties)
        _set(self._shifts[0], shifts)

    def predict(self, prediction: Prediction, iterate: np.ndarray) -> None:
        """Fill the first iterate, and send it."""
        self._ratio.set(prediction.ratio)
        self._iterates[0].set(iterate)
        _set(self._of_prediction, prediction.weights)
        _set(self._histories, prediction.histories)
        for shared, shifts in zip(self._shifts[1:], prediction.shifts, strict=True):
            _set(shared, shifts)
        self._visit(self._predict, iterate, prediction.histories[0])

    def measure(
        self,
        iterate: np.ndarray,
        defects: Sequence[np.ndarray],
        relaxations: Sequence[float],
        emphasis: float,
    ) -> None:
        """Take what the iterate gave, and move it. Its d replaces the last of the `defects`."""
        self._iterates[0].set(iterate)
        self._emphasis.set(emphasis)
        _set(self._defects, defects)
        _set(self._relaxations, relaxations)
        self._visit(self._measure, iterate, iterate)

    def accelerate(self, iterates: Sequence[np.ndarray], weights: Sequence[float]) -> None:
        """Replace the last of the iterates by a combination of the first few, and send that."""
        # An array that is not used yet may hold anything, even NaN, so the newest stands in.
        unused = len(iterates) - 1 - len(weights)
        _set(self._iterates, [*iterates[: len(weights) + 1], *[iterates[0]] * unused])
        _set(self._of_anderson, [*weights, *[0.0] * unused])
        self._result.set(iterates[-1])
        self._visit(self._accelerate, iterates[-1], iterates[-1])

    def conclude(self, iterate: np.ndarray, defect: np.ndarray) -> list[StepError]:
        """Straight after `measure`. The defect becomes the new û."""
        self._defects[0].set(defect)
        self._visit(self._conclude, iterate, iterate)
        return [StepError(*row) for row in self._error_sums.totals()[0]]

    @cached_property
    def _predict(self) -> Update:
        routines = self._for_each(
            updates.predict,
            lambda a: {
                "states": _combination(self._states, a, self._of_prediction),
                "histories": tuple(each.row(a) for each in self._histories),
                "iterate": self._iterates[0].row(a),
                "shifts": tuple(each[a].argument for each in self._shifts),
                "ratio": self._ratio.argument,
                "gamma": self._gamma.argument,
                "penalty": self._penalties[a].argument,
            },
        )
        return self._components.update(routines, takes=False)

    @cached_property
    def _measure(self) -> Update:
        gamma, penalties = self._gamma.argument, [each.argument for each in self._penalties]
        states = [_combination(self._states, a, self._of_formula) for a in range(len(penalties))]
        routines = self._for_each(
            updates.measure,
            lambda a: {
                "states": states[a],
                "iterate": self._iterates[0].row(a),
                "defects": tuple(each.row(a) for each in self._defects),
                "gamma": gamma,
                "penalty": penalties[a],
                "relaxation": self._relaxations[a].argument,
                "emphasis": self._emphasis.argument,
                "sums": self.sums.row(a),
            },
        )
        jointly = []
        if self.reactions:
            jointly = [self.reactions.routine(self._components, states, gamma, penalties)]
        return self._components.update(routines, sends=False, jointly=jointly)

    @cached_property
    def _accelerate(self) -> Update:
        routines = self._for_each(
            updates.accelerate,
            lambda a: {
                "iterates": _combination(self._iterates, a, self._of_anderson),
                "result": self._result.row(a),
            },
        )
        return self._components.update(routines, takes=False)

    @cached_property
    def _conclude(self) -> Update:
        routines = self._for_each(
            updates.conclude,
            lambda a: {
                "states": _combination(self._states, a, self._of_estimate),
                "iterate": self._iterates[0].row(a),
                "defect": self._defects[0].row(a),
                "relaxation": self._relaxations[a].argument,
                "shift": self._shifts[0][a].argument,
                "holds_force": self._form.held[a] is not Held.NOTHING,
                "is_transformed": self._form.is_transformed[a],
                "tiny": Real.given(self._solution.tiny[a]),
                "sums": self._error_sums.row(a),
            },
        )
        return self._components.update(routines, sends=False)

    def _for_each(
        self, work: Callable[..., Routine], arguments: Callable[[int], dict[str, object]]
    ) -> list[Routine]:
        vectors, codes = self._solution.layout.vectors, self._components.codes
        return [work(vectors, equation=code, **arguments(a)) for a, code in enumerate(codes)]

    def _visit(self, update: Update, iterate: np.ndarray, read: np.ndarray) -> None:
        """One that sends an iterate, or takes what it gave. The engine fetches what is `read`."""
        update.moves(iterate, iterate)
        update.visit.will_read(read)
        self._solution.engine.visit_modes(update.visit)


def _set(shared: Sequence[Any], values: Sequence[Any]) -> None:
    for each, value in zip(shared, values, strict=True):
        each.set(value)


def _combination(
    arrays: Sequence[SharedArray], component: int, weights: Sequence[SharedNumber]
) -> Combination:
    used = (each.row(component) for each in arrays[: len(weights) + 1])
    return Combination(tuple(used), tuple(each.argument for each in weights))
