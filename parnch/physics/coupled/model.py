"""Coupled fields with all that follows from their keys: bounds, typical states and scales."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from parnch.errors import InputError
from parnch.expressions import Expression, derivative
from parnch.expressions.matrices import connected, product, rounded, submatrix
from parnch.expressions.quantities import TIME
from parnch.expressions.system import Fraction
from parnch.expressions.tree import Numbers
from parnch.grid.box import Grid
from parnch.physics.coupled.degenerate import Diffusion, diffusion, with_degeneracy
from parnch.physics.coupled.formulas import Formulas
from parnch.physics.coupled.gradients import gradient_matrices
from parnch.physics.coupled.landscape import Landscape, draws
from parnch.physics.coupled.mobility import Mobility
from parnch.physics.elasticity import Elasticity
from parnch.physics.fields import Coupling, Field
from parnch.physics.initial import FromArray, FromFormula, Random
from parnch.physics.phases import EVERYWHERE, Pair
from parnch.physics.sampling import sample

_SAMPLES = 48


class CoupledModel:
    """Making one checks it. Its numbers are taken at the time when a run starts.

    Beside default wells, none of them depends on the initial fields. So a case that has been saved
    with its wells gives the same numbers again.
    """

    def __init__(
        self,
        formulas: Formulas,
        couplings: Sequence[Coupling],
        crystal: Elasticity | None,
        grid: Grid,
        time: float,
    ) -> None:
        self.formulas, self.grid, self.names = formulas, grid, formulas.names
        self.gradients = gradient_matrices(formulas, couplings, crystal)
        self.dynamics = np.array([each.model.dynamics for each in formulas.fields])
        self.landscape = Landscape(
            formulas.symbols, formulas.slopes, formulas.parts.simplices, grid, time
        )
        self.wells = self._wells()
        """[field, end]."""
        self.states = self.landscape.typical_states(self.wells, self.dynamics != "non-conserved")
        self.mobility = Mobility(formulas, self.landscape, self.states, self.wells)
        self.simplices = with_degeneracy(
            self.landscape, self.mobility, self.states, self.dynamics == "conserved"
        )
        self.fractions = [each for simplex in self.simplices for each in simplex.fractions]
        self.changes_in_time = TIME.value in formulas.density.names
        self.is_driven = self.changes_in_time or any(
            each.model.source or each.model.activity for each in formulas.fields
        )
        """Whether something beside the energy and the noise moves the fields."""

    @cached_property
    def bounds(self) -> list[Pair]:
        """Those of each field, and then those of each solvent that several share."""
        found = [EVERYWHERE] * len(self.names)
        for simplex in self.simplices:
            for i in simplex.fields:
                found[i] = simplex.interval(i)
        return found + [(0.0, each.total) for each in self.simplices if each.is_shared]

    @cached_property
    def sizes(self) -> Numbers:
        """A typical |u| of each field."""
        return np.asarray(np.abs(self.wells).max(axis=1))

    @cached_property
    def jacobian(self) -> list[list[Expression]]:
        """That of the pointwise part of μ, without the logarithms."""
        pairs = zip(self.landscape.hessian, self.formulas.activities, strict=True)
        return [
            [
                entry + derivative(activity, u.value)
                for entry, u in zip(row, self.formulas.symbols, strict=True)
            ]
            for row, activity in pairs
        ]

    @cached_property
    def jacobians(self) -> Numbers:
        """Its values [state, row, column]."""
        values = self.landscape.matrices(self.jacobian, self.states)
        if not np.isfinite(values[0]).all():
            state = ", ".join(
                f"{name} = {u:g}" for name, u in zip(self.names, self.states[:, 0], strict=True)
            )
            raise InputError(
                f"the potential or an activity has derivatives that are not finite at {state}. "
                "Set each field's wells to its two phases, where the formulas must be smooth."
            )
        return np.asarray(np.nan_to_num(values, posinf=0, neginf=0))

    @cached_property
    def diffusion(self) -> Diffusion | None:
        """None unless a logarithm has a degenerate mobility."""
        fractions = [each for each in self.fractions if each.is_degenerate and each.strength]
        return (
            diffusion(self.landscape, self.mobility, fractions, self.states) if fractions else None
        )

    @cached_property
    def metric(self) -> Numbers:
        """Of the size of F''. In a simplex it treats all the fractions alike, the solvent too."""
        own = np.abs(np.diagonal(self.jacobians, axis1=1, axis2=2)).max(axis=0)
        metric = np.diag(rounded(own))
        for simplex in self.simplices:
            block = np.ix_(simplex.fields, simplex.fields)
            gradients = np.array([each.gradient for each in simplex.fractions])
            shape = product(gradients.T, gradients)[block]
            curvature = np.abs(
                np.linalg.eigvals(np.linalg.solve(shape, submatrix(self.jacobians, simplex.fields)))
            ).max()
            size = simplex.total if simplex.solvent else self.size_of(simplex.solutes[0])
            entropic = max(each.strength for each in simplex.fractions) / size
            metric[block] = shape * (rounded(max(curvature, entropic)) or 1.0)
        # A field that has no curvature of its own takes that which gives the others' energy.
        energy = (np.diagonal(metric) * self.sizes**2).max() or self._gradient_energy()
        return metric + np.diag(rounded(energy / self.sizes**2) * (np.diagonal(metric) == 0))

    @cached_property
    def groups(self) -> tuple[tuple[int, ...], ...]:
        """The sets of fields that the energy, an activity or the mobility couples."""
        links = np.array(
            [[u.value in row.names for u in self.formulas.symbols] for row in self.forces]
        )
        for matrix in (self.metric, self.mobility.linear, *self.gradients.values()):
            links |= matrix != 0
        for block in self.mobility.blocks:
            links[np.ix_(block, block)] = True
        return tuple(dict.fromkeys(connected(links)))

    @cached_property
    def forces(self) -> list[Expression]:
        """The pointwise part of μ, without the logarithms."""
        return [a + b for a, b in zip(self.formulas.slopes, self.formulas.activities, strict=True)]

    @cached_property
    def rounding_levels(self) -> Numbers:
        """μ has the round-off of fields of this size; see `BulkEnergy.rounding_level`."""
        count, middles = len(self.names), self.wells.mean(axis=1)
        at_zero, beside = middles[:, None] * (1 - np.eye(count)), 1e-20 * self.sizes
        first, second = (
            np.diagonal(self.landscape.values(self.forces, at_zero + np.diag(each)))
            for each in (0 * beside, beside)
        )
        slopes = np.diagonal(
            self.landscape.values([row[i] for i, row in enumerate(self.jacobian)], at_zero)
        )
        with np.errstate(all="ignore"):
            is_kept = np.abs((second - first) / beside - slopes) <= 1e-9 * np.diagonal(self.metric)
        is_kept &= [each == EVERYWHERE for each in self.bounds[:count]]
        return np.where(is_kept, np.abs(middles), self.sizes)

    def size_of(self, fraction: Fraction) -> float:
        """A typical amount."""
        return float(rounded(fraction.of(self.states).max()))

    def least_of(self, fraction: Fraction) -> float:
        """The amount in the phase that has least of it."""
        return float(rounded(fraction.of(self.states).min()))

    def _gradient_energy(self) -> float:
        own = sum(np.abs(np.diagonal(each)) for each in self.gradients.values())
        return float((own * self.sizes**2).max() * (2 * math.pi / max(self.grid.size)) ** 2) or 1.0

    def _wells(self) -> Numbers:
        fields = self.formulas.fields
        found = np.array([sorted(each.wells or (math.nan, math.nan)) for each in fields])
        if (is_open := np.isnan(found[:, 0])).any():
            samples = np.array([self._samples(i, each) for i, each in enumerate(fields)])
            found[is_open] = self.landscape.wells_around(samples, self.dynamics != "non-conserved")[
                is_open
            ]
        return found

    def _samples(self, i: int, field: Field) -> Numbers:
        """Of a field's start, with its extremes. A file is not read here, so that gives a guess."""
        initial, grid = field.initial, self.grid
        if isinstance(initial, Random):
            return initial.mean + initial.amplitude * np.roll(np.linspace(-1, 1, _SAMPLES), 7 * i)
        values, shares = np.full(1, math.nan), draws(grid.dimension, _SAMPLES**2)
        points = [(share * n).astype(int) for share, n in zip(shares, grid.points, strict=True)]
        if isinstance(initial, FromFormula):
            values = sample(
                initial.formula, *(grid.coordinates(axis)[each] for axis, each in enumerate(points))
            )
        elif (
            isinstance(initial, FromArray)
            and not initial.rescale
            and np.shape(initial.array) == grid.shape
        ):
            values = initial.array[*points[::-1]].astype(float)
        if np.isfinite(values).all():
            return np.array([values.min(), values.max(), *values[: _SAMPLES - 2]])
        simplex = next(
            (each for each in self.landscape.simplices if i in each.fields and each.solvent), None
        )
        guess = float(np.mean(field.wells or 0.0))
        if simplex:
            low, high = simplex.interval(i)
            guess = low + (high - low) / len(simplex.fractions)
        return np.full(_SAMPLES, guess)
