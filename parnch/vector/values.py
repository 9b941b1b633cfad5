"""Stand-ins for numbers: reals, 64-bit integers and conditions, each single or one for each lane.

A Python number, or a single value, spreads over the lanes of whatever it is combined with.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self, TypeVar, cast

from llvmlite import ir

INDEX, WORD, POINTER = ir.IntType(64), ir.IntType(32), ir.PointerType()
REALS = {4: ir.FloatType(), 8: ir.DoubleType()}  # by their size in bytes


@dataclass(frozen=True, eq=False)
class StandIn:
    """A value known only at run time, and the code that is being written with it."""

    code: ir.IRBuilder
    value: ir.Value

    @property
    def plain(self) -> ir.Value:
        return self.value

    @property
    def lanes(self) -> int:
        """0 for a single value."""
        return getattr(self.value.type, "count", 0)

    @property
    def element(self) -> ir.Type:
        return getattr(self.value.type, "element", self.value.type)

    def spread(self, lanes: int) -> Self:
        if self.lanes or not lanes:
            return self
        one = self.code.insert_element(shaped(self.element, 1)(None), self.plain, WORD(0))
        return type(self)(self.code, one).picked([0] * lanes)

    def picked(self, picks: Sequence[int], other: Self | None = None) -> Self:
        """Some of the lanes. Those of `other` are numbered on from ours."""
        mask = shaped(WORD, len(picks))(list(picks))
        return type(self)(
            self.code, self.code.shuffle_vector(self.plain, (other or self).plain, mask)
        )

    def lane(self, i: int) -> Self:
        return type(self)(self.code, self.code.extract_element(self.plain, WORD(i)))

    def across(self, combine: Callable[[Self, Self], Self]) -> Self:
        """All lanes combined into a single value, by halves."""
        if self.lanes == 1:
            return self.lane(0)
        low, high = range(self.lanes // 2), range(self.lanes // 2, self.lanes)
        return combine(self.picked(low), self.picked(high)).across(combine)

    def constant(self, number: float) -> Self:
        """A Python number, in this one's type."""
        number = number if isinstance(self, Integer) else float(number)
        return type(self)(self.code, self.value.type([number] * self.lanes or number))

    def _with(self, other: Self | float) -> tuple[Self, Self]:
        if not isinstance(other, StandIn):
            return self, self.constant(other)
        return self.spread(other.lanes), other.spread(self.lanes)

    def _apply(
        self, instruction: Callable[[ir.Value, ir.Value], ir.Value], other: Self | float
    ) -> Self:
        a, b = self._with(other)
        return type(self)(self.code, instruction(a.plain, b.plain))


_Choice = TypeVar("_Choice", bound=StandIn)


class Condition(StandIn):
    """The outcome of a comparison, which is known only at run time."""

    def __and__(self, other: Condition) -> Condition:
        return self._apply(self.code.and_, other)

    def __or__(self, other: Condition) -> Condition:
        return self._apply(self.code.or_, other)

    def __invert__(self) -> Condition:
        return Condition(self.code, self.code.not_(self.value))

    def choose(self, yes: _Choice, no: _Choice | float) -> _Choice:
        a, b = (each.spread(self.lanes) for each in yes._with(no))
        return type(yes)(self.code, self.code.select(self.value, a.plain, b.plain))

    def anywhere(self) -> Condition:
        """Whether it holds in any lane."""
        mask = self.code.bitcast(self.value, ir.IntType(self.lanes))
        return Condition(self.code, self.code.icmp_unsigned("!=", mask, mask.type(0)))

    def holds(self) -> AbstractContextManager[object]:
        """A branch, for a single condition."""
        return self.code.if_then(self.value)


class Integer(StandIn):
    """Whole numbers of 64 bits, for counting and for addresses."""

    @classmethod
    def given(cls, number: int) -> Integer:
        """A whole number as the argument of a routine."""
        return cast(Integer, operator.index(number))

    def __add__(self, other: Integer | int) -> Integer:
        return self._apply(self.code.add, other)

    def __sub__(self, other: Integer | int) -> Integer:
        return self._apply(self.code.sub, other)

    def __mul__(self, other: Integer | int) -> Integer:
        return self._apply(self.code.mul, other)

    def __and__(self, other: Integer | int) -> Integer:
        return self._apply(self.code.and_, other)

    def __xor__(self, other: Integer | int) -> Integer:
        return self._apply(self.code.xor, other)

    def __lshift__(self, bits: int) -> Integer:
        return self._apply(self.code.shl, bits)

    def __rshift__(self, bits: int) -> Integer:
        """Zeros come in from the left."""
        return self._apply(self.code.lshr, bits)

    def compare(self, relation: str, other: Integer | int) -> Condition:
        """`relation` is <, <=, ==, !=, >= or >."""
        a, b = self._with(other)
        return Condition(self.code, self.code.icmp_signed(relation, a.value, b.value))

    def at_most(self, other: Integer | int) -> Integer:
        return self.compare("<", other).choose(self, other)

    def sets_of(self, size: int) -> Integer:
        """How many sets of a size, a power of two, it takes to hold so many things."""
        return (self + (size - 1)) >> (size.bit_length() - 1)

    def as_real(self, size: int = 8) -> Real:
        return Real(self.code, self.code.sitofp(self.value, shaped(REALS[size], self.lanes)))

    def as_bits_of_real(self) -> Real:
        real = shaped(REALS[self.element.width // 8], self.lanes)
        return Real(self.code, self.code.bitcast(self.value, real))

    def range(self, as_long_as: Callable[[], Condition] | None = None) -> Iterator[Integer]:
        """A loop from zero up to this. A single condition, asked before each turn, may end it."""
        code, before = self.code, self.code.block
        test, body, after = (code.append_basic_block() for _ in range(3))
        code.branch(test)
        code.position_at_end(test)
        i = code.phi(INDEX)
        i.add_incoming(INDEX(0), before)
        goes_on = Integer(code, i).compare("<", self)
        code.cbranch((goes_on & as_long_as() if as_long_as else goes_on).value, body, after)
        code.position_at_end(body)
        yield Integer(code, i)
        i.add_incoming(code.add(i, INDEX(1)), code.block)
        code.branch(test)
        code.position_at_end(after)


@dataclass(frozen=True, eq=False)
class Real(StandIn):
    """value·factor. The product waits, so as to fuse with the next sum, and only ever with that."""

    factor: ir.Value | None = None

    @classmethod
    def given(cls, number: float) -> Real:
        """A number as the argument of a routine, which sees it in double precision."""
        return cast(Real, float(number))

    @property
    def plain(self) -> ir.Value:
        return self.value if self.factor is None else self.code.fmul(self.value, self.factor)

    @property
    def size(self) -> int:
        return 8 if self.element == REALS[8] else 4

    def __neg__(self) -> Real:
        return replace(self, value=self.code.fneg(self.value))

    def __add__(self, other: Real | float) -> Real:
        a, b = self._with(other)
        a, b = (b, a) if b.factor is None else (a, b)
        if b.factor is None:
            return Real(self.code, self.code.fadd(a.value, b.value))
        return Real(self.code, b._intrinsic("fmuladd", b.value, b.factor, a.plain))

    def __sub__(self, other: Real | float) -> Real:
        return self + -other

    def __rsub__(self, other: float) -> Real:
        return -self + other

    def __mul__(self, other: Real | float) -> Real:
        a, b = self._with(other)
        return Real(self.code, a.plain, b.plain)

    def __truediv__(self, other: Real | float) -> Real:
        return self._apply(self.code.fdiv, other)

    def __abs__(self) -> Real:
        return self.function("fabs")

    def compare(self, relation: str, other: Real | float) -> Condition:
        """`relation` is <, <=, ==, !=, >= or >. None holds for NaN."""
        a, b = self._with(other)
        return Condition(self.code, self.code.fcmp_ordered(relation, a.plain, b.plain))

    def at_most(self, other: Real | float) -> Real:
        """A NaN here stays."""
        a, b = self.rounded()._with(other)
        return b.compare("<", a).choose(b, a)

    def at_least(self, other: Real | float) -> Real:
        a, b = self.rounded()._with(other)
        return b.compare(">", a).choose(b, a)

    def rounded(self) -> Real:
        """With a waiting product carried out, so that several sums can share it."""
        return Real(self.code, self.plain)

    def function(self, name: str) -> Real:
        """One that processors have: fabs, sqrt, floor, ceil or rint."""
        return Real(self.code, self._intrinsic(name, self.plain))

    def from_library(self, name: str, *others: Real) -> Real:
        """A function of C's mathematics library, called for one lane after another."""
        lanes = max(each.lanes for each in (self, *others))
        arguments = [each.rounded().spread(lanes or 1) for each in (self, *others)]
        result, name = arguments[0].value, name + ("f" if self.size == 4 else "")
        for i in range(lanes or 1):
            value = call(self.code, name, self.element, [x.lane(i).value for x in arguments])
            result = self.code.insert_element(result, value, WORD(i))
        return Real(self.code, result) if lanes else Real(self.code, result).lane(0)

    def to(self, size: int) -> Real:
        """In the precision that has so many bytes."""
        if size == self.size:
            return self
        convert = self.code.fpext if size == 8 else self.code.fptrunc
        return Real(self.code, convert(self.plain, shaped(REALS[size], self.lanes)))

    def truncated(self) -> Integer:
        return Integer(self.code, self.code.fptosi(self.plain, shaped(INDEX, self.lanes)))

    def bits(self) -> Integer:
        word = shaped(ir.IntType(8 * self.size), self.lanes)
        return Integer(self.code, self.code.bitcast(self.plain, word))

    def polynomial(self, coefficients: Sequence[float]) -> Real:
        """Σ c[j]·xʲ, by Horner's rule."""
        x, last = self.rounded(), self.constant(coefficients[-1])
        return reduce(lambda total, c: total * x + c, coefficients[-2::-1], last)

    def _intrinsic(self, name: str, *values: ir.Value) -> ir.Value:
        kind = (f"v{self.lanes}" if self.lanes else "") + f"f{8 * self.size}"
        return call(self.code, f"llvm.{name}.{kind}", self.value.type, values)


def joined(vectors: Sequence[_Choice]) -> _Choice:
    """One long vector from a power of two of them, whose instructions then go side by side."""
    if len(vectors) == 1:
        return vectors[0]
    low, high = joined(vectors[: len(vectors) // 2]), joined(vectors[len(vectors) // 2 :])
    return low.picked(range(2 * low.lanes), high)


def transposed(rows: Sequence[Real]) -> list[Real]:
    """A square matrix, by swapping ever larger blocks: each swap is one instruction on x86."""
    n, rows, block = len(rows), list(rows), 1
    while block < n:
        low = [j - block + n if j & block else j for j in range(n)]
        high = [j + n if j & block else j + block for j in range(n)]
        for i in (i for i in range(n) if not i & block):
            a, b = rows[i], rows[i + block]
            rows[i], rows[i + block] = a.picked(low, b), a.picked(high, b)
        block *= 2
    return rows


def shaped(element: ir.Type, lanes: int) -> ir.Type:
    """LLVM's type for so many lanes of an element. With none, it is the element itself."""
    return ir.VectorType(element, lanes) if lanes else element


def call(code: ir.IRBuilder, name: str, result: ir.Type, values: Sequence[ir.Value]) -> ir.Value:
    """Call one of LLVM's intrinsics, or a function of the C library."""
    kind = ir.FunctionType(result, [value.type for value in values])
    return code.call(code.module.globals.get(name) or ir.Function(code.module, kind, name), values)
