"""Coupled fields as the components that a scheme steps, with a stabiliser and scales for each."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from parnch.case.schema import Case
from parnch.expressions import Expression
from parnch.expressions.matrices import rounded, submatrix
from parnch.expressions.quantities import U
from parnch.expressions.tree import Numbers
from parnch.physics.coupled.equation import chemical_potential, system
from parnch.planning.coupled import (
    basis_of,
    each_of,
    split_system,
    times,
    typical_curvatures,
    with_fields,
)
from parnch.planning.coupled_implicit import implicit_system
from parnch.planning.implicit import ImplicitEquation
from parnch.planning.splitting import SplitEquation
from parnch.stepping.schemes import SCHEMES
from parnch.stepping.semilinear import Scales

_PENALISED = 0.5  # With this share of the largest curvature, the iteration needs the fewest turns.


class NormalForm:
    """It needs no MPI and no arrays, and is the same on every machine."""

    def __init__(self, case: Case) -> None:
        self._case, self._model, self._is_implicit = case, case.coupled, case.time.is_implicit
        self.system = system(case.coupled, is_implicit=self._is_implicit)
        self.basis = basis_of(self.system, is_implicit=self._is_implicit)
        self._typical = typical_curvatures(self.system, self.basis)

    def plan(self, *, in_plane: bool) -> SplitEquation:
        walls = self._case.grid.walls
        if self._is_implicit:
            return implicit_system(self.system, self.basis, walls, in_plane=in_plane)
        follows = self._case.time.kappa_follows_field
        return split_system(
            self.system, self.basis, self.kappas, walls, follows_field=follows, in_plane=in_plane
        )

    def chemical_potential(self, form: SplitEquation, field: int) -> Expression:
        """That of a field, as a formula in the components of the scheme's own variable."""
        mu = chemical_potential(self._model, self.system, field)
        if isinstance(form, ImplicitEquation):
            return (
                with_fields(self.system, [mu], form.fields)[0]
                + form.forces[field] * form.is_bounded
            )
        return with_fields(
            self.system, [mu], times(self.basis.matrix, each_of(U, len(self._typical)))
        )[0]

    @cached_property
    def kappas(self) -> list[float]:
        """A κ that the case gives is that of each field. The implicit scheme has none."""
        timing, count = self._case.time, len(self._typical)
        if self._is_implicit:
            return [0.0] * count
        if timing.kappa is not None and timing.kappa_is_given:
            return list(self.basis.bound(timing.kappa * np.eye(count), self._typical).tolist())
        return list(rounded(SCHEMES[timing.scheme].kappa_factor * self._held).tolist())

    def curvatures_of(self, largest: Sequence[float]) -> list[float]:
        """What each component meets, given the largest of each of the system's `curvatures`."""
        if not np.isfinite(largest).all():
            return [np.inf] * len(largest)
        if self._is_implicit:  # The fixed part is in its typical curvature.
            return list(
                self._largest_in_block(self.basis.bound(np.diag(largest), self._typical)).tolist()
            )
        bounds = self.basis.bound(np.diag(largest) + self.system.fixed_curvatures, self._typical)
        return list((np.maximum(bounds, 0) + self._of_diffusion).tolist())

    def scales(self, symbols: Numbers) -> tuple[Scales, ...]:
        """`symbols` are the bounds [component, end] on what the kernels add to the stiffness."""
        exposure, model, curvatures = np.abs(self.basis.inverse), self._model, self._typical
        if self._is_implicit:
            curvatures = self._penalised
            lowest, highest = (
                -self._largest_in_block(-symbols[:, 0]),
                self._largest_in_block(symbols[:, 1]),
            )
            symbols = np.column_stack([lowest, highest])
        sizes, levels = (
            (exposure * each).sum(axis=1).tolist() for each in (model.sizes, model.rounding_levels)
        )
        return tuple(
            Scales(
                sizes[a],
                levels[a],
                float(curvatures[a]),
                0.0,
                (low, high),
                tuple(exposure[a].tolist()),
            )
            for a, (low, high) in enumerate(symbols.tolist())
        )

    @cached_property
    def _held(self) -> Numbers:
        """The most that any typical state asks of each component's stabiliser."""
        model = self._model
        values = model.landscape.values(self.system.curvatures, model.states, everywhere=True)
        return np.array(self.curvatures_of(np.nan_to_num(values, posinf=0).max(axis=1).tolist()))

    @cached_property
    def _of_diffusion(self) -> Numbers:
        """The curvature that gives the logarithms' diffusion, with the linear part's mobility."""
        if not (diffusion := self._model.diffusion):
            return np.zeros(len(self._typical))
        matrices = np.linalg.solve(self.system.mobility[None], diffusion.values)
        return rounded(np.max([self.basis.bound(each, self._typical) for each in matrices], axis=0))

    @cached_property
    def _penalised(self) -> Numbers:
        """The size of what the implicit scheme's iteration takes as it comes, in each group."""
        matrix, typical, found = self.basis.matrix, self._typical, self._typical.copy()
        scaled = matrix.T @ self._model.jacobians @ matrix / np.sqrt(np.outer(typical, typical))
        for group in map(list, self._model.groups):
            found[group] *= max(np.linalg.norm(submatrix(scaled, group), 2, axis=(1, 2)).max(), 1)
        return self._largest_in_block(rounded(np.maximum(_PENALISED * found, self._of_diffusion)))

    def _largest_in_block(self, values: Numbers) -> Numbers:
        return np.array([values[list(block)].max() for block in self.basis.blocks])
