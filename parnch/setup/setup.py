"""All that follows from a case, in one place."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from parnch.case.schema import Case
from parnch.case.values import LostFunctionError
from parnch.expressions.quantities import MapAt
from parnch.expressions.tree import in_order
from parnch.physics.kernels import Local
from parnch.physics.potentials import FormulaPotential, Mixture
from parnch.problem.problem import Problem
from parnch.problem.wall_terms import Wetting
from parnch.setup.blocks import Blocks
from parnch.setup.choice import Choice, has_mixed_simplex, suitable_scheme
from parnch.setup.maps import SampledMap
from parnch.setup.normal_form import NormalForm, normal_form
from parnch.setup.refusals import check_blocks
from parnch.setup.scalar.block import ScalarTreatment
from parnch.stepping.scheme import Scheme
from parnch.stepping.schemes import SCHEMES

if TYPE_CHECKING:
    from parnch.setup.wetting.angles import ContactAngles

_CLEAR_OF_ROUND_OFF = 500


class Setup:
    """For a `case` as the user wrote it. Each part is worked out when it is first asked for."""

    def __init__(self, case: Case) -> None:
        self.case, self.problem = case, Problem(case, SampledMap.read, self._wetting)
        self.blocks = Blocks(self.problem)

    @cached_property
    def choice(self) -> Choice:
        name = self.case.time.scheme
        return Choice(SCHEMES[name]) if name else suitable_scheme(self.blocks)

    @property
    def scheme(self) -> Scheme:
        return self.choice.scheme

    @property
    def may_go_over(self) -> bool:
        """Whether a run whose steps crawl is to go on with the implicit scheme."""
        return self.suits_implicit_steps and not (self.case.time.scheme or self.scheme.is_implicit)

    @property
    def suits_implicit_steps(self) -> bool:
        """If they are adaptive. Near round-off, they keep time less well than explicit ones."""
        round_off = float(np.finfo(self.case.solver.precision).eps)
        is_clear = (self.case.time.tolerance or 0) > _CLEAR_OF_ROUND_OFF * round_off
        return is_clear and not has_mixed_simplex(self.blocks)

    @property
    def follows_field(self) -> bool:
        """Whether step control chooses κ, and the mobility in the linear part.

        Even fixed steps do so where operators or a map make the wells a poor guide.
        """
        if self.case.time.kappa is not None or self.scheme.is_implicit:
            return False
        problem = self.problem
        has_map = any(isinstance(each.operation, MapAt) for each in in_order([problem.density]))
        return bool(self.case.time.tolerance or problem.with_operators_in_mu or has_map)

    @cached_property
    def has_phases_of_potential(self) -> bool:
        """Whether the wells say where the only field goes. With operators, they may be a guess."""
        if self.case.fields:
            return False
        with suppress(LostFunctionError):
            has_phases = not self.problem.with_operators or self.blocks.own_terms[0].phases
            return bool(has_phases and not self.problem.immobile)
        return True

    @property
    def with_corners(self) -> set[int]:
        """The fields that finite volumes let have corners and jumps at the edge of an empty region.

        A local kernel would round those off.
        """
        local = [
            each.matrix for each in self.problem.interactions if isinstance(each.kernel, Local)
        ]
        degenerate = self.normal_form.system.may_be_traces if self.case.grid.has_faces else ()
        return {i for i in degenerate if not any(each[i, i] for each in local)}

    @cached_property
    def treatments(self) -> dict[int, ScalarTreatment]:
        """How the scheme treats each field that has the scalar method."""
        return {
            i: ScalarTreatment(block, i, is_implicit=self.scheme.is_implicit)
            for i, block in self.blocks.scalars.items()
        }

    @cached_property
    def normal_form(self) -> NormalForm:
        return normal_form(self.blocks, self.treatments, self.scheme)

    def defaults(self) -> Iterator[tuple[str, object]]:
        """The keys that the case leaves open, with their values. On the way, it is checked."""
        case, potential, count = self.case, self.case.potential, len(self.case.names)
        if isinstance(potential, Mixture) and not potential.sizes:
            yield "potential.sizes", potential.lengths(count)
        if isinstance(potential, FormulaPotential) and not (potential.wells or case.fields):
            yield "potential.wells", self.blocks.wells[0]
        for i in (i for i, each in enumerate(case.fields) if not each.wells):
            yield case.key(i, "wells"), self.blocks.wells[i]
        if not case.time.scheme:
            yield "time.scheme", self.scheme.name
        _ = self.problem.interactions, self.problem.walls.energy, self.blocks.joint
        check_blocks(self.blocks, self.scheme)
        # Several components have a κ each, which no key can hold. Nor can it hold one that
        # follows the field through fixed steps.
        has_default = case.time.tolerance or not self.follows_field
        if case.time.kappa is None and count == 1 and has_default and not self.scheme.is_implicit:
            yield "time.kappa", self.normal_form.splits[0].kappa

    def _wetting(self, key: str, field: int, degrees: float) -> Wetting:
        return self._angles.wetting(key, field, degrees)

    @cached_property
    def _angles(self) -> "ContactAngles":
        from parnch.setup.wetting.angles import ContactAngles

        return ContactAngles(self.blocks)
