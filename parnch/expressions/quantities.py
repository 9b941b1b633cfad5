"""The symbols that an equation is written in, and those that stand for its parts on a grid."""

from dataclasses import dataclass
from enum import Enum, auto

from parnch.expressions.tree import Expression, Name, symbol


class Quantity(Enum):
    """Names that no user's formula can hold."""

    CHEMICAL_POTENTIAL = auto()
    MOBILITY = auto()
    SLOPE = auto()
    STATE = auto()
    WAVENUMBER_SQUARED = auto()
    STABILISER = auto()
    LINEAR_MOBILITY = auto()


class Setting(Enum):
    """Numbers that are the same everywhere, and that the implicit scheme sets as it goes."""

    SHIFT = auto()
    BULGE = auto()
    PULL = auto()
    PULL_TOWARDS = auto()


class Transfer(Enum):
    """Numbers by which the implicit scheme gives coupled fields their exact means."""

    TAKEN = auto()  # This share of a fraction is taken away,
    GIVEN = auto()  # and it gets this share of all that is taken.
    ADDED = auto()  # This is added to a field that has no solvent to trade with.


U, TIME = symbol("u"), symbol("t")
COORDINATES = symbol("x"), symbol("y"), symbol("z")

MU, M = symbol(Quantity.CHEMICAL_POTENTIAL), symbol(Quantity.MOBILITY)
"""The chemical potential and the mobility, which an `Equation` defines."""

SLOPE = symbol(Quantity.SLOPE)
"""The part of μ that an implicit scheme solves for point by point. An `Equation` defines it."""

STATE, K2 = symbol(Quantity.STATE), symbol(Quantity.WAVENUMBER_SQUARED)
"""û and |k|², which have a value for each mode."""

KAPPA, LINEAR_MOBILITY = symbol(Quantity.STABILISER), symbol(Quantity.LINEAR_MOBILITY)
"""κ and the mobility in the linear part, where step control changes them during a run."""


@dataclass(frozen=True)
class Numbered:
    """One of several quantities of a kind, as where coupled fields have one each."""

    kind: Name
    number: int


def numbered(kind: Expression, number: int) -> Expression:
    """The symbol for one of several quantities that a symbol stands for."""
    return symbol(Numbered(kind.value, number))


def kind_of(name: Name) -> Name:
    """A name without its number."""
    return name.kind if isinstance(name, Numbered) else name


def is_setting(name: Name) -> bool:
    """Whether it stands for one number throughout an evaluation, which a scheme sets."""
    kind = kind_of(name)
    return isinstance(kind, Setting | Transfer) or kind in (KAPPA.value, LINEAR_MOBILITY.value)


@dataclass(frozen=True)
class KernelSymbol:
    """ε²λ(k), for a field that is continued as an odd function across the walls of some axes.

    Coupled fields may have several kernels. Each has a number, and its symbol is then λ(k) alone.
    """

    odd_axes: tuple[int, ...] = ()
    number: int = 0


@dataclass(frozen=True)
class Wavenumber:
    """The k of a first derivative along an axis. It is zero for the Nyquist mode."""

    axis: int


@dataclass(frozen=True)
class Nyquist:
    """The part of k² along an axis that two first derivatives miss: all of it at that mode."""

    axis: int


@dataclass(frozen=True)
class Alternating:
    """(−1)ʲ at point j of an axis."""

    axis: int
