"""A mobility that depends on its own field alone."""

import numpy as np

from parnch.errors import InputError
from parnch.expressions import Expression, apply
from parnch.expressions.tree import Numbers
from parnch.physics.phases import Pair, values


class OwnMobility:
    """`setting` is the key with its value, as a message shows it."""

    def __init__(self, formula: Expression, phases: Pair, setting: str) -> None:
        self.formula = apply("maximum", formula, 0)
        """M as a formula in u. It counts as zero where it would be negative."""
        margin = (
            phases[1] - phases[0]
        ) / 20  # Curved interfaces take u a little beyond its phases.
        around = self.at(np.linspace(phases[0] - margin, phases[1] + margin, 221))
        self.largest = float(np.nanmax(around, initial=0))
        if not 0 < self.largest < np.inf:
            raise InputError(
                f"{setting} reaches {self.largest:g} between the phases, u = {phases[0]:g} and "
                f"{phases[1]:g}. Make it finite, and positive somewhere."
            )
        between = self.at(np.linspace(*phases, 201))
        least, most = float(np.fmin.reduce(between)), float(np.fmax.reduce(between))
        self.contrast = most / least if least > 0 else np.inf
        """The largest M between the phases over the least."""

    def at(self, u: Numbers | float) -> Numbers:
        return values(self.formula, u)
