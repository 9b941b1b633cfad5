"""The fused engine in 1D, where the whole field is one line in cache, and FFTW transforms it."""

from collections.abc import Iterator
from functools import partial

from mpi4py_fft import fftw

from parnch.engines.engine import Engine, Field, VisitLines, VisitPoints, Watch, unwatched
from parnch.grid.box import Box
from parnch.grid.layout import Layout
from parnch.parameters import Complexes, Reals

# Estimated plans never depend on a timing, so runs repeat to the bit.
FLAGS = (fftw.FFTW_ESTIMATE, fftw.FFTW_DESTROY_INPUT)


class LineEngine(Engine):
    def __init__(self, layout: Layout, watch: Watch = unwatched) -> None:
        self.layout = layout
        n = layout.grid.count
        self._values: Reals = fftw.aligned((n,), n=64, fill=0)
        modes = fftw.aligned((n // 2 + 1,), n=64, dtype=complex, fill=0)
        self._lines: Complexes = modes.reshape(1, -1)
        forward = fftw.rfftn(self._values, axes=(0,), flags=FLAGS, output_array=modes)
        backward = fftw.irfftn(modes, s=(n,), axes=(0,), flags=FLAGS, output_array=self._values)
        # An explicit call skips the checks that other arrays than the plan's own would need.
        self._forward = partial(watch("fft", forward), implicit=False)
        self._backward = partial(watch("fft", backward), implicit=False)

    def forward(self, field: Field) -> None:
        self._values[...] = field(self.layout.real_box)
        self._forward()

    def inspect(self, visit: VisitLines) -> None:
        visit(self._lines, 0)

    def cycle(self, update: VisitLines, react: VisitPoints) -> None:
        update(self._lines, 0)
        self._backward()
        react(self._values)
        self._forward()

    def backward(self, lines: Complexes) -> Iterator[tuple[Box, Reals]]:
        self._lines[...] = lines
        self._backward()
        yield self.layout.real_box, self._values.copy()

    def close(self) -> None:
        """Nothing is shared."""
