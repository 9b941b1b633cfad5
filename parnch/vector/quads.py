"""Stand-ins for short vectors of complex values, with real and imaginary parts side by side."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from parnch.vector.integers import StandIn

LANES = 4


@dataclass(frozen=True)
class Quad(StandIn):
    """value·factor, in four lanes or fewer. The product waits, so as to fuse with the next sum.

    Nothing is ever reordered, so a lane's result depends on that lane alone.
    """

    factor: Any = None

    @classmethod
    def full(cls, code: ir.IRBuilder, real: Any, lanes: int = LANES) -> "Quad":
        """With one real number in every part."""
        one = cls(code, code.insert_element(reals_type(1)(None), real, cgutils.int32_t(0)))
        return one.picked([0] * 2 * lanes)

    def __add__(self, other: "Quad") -> "Quad":
        a, b = (other, self) if other.factor is None else (self, other)
        if b.factor is None:
            return Quad(self.code, self.code.fadd(a.value, b.value))
        return Quad(self.code, self._apply("fmuladd", b.value, b.factor, a.reals))

    def __sub__(self, other: "Quad") -> "Quad":
        return self + replace(other, value=self.code.fneg(other.value))

    def __mul__(self, other: "Quad | float") -> "Quad":
        """Part by part, so not the complex product."""
        factor = other.reals if isinstance(other, Quad) else self._constant(other, other).value
        if self.factor is not None:
            factor = self.code.fmul(self.factor, factor)
        return replace(self, factor=factor)

    @property
    def reals(self) -> Any:
        return self.value if self.factor is None else self.code.fmul(self.value, self.factor)

    def conjugate(self) -> "Quad":
        return self * self._constant(1, -1)

    def times_i(self) -> "Quad":
        return self._swapped() * self._constant(-1, 1)

    def times(self, real: "Quad", imaginary: "Quad") -> "Quad":
        """The complex product, in the form that becomes three instructions on x86."""
        x = Quad(self.code, self.reals)
        cross = Quad(self.code, (x._swapped() * imaginary).reals)
        alternating = [i + i % 2 * self._count for i in range(self._count)]
        return (x * real - cross).picked(alternating, x * real + cross)

    def flushed(self, tiny: float) -> "Quad":
        """With zero for each part that is smaller than `tiny`."""
        size = self._apply("fabs", self.reals)
        small = self.code.fcmp_ordered("<", size, self._constant(tiny, tiny).value)
        return Quad(self.code, self.code.select(small, self._constant(0, 0).value, self.reals))

    def widened(self) -> "Quad":
        """With all four lanes, of which the new ones are zero."""
        return self.picked([min(i, self._count) for i in range(2 * LANES)], self._constant(0, 0))

    def picked(self, picks: Sequence[int], other: "Quad | None" = None) -> "Quad":
        """Some of the parts. Those of `other` are numbered on from ours."""
        mask = ir.VectorType(cgutils.int32_t, len(picks))(list(picks))
        return Quad(self.code, self.code.shuffle_vector(self.reals, (other or self).reals, mask))

    @property
    def _count(self) -> int:
        return self.value.type.count

    def _swapped(self) -> "Quad":
        return self.picked([i ^ 1 for i in range(self._count)])

    def _constant(self, real: float, imaginary: float) -> "Quad":
        parts = [float(real), float(imaginary)] * self._count
        return Quad(self.code, self.value.type(parts[: self._count]))

    def _apply(self, name: str, *values: Any) -> Any:
        return call_llvm(self.code, f"{name}.v{self._count}f64", self.value.type, values)


class Total:
    """A running sum. Vector code may return one, and its caller gets the sum of all its parts."""

    def __init__(self, code: ir.IRBuilder) -> None:
        self._code = code
        self._sums = cgutils.alloca_once_value(code, reals_type(2 * LANES)(None))

    def add(self, quad: Quad) -> None:
        self._code.store((Quad(self._code, self._code.load(self._sums)) + quad).reals, self._sums)

    def result(self) -> Any:
        sums = self._code.load(self._sums)
        parts = (self._code.extract_element(sums, cgutils.int32_t(i)) for i in range(2 * LANES))
        return reduce(self._code.fadd, parts)


def transposed(quads: Sequence[Quad]) -> list[Quad]:
    """Four quads as the rows of a matrix."""
    even, odd = [0, 1, 4, 5, 8, 9, 12, 13], [2, 3, 6, 7, 10, 11, 14, 15]
    a, b, c, d = quads
    for _ in range(2):
        a, b, c, d = a.picked(even, b), c.picked(even, d), a.picked(odd, b), c.picked(odd, d)
    return [a, b, c, d]


def reals_type(count: int) -> Any:
    return ir.VectorType(ir.DoubleType(), count)


def call_llvm(code: ir.IRBuilder, name: str, result: Any, values: Sequence[Any]) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return code.call(cgutils.get_or_insert_function(code.module, kind, f"llvm.{name}"), values)
