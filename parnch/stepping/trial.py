"""A stepper whose last step can be judged, and taken back."""

from typing import Any

import numpy as np

from parnch.engines.engine import Visit
from parnch.stepping import updates
from parnch.stepping.stepper import Stepper
from parnch.stepping.updates import Fields, Judgement


class TrialStepper(Stepper):
    """A step's error shows in the next f̂, which takes a pass over the modes to see.

    So that same pass already takes the next step, on a guess of its size, into a spare array. A
    right guess makes judging nearly free, and a wrong one changes no bit of the result.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._before, self._ahead, self._present = (self.layout.new_field() for _ in range(3))
        self._has_present = False  # whether f̂ⁿ is in `_present`, or else in flight
        self._guess: tuple[float, float] | None = None
        self._sums = np.zeros(3)
        self._visits: dict[tuple[bool, bool, bool], Visit] = {}
        self._recovery: Any = None

    def prime(self) -> None:
        super().prime()
        self._has_present, self._guess = False, None

    def extrapolate(self, step: float, ratio: float) -> None:
        if self._guess != (step, ratio):
            self._pass(step, ratio, takes=not self._has_present, sends=True, judges=False)
        self._before, self.state, self._ahead = self.state, self._ahead, self._before
        self.history, self._present = self._present, self.history
        self._step, self._ratio, self._has_present, self._guess = step, ratio, False, None
        self._evaluate()

    def judge(self, guess: tuple[float, float] | None) -> list[float]:
        """This rank's parts of the last step's mean square error, the variance and the energy.

        The error is τφ₁(Nⁿ⁺¹ − Nⁿ − ratio·(Nⁿ − Nⁿ⁻¹)). `guess` is the next step and its ratio.
        Collective.
        """
        self._sums[:] = 0
        self._pass(*(guess or (self._step, 0.0)), takes=True, sends=bool(guess), judges=True)
        self._has_present, self._guess = True, guess
        error, variance, form = self._sums.tolist()
        return [error, variance, self.local_bulk_energy() + self.modes.grid.volume * form / 2]

    def take_back(self) -> bool:
        """Return to the state before a judged step, and say whether its history came back too.

        It costs no FFT. The state returns to the bit, and the history to round-off.
        """
        self.state, self._before = self._before, self.state
        self.history, self._present, self._guess = self._present, self.history, None
        if not self._ratio:
            return False
        fields = Fields(self.state, self.history, self._before, self._present)
        arguments = {"fields": fields, "step": self._step, "ratio": self._ratio}
        self._recovery = self._recovery or updates.recover_history(
            self.layout.dtype, equation=self.term.spectral, **arguments
        )
        self._recovery.set(**arguments)
        self._recovery(self.state.ctypes.data, 0, self.layout.tile_count)
        return True

    def _pass(self, step: float, ratio: float, *, takes: bool, sends: bool, judges: bool) -> None:
        judge = Judgement(self._step, self._ratio, self._sums) if judges else None
        if (key := (takes, sends, judges)) not in self._visits:
            self._visits[key] = self._extrapolating(takes=takes, sends=sends, judge=judge)
        visit, fields = (
            self._visits[key],
            Fields(self.state, self.history, self._ahead, self._present),
        )
        visit.work.set(fields=fields, step=step, ratio=ratio, judge=judge)
        visit.will_read(self.state, self.history)
        self.engine.visit_modes(visit)
