"""Stand-ins for arrays, and for variables that outlive a loop."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Self, TypeVar, cast

import numpy as np
from llvmlite import ir
from numpy.typing import DTypeLike

from parnch.parameters import Indices, Reals
from parnch.vector.values import INDEX, POINTER, REALS, WORD, Integer, Real, StandIn, call, shaped

LINE = 64  # bytes in a cache line
_Item = TypeVar("_Item", bound=StandIn)


class Vectors(NamedTuple):
    """The precision that a routine works in, and how many numbers it takes at once."""

    dtype: np.dtype
    lanes: int

    @classmethod
    def of(cls, dtype: DTypeLike, size: int = LINE) -> Vectors:
        """Those of so many bytes."""
        return cls(np.dtype(dtype), size // np.dtype(dtype).itemsize)


def lanes_of(dtype: DTypeLike) -> int:
    """How many numbers of a type fill a cache line."""
    return Vectors.of(dtype).lanes


@dataclass(frozen=True, eq=False)
class _Array(Generic[_Item]):
    """Flat and unchecked. `array + i` starts i numbers on, and `array[i]` is the vector there."""

    code: ir.IRBuilder
    address: ir.Value
    element: ir.Type
    lanes: int

    def __add__(self, offset: Integer | int) -> Self:
        index = offset.value if isinstance(offset, Integer) else INDEX(int(offset))
        return replace(
            self, address=self.code.gep(self.address, [index], source_etype=self.element)
        )

    def __getitem__(self, i: Integer | int) -> _Item:
        return self._item(self.code.load((self + i).address, align=4, typ=self._vector))

    def __setitem__(self, i: Integer | int, item: _Item) -> None:
        self.code.store(item.spread(self.lanes).plain, (self + i).address, align=4)

    def stream(self, item: _Item) -> None:
        """Store the first vector past the caches, which saves reading its line from memory first.

        It must be aligned. This pays if all of the line is written, and is not needed soon.
        """
        store = self.code.store(item.plain, self.address, align=self.lanes * self._size)
        store.set_metadata("nontemporal", self.code.module.add_metadata([WORD(1)]))

    def single(self, i: Integer | int) -> _Item:
        return self._item(self.code.load((self + i).address, typ=self.element))

    def gathered(self, indices: Integer) -> _Item:
        """For each lane, the number at its own index."""
        if not indices.lanes:
            return self.single(indices)
        vector = shaped(self.element, indices.lanes)(None)
        for i in range(indices.lanes):
            vector = self.code.insert_element(vector, self.single(indices.lane(i)).value, WORD(i))
        return self._item(vector)

    def set_single(self, i: Integer | int, item: _Item) -> None:
        self.code.store(item.plain, (self + i).address)

    def in_lanes(self, lanes: int) -> Self:
        """With vectors of another length."""
        return replace(self, lanes=lanes)

    def scratch(self, vectors: int) -> Self:
        """Room for so many vectors of this kind, which lasts until the routine returns."""
        room = _on_stack(self.code, self.element, vectors * self.lanes)
        room.align = LINE
        return replace(self, address=room)

    def moved_to(self, address: Integer) -> Self:
        return replace(self, address=self.code.inttoptr(address.value, POINTER))

    def prefetch(self, vectors: int = 1) -> None:
        """Start the first few vectors on their way to the L2 cache. Any address is harmless."""
        for_reading, to_l2, as_data = map(WORD, (0, 2, 1))
        for start in range(0, vectors * self.lanes, LINE // self._size):
            arguments = [(self + start).address, for_reading, to_l2, as_data]
            call(self.code, "llvm.prefetch.p0", ir.VoidType(), arguments)

    @property
    def _size(self) -> int:
        return 4 if self.element == REALS[4] else 8

    @property
    def _vector(self) -> ir.Type:
        return shaped(self.element, self.lanes)

    def _item(self, value: ir.Value) -> _Item:
        return cast(_Item, (Integer if self.element == INDEX else Real)(self.code, value))


class Memory(_Array[Real]):
    """An array of reals."""

    @classmethod
    def given(cls, array: Reals) -> Memory:
        """An array as the argument of a routine, which reads and writes it in place."""
        return cast(Memory, array)


class Table(_Array[Integer]):
    """An array of 64-bit integers."""

    @classmethod
    def given(cls, array: Indices) -> Table:
        """An array as the argument of a routine."""
        return cast(Table, array)


class Variable(Generic[_Item]):
    """A value that can be changed inside a loop or a branch, and read after it."""

    def __init__(self, first: _Item) -> None:
        self._first = first
        self._place = _on_stack(first.code, first.value.type)
        self.set(first)

    def get(self) -> _Item:
        code, kind = self._first.code, self._first.value.type
        return type(self._first)(code, code.load(self._place, typ=kind))

    def set(self, item: _Item) -> None:
        item.code.store(item.plain, self._place)


def _on_stack(code: ir.IRBuilder, kind: ir.Type, count: int | None = None) -> ir.Value:
    with code.goto_entry_block():
        room = code.alloca(kind, count)
    room.type = POINTER  # llvmlite may still give it a pointer with a type
    return room


def aligned_zeros(shape: int | tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An array that starts on a pair of cache lines, which processors fetch together."""
    size = np.dtype(dtype).itemsize * math.prod(np.atleast_1d(shape).tolist())
    memory = np.zeros(size + 2 * LINE, dtype=np.uint8)
    return memory[-memory.ctypes.data % (2 * LINE) :][:size].view(dtype).reshape(shape)
