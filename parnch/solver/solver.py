"""A case's state on some ranks, with the means to advance and measure it. Writes no files."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from types import TracebackType
from typing import NamedTuple, Self

import numpy as np
from mpi4py import MPI

from parnch.case.schema import Case
from parnch.engines.engine import Watch, unwatched
from parnch.errors import BlowUpError, InputError, ParnchError
from parnch.grid.box import Box
from parnch.grid.decomposition import decompose
from parnch.parameters import Reals
from parnch.physics.kernels import Operator
from parnch.ranks import abort_on_uncaught_exception, node_of, together
from parnch.solver import advice
from parnch.solver.growth import growth_doubt
from parnch.solver.initial_state import initial_state
from parnch.solver.memory import check_memory
from parnch.solver.space import Space
from parnch.stepping.adaptive import AdaptiveSteps
from parnch.stepping.clock import Clock
from parnch.stepping.control import Control
from parnch.stepping.fixed import FixedSteps
from parnch.stepping.reaction import reaction_loop
from parnch.stepping.schemes import SCHEMES
from parnch.stepping.stepper import Equation, Stepper
from parnch.stepping.trial import TrialStepper

_BATCH_STEPS = 200
_SETTLING_STEPS = 10
_UNIFORM = 16  # units in the last place of the mean: a field that varies by less is uniform


class Measurement(NamedTuple):
    energy: float
    mean: float
    u_min: float
    u_max: float
    length_scale: float


class Restart(NamedTuple):
    """A clock, and a function that fills the state and the history which go with it."""

    clock: Clock
    fill: Callable[..., None]


class Solver:
    """Every method is collective. `warn` is called on every rank, once for each kind of trouble."""

    control: Control

    def __init__(
        self,
        case: Case,
        comm: MPI.Intracomm,
        warn: Callable[[str], None] = lambda message: None,
        restart: Restart | None = None,
        watch: Watch = unwatched,
    ) -> None:
        if comm.size > 1:
            abort_on_uncaught_exception()
        decomposition = decompose(case.grid, comm.size, case.parallel.decomposition)
        with node_of(comm) as node, together(comm):
            check_memory(case, decomposition, node.size)
        reaction_loop(type(case.potential))  # defined now, so that Space compiles it with the rest
        self.case = case
        self.space = Space(case.grid, case.parallel, comm, watch)
        self.comm, self.layout = self.space.comm, self.space.layout
        self._warn = warn
        self._warned: set[str] = set()
        self._misfit: str | None = None
        self._latest: tuple[int, Measurement] | None = None
        try:
            self._start(restart, watch)
        except ParnchError:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        # Closing is collective, and only our own errors are sure to be raised on every rank.
        if error is None or isinstance(error, ParnchError) or self.comm.size == 1:
            self.close()

    def close(self) -> None:
        self.space.close()

    def advance(self, until: float) -> None:
        """Go to a time, or with fixed steps to the nearest step. Beyond the end, it is the end."""
        if until > self.control.timing.end:
            peak = self.control.peak
            self.control = self._make_control(until)
            self.control.peak = peak
        while self.control.horizon < until and not self.control.finished:
            self.step_towards(until, _BATCH_STEPS)

    def step_towards(self, target: float, most_steps: int) -> None:
        try:
            self.control.advance(target, most_steps)
        except BlowUpError:
            if self._misfit:
                raise InputError(f"the run cannot go on, because {self._misfit}") from None
            raise
        self._check_range()

    def measure(self) -> Measurement:
        if self._latest and self._latest[0] == self.clock.step:
            return self._latest[1]
        now = self.measure_afresh()
        if self._latest:
            self._check_energy(self._latest[1].energy, now.energy)
        self._latest = self.clock.step, now
        return now

    def measure_afresh(self) -> Measurement:
        _, lowest, highest = self.stepper.tally.tolist()
        mean = self.stepper.state[0, 0].real if self.layout.holds_mean else 0.0
        sums, extremes = np.array([self.stepper.local_energy(), mean]), np.array([-lowest, highest])
        self.comm.Allreduce(MPI.IN_PLACE, sums)
        self.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        round_off = _UNIFORM * sys.float_info.epsilon * abs(sums[1])
        length = self.space.modes.spectrum(self.stepper.state).length_scale(round_off)
        return Measurement(*map(float, (sums[0], sums[1], -extremes[0], extremes[1], length)))

    def structure_factor(self) -> tuple[Reals, Reals]:
        return self.space.modes.spectrum(self.stepper.state)[:2]

    @contextmanager
    def field(self) -> Iterator[Iterator[tuple[Box, Reals]]]:
        """This rank's part of u, chunk by chunk. Getting the first chunk is collective."""
        yield self.space.engine.backward(self.stepper.state)
        self.stepper.prime()

    def _start(self, restart: Restart | None, watch: Watch) -> None:
        case, space = self.case, self.space
        with together(self.comm):
            operator = case.kernel.operator(space)
        equation = Equation(case.model.mobility, self._symbol(operator), case.potential, case.kappa)
        self.description = advice.describe_operator(case, operator)
        doubts = advice.doubts(case, operator)
        del operator

        state = self.layout.new_lines() if restart else initial_state(case.initial, space)
        kind = TrialStepper if case.time.tolerance else Stepper
        self.stepper = kind(space.engine, space.modes, equation, state, watch)
        if restart:
            restart.fill(self.layout, self.stepper.state, self.stepper.history)
        self.clock = restart.clock if restart else Clock()
        self.stepper.prime()
        self.control = self._make_control(case.time.end)
        if self.clock.step == 0:
            doubts += self._judge_start()
        for doubt in doubts + space.engine.doubts:
            self._warn(doubt)
        self._check_range()

    def _judge_start(self) -> list[str]:
        """Warnings about the initial field. One that no fixed step could take is refused."""
        case, now = self.case, self.measure_afresh()
        overshoot = advice.overshoot(case, now.u_min, now.u_max)
        misfit = advice.misfit(case, now.u_min, now.u_max, now.mean)
        self._misfit = misfit if overshoot > advice.FAR else None
        if misfit and overshoot > advice.FAR and not case.time.tolerance and self._is_stiff(now):
            raise InputError(misfit)
        if misfit:
            return [misfit]
        low, high = case.potential.phases
        if case.time.tolerance or not 0 < now.u_max - now.u_min < (high - low) / 2:
            return []
        mobility, symbol = case.model.mobility * self.space.k2(), self.stepper.equation.symbol
        rates = -mobility * (symbol + case.potential.curvature(now.mean))
        fastest = rates.argmax()
        mine = rates.flat[fastest], mobility.flat[fastest] * (symbol.flat[fastest] + case.kappa)
        rate, damping = self.comm.allreduce(mine, max)
        doubt = growth_doubt(case.time.scheme, case.time.step, rate, damping)
        return [doubt] if doubt else []

    def _is_stiff(self, now: Measurement) -> bool:
        """Whether F'' is, somewhere, far beyond what κ or the shortness of the step can hold."""
        case = self.case
        curvature = max(map(case.potential.curvature, (now.u_min, now.u_max)))
        k2 = self.comm.allreduce(self.space.k2().max(), max)
        return bool(curvature > 10 * (case.kappa + 1 / (case.time.step * case.model.mobility * k2)))

    def _symbol(self, operator: Operator) -> Reals:
        """The table of ε²λ, refused if it makes L negative."""
        case = self.case
        symbol = np.ascontiguousarray(case.model.epsilon**2 * operator.symbol)
        if self.layout.holds_mean:
            symbol[0, 0] = 0
        lowest, highest = (
            self.comm.allreduce(f(symbol), op) for f, op in ((np.min, min), (np.max, max))
        )
        if lowest + case.kappa < -1e-12 * highest:
            usual = SCHEMES["etd2"].kappa_factor * case.potential.well_curvature
            raise InputError(
                f"the kernel makes epsilon^2·lambda as low as {lowest:.4g}, so with time.kappa = "
                f"{case.kappa:g} the linear part would grow. Check the kernel's sign, or set "
                f"time.kappa = {usual - lowest:.2g} or more."
            )
        return symbol

    def _make_control(self, end: float) -> Control:
        timing = replace(self.case.time, end=end)
        if isinstance(self.stepper, TrialStepper):
            return AdaptiveSteps(self.stepper, timing, self.clock)
        return FixedSteps(self.stepper, timing, self.clock)

    def _check_range(self) -> None:
        if self.control.peak > (edge := self.case.potential.exact_below):
            self._warn_once(
                "range",
                f"|u| reached {self.control.peak:.7g} by t = {self.clock.time:g}. Beyond {edge:g} "
                "the logarithmic potential is continued as a parabola, and that was used. Check "
                "the initial field, or use a smaller step or a finer grid.",
            )

    def _check_energy(self, before: float, now: float) -> None:
        if now - before <= 1000 * self.stepper.energy_round_off(now, self.control.peak):
            return
        clock = self.clock
        rise = f"the energy rose by {now - before:.3g}, to {now:.8g}, at step {clock.step}"
        rise += f", t = {clock.time:g}."
        mend = (
            f"time.step (now {self.case.time.step:g}), raise time.kappa (now {self.case.kappa:g}), "
            "or set time.tolerance."
        )
        if clock.step <= _SETTLING_STEPS:
            self._warn_once(
                "start", f"{rise} Noisy data overshoot at first. If it matters, lower {mend}"
            )
        else:
            self._warn_once("energy", f"{rise} Lower {mend}")

    def _warn_once(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            self._warn(message)
