"""Carrying out a `Plan`: one routine for each pass, and one that calls them in turn."""

from collections.abc import Sequence
from enum import Enum
from itertools import groupby, product
from typing import NamedTuple

import numpy as np

from parnch.fft.butterflies import Complex, dft
from parnch.fft.plans import Plan
from parnch.vector import Callee, Integer, Memory, Table, compiler, routine

L1_BLOCKS = 128  # 16 KiB


class Blocks(NamedTuple):
    """Block i starts at `array + offsets[i]`."""

    array: Memory
    offsets: Table

    def at(self, i: Integer | int) -> Memory:
        return self.array + self.offsets.single(i)

    def after(self, i: Integer | int) -> "Blocks":
        return Blocks(self.array, self.offsets + i)


class Ahead(Enum):
    """Which of the two sets of blocks given to `FFT.run` a pass sends for."""

    FIRST = 0
    SECOND = 1


class Step(NamedTuple):
    """A pass made ready."""

    work: Callee
    places: Table
    is_late: bool  # A late pass goes piece by piece.
    fetches: Ahead | None


class FFT(NamedTuple):
    """A plan made ready. Bind one to a routine, which can then call `run`.

    After its first passes an FFT falls apart into `pieces`, each of `span` elements. Each piece
    goes through all the late passes while it is in the L1 cache.
    """

    steps: tuple[Step, ...]
    tile: Memory
    pieces: Integer
    span: Integer

    def run(self, source: Blocks, target: Blocks, *ahead: Blocks) -> None:
        """Through the tile, which either end may be. The ends' tables come from the plan.

        Memory is slow, so the passes also send for one or two sets of blocks `ahead`, which will
        soon be needed. Each set has as many blocks as the transform has elements.
        """
        sets: dict[Ahead | None, Blocks] = dict(zip(Ahead, ahead, strict=False))

        def take(step: Step, start: Integer | int) -> None:
            in_place = Blocks(self.tile, step.places)
            reads = source if step is self.steps[0] else in_place
            writes = target if step is self.steps[-1] else in_place
            soon = sets.get(step.fetches, in_place)
            step.work(*reads.after(start), *writes.after(start), *soon.after(start))

        for late, group in groupby(self.steps, lambda step: step.is_late):
            steps = list(group)
            for start in (i * self.span for i in self.pieces.range()) if late else [0]:
                for step in steps:
                    take(step, start)


def prepare(plan: Plan, tile: np.ndarray, *, fetches: Sequence[int] = ()) -> FFT:
    """`fetches` numbers the cache lines that `run` sends for: 0 and 1 of a block of the first set
    that it is given, and 2 and 3 of the second. The passes share them out.
    """
    n = len(plan.results) if plan.sign > 0 else len(plan.slots)
    able = [
        i for i, each in enumerate(plan.passes) if each.matrices is None and each.places.size <= n
    ]
    span = max((each.span for each in plan.passes if each.span <= L1_BLOCKS), default=0)
    pieces = max(each.span for each in plan.passes) // span if span else 1
    steps = []
    for i, (places, twiddles, matrices, own_span, adds) in enumerate(plan.passes):
        late = 0 < own_span <= span
        lines = [
            line
            for j, line in enumerate(fetches)
            if able and able[j * len(able) // len(fetches)] == i
        ]
        lines = [line for line in lines if line // 2 == lines[0] // 2]
        if matrices is not None:
            work = _mix(
                tile.dtype,
                groups=Integer.given(len(places)),
                matrices=Memory.given(matrices.astype(tile.dtype, "C")),
            )
        else:
            factors = None if twiddles is None else np.stack([twiddles.real, twiddles.imag], -1)
            work = _butterflies(
                tile.dtype,
                radix=places.shape[1],
                sign=plan.sign,
                adds=adds,
                lines=[line % 2 for line in lines],
                lanes=compiler.register_bytes() // tile.itemsize,
                groups=Integer.given(len(places) // (pieces if late else 1)),
                twiddles=None if factors is None else Memory.given(factors.astype(tile.dtype, "C")),
            )
        ahead = Ahead(lines[0] // 2) if lines else None
        steps.append(Step(Callee.given(work), Table.given(places), late, ahead))
    return FFT(tuple(steps), Memory.given(tile), Integer.given(pieces), Integer.given(span))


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
    lines: list[int],
    lanes: int,
    groups: Integer,
    twiddles: Memory | None,
) -> None:
    """Take each group of `radix` blocks through a DFT, and multiply by its twiddle factors."""
    width = source.lanes
    # The transform of the other sign is the same arithmetic on swapped parts.
    real, imag = (0, width)[::sign]
    for group in groups.range():
        first = group * radix
        inputs = Blocks(source.in_lanes(lanes), reads + first)
        outputs = Blocks(target.in_lanes(lanes), writes + first)
        # Where a vector takes several registers, its lanes go in turns, so that the registers last.
        for turn in first.constant(width // lanes).range():
            members, results = (
                [ends.at(r) + turn * lanes for r in range(radix)] for ends in (inputs, outputs)
            )
            for r, line in product(range(radix), lines):
                (Blocks(ahead, fetched + first).at(r) + line * width).prefetch()
            for r, y in enumerate(dft([Complex(x[real], x[imag]) for x in members])):
                if twiddles and (r > 0 or radix == 1):
                    cosine, sine = ((twiddles + first * 2).single(2 * r + i) for i in range(2))
                    y = y * cosine + y.times_i() * sine
                    if radix == 1:  # Padding has the factor zero, and may hold anything, even NaN.
                        is_data = (abs(cosine) + abs(sine)).compare(">", 0)
                        y = Complex(is_data.choose(y.real, 0), is_data.choose(y.imag, 0))
                if adds:
                    y = y + Complex(results[r][real], results[r][imag])
                results[r][real], results[r][imag] = y.real, y.imag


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
