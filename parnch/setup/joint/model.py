"""Fields that hold each other, with the typical states from which their scales are taken."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from parnch.errors import InputError
from parnch.expressions import Expression, derivative
from parnch.expressions.matrices import product, rounded, submatrix
from parnch.expressions.system import Fraction, Matrix, Simplex
from parnch.expressions.terms import as_line
from parnch.expressions.tree import Numbers, as_tree
from parnch.planning.basis import Basis
from parnch.problem.mobility import Pacing
from parnch.problem.problem import Problem
from parnch.setup.joint.degenerate import Diffusion, diffusion, with_degeneracy
from parnch.setup.joint.landscape import Landscape
from parnch.setup.joint.mobility import JointMobility
from parnch.setup.joint.states import typical_states

_PENALISED = 0.5  # With this share of the largest curvature, the iteration needs the fewest turns.


class JointModel:
    """Making one checks it. Its numbers are taken at the time when a run starts.

    `slopes` are the derivatives of the smooth part of F, which has neither the logarithms of the
    `simplices` nor the own terms of the fields with the scalar method. Given the `wells`, nothing
    depends on the initial fields. So a case that has been saved gives the same numbers again.
    """

    def __init__(
        self,
        problem: Problem,
        landscape: Landscape,
        wells: Numbers,
        simplices: Sequence[Simplex],
        slopes: Sequence[Expression],
        pacing: Pacing,
    ) -> None:
        self.problem, self.landscape, self.wells, self.slopes = problem, landscape, wells, slopes
        dynamics = np.array(problem.dynamics)
        self.states = typical_states(landscape, wells, dynamics != "non-conserved")
        self.mobility = JointMobility(problem, pacing, landscape, self.states, wells)
        self.simplices = with_degeneracy(
            simplices, landscape, self.mobility, self.states, dynamics == "conserved"
        )
        self.fractions = [each for simplex in self.simplices for each in simplex.fractions]

    @cached_property
    def hessian(self) -> Matrix:
        """That of the smooth part of F."""
        fields = self.problem.fields

        def gradient_of(slope: Expression, count: int) -> list[Expression]:
            if line := as_line(slope, fields):  # That of a mixture is, and this is far quicker.
                return list(map(as_tree, line[0][:count]))
            return [derivative(slope, u.value) for u in fields[:count]]

        lower = [gradient_of(slope, i + 1) for i, slope in enumerate(self.slopes)]
        return [row + [other[i] for other in lower[i + 1 :]] for i, row in enumerate(lower)]

    @cached_property
    def jacobian(self) -> Matrix:
        """That of the smooth force, which has the activities too."""
        fields = self.problem.fields
        return [
            [entry + derivative(activity, u.value) for entry, u in zip(row, fields, strict=True)]
            for row, activity in zip(self.hessian, self.problem.activities, strict=True)
        ]

    @cached_property
    def diffusion(self) -> Diffusion | None:
        """None unless a logarithm of a simplex has a degenerate mobility."""
        if fractions := [each for each in self.fractions if each.is_degenerate and each.strength]:
            return diffusion(self.landscape, self.mobility, fractions, self.states)
        return None

    def metric(self) -> Numbers:
        """Of the size of that Jacobian. In a simplex it treats all the fractions alike."""
        own = np.abs(np.diagonal(self._jacobians, axis1=1, axis2=2)).max(axis=0)
        metric = np.diag(rounded(own))
        for simplex in self.simplices:
            block = np.ix_(simplex.fields, simplex.fields)
            gradients = np.array([each.gradient for each in simplex.fractions])
            shape = product(gradients.T, gradients)[block]
            relative = np.linalg.solve(shape, submatrix(self._jacobians, simplex.fields))
            smooth = np.abs(np.linalg.eigvals(relative)).max()
            size = simplex.total if simplex.solvent else self.size_of(simplex.solutes[0])
            entropic = max(each.strength for each in simplex.fractions) / size
            metric[block] = shape * (rounded(max(smooth, entropic)) or 1.0)
        return metric

    def largest(self, trees: Sequence[Expression]) -> Numbers:
        """The largest value of each formula in any typical state."""
        values = self.landscape.values(trees, self.states, everywhere=True)
        return np.asarray(np.nan_to_num(values, posinf=0).max(axis=1))

    def curvature_of_diffusion(self, basis: Basis, linear_mobility: Numbers) -> Numbers:
        """For each component, that which gives the logarithms' diffusion with this mobility."""
        if not self.diffusion:
            return np.zeros(len(self.wells))
        matrices = np.linalg.solve(linear_mobility[None], self.diffusion.values)
        return rounded(np.max([basis.bound(each) for each in matrices], axis=0))

    def curvature_of_iteration(self, basis: Basis, groups: Sequence[Sequence[int]]) -> Numbers:
        """For each component, the size of the smooth force's Jacobian within its group."""
        typical, found = basis.curvatures, basis.curvatures.copy()
        scaled = (
            basis.matrix.T @ self._jacobians @ basis.matrix / np.sqrt(np.outer(typical, typical))
        )
        for group in map(list, groups):
            found[group] *= max(np.linalg.norm(submatrix(scaled, group), 2, axis=(1, 2)).max(), 1)
        return rounded(_PENALISED * found)

    def largest_entries(self, basis: Basis) -> Numbers:
        """Those of the Jacobian between components. In a simplex, all have the metric's size."""
        found = np.abs(basis.matrix.T @ self._jacobians @ basis.matrix).max(axis=0)
        for simplex in self.simplices:
            sizes = np.sqrt(basis.curvatures[list(simplex.fields)])
            found[np.ix_(simplex.fields, simplex.fields)] += np.outer(sizes, sizes)
        return rounded(found)

    def rounding_levels(self, curvatures: Numbers) -> Numbers:
        """The smooth force has the round-off of fields of this size; see `BulkEnergy`.

        `curvatures` are the typical ones of the fields.
        """
        sizes, middles = np.abs(self.wells).max(axis=1), self.wells.mean(axis=1)
        forces = [a + b for a, b in zip(self.slopes, self.problem.activities, strict=True)]
        own_slopes = [row[i] for i, row in enumerate(self.jacobian)]

        def with_each_at(trees: list[Expression], own: Numbers) -> Numbers:
            """Formula i, where field i has its `own` value and the others are midway."""
            states = np.where(np.eye(len(own), dtype=bool), own, middles[:, None])
            return np.diagonal(self.landscape.values(trees, states))

        zeros, beside = np.zeros(len(sizes)), 1e-20 * sizes
        with np.errstate(all="ignore"):
            rise = (with_each_at(forces, beside) - with_each_at(forces, zeros)) / beside
            is_kept = np.abs(rise - with_each_at(own_slopes, zeros)) <= 1e-9 * curvatures
        is_kept[[i for simplex in self.simplices for i in simplex.fields]] = False
        return np.where(is_kept, np.abs(middles), sizes)

    def size_of(self, fraction: Fraction) -> float:
        """A typical amount."""
        return float(rounded(fraction.of(self.states).max()))

    def least_of(self, fraction: Fraction) -> float:
        """The amount in the phase that has least of it."""
        return float(rounded(fraction.of(self.states).min()))

    @cached_property
    def _jacobians(self) -> Numbers:
        """Its values [state, row, column]."""
        values = self.landscape.matrices(self.jacobian, self.states)
        if not np.isfinite(values[0]).all():
            pairs = zip(self.problem.names, self.states[:, 0], strict=True)
            raise InputError(
                "the potential or an activity has derivatives that are not finite at "
                f"{', '.join(f'{name} = {u:g}' for name, u in pairs)}. Set each field's wells to "
                "its two phases, where the formulas must be smooth."
            )
        return np.asarray(np.nan_to_num(values, posinf=0, neginf=0))
