"""What the stages at the two ends of a transform have in common."""

from collections.abc import Iterable

import numpy as np

from parnch.parameters import Indices
from parnch.vector import Callee, Integer, Memory, Routine, Table, routine


def around(
    before: Iterable[Routine],
    work: Routine,
    after: Iterable[Routine],
    tiles: np.ndarray,
    offsets: Indices,
) -> Routine:
    """A sweep that takes each tile through some transforms, a visit's `work`, and others.

    A transform is called with the tile's number. Those of one kind share their compiled code,
    however many quantities there are.
    """
    return _around(
        work.vectors,
        before=tuple(map(Callee.given, before)),
        work=Callee.given(work),
        after=tuple(map(Callee.given, after)),
        tiles=Memory.given(tiles),
        offsets=Table.given(offsets),
    )


@routine
def _around(
    first: Integer,
    count: Integer,
    *,
    before: tuple[Callee, ...],
    work: Callee,
    after: tuple[Callee, ...],
    tiles: Memory,
    offsets: Table,
) -> None:
    for i in count.range():
        for transform in before:
            transform(first + i)
        work(tiles, offsets, first + i, 1)
        for transform in after:
            transform(first + i)
