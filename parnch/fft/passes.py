"""Carrying out a `FftPlan`: one routine for each pass, and one that calls them in turn."""

from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from parnch.fft.butterflies import Complex, dft
from parnch.fft.plans import ButterflyPass, FftPlan
from parnch.vector import Callee, Integer, Memory, Routine, Table, Vectors, routine

_PIECE_BYTES = 2**14  # This is half of a small L1 cache.


class Blocks(NamedTuple):
    """Block i starts at `array + offsets[i]`."""

    array: Memory
    offsets: Table

    def at(self, i: Integer | int) -> Memory:
        return self.array + self.offsets.single(i)

    def after(self, i: Integer | int) -> "Blocks":
        return Blocks(self.array, self.offsets + i)


class Step(NamedTuple):
    """A pass made ready."""

    work: Callee
    places: Table
    is_late: bool  # A late pass goes piece by piece.
    first_fetched: Integer  # It sends for the blocks ahead from this one on,
    fetches: Integer  # and for so many with each piece.


class FFT(NamedTuple):
    """A plan made ready. Bind one to a routine, which can then call `run`.

    After its first passes an FFT falls apart into `pieces`, each of `span` elements. Each piece
    goes through all the late passes while it is in the L1 cache.
    """

    steps: tuple[Step, ...]
    tile: Memory
    pieces: Integer
    span: Integer

    def run(self, source: Blocks, target: Blocks, ahead: Blocks | None = None) -> None:
        """Through the tile, which either end may be. The ends' tables come from the plan.

        Memory is slow, so an FFT that `fetches` also sends for some blocks `ahead`, which will soon
        be needed. There are as many of them as the transform has elements.
        """

        def take(step: Step, piece: Integer) -> None:
            in_place, start = Blocks(self.tile, step.places), piece * self.span
            reads = source if step is self.steps[0] else in_place
            writes = target if step is self.steps[-1] else in_place
            soon = (ahead or in_place).after(step.first_fetched + piece * step.fetches)
            step.work(*reads.after(start), *writes.after(start), *soon)

        for late, group in groupby(self.steps, lambda step: step.is_late):
            steps = list(group)
            for piece in self.pieces.range() if late else [self.pieces.constant(0)]:
                for step in steps:
                    take(step, piece)


def prepare(plan: FftPlan, tile: np.ndarray, *, fetches: bool = False) -> FFT:
    """If it `fetches`, the passes share that work evenly, which keeps the memory busy."""
    longest = _PIECE_BYTES // (plan.block * tile.itemsize)
    span = max((each.span for each in plan.passes if each.span <= longest), default=0)
    pieces = max(each.span for each in plan.passes) // span if span else 1
    vectors, steps = Vectors(tile.dtype, plan.block // 2), []
    for each, (first, share) in zip(plan.passes, _fetching(plan, fetches), strict=True):
        is_late = 0 < each.span <= span
        groups = len(each.places) // (pieces if is_late else 1)
        work = Callee.given(_compiled(each, plan.sign, vectors, groups, share))
        fetching = map(Integer.given, (first, share * groups))
        steps.append(Step(work, Table.given(each.places), is_late, *fetching))
    return FFT(tuple(steps), Memory.given(tile), Integer.given(pieces), Integer.given(span))


def _fetching(plan: FftPlan, fetches: bool) -> list[tuple[int, int]]:
    """For each pass, the first block that it sends for, and how many for each of its groups."""
    n = len(plan.results) if plan.sign > 0 else len(plan.slots)
    able = [fetches and each.matrices is None and each.places.size == n for each in plan.passes]
    found, done = [], 0
    for i, each in enumerate(plan.passes):
        groups = len(each.places)
        share = -((done - n) // (groups * sum(able[i:]))) if able[i] else 0
        found.append((min(done, n - share * groups), share))
        done = min(done + share * groups, n)
    return found


def _compiled(
    each: ButterflyPass, sign: int, vectors: Vectors, groups: int, fetches: int
) -> Routine:
    if each.matrices is not None:
        matrices = Memory.given(each.matrices.astype(vectors.dtype, "C"))
        return _mix(vectors, groups=Integer.given(groups), matrices=matrices)
    twiddles = None
    if each.twiddles is not None:
        parts = np.stack([each.twiddles.real, each.twiddles.imag], -1)
        twiddles = Memory.given(parts.astype(vectors.dtype, "C"))
    return _butterflies(
        vectors,
        radix=each.places.shape[1],
        sign=sign,
        adds=each.adds,
        fetches=fetches,
        groups=Integer.given(groups),
        twiddles=twiddles,
    )


@routine
def _butterflies(
    source: Memory,
    reads: Table,
    target: Memory,
    writes: Table,
    ahead: Memory,
    fetched: Table,
    *,
    radix: int,
    sign: int,
    adds: bool,
    fetches: int,
    groups: Integer,
    twiddles: Memory | None,
) -> None:
    """Take each group of `radix` blocks through a DFT, and multiply by its twiddle factors."""
    # The transform of the other sign is the same arithmetic on swapped parts.
    real, imag = (0, source.lanes)[::sign]

    def load(blocks: Blocks, member: int) -> Complex:
        block = blocks.at(member)
        return Complex(block[real], block[imag])

    for group in groups.range():
        first = group * radix
        inputs, outputs = Blocks(source, reads + first), Blocks(target, writes + first)
        for i in range(fetches):
            Blocks(ahead, fetched).at(group * fetches + i).prefetch(2)
        for r, y in dft(partial(load, inputs), range(radix)):
            if twiddles and (r > 0 or radix == 1):
                cosine, sine = ((twiddles + first * 2).single(2 * r + i) for i in range(2))
                y = y * cosine + y.times_i() * sine
                if radix == 1:  # Padding has the factor zero, and may hold anything, even NaN.
                    is_data = (abs(cosine) + abs(sine)).compare(">", 0)
                    y = Complex(is_data.choose(y.real, 0), is_data.choose(y.imag, 0))
            if adds:
                y = y + load(outputs, r)
            result = outputs.at(r)
            result[real], result[imag] = y.real, y.imag


@routine
def _mix(
    source: Memory,
    reads: Table,
    target: Memory,
    writes: Table,
    ahead: Memory,
    fetched: Table,
    *,
    groups: Integer,
    matrices: Memory,
) -> None:
    """Multiply the four parts of each pair of blocks by a matrix."""
    parts = [(member, part * source.lanes) for member in range(2) for part in range(2)]
    for group in groups.range():
        inputs, outputs = Blocks(source, reads + group * 2), Blocks(target, writes + group * 2)
        x = [inputs.at(member)[part] for member, part in parts]
        results = [outputs.at(member) for member in range(2)]
        for row, (member, part) in enumerate(parts):
            first, *rest = (x[i] * (matrices + group * 16).single(4 * row + i) for i in range(4))
            results[member][part] = sum(rest, first)
