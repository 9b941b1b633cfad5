"""The hook through which a benchmark times the phases of a step."""

from collections.abc import Callable
from enum import StrEnum, auto
from typing import ParamSpec, TypeVar

from parnch.vector import Routine

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Phase(StrEnum):
    """What a step spends its time on. `WAITING` is for the other ranks of a node."""

    FFT = auto()
    POINTWISE = auto()
    EXCHANGE = auto()
    WAITING = auto()


class Timer:
    """Wraps each piece of a step. This one measures nothing, and so costs nothing."""

    def timed(self, phase: Phase, work: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        return work

    def pointwise(self, work: Routine) -> Routine:
        """For the work of a visit, which is always called within a piece of `Phase.FFT`."""
        return work


UNTIMED = Timer()
