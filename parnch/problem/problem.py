"""The formulas of a case, as trees in the symbols of its fields."""

import inspect
from collections.abc import Mapping
from functools import cached_property
from typing import Literal, NamedTuple

from parnch.case.schema import Case
from parnch.errors import InputError
from parnch.expressions import Expression, symbol
from parnch.expressions.powers import with_safe_powers
from parnch.expressions.quantities import COORDINATES, TIME
from parnch.expressions.tree import ZERO, as_tree
from parnch.grid.box import AXES
from parnch.parameters import Function
from parnch.physics.model import MIXTURE
from parnch.physics.potentials import FormulaPotential, Mixture, Potential, with_wells
from parnch.physics.sampling import trace, traced
from parnch.problem.gradients import Interaction, interactions
from parnch.problem.mobility import MobilityMatrix

_POTENTIAL = "potential.formula"


class KeyedFormula(NamedTuple):
    """What the user gave for a key, and its tree."""

    function: Function
    as_written: Expression
    tree: Expression
    """The same, but safe from round-off under a real power."""
    amounts: list[Expression]
    """It has real powers of these, which count as zero where they are negative."""


class Problem:
    """A formula is looked at only when it is asked for, since a saved case may have lost some."""

    def __init__(self, case: Case) -> None:
        self.case, self.grid, self.names = case, case.grid, case.names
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
    def density(self) -> Expression:
        """F."""
        potential = self.case.potential
        if isinstance(potential, FormulaPotential):
            return self._tree(potential.formula, _POTENTIAL, self.place)
        if isinstance(potential, Mixture) and not self.own_potentials:
            return potential.density_of(self.fields)
        pairs = zip(self.own_potentials, self.fields, strict=True)
        return sum((each.density(u, **self.place) for each, u in pairs), ZERO)

    @cached_property
    def interactions(self) -> list[Interaction]:
        return interactions(self.case)

    @cached_property
    def sources(self) -> list[Expression]:
        return self._of_each_field("source", self.place)

    @cached_property
    def activities(self) -> list[Expression]:
        return self._of_each_field("activity", self.place)

    @cached_property
    def mobility(self) -> MobilityMatrix:
        own = self._of_each_field("mobility", {"mixture": MIXTURE} if self.case.fields else {})
        entries = {(i, i): each for i, each in enumerate(own)}
        for coupling in (each for each in self.case.couplings if each.mobility is not None):
            i, j = map(self.names.index, coupling.between)
            key = "couplings.{}.{}.mobility".format(*coupling.between)
            entries[i, j] = self._tree(coupling.mobility, key, {})
        return MobilityMatrix(self.case, self.fields, entries)

    @property
    def formulas(self) -> dict[str, KeyedFormula]:
        """All that the case has, by their keys."""
        _ = self.density, self.mobility, self.sources, self.activities
        return self._formulas

    def derived(self, kind: Literal["averages", "fields"]) -> list[Expression]:
        """Those of a table in [output]. They are no part of the equation."""
        formulas = getattr(self.case.output, kind).items()
        trees = (self._traced(each, f"output.{kind}.{name}", self.place) for name, each in formulas)
        return [with_safe_powers(tree, self.fields, 0)[0] for tree in trees]

    def fields_in(self, tree: Expression) -> set[int]:
        """The numbers of those that a formula holds."""
        return {i for i, name in enumerate(self.names) if name in tree.names}

    def _of_each_field(self, name: str, others: Mapping[str, Expression]) -> list[Expression]:
        """In a field's own formulas, u is that field, unless another has that name."""
        return [
            self._tree(getattr(each.model, name), self.case.key(i, name), {"u": u, **others})
            for i, (each, u) in enumerate(zip(self.case.each_field, self.fields, strict=True))
        ]

    def _tree(
        self, value: Function | float | None, key: str, others: Mapping[str, Expression]
    ) -> Expression:
        if not callable(value):
            return as_tree(value or 0)
        tree = self._traced(value, key, others)
        # The slope of F has to stay finite at zero.
        safe, amounts = with_safe_powers(tree, self.fields, 1 if key == _POTENTIAL else 0)
        self._formulas[key] = KeyedFormula(value, tree, safe, amounts)
        return safe

    def _traced(self, function: Function, key: str, others: Mapping[str, Expression]) -> Expression:
        named = {name.lower(): u for name, u in zip(self.names, self.fields, strict=True)}
        if not self.case.fields:
            return trace(function, key, **named | dict(others))
        offered = {**others, **named}
        return traced(function, key, self._arguments(function, key, offered), offered)

    def _arguments(
        self, function: Function, key: str, offered: Mapping[str, Expression]
    ) -> list[Expression]:
        """A Python function takes fields by their names, or all of them in order as *arguments."""
        if hasattr(function, "variables"):
            return [offered[name] for name in function.variables]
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
