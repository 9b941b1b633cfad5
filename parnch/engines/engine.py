"""What a time stepper needs from a parallel FFT."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Literal

from parnch.grid.box import Box
from parnch.grid.layout import Layout
from parnch.parameters import Complexes, Reals

Field = Callable[[Box], Reals]
"""Gives a real field's values in a box."""

VisitLines = Callable[[Complexes, int], None]
"""Takes a batch of spectral lines and the local number of the first."""

VisitPoints = Callable[[Reals], None]
"""Changes a flat batch of real values in place. Their order is the engine's business."""

Phase = Literal["fft", "pointwise", "exchange", "waiting"]
Watch = Callable[[Phase, Any], Any]
"""Wraps each piece of a step, so that a benchmark can time it."""


def unwatched(phase: Phase, work: Any) -> Any:
    return work


class Engine(ABC):
    """Holds one field in flight between real and spectral space. Every method is collective.

    Transforms are not normalised in either direction. Between calls the engine holds the transform
    of the last real field that it was given, or that `react` left.
    """

    layout: Layout

    @property
    def doubts(self) -> list[str]:
        """Warnings about how the engine had to set itself up."""
        return []

    @abstractmethod
    def forward(self, field: Field) -> None:
        """Hold the transform of a real field."""

    @abstractmethod
    def inspect(self, visit: VisitLines) -> None:
        """Show the transform held, batch by batch, and go on holding it."""

    @abstractmethod
    def cycle(self, update: VisitLines, react: VisitPoints) -> None:
        """One FFT pair: `update` overwrites the transform held, and `react` its inverse."""

    @abstractmethod
    def backward(self, lines: Complexes) -> Iterator[tuple[Box, Reals]]:
        """The inverse transform of `lines`, chunk by chunk. The engine then holds nothing.

        Only getting the first chunk is collective.
        """

    def load(self, lines: Complexes, react: VisitPoints) -> None:
        """Hold the transform of what `react` makes of the inverse transform of `lines`."""

        def overwrite(batch: Complexes, first: int) -> None:
            batch[...] = lines[first : first + len(batch)]

        self.cycle(overwrite, react)

    def transform(self, field: Field) -> Complexes:
        """The normalised coefficients of a real field."""
        lines = self.layout.new_lines()

        def keep(batch: Complexes, first: int) -> None:
            lines[first : first + len(batch)] = batch / self.layout.grid.count

        self.forward(field)
        self.inspect(keep)
        return lines

    @abstractmethod
    def close(self) -> None:
        """Free communicators and shared memory."""
