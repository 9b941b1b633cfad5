"""What the rest of parnch needs from a parallel transform."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np

from parnch.grid.box import Box
from parnch.grid.layout import Layout
from parnch.grid.points import Points
from parnch.parameters import Indices, Reals
from parnch.vector import Integer, Memory, Real, Routine, Table, routine

Field = Callable[[Box], Reals]
"""Gives a real field's values in a box."""

Phase = Literal["fft", "pointwise", "exchange", "waiting"]
Watch = Callable[[Phase, Any], Any]
"""Wraps each piece of a step, so that a benchmark can time it. Pointwise work is a routine."""


def unwatched(phase: Phase, work: Any) -> Any:
    return work


@dataclass(frozen=True, eq=False)
class Visit:
    """Work on modes, which an engine does while they are in cache.

    `work(tiles, offsets, first, count)` is given `count` tiles, numbered from `first`, with mode k
    of each at `offsets[k]`. They hold the transform in flight if the visit `takes` it. If it
    `sends`, what it leaves there goes to real space, in the basis that is `odd` along an axis.
    """

    work: Routine
    takes: bool
    sends: bool
    odd: int | None = None
    streams: Indices = field(default_factory=lambda: np.zeros(2, dtype=int))
    """The addresses of fields that `work` reads, which the engine may fetch ahead of it."""

    def will_read(self, *fields: np.ndarray) -> None:
        self.streams[:] = [each.ctypes.data for each in (fields * 2)[:2]]


class Engine(ABC):
    """Keeps one field in flight between spectral and real space. Every method is collective.

    Transforms are not normalised in either direction. A field comes back in the basis that it left
    in (see `parnch.fft.bases`). A lane's arithmetic never depends on how ranks divide the grid.
    """

    def __init__(self, layout: Layout, watch: Watch) -> None:
        self.layout, self.points, self.watch = layout, Points(layout), watch
        self.doubts: list[str] = []
        """Warnings that the engine had to fall back on messages where it would share memory."""

    @abstractmethod
    def visit_modes(self, visit: Visit) -> None:
        """One that does not send leaves the transform in flight as it is."""

    @abstractmethod
    def visit_points(self, work: Routine) -> None:
        """Take what was sent to real space, let `work` change it in place, and bring it back.

        `work` is called as a visit's is, on the tiles of `points`, with point x at `offsets[x]`.
        """

    @abstractmethod
    def forward(self, field: Field) -> None:
        """Put the transform of a real field in flight."""

    @abstractmethod
    def arrivals(self) -> Iterator[tuple[Box, Reals]]:
        """What was sent to real space, chunk by chunk. Only getting the first is collective."""

    @abstractmethod
    def close(self) -> None:
        """Free communicators and shared memory."""

    def transform(self, field: Field) -> np.ndarray:
        """The normalised coefficients of a real field."""
        modes = self.layout.new_field()
        self.forward(field)
        self._copy_modes(self._take, modes)
        return modes

    def send(self, modes: np.ndarray) -> None:
        self._copy_modes(self._send, modes)

    def backward(self, modes: np.ndarray) -> Iterator[tuple[Box, Reals]]:
        """The real field of some coefficients, as `arrivals`. Nothing is then in flight."""
        self.send(modes)
        yield from self.arrivals()

    def _copy_modes(self, visit: Visit, modes: np.ndarray) -> None:
        visit.work.set(array=modes)
        self.visit_modes(visit)
        visit.work.set(array=0)  # or the array would be kept alive

    @cached_property
    def _take(self) -> Visit:
        work = self.copier(outwards=True, parts=2, scale=1 / self.layout.grid.count)
        return Visit(work, takes=True, sends=False)

    @cached_property
    def _send(self) -> Visit:
        return Visit(self.copier(outwards=False, parts=2), takes=False, sends=True)

    def copier(self, *, outwards: bool, parts: int, scale: float = 1.0) -> Routine:
        """Work that copies modes (2 parts) or points (1) to an array of tiles, or from it."""
        length = self.layout.line_length if parts == 2 else self.points.length
        settings = {"array": self.layout.new_array(1), "start": 0, "length": length}
        return _copy(self.layout.dtype, outwards=outwards, parts=parts, scale=scale, **settings)


@routine
def _copy(
    tiles: Memory,
    offsets: Table,
    first: Integer,
    count: Integer,
    *,
    array: Memory,
    start: Integer,
    length: Integer,
    parts: int,
    scale: Real,
    outwards: bool,
) -> None:
    """`array` begins with the tile numbered `start`."""
    size = parts * tiles.lanes
    for i in count.range():
        for k in length.range():
            held = tiles + i * length * size + offsets.single(k)
            kept = array + ((first + i - start) * length + k) * size
            source, target = (held, kept) if outwards else (kept, held)
            for part in range(0, size, tiles.lanes):
                value = source[part]
                target[part] = value * scale.to(value.size)
