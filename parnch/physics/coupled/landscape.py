"""A free energy of several fields as numbers: its derivatives, its phases, and typical states.

A state has one value of each field, along the first index of an array. Nothing here knows the units
of any field. The results only choose scales and default values, so they need few digits.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations

import numpy as np

from parnch.expressions import Expression, Name, derivative
from parnch.expressions.matrices import rounded
from parnch.expressions.system import Fraction, Simplex
from parnch.expressions.tree import Numbers, evaluate_all
from parnch.grid.box import AXES, Grid

_MOST_STEPS = 150
_SETTLED = 1e-5  # A descent has ended when its steps are this share of the values.
_DEEPEST = 30.0  # No logarithm of a ratio of fractions goes beyond this.
_MOST_PHASES = 12
_STARTS, _PLACES = 32, 64


class Landscape:
    """`slopes` are the derivatives of F without the logarithms of its simplices."""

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
        shares = np.hstack(
            [np.full((3, 1), 0.5), np.zeros((3, 1)), np.ones((3, 1)), draws(3, _PLACES)]
        )
        self._places: dict[Name, Numbers] = {"t": np.full(shares.shape[1], time)}
        for axis, n in enumerate(grid.points):
            self._places[AXES[axis]] = grid.coordinates(axis)[(shares[axis] * (n - 1)).astype(int)]

    def values(
        self, trees: Sequence[Expression], states: Numbers, *, everywhere: bool = False
    ) -> Numbers:
        """[formula, state] at the middle of the box. `everywhere` repeats them at other places."""
        varies = everywhere and any(name in each.names for each in trees for name in AXES)
        given = {name: each[: None if varies else 1, None] for name, each in self._places.items()}
        shape = len(given["t"]), states.shape[1]
        given |= {field.value: each for field, each in zip(self.fields, states, strict=True)}
        return np.array(
            [np.broadcast_to(each, shape).ravel() for each in evaluate_all(trees, given)]
        )

    def matrices(self, rows: Sequence[Sequence[Expression]], states: Numbers) -> Numbers:
        """[state, row, column] of a matrix of formulas, everywhere."""
        found = self.values([entry for row in rows for entry in row], states, everywhere=True)
        return found.T.reshape(-1, len(rows), len(rows))

    def chemical_potentials(self, states: Numbers) -> Numbers:
        """Those of uniform states."""
        mu = self.values(self.slopes, states)
        for each in self.fractions:
            mu += each.strength * np.outer(each.gradient, np.log(_positive(each, states)))
        return mu

    def entropic_curvatures(self, states: Numbers, fractions: Sequence[Fraction]) -> Numbers:
        """[state, row, column] of the second derivatives of some logarithms."""
        total = np.zeros((states.shape[1], len(states), len(states)))
        for each in fractions:
            shape = each.strength * np.outer(each.gradient, each.gradient)
            total += np.multiply.outer(1 / _positive(each, states), shape)
        return total

    @cached_property
    def hessian(self) -> list[list[Expression]]:
        """Without the logarithms."""
        lower = [
            [derivative(slope, u.value) for u in self.fields[: i + 1]]
            for i, slope in enumerate(self.slopes)
        ]
        return [row + [other[i] for other in lower[i + 1 :]] for i, row in enumerate(lower)]

    def inside(self, states: Numbers, margin: float = 1e-3) -> Numbers:
        """The states, moved so that each fraction is at least about this share of the whole."""
        states = states.copy()
        for simplex in self.simplices:
            amounts = np.array([each.of(states) for each in simplex.fractions])
            whole = simplex.total if simplex.solvent else np.abs(amounts).max() or 1.0
            amounts = np.maximum(amounts, margin * whole)
            _set(states, simplex, amounts * (whole / amounts.sum(axis=0) if simplex.solvent else 1))
        return states

    def phases(
        self, starts: Numbers, centre: Numbers, keeps_mean: np.ndarray, box: Numbers | None = None
    ) -> Numbers:
        """The minima of F − μ·u that are reached from some states, and lie within any `box`.

        A field that `keeps_mean` has the μ of the state `centre`, and any other has μ = 0. The
        descent uses only the signs of the slopes, with steps that grow until a sign changes
        (Riedmiller and Braun, 1993). So it finds a phase however many decades away that is.
        """
        mu = np.nan_to_num(self.chemical_potentials(centre[:, None])) * keeps_mean[:, None]
        y, limits = self._unbounded(starts), np.tile([-np.inf, np.inf], (len(starts), 1))
        signs, sizes = np.ones((len(y), 1)), np.ptp(y, axis=1, keepdims=True)
        if box is not None:
            limits = box.copy()
        for simplex in self.simplices:
            for i, solute in zip(simplex.fields, simplex.solutes, strict=True):
                signs[i], sizes[i], limits[i] = (
                    np.sign(solute.gradient[i]),
                    1,
                    (-_DEEPEST, _DEEPEST),
                )
                limits[i] += 0 if simplex.solvent else np.median(y[i])
        steps, last = np.broadcast_to(sizes / 16, y.shape), np.zeros(y.shape)
        for _ in range(_MOST_STEPS):
            downhill = np.nan_to_num(
                -signs * np.sign(self.chemical_potentials(self._bounded(y)) - mu)
            )
            moved = np.clip(y + steps * downhill, limits[:, :1], limits[:, 1:])
            steps = steps * np.where(
                (downhill * last >= 0) & (moved != y), np.where(last, 1.3, 1), 0.5
            )
            y, last = moved, downhill * (downhill * last >= 0)
            has_settled = (steps <= _SETTLED * np.maximum(np.abs(y), sizes)).all(axis=0)
            if has_settled.all():
                break
        found = self._bounded(y)
        return _distinct(
            found[:, has_settled & np.isfinite(self.chemical_potentials(found)).all(axis=0)], starts
        )

    def wells_around(self, samples: Numbers, keeps_mean: np.ndarray) -> Numbers:
        """[field, end] of the range that a run is likely to cover, from samples of its start."""
        samples = self.inside(samples, 1e-9)
        centre = self.inside(samples.mean(axis=1, keepdims=True))
        spread = np.ptp(samples, axis=1, keepdims=True)
        size = np.maximum(np.abs(centre), spread)
        offsets = (2 * draws(len(centre), _STARTS) - 1) * np.geomspace(1e-2, 2, _STARTS)
        starts = np.hstack(
            [samples, centre + np.where(size > 0, size, 1) * offsets, self._vertices(centre)]
        )
        phases = np.hstack([self.phases(self.inside(starts), centre[:, 0], keeps_mean), samples])
        wells = np.column_stack([phases.min(axis=1), phases.max(axis=1)])
        for i, middle in enumerate(centre[:, 0].tolist()):
            if np.ptp(wells[i]) <= max(
                1.5 * spread[i, 0], 1e-3 * size[i, 0]
            ):  # It does not separate.
                half = abs(middle) / 2 if abs(middle) > spread[i, 0] / 4 else 1.0
                wells[i] = min(wells[i, 0], middle - half), max(wells[i, 1], middle + half)
        for simplex in self.simplices:
            for i in simplex.fields:
                low, high = simplex.interval(i)
                wells[i] = np.clip(
                    wells[i],
                    min((low + centre[i, 0]) / 2, *phases[i]),
                    max((high + centre[i, 0]) / 2, *phases[i]),
                )
        return rounded(wells, 6)

    def typical_states(self, wells: Numbers, keeps_mean: np.ndarray) -> Numbers:
        """The phases, stretched to reach the wells; the mixed state; and some between these."""
        low, high = wells[:, :1], wells[:, 1:]
        centre, count = self.inside((low + high) / 2), len(wells)
        shares = np.hstack([np.eye(count), np.zeros((count, 1)), draws(count, _STARTS)])
        starts = self.inside(np.hstack([low + (high - low) * shares, self._vertices(centre)]))
        phases = self.phases(starts, centre[:, 0], keeps_mean, wells)
        phases = self._stretched(phases if phases.size else centre, wells)
        ends = np.hstack([phases[:, :: 1 + phases.shape[1] // _MOST_PHASES], centre])
        between = [
            a + share * (b - a) for a, b in combinations(ends.T, 2) for share in (0.25, 0.5, 0.75)
        ]
        return np.column_stack([phases, centre, *between])

    def _stretched(self, phases: Numbers, wells: Numbers) -> Numbers:
        """A field that does not tell the phases apart takes each of its wells in every phase."""
        low, width = phases.min(axis=1, keepdims=True), np.ptp(phases, axis=1, keepdims=True)
        gap = np.diff(wells)
        separates = width > gap / 10
        shares = (phases - low) / np.where(separates, width, 1)
        ends = [0.0] if separates.all() else [0.0, 1.0]
        states = np.hstack([wells[:, :1] + gap * np.where(separates, shares, end) for end in ends])
        for simplex in (each for each in self.simplices if each.solvent and each.is_shared):
            amounts = np.array([each.of(states) for each in simplex.solutes])
            room = simplex.total - np.tile(simplex.fractions[-1].of(phases), len(ends))
            _set(
                states,
                simplex,
                amounts * np.minimum(room / np.maximum(amounts.sum(axis=0), 1e-300), 1),
            )
        return self.inside(states, np.exp(-_DEEPEST))

    def _vertices(self, centre: Numbers) -> Numbers:
        """States in which one fraction has nearly all of a simplex."""
        found = [centre]
        for simplex in (each for each in self.simplices if each.solvent):
            found.append(np.tile(centre, len(simplex.fractions)))
            _set(found[-1], simplex, simplex.total * np.eye(len(simplex.fractions)))
        return np.hstack(found)

    def _unbounded(self, states: Numbers) -> Numbers:
        """A field of a simplex gives way to the logarithm of its fraction over the solvent."""
        y = states.copy()
        for simplex in self.simplices:
            solvent = _positive(simplex.solvent, states) if simplex.solvent else 1
            y[list(simplex.fields)] = [
                np.log(_positive(p, states) / solvent) for p in simplex.solutes
            ]
        return y

    def _bounded(self, y: Numbers) -> Numbers:
        states = y.copy()
        for simplex in self.simplices:
            ratios = np.exp(y[list(simplex.fields)])
            _set(
                states,
                simplex,
                ratios * (simplex.total / (1 + ratios.sum(axis=0)) if simplex.solvent else 1),
            )
        return states


def draws(rows: int, columns: int) -> Numbers:
    """Numbers between 0 and 1 that look random, and are the same on every machine."""
    return (np.random.PCG64(0).random_raw((rows, columns)) >> 11) * 2.0**-53


def _positive(fraction: Fraction, states: Numbers) -> Numbers:
    return np.maximum(fraction.of(states), 1e-150)


def _set(states: Numbers, simplex: Simplex, amounts: Numbers) -> None:
    """Give its solutes these amounts."""
    for i, solute, amount in zip(simplex.fields, simplex.solutes, amounts, strict=False):
        states[i] = (amount - solute.offset) / solute.gradient[i]


def _distinct(states: Numbers, starts: Numbers) -> Numbers:
    """One of each cluster of states."""
    size, kept = np.ptp(np.hstack([states, starts]), axis=1), list[Numbers]()
    for state in states.T:
        if all((np.abs(state - other) > size / 50).any() for other in kept):
            kept.append(state)
    return np.reshape(kept, (-1, len(states))).T
