"""A plan: what is worked out in each pass, and what travels between the passes. It is plain data.

Passes alternate. Pass 0 is over the modes and starts from û, pass 1 is over the points, and so on.
Whatever one pass *sends* is transformed, and the next pass *takes* it.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, auto
from typing import Final, TypeAlias

from parnch.expressions import Expression, Name

Parity: TypeAlias = int | tuple[int, int] | None
"""The axis along which a quantity is transformed as a derivative is, or None. See `transforms`."""

IN_PLANE: Final = (0, 1)
"""The parity of a transform that differentiates along x and y itself, on a grid in 3D.

It takes one f̂ to the two fields ∂f/∂x and ∂f/∂y. It takes two fields p and q back to one, whose
coefficients are those of −(∂p/∂x + ∂q/∂y). So the pair needs only one transform along z.
"""


def at_points(group: tuple[Parity, ...]) -> tuple[Parity, ...]:
    """The fields that a group has at the points. The y component of each pair comes at the end."""
    first = tuple(0 if parity == IN_PLANE else parity for parity in group)
    return first + (1,) * group.count(IN_PLANE)


class Space(Enum):
    """Where a pass works. The value is the remainder of the pass's number, divided by two."""

    MODES = 0
    POINTS = 1


@dataclass(frozen=True)
class InFlight:
    """One of the group that an engine carries: read, it is what arrived; written, what leaves."""

    slot: int


@dataclass(frozen=True)
class Kept:
    """An array in which a pass leaves a value for a later pass in the same space."""

    space: Space
    number: int


@dataclass(frozen=True)
class Carried:
    """An array in which a pass over the points leaves a value for itself in the next evaluation."""

    number: int
    space = Space.POINTS


@dataclass(frozen=True)
class InTile:
    """Room for one tile, in which one loop leaves a value for the next."""

    number: int


@dataclass(frozen=True)
class Constant:
    """An array over the points that is filled once, because its formula holds neither u nor t."""

    number: int


@dataclass(frozen=True)
class Mean:
    """The coefficient at k = 0 of a result. Later passes know it as a number."""

    number: int


@dataclass(frozen=True)
class PoreMean:
    """The means of a result over the closed pores of a mask. Later passes know them."""

    number: int


@dataclass(frozen=True)
class EnergyDensity:
    """A result that is summed over the points."""

    number: int


class Result(Enum):
    """The other results that a plan can be asked for. Most are `Numbered`, for a component."""

    WEIGHT = auto()  # The first three are those of û' = −weight·(stiffness·û + term).
    STIFFNESS = auto()
    TERM = auto()
    FIELD = auto()  # This is u at the points, of which the least and the largest are wanted.
    CURVATURE = auto()  # Of F'', of M and of a source's ∂s/∂u, only the largest value is wanted.
    MOBILITY = auto()
    GROWTH = auto()
    LEVEL = auto()  # The same goes for a coefficient of `parnch.planning.damping`.
    AVERAGE = auto()  # Of this the mean over the box is wanted, with the same bits on any ranks.
    VALUES = auto()  # This is any field that is to be stored at the points,
    COEFFICIENTS = auto()  # and this is one over the modes.
    RATE = auto()  # This is the whole of û', for the implicit scheme.
    FORM = auto()  # This is a mode's part in the energy.


@dataclass(frozen=True)
class Pass:
    """One sweep through the modes or the points. All its results are found before any is stored."""

    space: Space
    takes: tuple[Parity, ...]
    sends: tuple[Parity, ...]
    results: dict[Name, Expression]

    @property
    def reads(self) -> frozenset[Name]:
        return frozenset().union(*(tree.names for tree in self.results.values()))


@dataclass(frozen=True)
class Plan:
    """The passes of one evaluation, and the formula of each `Constant` that they read."""

    passes: tuple[Pass, ...]
    constants: dict[Constant, Expression]

    def __str__(self) -> str:
        """The last pass of a step and the first of the next are done as one."""
        back, forward = (self.transforms(space) for space in Space)
        counts = f"{back} transform{'' if back == 1 else 's'}"
        counts += " each way" if back == forward else f" to the points and {forward} back"
        arrays = f"{self.arrays} work array{'' if self.arrays == 1 else 's'}"
        return f"{len(self.passes) - 1} passes, {counts}, {arrays}"

    def transforms(self, start: Space) -> int:
        """How many fields are transformed from a space to the other."""
        return sum(len(at_points(each.sends)) for each in self.passes if each.space is start)

    @property
    def group_size(self) -> int:
        """The most quantities that are in flight at once, as the modes see them."""
        return max(len(each.sends) for each in self.passes)

    def slots(self, *, for_pencils: bool) -> int:
        """The work arrays of an engine. Only pencils store both fields of a pair whole."""
        widths = (len(at_points(each.sends)) for each in self.passes)
        return max(widths) if for_pencils else self.group_size

    @property
    def arrays(self) -> int:
        """How many arrays of the size of a field it needs, beside those of the scheme."""
        return self.group_size + len(self.kept) + len(self.constants)

    @property
    def kept(self) -> list[Kept | Carried]:
        names = (name for each in self.passes for name in each.results)
        return list(dict.fromkeys(name for name in names if isinstance(name, Kept | Carried)))

    def loans_from(self, other: Plan) -> dict[Name, Name]:
        """The arrays that it can share with another plan, with the names that they have there."""
        theirs = {tree: name for name, tree in other.constants.items()}
        loans: dict[Name, Name] = {n: theirs[c] for n, c in self.constants.items() if c in theirs}
        kept = (name for name in self.kept if isinstance(name, Kept) and name in other.kept)
        loans |= {name: name for name in kept}
        if Result.VALUES in self.passes[-1].results and Kept(Space.POINTS, 0) in other.kept:
            loans[Result.VALUES] = Kept(Space.POINTS, 0)  # No pass comes after to read that.
        return loans
