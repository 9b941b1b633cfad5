"""The symbols that an equation is written in, and those that stand for its parts on a grid."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto

from parnch.expressions.tree import Expression, Name, Tabulated, rebuilt, symbol


class Quantity(Enum):
    """Names that no user's formula can hold."""

    CHEMICAL_POTENTIAL = auto()
    HELD_FORCE = auto()
    STATE = auto()
    WAVENUMBER_SQUARED = auto()
    STABILISER = auto()
    LINEAR_MOBILITY = auto()
    SHIFT = auto()
    ROOT_ERROR = auto()
    WRITTEN_MU = auto()
    ARGUMENT = auto()
    NOW = auto()
    PACE = auto()
    LEVEL = auto()
    STEP = auto()
    SHORTENING = auto()
    DRAW = auto()
    FILLING = auto()
    GAMMA = auto()
    OFFSET = auto()
    EARLIER_MEAN = auto()
    VELOCITY = auto()


class Correction(Enum):
    """Numbers by which the implicit scheme gives a field its exact mean, within its bounds."""

    ADDED = auto()  # This is added to a field that has no bound in the way.
    LOGISTIC = auto()  # A field between a and b gains this times (u − a)(b − u)/(b − a),
    PULL = auto()  # and then moves by this share of the way
    PULL_TOWARDS = auto()  # to this value.
    TAKEN = auto()  # This share of a fraction is taken away,
    GIVEN = auto()  # and it gets this share of all that is taken from its simplex.


U, TIME = symbol("u"), symbol("t")
COORDINATES = symbol("x"), symbol("y"), symbol("z")

MU = symbol(Quantity.CHEMICAL_POTENTIAL)
"""The chemical potential. Like most symbols below, it is `numbered` for each field or component."""

WRITTEN_MU = symbol(Quantity.WRITTEN_MU)
"""The same where a user's formula holds it, until the set-up writes it out."""

VELOCITY = symbol(Quantity.VELOCITY)
"""Likewise that of a flow, which is numbered for each axis."""

ARGUMENT = symbol(Quantity.ARGUMENT)
"""That of a table which has not been applied to anything yet."""

HELD_FORCE = symbol(Quantity.HELD_FORCE)
"""The part of μ that the implicit scheme solves for point by point."""

SHIFT = symbol(Quantity.SHIFT)
"""The σ of that scheme's variable, z = F'(u) + σu."""

ROOT_ERROR = symbol(Quantity.ROOT_ERROR)
"""The share by which that scheme's u may miss the root. At zero, the search has no earlier one."""

STATE, K2 = symbol(Quantity.STATE), symbol(Quantity.WAVENUMBER_SQUARED)
"""û and |k|², which have a value for each mode."""

KAPPA, LINEAR_MOBILITY = symbol(Quantity.STABILISER), symbol(Quantity.LINEAR_MOBILITY)
"""κ and the mobility in the linear part, where step control changes them during a run."""

PACE, LEVEL = symbol(Quantity.PACE), symbol(Quantity.LEVEL)
"""What the linear part takes for the pace of a mobility, and for a coefficient that varies."""

NOW = symbol(Quantity.NOW)
"""The time, in a factor that is to be applied to the modes."""

STEP, SHORTENING, DRAW = map(symbol, (Quantity.STEP, Quantity.SHORTENING, Quantity.DRAW))
"""For noise at the points: the next step, its share of a longer last one, and its number."""

FILLING = symbol(Quantity.FILLING)
"""The value that a field has in the solid of a mask; see `parnch.expressions.masking`."""

GAMMA, OFFSET, EARLIER_MEAN = map(symbol, (Quantity.GAMMA, Quantity.OFFSET, Quantity.EARLIER_MEAN))
"""For an implicit step in a mask: its γ, what a pore adds to z, and a pore's mean of ũ."""

_SETTINGS = {
    each.value
    for each in (
        KAPPA,
        LINEAR_MOBILITY,
        SHIFT,
        ROOT_ERROR,
        PACE,
        LEVEL,
        NOW,
        STEP,
        SHORTENING,
        DRAW,
        FILLING,
        GAMMA,
    )
}


@dataclass(frozen=True)
class Numbered:
    """A quantity of which each field, or each component, has its own."""

    kind: Name
    number: int


def numbered(kind: Expression, number: int) -> Expression:
    """The symbol for one of several quantities that a symbol stands for."""
    return symbol(Numbered(kind.value, number))


def each_of(kind: Expression, count: int) -> list[Expression]:
    """The symbols for the first so many."""
    return [numbered(kind, number) for number in range(count)]


def kind_of(name: Name) -> Name:
    """A name without its number."""
    return name.kind if isinstance(name, Numbered) else name


def is_setting(name: Name) -> bool:
    """Whether it stands for one number throughout an evaluation, which a scheme sets."""
    kind = kind_of(name)
    return isinstance(kind, Correction) or kind in _SETTINGS


@dataclass(frozen=True)
class PerPore:
    """A quantity of which a scheme gives each closed pore of a mask its own value."""

    name: Name


def per_pore(quantity: Expression) -> Expression:
    return symbol(PerPore(quantity.value))


@dataclass(frozen=True)
class MobilityEntry:
    """Mᵢⱼ, by which the chemical potential of field j moves field i."""

    row: int
    column: int


@dataclass(frozen=True)
class KernelSymbol:
    """ε²λ(k), for a field that is continued as an odd function across the walls of some axes.

    Each kernel of a case has a number. Its ε² is the largest with which any field has it.
    """

    odd_axes: tuple[int, ...] = ()
    number: int = 0


@dataclass(frozen=True)
class NamedKernel:
    """Ŵ(k), for one of a case's [kernels]."""

    name: str


@dataclass(frozen=True)
class MapValues:
    """Those of one of a case's [maps], at the points. A mask has some too, named by their keys."""

    name: str


INSIDE = symbol(MapValues("domain.mask"))
"""1 in the domain, and 0 in the solid."""


class MapAt(Tabulated):
    """The same as a function of the coordinates, of which the set-up can take samples."""

    name: str


def with_arrays_of_maps(tree: Expression) -> Expression:
    """With `MapValues` in place of each `MapAt`."""

    def rule(node: Expression) -> Expression:
        return symbol(MapValues(node.operation.name)) if isinstance(node.operation, MapAt) else node

    return rebuilt(tree, rule) if COORDINATES[0].value in tree.names else tree


def maps_in(trees: Iterable[Expression]) -> list[MapValues]:
    """Those that some formulas hold in either form, in the same order on every rank."""
    names = set[Name]().union(*(with_arrays_of_maps(each).names for each in trees))
    return sorted((each for each in names if isinstance(each, MapValues)), key=repr)


@dataclass(frozen=True)
class Wavenumber:
    """The k of a first derivative along an axis. It is zero for the Nyquist mode."""

    axis: int


@dataclass(frozen=True)
class Band:
    """1 for the modes beyond some share of the Nyquist wavenumber along an axis, and else 0."""

    axis: int
    edge: float


@dataclass(frozen=True)
class Nyquist:
    """The part of k² along an axis that two first derivatives miss: all of it at that mode."""

    axis: int


@dataclass(frozen=True)
class Alternating:
    """(−1)ʲ at point j of an axis."""

    axis: int


@dataclass(frozen=True)
class PointNumber:
    """j at point j of an axis."""

    axis: int


@dataclass(frozen=True)
class SelfResponse:
    """The diagonal of the operator that spreads a component's noise, along one axis."""

    component: int
    axis: int
    is_of_gradient: bool
