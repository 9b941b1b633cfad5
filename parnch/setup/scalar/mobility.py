"""A mobility that depends on no field but its own."""

from collections.abc import Mapping

import numpy as np

from parnch.errors import InputError
from parnch.expressions import Expression, Name, apply, evaluate
from parnch.expressions.tree import ZERO, Numbers
from parnch.physics.phases import Pair


class OwnMobility:
    """`setting` is the key with its value, as a message shows it. `Pacing` has the `places`."""

    def __init__(
        self, formula: Expression, phases: Pair, setting: str, places: Mapping[Name, Numbers]
    ) -> None:
        self._places = places
        self.formula = apply("maximum", formula, 0)
        """M as a formula in u. It counts as zero where it would be negative."""
        margin = (
            phases[1] - phases[0]
        ) / 20  # Curved interfaces take u a little beyond its phases.
        around = self.at(np.linspace(phases[0] - margin, phases[1] + margin, 221))
        self.largest = float(np.nanmax(around, initial=0))
        if not (0 < self.largest < np.inf or formula is ZERO):
            raise InputError(
                f"{setting} reaches {self.largest:g} between the phases, u = {phases[0]:g} and "
                f"{phases[1]:g}. Make it finite, and positive somewhere."
            )
        between = self._everywhere(np.linspace(*phases, 201)).ravel()
        least, most = float(np.fmin.reduce(between)), float(np.fmax.reduce(between))
        self.contrast = most / least if least > 0 else 1.0 if formula is ZERO else np.inf
        """The largest M between the phases over the least."""

    def at(self, u: Numbers | float) -> Numbers:
        """Its largest values over the box."""
        return np.asarray(self._everywhere(u).max(axis=-1))

    def _everywhere(self, u: Numbers | float) -> Numbers:
        """The last index is the place."""
        column = np.asarray(u)[..., None]
        return np.broadcast_arrays(evaluate(self.formula, {**self._places, "u": column}), column)[0]
