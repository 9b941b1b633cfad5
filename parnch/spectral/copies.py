"""Copies between the large work array and the batches in cache. They do all the transposing.

Each takes the flat `work` array and a table of offsets into it, so it neither knows nor cares
whether a piece lies in a send buffer or in another rank's memory. Indices are cast to unsigned to
spare Numba its test for negative ones.
"""

from typing import Any

from llvmlite import ir
from numba import types, uint64
from numba.core import cgutils
from numba.extending import intrinsic

from parnch.compiled import compiled
from parnch.parameters import Complexes, Indices

_PIECES = "void(c16[::1], i8[:, ::1], i8, i8, c16[:, ::1])"
_ROWS = "void(c16[::1], i8[::1], i8, c16[:, ::1])"


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), cgutils.voidptr_t)


@intrinsic
def _move(typing: Any, target: Any, i: Any, source: Any, j: Any, count: Any) -> Any:
    """Copy `count` values from source.flat[j] to target.flat[i], as one memcpy."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        to = _address(context, builder, target, *values[:2])
        start = _address(context, builder, source, *values[2:4])
        cgutils.raw_memcpy(builder, to, start, values[4], 16)

    return types.void(target, types.intp, source, types.intp, types.intp), generate


@intrinsic
def _prefetch(typing: Any, array: Any, i: Any) -> Any:
    """Start array[i] on its way to the L2 cache. Any index is harmless."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        word, pointer = cgutils.int32_t, cgutils.voidptr_t
        prefetch = builder.module.declare_intrinsic(
            "llvm.prefetch", [pointer], ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        )
        builder.call(prefetch, [_address(context, builder, array, *values), *map(word, (0, 2, 1))])

    return types.void(array, types.intp), generate


@compiled(_PIECES)
def join_pieces(work: Complexes, pieces: Indices, z: int, first: int, batch: Complexes) -> None:
    """Assemble lines of plane z from their pieces.

    A row of `pieces` is (offset, stride of planes, stride of lines, start in the line, length).
    """
    count, n = batch.shape
    for offset, z_stride, stride, start, length in pieces:
        for i in range(count):
            here, there = i * n + start, offset + z * z_stride + (first + i) * stride
            _move(batch, here, work, there, length)


@compiled(_PIECES)
def cut_pieces(work: Complexes, pieces: Indices, z: int, first: int, batch: Complexes) -> None:
    """The inverse of `join_pieces`."""
    count, n = batch.shape
    for offset, z_stride, stride, start, length in pieces:
        for i in range(count):
            here, there = i * n + start, offset + z * z_stride + (first + i) * stride
            _move(work, there, batch, here, length)


@compiled(_ROWS)
def gather_columns(work: Complexes, rows: Indices, first: int, batch: Complexes) -> None:
    """batch[i, k] = work[rows[k] + first + i], four rows at a time to fill whole cache lines."""
    count, n = batch.shape
    for k in range(0, n - 3, 4):
        a, b, c, d = rows[k], rows[k + 1], rows[k + 2], rows[k + 3]
        for i in range(count):
            _prefetch(work, rows[min(k + 8 + i % 4, n - 1)] + first + i - i % 4)
            _move(batch, i * n + k, work, a + first + i, 1)
            _move(batch, i * n + k + 1, work, b + first + i, 1)
            _move(batch, i * n + k + 2, work, c + first + i, 1)
            _move(batch, i * n + k + 3, work, d + first + i, 1)
    for k in range(n - n % 4, n):
        for i in range(count):
            _move(batch, i * n + k, work, rows[k] + first + i, 1)


@compiled(_ROWS)
def scatter_columns(work: Complexes, rows: Indices, first: int, batch: Complexes) -> None:
    """The inverse of `gather_columns`."""
    count, n = batch.shape
    for k in range(0, n - 3, 4):
        a, b, c, d = rows[k], rows[k + 1], rows[k + 2], rows[k + 3]
        for i in range(count):
            _move(work, a + first + i, batch, i * n + k, 1)
            _move(work, b + first + i, batch, i * n + k + 1, 1)
            _move(work, c + first + i, batch, i * n + k + 2, 1)
            _move(work, d + first + i, batch, i * n + k + 3, 1)
    for k in range(n - n % 4, n):
        for i in range(count):
            _move(work, rows[k] + first + i, batch, i * n + k, 1)


@compiled(_ROWS)
def pack_pairs(work: Complexes, rows: Indices, first: int, batch: Complexes) -> None:
    """From the half spectra A, B of two neighbouring real rows a, b, make the spectrum of a + ib.

    One complex FFT then does the work of two real ones. A(k) is work[rows[k] + y], for row y.
    """
    count, n = batch.shape
    for i in range(count):
        line, y = batch[i], 2 * (first + i)
        for k in range(1, (n + 1) // 2):
            at = rows[uint64(k)] + y
            _prefetch(work, at + 8)
            a, b = work[uint64(at)], work[uint64(at + 1)]
            line[uint64(k)] = complex(a.real - b.imag, a.imag + b.real)
            line[uint64(n - k)] = complex(a.real + b.imag, b.real - a.imag)
        for k in range(0, n // 2 + 1, n if n % 2 else n // 2):  # the real modes: 0 and Nyquist
            line[k] = complex(work[rows[k] + y].real, work[rows[k] + y + 1].real)


@compiled(_ROWS)
def unpack_pairs(work: Complexes, rows: Indices, first: int, batch: Complexes) -> None:
    """The inverse of `pack_pairs`."""
    count, n = batch.shape
    for i in range(count):
        line, y = batch[i], 2 * (first + i)
        for k in range(n // 2 + 1):
            at = rows[uint64(k)] + y
            p, q = line[uint64(k)], line[uint64(n - k if k else 0)]
            work[uint64(at)] = complex(0.5 * (p.real + q.real), 0.5 * (p.imag - q.imag))
            work[uint64(at + 1)] = complex(0.5 * (p.imag + q.imag), 0.5 * (q.real - p.real))
