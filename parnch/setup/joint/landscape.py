"""A free energy of several fields as numbers: its chemical potentials, and its minima.

A *state* has one value of each field, along the first index of an array. Nothing here knows the
units of any field. The results only choose scales and default values, so they need few digits.
"""

from collections.abc import Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from parnch.expressions import Expression, Name
from parnch.expressions.matrices import product
from parnch.expressions.system import Fraction, Simplex
from parnch.expressions.terms import as_line
from parnch.expressions.tree import UNDERFLOW, Numbers, evaluate_all
from parnch.grid.box import AXES, Grid

DEEPEST = 30.0
"""No logarithm of a ratio of fractions goes beyond this."""

_PLACES = 64  # A formula of the position is sampled at so many random points.
_MOST_STEPS = 150
_LONGER, _SHORTER = 1.3, 0.5  # These are the factors by which a step of the descent changes.
_SETTLED = 1e-5  # A descent has ended when its steps are this share of the values.
_DISTINCT = 1 / 50  # Minima that differ by less than this share of each field's range are one.


class Landscape:
    """`slopes` are the derivatives of F without the logarithms of the `simplices`.

    Those hold all the bounds that there are, and no state that is returned passes them.
    """

    def __init__(
        self,
        fields: Sequence[Expression],
        slopes: Sequence[Expression],
        simplices: Sequence[Simplex],
        grid: Grid,
        time: float,
    ) -> None:
        self.fields, self.slopes, self.simplices = fields, slopes, simplices
        self.fractions = [each for simplex in simplices for each in simplex.fractions]
        self._varying: Sequence[Name] = AXES
        middle_and_corners = np.tile([0.5, 0.0, 1.0], (3, 1))
        shares = np.hstack([middle_and_corners, draws(3, _PLACES)])
        self._places: dict[Name, Numbers] = {"t": np.full(shares.shape[1], time)}
        for axis, n in enumerate(grid.points):
            some = (shares[axis] * (n - 1)).astype(int)
            self._places[AXES[axis]] = grid.coordinates(axis, some).astype(float)

    def at(self, time: float) -> Self:
        """The same at another time."""
        other = copy(self)
        other._places = self._places | {"t": np.full_like(self._places["t"], time)}
        return other

    def also_at(self, places: Mapping[Name, Numbers]) -> Self:
        """The same with some more places, each of which has its own time."""
        other = copy(self)
        if places:
            other._places = {
                name: np.append(own, places[name]) for name, own in self._places.items()
            }
            other._varying = [*self._places]
        return other

    def values(
        self, trees: Sequence[Expression], states: Numbers, *, everywhere: bool = False
    ) -> Numbers:
        """[formula, state] at the middle of the box. `everywhere` repeats them at other places."""
        varies = everywhere and any(name in each.names for each in trees for name in self._varying)
        places = slice(None if varies else 1)
        given = {name: each[places, None] for name, each in self._places.items()}
        shape = len(given["t"]), states.shape[1]
        given |= {field.value: each for field, each in zip(self.fields, states, strict=True)}
        found = evaluate_all(trees, given)
        return np.array([np.broadcast_to(each, shape).ravel() for each in found])

    def matrices(self, rows: Sequence[Sequence[Expression]], states: Numbers) -> Numbers:
        """[state, row, column] of a matrix of formulas, everywhere."""
        found = self.values([entry for row in rows for entry in row], states, everywhere=True)
        return found.T.reshape(-1, len(rows), len(rows))

    def chemical_potentials(self, states: Numbers) -> Numbers:
        """Those of uniform states."""
        if self._lines is None:
            mu = self.values(self.slopes, states)
        else:
            mu = product(self._lines[:, :-1], states) + self._lines[:, -1:]
        for each in self.fractions:
            mu += each.strength * np.outer(each.gradient, np.log(_positive(each, states)))
        return mu

    @cached_property
    def _lines(self) -> Numbers | None:
        """The gradient and the offset of each slope, if all are linear, as a mixture's are."""
        lines = [as_line(each, self.fields) for each in self.slopes]
        return np.array([np.append(*each) for each in lines if each]) if all(lines) else None

    def inside(self, states: Numbers, margin: float = 1e-3) -> Numbers:
        """The states, moved so that each fraction is at least about this share of the whole."""
        states = states.copy()
        for simplex in self.simplices:
            amounts = np.array([each.of(states) for each in simplex.fractions])
            whole = simplex.total if simplex.solvent else np.abs(amounts).max() or 1.0
            amounts = np.maximum(amounts, margin * whole)
            if simplex.solvent:
                amounts *= whole / amounts.sum(axis=0)
            set_amounts(states, simplex, amounts)
        return states

    def minima(
        self, starts: Numbers, centre: Numbers, keeps_mean: np.ndarray, box: Numbers | None = None
    ) -> Numbers:
        """The distinct minima of F − μ·u that are reached from some states.

        A field that `keeps_mean` has the μ of the state `centre`, and any other has μ = 0. A field
        without bounds stays within its row of the `box`, if there is one.

        The descent uses only the signs of the slopes, with steps that grow until a sign changes
        (Riedmiller and Braun, 1993). So it finds a minimum however many decades away that is.
        """
        at_centre = np.nan_to_num(self.chemical_potentials(centre[:, None]))
        mu = np.where(keeps_mean[:, None], at_centre, 0.0)
        y = self._unbounded(starts)
        signs, sizes, limits = self._axes_of_descent(y, box)
        steps, last = np.broadcast_to(sizes / 16, y.shape), np.zeros(y.shape)
        for _ in range(_MOST_STEPS):
            excess = self.chemical_potentials(self._bounded(y)) - mu
            downhill = np.nan_to_num(-signs * np.sign(excess))
            moved = np.clip(y + steps * downhill, limits[:, :1], limits[:, 1:])
            has_turned = downhill * last < 0
            # The step after a turn keeps its length, so that it cannot overshoot again at once.
            growth = np.where(last, _LONGER, 1)
            steps = steps * np.where(has_turned | (moved == y), _SHORTER, growth)
            y, last = moved, np.where(has_turned, 0, downhill)
            has_settled = (steps <= _SETTLED * np.maximum(np.abs(y), sizes)).all(axis=0)
            if has_settled.all():
                break
        # Where F falls without end, as under an attraction, a descent ends only on its limit.
        for simplex in (each for each in self.simplices if not each.solvent):
            has_settled &= y[simplex.fields[0]] < limits[simplex.fields[0], 1]
        found = self._bounded(y)
        is_finite = np.isfinite(self.chemical_potentials(found)).all(axis=0)
        return _distinct(found[:, has_settled & is_finite], starts)

    def vertices(self, centre: Numbers) -> Numbers:
        """A state, and those in which one fraction has all of a simplex in its place."""
        found = [centre]
        for simplex in (each for each in self.simplices if each.solvent):
            found.append(np.tile(centre, len(simplex.fractions)))
            set_amounts(found[-1], simplex, simplex.total * np.eye(len(simplex.fractions)))
        return np.hstack(found)

    def _axes_of_descent(self, y: Numbers, box: Numbers | None) -> tuple[Numbers, Numbers, Numbers]:
        """For each of the `_unbounded` variables: the sign of du/dy, its size, and its limits."""
        signs, sizes = np.ones((len(y), 1)), np.ptp(y, axis=1, keepdims=True)
        limits = np.tile([-np.inf, np.inf], (len(y), 1)) if box is None else box.copy()
        for simplex in self.simplices:
            for i, solute in zip(simplex.fields, simplex.solutes, strict=True):
                middle = 0 if simplex.solvent else np.median(y[i])
                signs[i], sizes[i] = np.sign(solute.gradient[i]), 1
                limits[i] = middle - DEEPEST, middle + DEEPEST
        return signs, sizes, limits

    def _unbounded(self, states: Numbers) -> Numbers:
        """A field of a simplex gives way to the logarithm of its fraction over the solvent."""
        y = states.copy()
        for simplex in self.simplices:
            solvent = _positive(simplex.solvent, states) if simplex.solvent else 1
            for i, solute in zip(simplex.fields, simplex.solutes, strict=True):
                y[i] = np.log(_positive(solute, states) / solvent)
        return y

    def _bounded(self, y: Numbers) -> Numbers:
        """The inverse of `_unbounded`."""
        states = y.copy()
        for simplex in self.simplices:
            ratios = np.exp(y[list(simplex.fields)])
            solvent = simplex.total / (1 + ratios.sum(axis=0)) if simplex.solvent else 1
            set_amounts(states, simplex, ratios * solvent)
        return states


def entropic_curvatures(states: Numbers, fractions: Sequence[Fraction]) -> Numbers:
    """[state, row, column] of the second derivatives of some logarithms."""
    total = np.zeros((states.shape[1], len(states), len(states)))
    for each in fractions:
        shape = each.strength * np.outer(each.gradient, each.gradient)
        total += np.multiply.outer(1 / _positive(each, states), shape)
    return total


def draws(rows: int, columns: int) -> Numbers:
    """Numbers between 0 and 1 that look random, and are the same on every machine."""
    return (np.random.PCG64(0).random_raw((rows, columns)) >> 11) * 2.0**-53


def set_amounts(states: Numbers, simplex: Simplex, amounts: Numbers) -> None:
    """Give the solutes of a simplex these amounts, in place."""
    for i, solute, amount in zip(simplex.fields, simplex.solutes, amounts, strict=False):
        states[i] = (amount - solute.offset) / solute.gradient[i]


def _positive(fraction: Fraction, states: Numbers) -> Numbers:
    return np.maximum(fraction.of(states), UNDERFLOW)


def _distinct(states: Numbers, starts: Numbers) -> Numbers:
    """One of each cluster of states."""
    size, kept = np.ptp(np.hstack([states, starts]), axis=1), list[Numbers]()
    for state in states.T:
        if all((np.abs(state - other) > _DISTINCT * size).any() for other in kept):
            kept.append(state)
    return np.reshape(kept, (-1, len(states))).T
