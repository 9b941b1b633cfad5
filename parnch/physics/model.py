"""The [model] and [noise] sections of a case."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np

from parnch.errors import InputError
from parnch.expressions import evaluate, symbol
from parnch.parameters import Function, Natural, NonNegative, Positive, Variables
from parnch.physics.sampling import trace


@dataclass(frozen=True)
class Model:
    epsilon: Positive
    mobility: Annotated[Function | float, Variables(("u",), or_number=Positive)] = 1.0
    dynamics: Literal["conserved", "non-conserved", "fixed-mean"] = "conserved"
    source: Annotated[Function, Variables(("u", "x", "y", "z", "t"))] | None = None

    def mobility_at(self, u: np.ndarray) -> np.ndarray:
        if not callable(self.mobility):
            return np.full(u.shape, self.mobility)
        values = evaluate(trace(self.mobility, "model.mobility", u=symbol("u")), {"u": u})
        return np.maximum(values, np.zeros(u.shape))

    def largest_mobility(self, phases: tuple[float, float]) -> float:
        """Between the phases, and a little beyond, where curved interfaces take u."""
        margin = (phases[1] - phases[0]) / 20
        values = self.mobility_at(np.linspace(phases[0] - margin, phases[1] + margin, 221))
        if not 0 < (largest := float(np.nanmax(values, initial=0))) < np.inf:
            raise InputError(
                f"model.mobility = {self.mobility} reaches {largest:g} between the phases, "
                f"u = {phases[0]:g} and {phases[1]:g}. Make it finite, and positive somewhere."
            )
        return largest


@dataclass(frozen=True)
class Thermal:
    temperature: NonNegative = 0.0
    seed: Natural = 1
