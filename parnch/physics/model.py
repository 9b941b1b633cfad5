"""The [model] and [noise] sections of a case."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np

from parnch.errors import InputError
from parnch.expressions import Expression, apply, evaluate, symbol
from parnch.expressions.quantities import COORDINATES, TIME, U
from parnch.expressions.tree import as_tree
from parnch.grid.box import AXES, Grid
from parnch.parameters import Function, Natural, NonNegative, Positive, Variables
from parnch.physics.sampling import trace

MIXTURE = symbol("mixture")
"""In a mobility, it stands for the matrix φᵢ(δᵢⱼ − φⱼ), which is u(1 − u) for a single field."""


@dataclass(frozen=True)
class Model:
    """How the field moves. `parnch.physics.equation` puts these keys together."""

    epsilon: Positive
    mobility: Annotated[Function | float, Variables(("u",), or_number=Positive)] = 1.0
    dynamics: Literal["conserved", "non-conserved", "fixed-mean"] = "conserved"
    source: Annotated[Function, Variables(("u", "x", "y", "z", "t"))] | None = None
    activity: Annotated[Function, Variables(("u", "x", "y", "z", "t"))] | None = None
    misfit: float | None = None

    @property
    def mobility_term(self) -> Expression:
        """M, which counts as zero where its formula is negative."""
        if not callable(self.mobility):
            return as_tree(self.mobility)
        return apply("maximum", trace(self.mobility, "model.mobility", u=U), 0)

    def source_term(self, grid: Grid) -> Expression:
        """s, as a function of u, the grid's coordinates and t."""
        if not self.source:
            return as_tree(0)
        places = dict(zip(AXES[: grid.dimension], COORDINATES, strict=False))
        return trace(self.source, "model.source", u=U, **places, t=TIME)

    def mobility_at(self, u: np.ndarray) -> np.ndarray:
        return np.broadcast_to(evaluate(self.mobility_term, {"u": u}), u.shape)

    def mobility_contrast(self, phases: tuple[float, float]) -> float:
        """The largest M between the phases over the least. It may be infinite."""
        values = self.mobility_at(np.linspace(*phases, 201))
        least, largest = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
        return largest / least if least > 0 else np.inf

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
    """Thermal noise, at a temperature in the units of the energy."""

    temperature: NonNegative = 0.0
    seed: Natural = 1
