"""Dividing the fields into blocks, each with the method that suits its part of F.

- Fields that share a solvent are a *simplex*. So is a single field with a logarithm, if its
  mobility varies and other fields have a part in it.
- Any other field gets the *scalar* method if the terms of F that hold it alone are its stiff part:
  if they bound it, or are a double well that is either very steep or all that F has of the field.
  The only field of a case always gets it.
- What is left of F is *smooth*, and so are the activities. Every scheme takes those as they come.

Nothing here depends on the scheme.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from parnch.expressions import Expression, derivative, substitute
from parnch.expressions.matrices import connected
from parnch.expressions.quantities import U
from parnch.expressions.system import Simplex
from parnch.expressions.terms import terms_of
from parnch.expressions.tree import ONE, ZERO, Numbers
from parnch.physics.phases import EVERYWHERE, Pair
from parnch.problem.mobility import Pacing
from parnch.problem.problem import Problem
from parnch.setup.scalar.block import ScalarBlock
from parnch.setup.scalar.bulk import BulkEnergy
from parnch.setup.scalar.mobility import OwnMobility
from parnch.setup.scalar.own_terms import OwnTerms, bulk_place

if TYPE_CHECKING:
    from parnch.setup.joint.landscape import Landscape
    from parnch.setup.joint.model import JointModel

FAR = 2
"""A field that reaches so many gaps between two wells beyond them is on another scale."""
STIFF = 20
"""Where F'' at the wells is so many times that at the barrier, no one stabiliser serves both."""


class Blocks:
    """Each part is worked out when it is first asked for."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._case, self._count = problem, problem.case, len(problem.fields)

    @property
    def simplices(self) -> list[Simplex]:
        return self._parts[0]

    @cached_property
    def own_terms(self) -> dict[int, OwnTerms]:
        """For each field outside the simplices."""
        problem, found = self.problem, {}
        in_simplices = {i for simplex in self.simplices for i in simplex.fields}
        for i in (i for i in range(self._count) if i not in in_simplices):
            if potentials := problem.own_potentials:
                density = potentials[i].density(U, **problem.place)
                slope = potentials[i].slope(U, **problem.place)
            else:
                density = substitute(self._terms[i], {problem.fields[i]: U})
                slope = derivative(density, U.value)
            place = bulk_place(slope, self._case.grid, self._case.time.start)
            own = OwnTerms(density, slope, self._declared(i), self._given_wells(i), place)
            if problem.grid.has_faces:
                kept = self._kept_by_faces(i, own.bounds)
                own = own if kept == own.bounds else replace(own, declared=kept)
            found[i] = own
        return found

    @cached_property
    def known_wells(self) -> list[Pair | None]:
        """The phases that the case states, or that F gives a field by itself, whatever its start.

        A field without any has no two phases that parnch knows of, and is not judged by its wells.
        """
        found = list(map(self._given_wells, range(self._count)))
        for i, own in self.own_terms.items():
            if not found[i] and self.is_separate(i):
                found[i] = own.phases
        return found

    @cached_property
    def wells(self) -> list[Pair]:
        """Two values of each field, between which it mostly stays."""
        if all(known := self.known_wells):
            return [each for each in known if each]
        from parnch.setup.joint.states import samples_of_start, wells_around

        fields = enumerate(self._case.each_field)
        samples = np.array(
            [samples_of_start(self.landscape, *each, self._case.grid) for each in fields]
        )
        # The mobility on faces may be proportional to a field for which F knows no scale.
        is_open = self._case.grid.has_faces and np.isfinite(self.bounds[0]).sum() == 1
        if self._count == 1 and not is_open:
            low, high = typical = self.own_terms[0].typical_values
            if max(low - samples.min(), samples.max() - high) <= FAR * (high - low):
                return [typical]
        keeps_mean = np.array(self.problem.dynamics) != "non-conserved"
        around = wells_around(self.landscape, samples, keeps_mean).tolist()
        return [each or (low, high) for each, (low, high) in zip(known, around, strict=True)]

    @cached_property
    def states(self) -> Numbers:
        """[field, sample] of values between the wells, with the wells themselves."""
        from parnch.setup.joint.landscape import draws

        wells, evenly = np.array(self.wells), np.tile(np.linspace(0, 1, 9), (self._count, 1))
        shares = np.hstack([evenly, draws(self._count, 8 * (self._count > 1))])
        return self.landscape.inside(wells[:, :1] + np.diff(wells) * shares, 1e-9)

    @cached_property
    def pacing(self) -> Pacing:
        if not self.problem.mobility.holds_place_or_time:
            return Pacing(self.problem.mobility, (ONE,) * self._count)
        from parnch.setup.pace import pacing_of

        return pacing_of(self.problem, self.simplices, self.states)

    @cached_property
    def scalars(self) -> dict[int, ScalarBlock]:
        """By the number of the field."""
        problem, case, found = self.problem, self._case, {}
        for i, own in self.own_terms.items():
            exact = BulkEnergy(own, self.wells[i], case.grid, case.key(i, "wells"))
            if not (self._count == 1 or exact.is_bounded or self._is_stiff_part(i, exact)):
                continue
            mobility = None
            if problem.mobility.is_own(i):
                formula = substitute(self.pacing.mobility.formula[i][i], {problem.fields[i]: U})
                setting = f"{case.key(i, 'mobility')} = {case.each_field[i].model.mobility}"
                mobility = OwnMobility(formula, exact.phases, setting, self.pacing.places)
            found[i] = ScalarBlock(
                exact,
                mobility,
                is_conserved=problem.dynamics[i] == "conserved",
                has_faces=case.grid.has_faces,
            )
        return found

    @cached_property
    def smooth_density(self) -> Expression:
        if not self.scalars:
            return self._parts[1]
        return sum((terms for i, terms in self._terms.items() if i not in self.scalars), ZERO)

    @cached_property
    def smooth_slopes(self) -> list[Expression]:
        if self.smooth_density is self._parts[1]:
            return self._slopes_without_logarithms
        return self._slopes_of(self.smooth_density)

    @cached_property
    def alone(self) -> frozenset[int]:
        """The fields whose numbers the scalar method gives in full, as if there were no others."""
        links = self._pointwise_links
        is_linked = np.any(links | links.T, axis=0).tolist()
        return frozenset(
            i for i, each in self.scalars.items() if each.mobility and not is_linked[i]
        )

    @cached_property
    def groups(self) -> tuple[tuple[int, ...], ...]:
        """The sets of fields that the energy, an activity or the mobility couples.

        No force moves an immobile field, so only a solvent that it shares can join it to one.
        """
        problem, links = self.problem, self._pointwise_links.copy()
        links |= [[entry is not ZERO for entry in row] for row in problem.mobility.formula]
        for each in problem.quadratics:
            links |= each.matrix != 0
        for i, force in enumerate(problem.stiff_forces):
            links[i, list(problem.fields_in(force))] = True
        for i in problem.immobile.difference(*(each.fields for each in self.simplices)):
            links[i] = links[:, i] = False
        return tuple(dict.fromkeys(connected(links)))

    @cached_property
    def bounds(self) -> list[Pair]:
        """Those of each field, and then those of each solvent that several share."""
        found = {i: each.bounds for i, each in self.own_terms.items()}
        found |= {i: simplex.interval(i) for simplex in self.simplices for i in simplex.fields}
        solvents = [(0.0, each.total) for each in self.simplices if each.is_shared]
        return [found[i] for i in range(self._count)] + solvents

    @property
    def joint(self) -> JointModel | None:
        """None if every field is `alone`, since the equations then need none."""
        return None if len(self.alone) == self._count else self.joint_model

    @cached_property
    def joint_model(self) -> JointModel:
        from parnch.setup.joint.model import JointModel

        wells = np.array(self.wells)
        return JointModel(
            self.problem, self.landscape, wells, self.simplices, self.smooth_slopes, self.pacing
        )

    @cached_property
    def landscape(self) -> Landscape:
        from parnch.setup.joint.landscape import Landscape
        from parnch.setup.joint.logarithms import interval

        intervals = [
            interval(i, each.bounds, self._count)
            for i, each in self.own_terms.items()
            if each.bounds != EVERYWHERE
        ]
        slopes, case = self._slopes_without_logarithms, self._case
        return Landscape(
            self.problem.fields, slopes, [*self.simplices, *intervals], case.grid, case.time.start
        )

    @cached_property
    def _parts(self) -> tuple[list[Simplex], Expression]:
        """The simplices, and F without their logarithms."""
        problem = self.problem
        if self._count == 1:
            return [], problem.density
        from parnch.setup.joint.logarithms import entropy_of, take_apart

        bounds, solvents = list(map(self._declared, range(self._count))), []
        if problem.grid.has_faces:
            from parnch.setup import zeros

            solvents = list(zeros.solvents(problem))
            for i in (i for i in range(self._count) if not problem.mobility.is_own(i)):
                bounds[i] = self._kept_by_faces(i, bounds[i])
        found, rest = take_apart(problem.density, problem.fields, bounds, solvents)
        simplices = []
        for simplex in found:
            first = simplex.fields[0]
            varies = any(entry.names for entry in problem.mobility.formula[first])
            if simplex.is_shared or (varies and not problem.mobility.is_own(first)):
                simplices.append(simplex)
            else:
                rest += entropy_of(simplex, problem.fields)
        return simplices, rest

    @cached_property
    def _slopes_without_logarithms(self) -> list[Expression]:
        return self._slopes_of(self._parts[1])

    @cached_property
    def _terms(self) -> dict[int | None, Expression]:
        """That rest of F, by the only field that a term holds. The other terms are under None."""
        held = self.problem.fields_in
        found: dict[int | None, Expression] = dict.fromkeys([*range(self._count), None], ZERO)
        terms = terms_of(self._parts[1], lambda node: not held(node), lambda n: len(held(n)) > 1)
        for term, factor in terms.items():
            found[held(term).pop() if len(held(term)) == 1 else None] += factor * term
        return found

    @cached_property
    def _pointwise_links(self) -> np.ndarray:
        """[i, j] says whether field j is in the smooth force on field i, or in its simplex."""
        links = np.zeros((self._count, self._count), dtype=bool)
        for i, trees in enumerate(zip(self.smooth_slopes, self.problem.activities, strict=True)):
            links[i, [j for tree in trees for j in self.problem.fields_in(tree)]] = True
        for simplex in self.simplices:
            links[np.ix_(simplex.fields, simplex.fields)] = True
        return links

    def _slopes_of(self, density: Expression) -> list[Expression]:
        """With the constants θ·∇p, which a logarithm's slope has beside θ·∇p·ln p."""
        fractions = [each for simplex in self.simplices for each in simplex.fractions]
        return [
            derivative(density, u.value)
            + sum(each.strength * each.gradient[i] for each in fractions)
            for i, u in enumerate(self.problem.fields)
        ]

    def is_separate(self, i: int) -> bool:
        """Whether its own terms are all that F has of it."""
        return self.problem.names[i] not in self._terms[None].names

    def _is_stiff_part(self, i: int, own: BulkEnergy) -> bool:
        barrier = -own.least_curvature
        return barrier > 0 and (self.is_separate(i) or own.well_curvature > STIFF * barrier)

    def _declared(self, i: int) -> Pair:
        potentials = self.problem.own_potentials
        return (potentials[i] if potentials else self._case.potential).interval

    def _kept_by_faces(self, i: int, bounds: Pair) -> Pair:
        from parnch.setup.zeros import between_zeros

        return between_zeros(self.problem, i, bounds)

    def _given_wells(self, i: int) -> Pair | None:
        wells = self._case.each_field[i].wells or getattr(self._case.potential, "wells", None)
        if wells:
            return min(wells), max(wells)
        return self.problem.own_potentials[i].phases if self.problem.own_potentials else None
