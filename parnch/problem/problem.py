"""The formulas of a case, as trees in the symbols of its fields."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Literal, NamedTuple

from parnch.case.operators import MU_OF
from parnch.case.schema import Case
from parnch.errors import InputError
from parnch.expressions import Expression, Name, apply, derivative, substitute, symbol
from parnch.expressions.matrices import rounded
from parnch.expressions.operators import holds_operator
from parnch.expressions.powers import with_safe_powers
from parnch.expressions.quantities import (
    COORDINATES,
    TIME,
    WRITTEN_MU,
    KernelSymbol,
    MapAt,
    MapValues,
    NamedKernel,
    each_of,
    kind_of,
    maps_in,
    numbered,
)
from parnch.expressions.system import Quadratic
from parnch.expressions.tree import ZERO, as_tree, rebuilt
from parnch.expressions.variations import apart, at_rest, simplified, variational_derivatives
from parnch.grid.box import AXES
from parnch.parameters import Function
from parnch.physics.data import is_from_scipy
from parnch.physics.model import MIXTURE
from parnch.physics.potentials import FormulaPotential, Mixture, Potential, with_wells
from parnch.physics.sampling import trace, traced
from parnch.problem.free_energy import FreeEnergy, sort_terms
from parnch.problem.gradients import Interaction, interactions
from parnch.problem.mobility import MobilityMatrix
from parnch.problem.wall_terms import WallTerms, Wetting

_POTENTIAL = "potential.formula"
_WITHOUT_FIELDS = "domain.mask", "flow.velocity"


class KeyedFormula(NamedTuple):
    """What the user gave for a key, and its tree."""

    function: Function
    as_written: Expression
    tree: Expression
    """The same for this grid, and safe from round-off under a real power."""
    amounts: list[Expression]
    """It has real powers of these, which count as zero where they are negative."""


class Problem:
    """A formula is looked at only when it is asked for, since a saved case may have lost some."""

    def __init__(
        self,
        case: Case,
        sampled: Callable[[Case, str], MapAt],
        wetting: Callable[[str, int, float], Wetting],
    ) -> None:
        """`sampled` gives one of the case's maps as a function of the position.

        `wetting` takes the key of a contact angle, its field and its degrees.
        """
        self._wetting = wetting
        self.case, self.grid, self.names, self._sampled = case, case.grid, case.names, sampled
        self._maps: dict[str, MapAt] = {}
        self.fields = tuple(map(symbol, self.names))
        self.dynamics = [each.model.dynamics for each in case.each_field]
        self.place = dict(zip(AXES[: self.grid.dimension], COORDINATES, strict=False)) | {"t": TIME}
        """The coordinates and the time, by the names that formulas know."""
        self._formulas: dict[str, KeyedFormula] = {}

    @cached_property
    def own_potentials(self) -> list[Potential]:
        """That of each field, if the case gives each a potential by itself; or else none."""
        potential = self.case.potential
        is_shared = isinstance(potential, Mixture) and len(self.fields) > 1
        if is_shared or isinstance(potential, FormulaPotential):
            return []
        return [with_wells(potential, each.wells) for each in self.case.each_field]

    @cached_property
    def written_density(self) -> Expression:
        """F, with any operators that it holds."""
        potential = self.case.potential
        if isinstance(potential, FormulaPotential):
            return self._tree(potential.formula, _POTENTIAL, self.place)
        if isinstance(potential, Mixture) and not self.own_potentials:
            return potential.density_of(self.fields)
        pairs = zip(self.own_potentials, self.fields, strict=True)
        return sum((each.density(u, **self.place) for each, u in pairs), ZERO)

    @cached_property
    def free_energy(self) -> FreeEnergy:
        if not holds_operator(self.written_density):
            return FreeEnergy(self.written_density, [], ZERO)
        if not self.case.key_of_mask:
            return sort_terms(self.written_density, self.fields, self.masses)
        # A mask has no symbols. What an attraction gives to a uniform field still makes the phases.
        pointwise, rest = apart(self.written_density)
        uniform = sort_terms(rest, self.fields, self.masses).pointwise
        return FreeEnergy(pointwise + uniform, [], rest - uniform)

    @cached_property
    def mask(self) -> Expression:
        """It is positive in the domain."""
        place = {name: each for name, each in self.place.items() if each is not TIME}
        tree = self._tree(self.case.domain.mask or 1, "domain.mask", place)
        if tree.names - set(AXES):
            raise InputError("domain.mask must be a function of x, y and z alone.")
        return tree

    @property
    def density(self) -> Expression:
        """The pointwise part of F."""
        return self.free_energy.pointwise

    @cached_property
    def masses(self) -> dict[Name, float]:
        """About the integral of each named kernel."""
        kernels = self.case.kernels.items()
        return {
            NamedKernel(name): float(rounded(each.mass(self.grid), 6)) for name, each in kernels
        }

    @cached_property
    def interactions(self) -> list[Interaction]:
        return interactions(self.case)

    @cached_property
    def quadratics(self) -> list[Quadratic]:
        """Those of the interactions, and then those that F holds."""
        numbers = enumerate(self.interactions)
        own = [Quadratic(symbol(KernelSymbol(number=n)), each.relative) for n, each in numbers]
        return own + self.free_energy.quadratics

    @cached_property
    def sources(self) -> list[Expression]:
        """With the fluxes through the walls."""
        return [each + self.walls.source(i) for i, each in enumerate(self.written_sources)]

    @cached_property
    def written_sources(self) -> list[Expression]:
        """They may hold operators, and numbered `WRITTEN_MU`."""
        return self._of_each_field("source", self.place)

    @cached_property
    def walls(self) -> WallTerms:
        def tree_of(value: Function | float, key: str, i: int) -> Expression:
            return self._tree(value, key, {"u": self.fields[i], **self.place}, i)

        return WallTerms(self.case, tree_of, self._wetting)

    @cached_property
    def body_force(self) -> list[Expression]:
        """That on the fluid, along each axis; or none."""
        return self._of_each_axis("force", self.case.flow.force) if self.case.flow else []

    @cached_property
    def imposed_velocity(self) -> list[Expression]:
        """Likewise."""
        return self._of_each_axis("velocity", self.case.flow.velocity) if self.case.flow else []

    @cached_property
    def stiff_forces(self) -> list[Expression]:
        """The `operator_forces` and those of the walls, of which the wells tell nothing."""
        pairs = zip(self.operator_forces, self.names, strict=True)
        return [force + derivative(self.walls.energy, name) for force, name in pairs]

    @cached_property
    def written_activities(self) -> list[Expression]:
        return self._of_each_field("activity", self.place)

    @cached_property
    def activities(self) -> list[Expression]:
        """Their pointwise terms."""
        return [apart(each)[0] for each in self.written_activities]

    @cached_property
    def operator_forces(self) -> list[Expression]:
        """What μ has from the other terms, and from those of F that are not quadratic."""
        slopes = variational_derivatives(self.free_energy.rest, self.fields)
        return [a + apart(b)[1] for a, b in zip(slopes, self.written_activities, strict=True)]

    @cached_property
    def written_forces(self) -> list[Expression]:
        """Each μ without the interactions, as the user would work it out."""
        slopes = variational_derivatives(self.written_density, self.fields)
        return [a + b for a, b in zip(slopes, self.written_activities, strict=True)]

    @cached_property
    def reactions(self) -> list[Expression]:
        """The sources where the fields are uniform, as pointwise formulas."""
        return list(map(self.at_rest, self.sources))

    def at_rest(self, tree: Expression) -> Expression:
        """Any formula where the fields are uniform."""
        if _holds_mu(tree):
            mu = each_of(WRITTEN_MU, len(self.fields))
            tree = substitute(tree, dict(zip(mu, self.written_forces, strict=True)))
        return at_rest(tree, self.masses) if holds_operator(tree) else tree

    @cached_property
    def with_operators_in_mu(self) -> frozenset[int]:
        """The fields for which the user's formulas put operators there."""
        quadratics = self.free_energy.quadratics
        return frozenset(
            i
            for i, force in enumerate(self.operator_forces)
            if force is not ZERO or any(each.matrix[i].any() for each in quadratics)
        )

    @cached_property
    def with_operators(self) -> frozenset[int]:
        """Those, and the fields whose sources hold operators or μ."""
        sources = enumerate(self.sources)
        in_sources = (i for i, each in sources if holds_operator(each) or _holds_mu(each))
        return self.with_operators_in_mu.union(in_sources)

    @cached_property
    def immobile(self) -> frozenset[int]:
        return frozenset(i for i, row in enumerate(self.mobility.formula) if row[i] is ZERO)

    @cached_property
    def carried(self) -> frozenset[int]:
        """The fields that a flow moves."""
        return frozenset(range(len(self.fields)) if self.case.flow else ()) - self.immobile

    @cached_property
    def mobility(self) -> MobilityMatrix:
        own = self._of_each_field(
            "mobility", self.place | ({"mixture": MIXTURE} if self.case.fields else {})
        )
        entries = {(i, i): each for i, each in enumerate(own)}
        for coupling in (each for each in self.case.couplings if each.mobility is not None):
            i, j = map(self.names.index, coupling.between)
            key = "couplings.{}.{}.mobility".format(*coupling.between)
            entries[i, j] = self._tree(coupling.mobility, key, self.place)
        return MobilityMatrix(self.case, self.fields, entries)

    @property
    def formulas(self) -> dict[str, KeyedFormula]:
        """All that the case has, by their keys."""
        _ = self.written_density, self.mobility, self.sources, self.written_activities, self.mask
        _ = self.body_force, self.imposed_velocity
        return self._formulas

    @cached_property
    def kept_maps(self) -> list[MapValues]:
        """Those that are needed after the start."""
        trees = [each.tree for key, each in self.formulas.items() if self.acts_in_run(key)]
        derived = self.derived("averages") | self.derived("fields")
        return maps_in([*trees, *derived.values()]) if self.case.maps else []

    def acts_in_run(self, key: str) -> bool:
        """Whether one of the `formulas` does. A mask and the places of its walls are read once."""
        return not (self.case.key_of_mask and key.endswith(("domain.mask", ".where")))

    def derived(self, kind: Literal["averages", "fields"]) -> dict[str, Expression]:
        """Those of a table in [output], by their keys. They are no part of the equation."""
        found = {}
        for name, function in getattr(self.case.output, kind).items():
            key = f"output.{kind}.{name}"
            tree = self._traced(function, key, self.place)
            found[key] = with_safe_powers(self._understood(tree, key, None), self.fields, 0)[0]
        return found

    def keys_of_source(self, i: int) -> str:
        """Those that make up one of the `sources`, for a message."""
        keys = [each.key for each in self.walls.fluxes_of(i)]
        is_written = self.written_sources[i] is not ZERO or not keys
        return " or ".join([self.case.key(i, "source")] * is_written + keys)

    def fields_in(self, tree: Expression) -> set[int]:
        """The numbers of those that a formula holds."""
        return {i for i, name in enumerate(self.names) if name in tree.names}

    def _of_each_field(self, name: str, others: Mapping[str, Expression]) -> list[Expression]:
        """In a field's own formulas, u is that field, unless another has that name."""
        return [
            self._tree(getattr(each.model, name), self.case.key(i, name), {"u": u, **others}, i)
            for i, (each, u) in enumerate(zip(self.case.each_field, self.fields, strict=True))
        ]

    def _of_each_axis(self, name: str, functions: Sequence[Function] | None) -> list[Expression]:
        pairs = zip(AXES, functions or (), strict=False)
        return [self._tree(each, f"flow.{name}[{axis}]", self.place) for axis, each in pairs]

    def _tree(
        self,
        value: Function | float | None,
        key: str,
        others: Mapping[str, Expression],
        own: int | None = None,
    ) -> Expression:
        if not callable(value):
            return as_tree(value or 0)
        tree = self._traced(value, key, others)
        # The slope of F has to stay finite at zero.
        whole = self._with_maps(self._understood(tree, key, own))
        is_energy = key == _POTENTIAL or (key.startswith("walls.") and key.endswith(".energy"))
        safe, amounts = with_safe_powers(whole, self.fields, int(is_energy))
        self._formulas[key] = KeyedFormula(value, tree, safe, amounts)
        return safe

    def _understood(self, tree: Expression, key: str, own: int | None) -> Expression:
        """With its operators simplified, and each μ numbered. The key may have its `own` field."""
        if WRITTEN_MU.value in tree.names:
            if own is None and len(self.fields) > 1:
                raise InputError(
                    f"{key} uses mu, and belongs to no one field. Name that, as in "
                    f"mu({self.names[0]})."
                )
            tree = substitute(tree, {WRITTEN_MU: numbered(WRITTEN_MU, own or 0)})
        numbers = enumerate(self.fields)
        tree = substitute(
            tree, {Expression(MU_OF, (u,)): numbered(WRITTEN_MU, i) for i, u in numbers}
        )
        return simplified(tree, self.grid.dimension)

    def _with_maps(self, tree: Expression) -> Expression:
        coordinates = COORDINATES[: self.grid.dimension]

        def rule(node: Expression) -> Expression:
            if not isinstance(node.value, MapValues):
                return node
            if (name := node.value.name) not in self._maps:
                self._maps[name] = self._sampled(self.case, name)
            return apply(self._maps[name], *coordinates)

        return rebuilt(tree, rule) if self.case.maps else tree

    def _traced(self, function: Function, key: str, others: Mapping[str, Expression]) -> Expression:
        named = {name.lower(): u for name, u in zip(self.names, self.fields, strict=True)}
        if not self.case.fields:
            offered = dict(others) if key.startswith(_WITHOUT_FIELDS) else named | dict(others)
            return trace(function, key, **offered)
        offered = {**others, **named}
        return traced(function, key, self._arguments(function, key, offered), offered)

    def _arguments(
        self, function: Function, key: str, offered: Mapping[str, Expression]
    ) -> list[Expression]:
        """A Python function takes fields by their names, or all of them in order as *arguments."""
        if hasattr(function, "variables"):
            return [offered[name] for name in function.variables]
        if is_from_scipy(function):
            if "u" not in offered:
                raise InputError(f"{key} is a spline of no one field. Give it as tables.G instead.")
            return [offered["u"]]
        try:
            parameters = inspect.signature(function).parameters.values()
        except (TypeError, ValueError):  # A built-in function may not say.
            return list(self.fields)
        found: list[Expression] = []
        for each in parameters:
            if each.kind is each.VAR_POSITIONAL:
                found += self.fields
            elif each.default is each.empty and each.kind is not each.VAR_KEYWORD:
                if each.name.lower() not in offered:
                    raise InputError(
                        f"{key} is a function of {each.name}, which is no field. Call its "
                        f"arguments {', '.join(offered)}, or take all the fields in order as "
                        "*fields."
                    )
                found.append(offered[each.name.lower()])
        return found


def _holds_mu(tree: Expression) -> bool:
    return WRITTEN_MU.value in map(kind_of, tree.names)
