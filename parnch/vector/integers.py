"""Stand-ins for integers, and the loops, branches and calls that depend on them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from llvmlite import ir
from numba.core import cgutils


@dataclass(frozen=True)
class StandIn:
    """A value known only at run time, and the code that is being written with it."""

    code: ir.IRBuilder
    value: Any


_Choice = TypeVar("_Choice", bound=StandIn)


class Condition(StandIn):
    def choose(self, yes: _Choice, no: _Choice) -> _Choice:
        return replace(yes, value=self.code.select(self.value, yes.value, no.value))


class Integer(StandIn):
    def __add__(self, other: "Integer | int") -> "Integer":
        return Integer(self.code, self.code.add(self.value, index(other)))

    def __sub__(self, other: "Integer | int") -> "Integer":
        return Integer(self.code, self.code.sub(self.value, index(other)))

    def __mul__(self, other: "Integer | int") -> "Integer":
        return Integer(self.code, self.code.mul(self.value, index(other)))

    def __floordiv__(self, other: int) -> "Integer":
        """For integers that are not negative."""
        return Integer(self.code, self.code.udiv(self.value, index(other)))

    def equals(self, other: int) -> Condition:
        return Condition(self.code, self.code.icmp_signed("==", self.value, index(other)))

    def below(self, other: "Integer") -> Condition:
        return Condition(self.code, self.code.icmp_signed("<", self.value, other.value))

    def at_most(self, other: "Integer") -> "Integer":
        return self.below(other).choose(self, other)

    def as_real(self) -> Any:
        return self.code.sitofp(self.value, ir.DoubleType())

    def range(self) -> Iterator["Integer"]:
        """A loop from zero up to this."""
        with cgutils.for_range(self.code, self.value) as loop:
            yield Integer(self.code, loop.index)

    def cases(self, options: Iterable[int]) -> Iterator[int]:
        """A branch for each value that this may have."""
        for option in options:
            with self.code.if_then(self.equals(option).value):
                yield option

    def call(self, *arguments: StandIn) -> None:
        """Call the C function at this address."""
        values = [argument.value for argument in arguments]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        self.code.call(self.code.inttoptr(self.value, kind.as_pointer()), values)


def index(i: Integer | int) -> Any:
    return i.value if isinstance(i, Integer) else cgutils.intp_t(i)
