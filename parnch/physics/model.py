"""The [model] and [noise] sections of a case."""

from dataclasses import dataclass
from typing import Annotated, Literal

from parnch.expressions import symbol
from parnch.parameters import (
    OF_FIELDS,
    Extras,
    Function,
    InMu,
    Natural,
    NonNegative,
    PositiveOrZero,
    Variables,
    WithMu,
)

MIXTURE = symbol("mixture")
"""In a mobility, it stands for the matrix φᵢ(δᵢⱼ − φⱼ), which is u(1 − u) for a single field."""


@dataclass(frozen=True)
class Model:
    """How the field moves. `parnch.problem.rates` puts these keys together."""

    epsilon: NonNegative
    mobility: Annotated[Function | float, Variables(OF_FIELDS, PositiveOrZero, Extras.MAPS)] = 1.0
    dynamics: Literal["conserved", "non-conserved", "fixed-mean"] = "conserved"
    source: WithMu | None = None
    activity: InMu | None = None
    misfit: float | tuple[float, ...] | tuple[tuple[float, ...], ...] | None = None


@dataclass(frozen=True)
class Thermal:
    """Thermal noise, at a temperature in the units of the energy."""

    temperature: NonNegative = 0.0
    seed: Natural = 1
