"""The fused engine in 1D, where the whole field is one line in cache."""

from collections.abc import Iterator

from parnch.parameters import Complexes, Reals
from parnch.spectral.engine import Engine, Field, VisitLines, VisitPoints, Watch, unwatched
from parnch.spectral.grid import Box
from parnch.spectral.layout import Layout
from parnch.spectral.plans import RealLine


class LineEngine(Engine):
    def __init__(self, layout: Layout, watch: Watch = unwatched) -> None:
        self.layout = layout
        self._line = RealLine(layout.grid.count, watch)
        self._lines = self._line.modes.reshape(1, -1)

    def forward(self, field: Field) -> None:
        self._line.values[...] = field(self.layout.real_box)
        self._line.forward()

    def inspect(self, visit: VisitLines) -> None:
        visit(self._lines, 0)

    def cycle(self, update: VisitLines, react: VisitPoints) -> None:
        line = self._line
        update(self._lines, 0)
        line.backward()
        react(line.values)
        line.forward()

    def backward(self, lines: Complexes) -> Iterator[tuple[Box, Reals]]:
        self._lines[...] = lines
        self._line.backward()
        yield self.layout.real_box, self._line.values.copy()

    def close(self) -> None:
        """Nothing is shared."""
