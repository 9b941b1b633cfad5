"""Adding up the time that a step spends in each phase."""

import ctypes
import time
from collections import Counter
from typing import Any

import numpy as np

from parnch.engines.engine import Phase
from parnch.vector import Callee, Integer, Memory, Routine, Table, routine


class Stopwatch:
    """A `Watch`. Pointwise work is called from compiled code, so compiled code times it."""

    def __init__(self) -> None:
        self._nanoseconds: Counter[str] = Counter()
        self._pointwise = np.zeros(3, dtype=int)  # nanoseconds, and room for the clock's reading

    def __call__(self, phase: Phase, work: Any) -> Any:
        if isinstance(work, Routine) and phase == "pointwise":
            address = ctypes.cast(ctypes.CDLL(None).clock_gettime, ctypes.c_void_p).value
            return _timed(
                work.dtype, work=work, clock=(address, time.CLOCK_MONOTONIC), total=self._pointwise
            )

        def timed(*arguments: Any, **keywords: Any) -> Any:
            start = time.perf_counter_ns()
            result = work(*arguments, **keywords)
            self._nanoseconds[phase] += time.perf_counter_ns() - start
            return result

        return timed

    def take(self) -> Counter[str]:
        """Nanoseconds by phase, since the last call."""
        spent, self._nanoseconds = self._nanoseconds, Counter()
        spent["pointwise"], self._pointwise[0] = int(self._pointwise[0]), 0
        spent["fft"] -= spent["pointwise"]  # which is done within the passes
        return spent


@routine
def _timed(
    tiles: Memory,
    offsets: Table,
    first: Integer,
    count: Integer,
    *,
    work: Callee,
    clock: tuple[Integer, Integer],
    total: Table,
) -> None:
    def now() -> Integer:
        Callee(*clock)(total + 1)
        return total.single(1) * 10**9 + total.single(2)

    start = now()
    work(tiles, offsets, first, count)
    total.set_single(0, now() - start + total.single(0))
