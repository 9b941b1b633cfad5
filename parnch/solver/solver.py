"""A case's state on some ranks, with the means to advance and measure it. Writes no files."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from types import TracebackType
from typing import NamedTuple, Self

import numpy as np
from mpi4py import MPI

from parnch.advice.adviser import Adviser
from parnch.advice.resolution import describe_operator
from parnch.case.schema import Case
from parnch.engines.engine import Field
from parnch.engines.timer import UNTIMED, Timer
from parnch.errors import InputError, ParnchError
from parnch.expressions import Name
from parnch.expressions.quantities import Setting
from parnch.grid.box import Box
from parnch.grid.decomposition import decompose
from parnch.grid.layout import Layout
from parnch.grid.sums import Shells, Spectrum
from parnch.parameters import Reals
from parnch.physics.equation import wall_deficit
from parnch.physics.kernels import Operator
from parnch.planning.scheduling import plan_values
from parnch.planning.splitting import Split, SplitEquation
from parnch.ranks import abort_on_uncaught_exception, node_of, together
from parnch.solver.assembly import assemble
from parnch.solver.breakdown import explain_breakdown
from parnch.solver.case_plan import chemical_potential, plan_case
from parnch.solver.distributed_grid import DistributedGrid
from parnch.solver.initial_state import Start, initial_state
from parnch.solver.memory import check_memory
from parnch.stepping.adaptive import AdaptiveSteps
from parnch.stepping.choosing import new_control, new_stepper
from parnch.stepping.clock import Clock
from parnch.stepping.control import Breakdown, Control
from parnch.stepping.lag import LagMonitor
from parnch.stepping.passes import values_of
from parnch.stepping.schemes import SCHEMES
from parnch.stepping.solution import Solution
from parnch.stepping.stepper import Stepper
from parnch.stepping.trial import TrialStepper

_BATCH_STEPS = 200
_BATCH_POINTS = 10**7  # of a rank, summed over the steps between two looks at the outside world
_UNIFORM = 8  # units in the last place of the mean: a field that varies by less is uniform


class Measurement(NamedTuple):
    """The figures of one row of diagnostics."""

    energy: float
    mean: float
    u_min: float
    u_max: float
    length_scale: float


class Restart(NamedTuple):
    """A clock, and a function that fills the scheme's arrays which go with it."""

    clock: Clock
    fill: Callable[[Layout, list[np.ndarray]], None]
    mean: float | None = None  # in double precision


class Solver:
    """Every method is collective. `warn` is called on every rank, once for each kind of trouble."""

    control: Control
    stepper: Solution

    def __init__(
        self,
        case: Case,
        comm: MPI.Intracomm,
        warn: Callable[[str], None] = lambda message: None,
        restart: Restart | None = None,
        timer: Timer = UNTIMED,
    ) -> None:
        if comm.size > 1:
            abort_on_uncaught_exception()
        decomposition = decompose(case.grid, comm.size, case.parallel.decomposition)
        with node_of(comm) as node, together(comm):
            form, ranks_here = plan_case(case), node.size
            check_memory(case, form, decomposition, ranks_here, shares=True)
        self.case, slots = case, form.plan.slots(for_pencils=decomposition.kind == "pencil")
        self.distributed = DistributedGrid(
            case.grid, case.parallel, comm, case.solver.precision, slots, timer
        )
        self.comm, self.layout = self.distributed.comm, self.distributed.layout
        self.engine = self.distributed.engine
        self._warn, self._adviser = warn, Adviser(case, warn)
        self.notes: list[str] = []
        """What was read and done to make the initial field."""
        self._latest: tuple[int, Measurement, Spectrum] | None = None
        try:
            if self.engine.why_not_shared:  # Messages need a second copy of the work array.
                with together(self.comm):
                    check_memory(case, form, decomposition, ranks_here, shares=False)
            self._start(form, restart)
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
        self.distributed.close()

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
        """Take at least one step. If the steps break down, say why in the user's terms."""
        try:
            self.control.advance(target, most_steps)
        except Breakdown as breakdown:
            if cause := self._adviser.likely_cause:
                raise InputError(f"the run cannot go on, because {cause}") from None
            raise explain_breakdown(breakdown, self.case, self.layout) from None
        self._adviser.check_range(self.control)
        if self._lag and self._lag.loss:
            self._adviser.report_loss(self._lag.loss)
        if self.control.rough:
            self._adviser.report_error(*self.control.rough)

    def state(self) -> np.ndarray:
        """This rank's part of û. The array is the scheme's own, and changes with the next step."""
        self.stepper.observe()
        return self.stepper.state

    def measure(self) -> Measurement:
        """Of the present state. It is worked out at most once a step, as the spectrum is."""
        return self._measured()[0]

    def spectrum(self) -> Spectrum:
        return self._measured()[1]

    def measure_afresh(self) -> tuple[Measurement, Spectrum]:
        stepper, state = self.stepper, self.state()
        _, lowest, highest = stepper.summary.tolist()
        sums = np.array([stepper.local_bulk_energy(), stepper.local_mean()])
        extremes = np.array([-lowest, highest])
        self.comm.Allreduce(MPI.IN_PLACE, sums)
        self.comm.Allreduce(MPI.IN_PLACE, extremes, MPI.MAX)
        spectrum = self._shells(state)
        length = spectrum.length_scale(_UNIFORM * stepper.round_off * abs(sums[1]))
        values = sums[0] + spectrum.form / 2, sums[1], -extremes[0], extremes[1], length
        return Measurement(*map(float, values)), spectrum

    @contextmanager
    def field(self) -> Iterator[Iterator[tuple[Box, Reals]]]:
        """This rank's part of u, chunk by chunk. Getting the first chunk is collective."""
        chunks = self.engine.backward(self.state())
        if self.case.time.is_implicit and self.case.bulk_energy.is_bounded:
            # The transform's round-off could take a value that is on a bound beyond it.
            now = self.measure()
            chunks = ((box, np.clip(u, now.u_min, now.u_max, dtype=float)) for box, u in chunks)
        yield chunks
        self.stepper.prime()

    def chemical_potential(self) -> list[tuple[Box, Reals]]:
        """This rank's part of μ, in chunks."""
        stepper, engine, points = self.stepper, self.engine, self.engine.points
        mu, tables = chemical_potential(self.case, stepper.equation.form), stepper.equation.tables
        plan = plan_values(mu, self.case.grid.walls, engine.slots)
        source = stepper.history if self.case.time.is_implicit else stepper.state
        shift: dict[Name, float] = {Setting.SHIFT: self.clock.implicit.shift}
        kept = values_of(plan, engine, self.modes, tables, source, self.clock.time, shift)
        stepper.prime()
        return [
            (box, points.from_tiles(kept[tiles.start :], tiles, box))
            for _, tiles, box in points.chunks()
        ]

    def coefficients(self, field: Field) -> np.ndarray:
        """The modes of some other field."""
        try:
            modes = self.distributed.coefficients(field)
        except ParnchError:
            self.stepper.prime()
            raise
        self.stepper.prime()
        return modes

    def replace_state(self, state: np.ndarray) -> None:
        """Go on from other modes at the present time. If they are refused, the field stays."""
        before = self.state().copy()
        try:
            self._start_from(state)
        except InputError:
            self._start_from(before)
            raise

    def _start_from(self, state: np.ndarray) -> None:
        self.stepper.state[...] = state
        clock, self._latest = self.clock, None
        clock.history_step = clock.largest = clock.proposal = clock.following = 0.0
        clock.least_mean = clock.greatest_mean = clock.kappa = clock.mobility = None
        clock.implicit.means = ()
        self.stepper.adopt_state()
        self.stepper.prime()
        self._take_control(self.control.timing.end)
        self._adviser.check_overshoot(self.stepper)
        self._judge_field()

    def _measured(self) -> tuple[Measurement, Spectrum]:
        before = self._latest
        if not before or before[0] != self.clock.step:
            now, spectrum = self.measure_afresh()
            if before:
                self._adviser.check_energy(self.control, before[1].energy, now.energy)
            self._adviser.check_precision(self.control, now.length_scale)
            self._latest = before = self.clock.step, now, spectrum
        return before[1:]

    def _start(self, form: SplitEquation, restart: Restart | None) -> None:
        case = self.case
        self.modes, equation, operator = assemble(case, form, self.distributed)
        start = (
            Start(self.layout.new_field())
            if restart
            else initial_state(case, self.distributed, self.notes.append, self._warn)
        )
        fresh = Clock(time=case.time.start, earlier_draws=start.earlier_draws)
        self.clock = clock = restart.clock if restart else fresh
        self.stepper = stepper = new_stepper(
            self.engine, self.modes, equation, start.modes, case.time, clock
        )
        self._lag = None
        if isinstance(stepper, Stepper):
            self._lag = LagMonitor(stepper, SCHEMES[case.time.scheme])
        self._shells = Shells(self.modes, equation.kernel_symbol)
        if restart:
            restart.fill(self.layout, stepper.arrays)
            stepper.adopt_state(restart.mean)
        if not equation.follows_field:
            clock.kappa = clock.mobility = None
        if isinstance(stepper, TrialStepper) and clock.kappa is not None and clock.mobility:
            stepper.set_split(Split(clock.kappa, clock.mobility), with_history=False)
        stepper.time, stepper.number = clock.time, clock.earlier_draws + clock.step
        stepper.prime()
        self._take_control(case.time.end)

        operator = self._where_least(operator)
        self.description = describe_operator(case, operator)
        self._adviser.check_overshoot(stepper)
        if self.clock.step == 0:
            self._judge_field()
        self._adviser.check_resolution(operator)
        if self.engine.why_not_shared:
            self._warn(self.engine.why_not_shared)
        self._adviser.check_range(self.control)

    def _where_least(self, operator: Operator) -> Operator:
        """With J∗1 as low as a cut makes it anywhere."""
        grid = self.case.grid
        if self.case.kernel.walls != "cut" or operator.mass is None:
            return operator
        constants, wanted = self.stepper.equation.form.plan.constants, wall_deficit(grid)
        (name,) = (name for name, tree in constants.items() if tree is wanted)
        deficit = self.comm.allreduce(float(self.stepper.passes.arrays[name].max()), max)
        return replace(operator, mass=operator.mass - deficit / self.case.model.epsilon**2)

    def _judge_field(self) -> None:
        now = self.measure()
        if not math.isfinite(now.energy):
            raise InputError(
                f"the free energy is {now.energy} for the initial field, which lies in "
                f"[{now.u_min:.4g}, {now.u_max:.4g}]. Start where the potential is finite."
            )
        self._adviser.check_start(self.control, self._lag, now.u_min, now.u_max, now.mean)

    def _take_control(self, end: float) -> None:
        timing = replace(self.case.time, end=end)
        self.stepper.observe()
        self.control = new_control(self.stepper, timing, self.clock, self._lag)
        if isinstance(self.control, AdaptiveSteps):
            self.control.energy = self.measure().energy
