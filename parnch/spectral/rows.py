"""The x stage of the fused engine: between a plane's half spectra [kx, y] and its real rows."""

from parnch.parameters import Complexes, Indices, Reals
from parnch.spectral.copies import pack_pairs, unpack_pairs
from parnch.spectral.engine import VisitPoints, Watch
from parnch.spectral.plans import RealLine, plan_batches


class RowStage:
    """Transforms rows two at a time, and an odd last row by itself.

    In every method, mode kx of row y is `work[offsets[kx] + y]`.
    """

    def __init__(self, work: Complexes, rows: int, length: int, watch: Watch) -> None:
        self._work = work
        self._batches = plan_batches(rows // 2, length, watch)
        self._flat = [batch.values.view(float).reshape(-1) for batch in self._batches]
        self._odd = RealLine(length, watch) if rows % 2 else None
        self._last = rows - 1
        self._pack = watch("copy", pack_pairs)
        self._unpack = watch("copy", unpack_pairs)

    def cycle(self, offsets: Indices, react: VisitPoints) -> None:
        """To real space, through `react` and back, without leaving the cache."""
        work = self._work
        for (first, _, modes, forward, backward), flat in zip(
            self._batches, self._flat, strict=True
        ):
            self._pack(work, offsets, first, modes)
            backward()
            react(flat)
            forward()
            self._unpack(work, offsets, first, modes)
        if self._odd:
            react(self._read_odd(self._odd, offsets))
            self._write_odd(self._odd, offsets)

    def forward(self, offsets: Indices, plane: Reals) -> None:
        for first, values, modes, forward, _ in self._batches:
            pairs = plane[2 * first : 2 * (first + len(values))]
            values.real, values.imag = pairs[0::2], pairs[1::2]
            forward()
            self._unpack(self._work, offsets, first, modes)
        if self._odd:
            self._odd.values[...] = plane[-1]
            self._write_odd(self._odd, offsets)

    def backward(self, offsets: Indices, plane: Reals) -> None:
        for first, values, modes, _, backward in self._batches:
            self._pack(self._work, offsets, first, modes)
            backward()
            pairs = plane[2 * first : 2 * (first + len(values))]
            pairs[0::2], pairs[1::2] = values.real, values.imag
        if self._odd:
            plane[-1] = self._read_odd(self._odd, offsets)

    def _read_odd(self, line: RealLine, offsets: Indices) -> Reals:
        self._work[self._last :].take(offsets, out=line.modes)
        line.backward()
        return line.values

    def _write_odd(self, line: RealLine, offsets: Indices) -> None:
        line.forward()
        self._work[self._last :][offsets] = line.modes
