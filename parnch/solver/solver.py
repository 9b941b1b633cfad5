"""A case's state on some ranks, with the means to advance and measure it. Writes no files."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from types import TracebackType
from typing import NamedTuple, Self

import numpy as np
from mpi4py import MPI

from parnch.case.schema import Case
from parnch.engines.engine import Field, Watch, unwatched
from parnch.errors import InputError, ParnchError
from parnch.expressions.semilinear import Split
from parnch.grid.box import Box
from parnch.grid.decomposition import decompose
from parnch.grid.sums import Shells, Spectrum
from parnch.parameters import Reals
from parnch.physics.equation import chemical_potential
from parnch.physics.kernels import Operator
from parnch.ranks import abort_on_uncaught_exception, node_of, together
from parnch.solver import advice
from parnch.solver.assembly import assemble
from parnch.solver.breakdown import explain_breakdown
from parnch.solver.initial_state import earlier_draws, initial_state
from parnch.solver.memory import check_memory
from parnch.solver.space import Space
from parnch.solver.start import is_far_off, judge_fit, judge_step
from parnch.solver.vigil import Vigil
from parnch.stepping.adaptive import AdaptiveSteps
from parnch.stepping.clock import Clock
from parnch.stepping.control import Breakdown, Control
from parnch.stepping.fixed import FixedSteps
from parnch.stepping.lag import LagMonitor
from parnch.stepping.nonlinear import Nonlinear
from parnch.stepping.schemes import SCHEMES
from parnch.stepping.stepper import Stepper
from parnch.stepping.trial import TrialStepper

_BATCH_STEPS = 200
_BATCH_POINTS = 10**7  # of a rank, summed over the steps between two looks at the outside world
_UNIFORM = 8  # units in the last place of the mean: a field that varies by less is uniform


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
    mean: float | None = None  # in double precision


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
            check_memory(case, decomposition, ranks_here := node.size, shares=True)
        self.case = case
        self.space = Space(case.grid, case.parallel, comm, case.solver.precision, watch)
        self.comm, self.layout = self.space.comm, self.space.layout
        self._warn, self._vigil = warn, Vigil(case, warn)
        self.notes: list[str] = []
        """What was read and done to make the initial field."""
        self._misfit: str | None = None
        self._latest: tuple[int, Measurement, Spectrum] | None = None
        try:
            if self.space.engine.doubts:  # messages need a second copy of the work array
                with together(self.comm):
                    check_memory(case, decomposition, ranks_here, shares=False)
            self._start(restart)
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

    def advance(self, until: float, progress: Callable[[], None] = lambda: None) -> None:
        """Go to a time, or with fixed steps to the nearest step. Beyond the end, it is the end."""
        self.extend(until)
        while self.control.horizon < until and not self.control.finished:
            self.step_towards(until, self._batch)
            progress()

    def take_steps(self, count: int, progress: Callable[[], None] = lambda: None) -> None:
        """Take so many whole steps, past the end if need be."""
        clock, last = self.clock, self.clock.step + count
        while clock.step < last:
            reach = clock.time + (last - clock.step + 1) * (clock.proposal or self.case.time.step)
            if reach > self.control.timing.end:
                self.extend(2 * reach - clock.time)
            self.step_towards(self.control.timing.end, min(last - clock.step, self._batch))
            progress()

    @property
    def _batch(self) -> int:
        return min(max(_BATCH_POINTS * self.comm.size // self.case.grid.count, 1), _BATCH_STEPS)

    def extend(self, end: float) -> None:
        """Move the end, if that is later."""
        if end > self.control.timing.end:
            peak = self.control.peak
            self._take_control(end)
            self.control.peak = peak

    def step_towards(self, target: float, most_steps: int) -> None:
        try:
            self.control.advance(target, most_steps)
        except Breakdown as breakdown:
            if self._misfit:
                raise InputError(f"the run cannot go on, because {self._misfit}") from None
            raise explain_breakdown(breakdown, self.case, self.layout) from None
        self._vigil.check_range(self.control)
        if self._lag.loss:
            self._vigil.report_loss(self._lag.loss)

    def measure(self) -> Measurement:
        return self._measured()[0]

    def spectrum(self) -> Spectrum:
        return self._measured()[1]

    def measure_afresh(self) -> tuple[Measurement, Spectrum]:
        stepper = self.stepper
        _, lowest, highest = stepper.tally.tolist()
        sums = np.array([stepper.local_bulk_energy(), stepper.local_mean()])
        extremes = np.array([-lowest, highest])
        self.comm.Allreduce(MPI.IN_PLACE, sums)
        self.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        spectrum = self._shells(stepper.state)
        length = spectrum.length_scale(_UNIFORM * stepper.round_off * abs(sums[1]))
        values = sums[0] + spectrum.form / 2, sums[1], -extremes[0], extremes[1], length
        return Measurement(*map(float, values)), spectrum

    @contextmanager
    def field(self) -> Iterator[Iterator[tuple[Box, Reals]]]:
        """This rank's part of u, chunk by chunk. Getting the first chunk is collective."""
        yield self.space.engine.backward(self.stepper.state)
        self.stepper.prime()

    def chemical_potential(self) -> list[tuple[Box, Reals]]:
        """This rank's part of μ, in chunks."""
        case, stepper, engine = self.case, self.stepper, self.space.engine
        term, name = chemical_potential(case.landscape, case.grid, case.kernel.walls == "cut")
        runner = Nonlinear(engine, self.modes, stepper.equation, term)
        engine.send(stepper.state)
        runner.evaluate(stepper.state, self.clock.time)
        stepper.prime()
        points, kept = engine.points, runner.arrays[name]
        return [
            (box, points.from_tiles(kept[tiles.start :], tiles, box))
            for _, tiles, box in points.chunks()
        ]

    def coefficients(self, field: Field) -> np.ndarray:
        """The modes of some other field."""
        try:
            modes = self.space.coefficients(field)
        except ParnchError:
            self.stepper.prime()
            raise
        self.stepper.prime()
        return modes

    def replace_state(self, state: np.ndarray) -> None:
        """Go on from other modes at the present time, as from an initial field."""
        self.stepper.state[...] = state
        clock, self._latest = self.clock, None
        clock.history_step = clock.largest = clock.proposal = clock.following = 0.0
        clock.least_mean = clock.greatest_mean = clock.kappa = clock.mobility = None
        self.stepper.adopt_state()
        self.stepper.prime()
        self._take_control(self.control.timing.end)
        self._judge_field()

    def _measured(self) -> tuple[Measurement, Spectrum]:
        before = self._latest
        if not before or before[0] != self.clock.step:
            now, spectrum = self.measure_afresh()
            if before:
                self._vigil.check_energy(self.control, before[1].energy, now.energy)
            self._vigil.check_precision(self.control, now.length_scale)
            self._latest = before = self.clock.step, now, spectrum
        return before[1:]

    def _start(self, restart: Restart | None) -> None:
        case, space = self.case, self.space
        self.modes, equation, operator = assemble(case, space)
        kind = TrialStepper if case.time.tolerance else Stepper
        if equation.noise:
            kind = import_module("parnch.stepping.noisy").NoisyStepper  # only those who use it pay
        state = (
            self.layout.new_field()
            if restart
            else initial_state(case, space, self.notes.append, self._warn)
        )
        self.stepper = stepper = kind(space.engine, self.modes, equation, state)
        self._lag = LagMonitor(stepper, SCHEMES[case.time.scheme])
        self._shells = Shells(self.modes, equation.tables["symbol"])
        if restart:
            restart.fill(self.layout, stepper.state, stepper.history)
            stepper.adopt_state(restart.mean)
            self.clock = clock = restart.clock
        else:
            draws = earlier_draws(case, self.comm)
            self.clock = clock = Clock(time=case.time.start, earlier_draws=draws)
        if not equation.follows_field:
            clock.kappa = clock.mobility = None
        if isinstance(stepper, TrialStepper) and clock.kappa is not None and clock.mobility:
            stepper.set_split(Split(clock.kappa, clock.mobility), with_history=False)
        stepper.time, stepper.number = clock.time, clock.earlier_draws + clock.step
        stepper.prime()
        self._take_control(case.time.end)

        operator = self._where_least(operator)
        self.description = advice.describe_operator(case, operator)
        if self.clock.step == 0:
            self._judge_field()
        for doubt in advice.doubts(case, operator) + space.engine.doubts:
            self._warn(doubt)
        self._vigil.check_range(self.control)

    def _where_least(self, operator: Operator) -> Operator:
        """With J∗1 as low as a cut makes it anywhere."""
        if self.case.kernel.walls != "cut" or operator.mass is None:
            return operator
        (name,) = self.stepper.equation.term.constants
        deficit = self.comm.allreduce(float(self.stepper.term.arrays[name].max()), max)
        return replace(operator, mass=operator.mass - deficit / self.case.model.epsilon**2)

    def _judge_field(self) -> None:
        now, symbol = self.measure(), self.stepper.equation.tables["symbol"]
        if not math.isfinite(now.energy):
            raise InputError(
                f"the free energy is {now.energy} for the initial field, which lies in "
                f"[{now.u_min:.4g}, {now.u_max:.4g}]. Start where the potential is finite."
            )
        self._vigil.check_faintness(self.control, now.u_min, now.u_max)
        misfit = judge_fit(self.case, now.u_min, now.u_max, now.mean)
        self._misfit = misfit if is_far_off(self.case, now.u_min, now.u_max) else None
        if misfit:
            self._warn(misfit)
        elif slow := judge_step(self.case, self.modes, symbol, now.u_min, now.u_max, now.mean):
            self._warn(slow)
            self._lag.due = math.inf  # there is no need to say twice that the step is too long

    def _take_control(self, end: float) -> None:
        timing = replace(self.case.time, end=end)
        if isinstance(self.stepper, TrialStepper):
            self.control = control = AdaptiveSteps(self.stepper, timing, self.clock)
            control.energy = self.measure().energy
        else:
            self.control = FixedSteps(self.stepper, timing, self.clock, self._lag)
