"""The solution in spectral space, as every scheme holds it and as the solver measures it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from parnch.execution import stages
from parnch.execution.components import Components
from parnch.execution.passes import Passes, states_in
from parnch.execution.ranges import Ranges, combine_over_ranks
from parnch.expressions import Expression, Name, evaluate
from parnch.expressions.quantities import TIME
from parnch.planning.plan import Plan, Result, Space
from parnch.stepping.semilinear import Semilinear
from parnch.vector import Memory, Routine

_TINY = {8: 1e-100, 4: 1e-18}  # These are shares of a typical |u|, by the bytes of a number.


class Solution(ABC):
    """Each array has a spectral field for each component, along its first index.

    `time` and `number` are those of the state that the next move leads to. Step control sets
    them where `needs_clock`.
    """

    keeps_bounds = False

    def __init__(self, equation: Semilinear) -> None:
        engine, modes = equation.engine, equation.modes
        self.engine, self.modes, self.equation = engine, modes, equation
        self.layout, self.count = engine.layout, len(equation.scales)
        self.passes = Passes(equation.form.plan, engine, modes, equation.tables, equation.pores)
        self.splits = [part.usual for part in equation.form.parts]
        self.history = self.new_fields()
        self.summary = self.passes.summary
        self.needs_clock = self.passes.depends_on_time
        self.time, self.number = 0.0, 0
        self.round_off = float(np.spacing(np.ones(1, self.layout.dtype))[0])
        self.tiny = [each.size * _TINY[self.layout.dtype.itemsize] for each in equation.scales]
        """A coefficient below this is set to zero."""
        self.overshoot: Ranges | None = None
        """The ranges of an initial state that passed the bounds, and was moved within them."""
        self._evaluations, self._form = 0, np.zeros(1)
        self.levels = dict.fromkeys(equation.form.levels, 0.0) | dict.fromkeys(
            equation.form.paces, 1.0
        )
        """What the linear part takes for each coefficient that varies, and for each pace."""
        self.passes.set_numbers(self.levels)

    @cached_property
    def components(self) -> Components:
        return Components(self.passes, self.count)

    @property
    @abstractmethod
    def state(self) -> np.ndarray:
        """û. After a step, `observe` has to be called first."""

    @property
    def arrays(self) -> list[np.ndarray]:
        """All that a checkpoint has to hold: the state, the history, and any earlier states."""
        return [self.state, self.history]

    @property
    def pairs(self) -> int:
        """The cost of the steps so far, in pairs of one forward and one backward transform."""
        return self._evaluations * sum(map(self.equation.form.plan.transforms, Space)) // 2

    @abstractmethod
    def prime(self) -> None:
        """Get ready for a step, at the start or after the engine had another use. Collective."""

    def observe(self) -> None:  # noqa: B027
        """Bring `state` and `summary` up to date, if a step does not. Collective."""

    @abstractmethod
    def local_means(self) -> list[float]:
        """Those of the components on the rank that holds them, and zeros on the others."""

    @abstractmethod
    def adopt_state(self, means: Sequence[float] | None = None) -> None:
        """Call after writing to `state`, with its means if those are known to more digits."""

    @abstractmethod
    def forget(self) -> None:
        """Drop all that the scheme remembers of earlier steps, since the state is another."""

    @property
    def unknown(self) -> tuple[np.ndarray, Sequence[float]]:
        """The variable that the scheme's plans start from, and the shifts that it may hold."""
        return self.state, ()

    def passes_between_steps(self, plan: Plan) -> Passes:
        """Those of another plan. It borrows arrays, so `prime` must come before the next step."""
        equation = self.equation
        return Passes(plan, self.engine, self.modes, equation.tables, equation.pores, self.passes)

    def new_fields(self) -> np.ndarray:
        return self.layout.new_fields(self.count)

    def linear_part(self, component: int, k2: float) -> tuple[float, float]:
        """The weight of a mode below Nyquist's, and its stiffness without the kernel's part."""
        weight, stiffness, _ = self.equation.form.parts[component].at(
            k2, self.splits[component], self.levels
        )
        return weight, stiffness

    def damping(self, component: int, k2: float) -> float:
        """The rate at which terms with operators damp such a mode."""
        return self.equation.form.parts[component].at(k2, self.splits[component], self.levels)[2]

    def overall_maxima(self) -> dict[Name, dict[int, float]]:
        """Those of the last evaluation over all the ranks; see `Passes.by_kind`. Collective."""
        maxima = list[float](self.passes.maxima)
        combine_over_ranks(self.layout.comm, [], [maxima] if maxima else [])
        return self.passes.by_kind(maxima)

    def use_levels(self, levels: Mapping[Name, float]) -> None:
        """Give new values to some of the `levels`."""
        self.levels = self.levels | dict(levels)
        self.passes.set_numbers(levels)

    def paces_at(self, *times: float) -> dict[Name, float]:
        """The largest of each at some times. None is too small to divide by."""
        least, given = self.round_off ** (2 / 3), {TIME.value: np.array(times)}
        paces = self.equation.form.paces.items()
        return {
            name: float(np.fmax.reduce(evaluate(pace, given), initial=least))
            for name, pace in paces
        }

    def pace_taken(self, component: int) -> float:
        """The factor that its weight has now, beside the usual one."""
        return self.levels.get(self.equation.form.parts[component].pace_taken.value, 1.0)

    def local_bulk_energy(self) -> float:
        """This rank's part of the energy that is summed over the points."""
        return self.modes.grid.cell_volume * float(self.summary[0])

    def local_form(self) -> float:
        """This rank's part of the kernels' quadratic form, as a mean."""
        self._form[0] = 0
        self._adding_form.set(states=states_in(self.state))
        self._adding_form(self.state.ctypes.data, 0, 0, self.layout.tile_count)
        return float(self._form[0])

    def energy_terms(self, energy: float, ranges: Ranges) -> float:
        """The size of what is added up to give an energy, and so of its round-off."""
        squares = (
            each.curvature * max(each.level(ranges), each.rounding_level) ** 2
            for each in self.equation.scales
        )
        return abs(energy) + self.modes.grid.volume * sum(squares)

    @cached_property
    def _adding_form(self) -> Routine:
        results: dict[Name, Expression] = {Result.FORM: self.equation.form.quadratic_form}
        code = self.passes.mode_code(self.passes.program(results))
        states, total = states_in(self.state), Memory.given(self._form)
        return stages.add_form(self.layout.vectors, code=code, states=states, total=total)
