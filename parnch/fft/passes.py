"""The FFT of four lines at once, one in each lane of a quad. It carries out a `Plan`."""

from typing import Any

from parnch.compiled import address_of, compiled
from parnch.fft.butterflies import dft
from parnch.fft.plans import RADICES, Plan
from parnch.vector import LANES, Integer, Memory, Quad, native_lanes, vector_code

FFT = "Tuple((i8, i8[:, ::1], i8[::1], c16[::1]))"  # the type of what `prepared` returns
_Place = tuple[Memory, Integer, Memory, Integer]
_TABLE, _VALUES = "CPointer(i8)", "CPointer(c16)"
_END = f"{_VALUES}, {_TABLE}"


def prepared(plan: Plan) -> tuple:
    """A plan in the form that `transform` takes."""
    return address_of(_compiled_passes), plan.passes, plan.places, plan.twiddles


@vector_code
def transform(fft: tuple, tile: Memory, source: _Place, target: _Place) -> None:
    """From `source` to `target`, through `tile`. Any of the three may be the same memory.

    Each end is (array, offset in it, table, offset in that), with a table that the plan has made.
    The call goes by address, or Numba would compile the butterflies again for every caller.
    """
    address, passes, *tables = fft
    address.call(passes.shape[0] - 1, passes, *tables, tile, *_moved(*source), *_moved(*target))


def _moved(array: Memory, start: Integer, table: Memory, row: Integer) -> tuple[Memory, Memory]:
    return array + start, table + row


@compiled(f"void(i8, {_TABLE}, {_TABLE}, {_VALUES}, {_VALUES}, {_END}, {_END})")
def _compiled_passes(
    last: int,
    passes: Any,
    places: Any,
    twiddles: Any,
    tile: Any,
    source: Any,
    reads: Any,
    target: Any,
    writes: Any,
) -> None:
    _passes(last, (passes, places, twiddles), tile, (source, reads), (target, writes))


@vector_code
def _passes(
    last: Integer,
    plan: tuple[Memory, Memory, Memory],
    tile: Memory,
    source: tuple[Memory, Memory],
    target: tuple[Memory, Memory],
) -> None:
    passes, places, twiddles = plan

    def run(i: Integer, *, twiddled: bool) -> None:
        any_radix, groups, at, sign = (passes.integer(i * 4 + column) for column in range(4))
        in_place = tile, places + at
        values, reads = map(i.equals(0).choose, source, in_place)
        results, writes = in_place if twiddled else target
        for radix in any_radix.cases(RADICES):
            members, even, odd = range(radix), range(0, radix, 2), range(1, radix, 2)
            for group in groups.range():
                first = group * radix
                # Memory is slow, so each pass sends for a share of what the next FFT will touch.
                if twiddled:
                    _prefetch_neighbours(values, reads + first, even)
                else:
                    _prefetch_neighbours(source[0], source[1] + first, odd)
                    _prefetch_neighbours(results, writes + first, members)
                _butterfly(
                    [values.via(reads + first, r) for r in members],
                    (results, writes + first),
                    twiddles + at + first if twiddled else None,
                    sign,
                )

    for i in last.range():
        run(i, twiddled=True)
    run(last, twiddled=False)


def _prefetch_neighbours(array: Memory, table: Memory, members: range) -> None:
    for r in members:
        (array.via(table, r) + LANES).prefetch()


def _butterfly(
    members: list[Memory], target: tuple[Memory, Memory], twiddles: Memory | None, sign: Integer
) -> None:
    """Where a quad takes several registers, its lanes go in turns, so that the registers last."""
    lanes = native_lanes()
    signs = Quad.full(sign.code, sign.as_real(), lanes)
    for lane in range(0, LANES, lanes):
        for r, y in enumerate(dft([(x + lane).load(lanes) for x in members], signs)):
            if twiddles and (r > 0 or len(members) == 1):
                y = y.times(*((twiddles + r).spread(part, lanes) for part in range(2)))
            (target[0].via(target[1], r) + lane).store(y, lanes)
