"""The formulas of a case with coupled fields, as trees in the symbols of those fields."""

import inspect
from collections.abc import Mapping, Sequence
from functools import cached_property

from parnch.errors import InputError
from parnch.expressions import Expression, derivative, symbol
from parnch.expressions.tree import as_tree
from parnch.grid.box import Grid
from parnch.parameters import Function
from parnch.physics.bulk import place_of
from parnch.physics.coupled.entropy import Parts, take_apart
from parnch.physics.fields import Coupling, Field
from parnch.physics.model import MIXTURE
from parnch.physics.potentials import FromFormula, Mixture, Potential, with_wells
from parnch.physics.sampling import trace, traced


class Formulas:
    """Without `has_sections`, the only field is u, and its keys are those of [model]."""

    def __init__(
        self,
        fields: Sequence[Field],
        couplings: Sequence[Coupling],
        potential: Potential,
        grid: Grid,
        *,
        has_sections: bool,
    ) -> None:
        self.fields, self.potential, self._has_sections = fields, potential, has_sections
        self.names = [each.name for each in fields]
        self.symbols = tuple(map(symbol, self.names))
        self.given: dict[str, tuple[Function, Expression]] = {}
        """What the user wrote and its tree, by the key."""
        self._place = place_of(grid)
        self.sources, self.activities = (
            [self._of_field(i, key, self._place) for i in range(len(fields))]
            for key in ("source", "activity")
        )
        self.mobilities = {
            (i, i): self._of_field(i, "mobility", {MIXTURE.value: MIXTURE})
            for i in range(len(fields))
        }
        """The entries of the upper triangle that the case gives."""
        for each in couplings:
            if each.mobility is not None:
                key = "couplings.{}.{}.mobility".format(*each.between)
                self.mobilities[self.numbers_of(each)] = self._tree(each.mobility, key, {})
        self._potentials = [with_wells(potential, each.wells) for each in fields]
        if isinstance(potential, FromFormula):
            self.density = self._tree(potential.formula, "potential.formula", self._place)
        elif isinstance(potential, Mixture):
            self.density = potential.density_of(self.symbols)
        else:
            terms = (
                each.density(u) for each, u in zip(self._potentials, self.symbols, strict=True)
            )
            self.density = sum(terms, as_tree(0))

    @cached_property
    def parts(self) -> Parts:
        return take_apart(self.density, self.symbols, [each.interval for each in self._potentials])

    @cached_property
    def slopes(self) -> list[Expression]:
        """The derivatives of F, without the terms θ·∇p·ln p of its simplices."""
        simplices, rest = self.parts
        if not (simplices or isinstance(self.potential, FromFormula)):
            return [each.slope(u) for each, u in zip(self._potentials, self.symbols, strict=True)]
        fractions = [each for simplex in simplices for each in simplex.fractions]
        return [
            derivative(rest, u.value) + sum(each.strength * each.gradient[i] for each in fractions)
            for i, u in enumerate(self.symbols)
        ]

    def numbers_of(self, coupling: Coupling) -> tuple[int, int]:
        first, second = sorted(map(self.names.index, coupling.between))
        return first, second

    def key(self, field: int, name: str) -> str:
        """The full name of one of a field's keys."""
        return f"fields.{self.names[field]}.{name}" if self._has_sections else f"model.{name}"

    def _of_field(self, i: int, name: str, others: Mapping) -> Expression:
        """In a field's own formulas, u is that field, unless another has that name."""
        value = getattr(self.fields[i].model, name)
        return self._tree(value, self.key(i, name), {"u": self.symbols[i], **others})

    def _tree(
        self, value: Function | float | None, key: str, others: Mapping[str, Expression]
    ) -> Expression:
        if not callable(value):
            return as_tree(value or 0)
        offered = {
            **others,
            **{name.lower(): u for name, u in zip(self.names, self.symbols, strict=True)},
        }
        if self._has_sections:
            tree = traced(value, key, self._arguments(value, key, offered), offered)
        else:
            offered = {"u": self.symbols[0]} | {n: t for n, t in others.items() if t is not MIXTURE}
            tree = trace(value, key, **offered)
        self.given[key] = value, tree
        return tree

    def _arguments(
        self, function: Function, key: str, offered: Mapping[str, Expression]
    ) -> list[Expression]:
        """A Python function takes fields by their names, or all of them in order as *arguments."""
        if hasattr(function, "variables"):
            return [offered[name] for name in function.variables]
        try:
            parameters = inspect.signature(function).parameters.values()
        except (TypeError, ValueError):  # A built-in function may not say.
            return list(self.symbols)
        found: list[Expression] = []
        for each in parameters:
            if each.kind is each.VAR_POSITIONAL:
                found += self.symbols
            elif each.default is each.empty and each.kind is not each.VAR_KEYWORD:
                if each.name.lower() not in offered:
                    raise InputError(
                        f"{key} is a function of {each.name}, which is no field. Call its "
                        f"arguments {', '.join(offered)}, or take all the fields in order as "
                        "*fields."
                    )
                found.append(offered[each.name.lower()])
        return found
