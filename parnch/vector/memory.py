"""Stand-ins for arrays."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from parnch.parameters import Complexes
from parnch.vector.integers import Integer, StandIn, index
from parnch.vector.quads import LANES, Quad, call_llvm, reals_type

_BYTE = ir.IntType(8)


@dataclass(frozen=True)
class Memory(StandIn):
    """An array, flat and unchecked. Item i of a complex one is the quad of values i to i + 3."""

    shape: tuple[Integer, ...] = ()

    def __add__(self, offset: Integer | int) -> "Memory":
        return replace(self, value=self.code.gep(self.value, [index(offset)]))

    def __getitem__(self, i: Integer | int) -> Quad:
        return (self + i).load(LANES)

    def __setitem__(self, i: Integer | int, quad: Quad) -> None:
        (self + i).store(quad, LANES)

    def row(self, i: Integer) -> "Memory":
        return self + i * self.shape[1]

    def via(self, table: "Memory", i: Integer | int) -> "Memory":
        """This array from table[i] bytes on. Bytes spare the processor a multiplication."""
        moved = self.code.gep(self._as(_BYTE), [table.integer(i).value])
        return replace(self, value=self.code.bitcast(moved, self.value.type))

    def integer(self, i: Integer | int) -> Integer:
        return Integer(self.code, self.code.load((self + i).value))

    def load(self, lanes: int) -> Quad:
        """The first so many complex values."""
        return self._reals(2 * lanes)

    def store(self, quad: Quad, lanes: int) -> None:
        reals = quad.picked(range(2 * lanes)).reals
        self.code.store(reals, self._as(reals.type), align=8)

    def doubled(self, lanes: int, *, backwards: bool) -> Quad:
        """The first so many reals, each as both parts of a lane."""
        return self._reals(lanes).picked(sorted([*range(lanes)] * 2, reverse=backwards))

    def spread(self, part: int = 0, lanes: int = LANES) -> Quad:
        """A quad full of the first real; or with `part` = 1, of the first imaginary part."""
        address = self.code.gep(self._as(ir.DoubleType()), [index(part)])
        return Quad.full(self.code, self.code.load(address), lanes)

    def prefetch(self) -> None:
        """Start the first value on its way to the L2 cache. Any address is harmless."""
        for_reading, to_l2, as_data = map(cgutils.int32_t, (0, 2, 1))
        arguments = [self._as(_BYTE), for_reading, to_l2, as_data]
        call_llvm(self.code, "prefetch.p0", ir.VoidType(), arguments)

    def _reals(self, count: int) -> Quad:
        return Quad(self.code, self.code.load(self._as(reals_type(count)), align=8))

    def _as(self, kind: Any) -> Any:
        return self.code.bitcast(self.value, kind.as_pointer())


def aligned_zeros(count: int) -> Complexes:
    """An array that starts on a cache line, so that no quad straddles two."""
    memory = np.zeros(16 * count + 64, dtype=np.uint8)
    return memory[-memory.ctypes.data % 64 :][: 16 * count].view(complex)
