"""A case's state on some ranks, with the means to advance and measure it. Writes no files."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from types import TracebackType
from typing import NamedTuple, Self

import numpy as np
from mpi4py import MPI

from parnch.advice.choosing import new_adviser
from parnch.case.schema import Case
from parnch.engines.engine import Field
from parnch.engines.timer import UNTIMED, Timer
from parnch.errors import InputError, ParnchError
from parnch.grid.box import Box
from parnch.grid.combining import Weights, combine
from parnch.grid.layout import Layout
from parnch.grid.sums import Shells, Spectrum
from parnch.parameters import Reals
from parnch.physics.equation import wall_deficit
from parnch.physics.kernels import Operator
from parnch.planning.implicit import ImplicitEquation
from parnch.planning.scheduling import plan_values
from parnch.planning.splitting import Split, SplitEquation
from parnch.ranks import abort_on_uncaught_exception, node_of, together
from parnch.solver.assembly import assemble
from parnch.solver.breakdown import explain_breakdown
from parnch.solver.case_plan import chemical_potential, plan_case
from parnch.solver.distributed_grid import DistributedGrid, decompose_among
from parnch.solver.initial_state import Start, initial_state
from parnch.solver.memory import check_memory
from parnch.stepping.adaptive import AdaptiveSteps
from parnch.stepping.choosing import new_control, new_stepper
from parnch.stepping.clock import Clock
from parnch.stepping.control import Breakdown, Control
from parnch.stepping.lag import LagMonitor
from parnch.stepping.passes import shift_settings, values_of
from parnch.stepping.schemes import SCHEMES
from parnch.stepping.solution import Solution, overall, ranges_of
from parnch.stepping.stepper import Stepper
from parnch.stepping.trial import TrialStepper

_BATCH_STEPS = 200
_BATCH_POINTS = 10**7  # of a rank, summed over the steps between two looks at the outside world
_UNIFORM = 8  # units in the last place of the mean: a field that varies by less is uniform


class Measurement(NamedTuple):
    """The energy, and the figures of one field."""

    energy: float
    mean: float
    u_min: float
    u_max: float
    length_scale: float


class Restart(NamedTuple):
    """A clock, and a function that fills the scheme's arrays which go with it."""

    clock: Clock
    fill: Callable[[Layout, list[np.ndarray]], None]
    means: Sequence[float] | None = None  # These are the components', in double precision.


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
        decomposition = decompose_among(comm, case.grid, case.parallel)
        with node_of(comm) as node, together(comm):
            form, ranks_here = plan_case(case), node.size
            check_memory(case, form, decomposition, ranks_here, shares=True)
        self.case, slots = case, form.plan.slots(for_pencils=decomposition.kind == "pencil")
        self.distributed = DistributedGrid(
            case.grid, case.parallel, comm, case.solver.precision, slots, timer
        )
        self.comm, self.layout = self.distributed.comm, self.distributed.layout
        self.engine = self.distributed.engine
        self._warn, self._adviser = warn, new_adviser(case, warn)
        self.notes: list[str] = []
        """What was read and done to make the initial field."""
        self._latest: tuple[int, list[Measurement], list[Spectrum]] | None = None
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
        """This rank's part of each component. It is the scheme's own, and changes with a step."""
        self.stepper.observe()
        return self.stepper.state

    def modes_of(self, field: int = 0) -> np.ndarray:
        """This rank's part of a field's û. It may be the scheme's own array."""
        modes, weights = self._terms_of(field)
        if weights:
            combine(self.basis.matrix[[field]], self.state(), modes := self.layout.new_fields(1))
        return modes.reshape(self.layout.field_shape)

    def measure(self, field: int = 0) -> Measurement:
        """Of the present state. It is worked out at most once a step, as the spectra are."""
        return self.measurements()[field]

    def measurements(self) -> list[Measurement]:
        """One for each field."""
        return self._measured()[0]

    def spectra(self) -> list[Spectrum]:
        return self._measured()[1]

    def means(self) -> list[float]:
        """Those of the components."""
        return list(self.comm.bcast(self.stepper.local_means()))

    def measure_afresh(self) -> tuple[list[Measurement], list[Spectrum]]:
        stepper, count = self.stepper, len(self.case.names)
        spectra = [self._shells(*self._terms_of(i)) for i in range(count)]
        of_kernels = (
            self.case.grid.volume * stepper.local_form() / 2 if self.case.is_coupled else 0.0
        )
        sums = np.array([stepper.local_bulk_energy() + of_kernels, *stepper.local_means()])
        self.comm.Allreduce(MPI.IN_PLACE, sums)
        energy = float(sums[0] + (0 if self.case.is_coupled else spectra[0].form / 2))
        terms, ranges = (
            self.basis.matrix * sums[1:],
            overall(ranges_of(stepper.summary.tolist()), self.comm),
        )
        found = []
        for i, spectrum in enumerate(spectra):
            length = spectrum.length_scale(_UNIFORM * stepper.round_off * np.abs(terms[i]).sum())
            found.append(Measurement(energy, float(terms[i].sum()), *ranges[i], length))
        return found, spectra

    @contextmanager
    def fields(self) -> Iterator[list[Iterator[tuple[Box, Reals]]]]:
        """This rank's part of each field, chunk by chunk. They must be read one after another.

        Getting the first chunk of one is collective.
        """
        form, clips = self.stepper.equation.form, None
        if isinstance(form, ImplicitEquation) and form.is_bounded:
            clips = self.measurements()

        def chunks(i: int) -> Iterator[tuple[Box, Reals]]:
            for box, u in self.engine.backward(*self._terms_of(i)):
                # The transform's round-off could take a value that is on a bound beyond it.
                yield box, np.clip(u, clips[i].u_min, clips[i].u_max, dtype=float) if clips else u

        yield [chunks(i) for i in range(len(self.case.names))]
        self.stepper.prime()

    def chemical_potential(self, field: int = 0) -> list[tuple[Box, Reals]]:
        """This rank's part of a field's μ, in chunks."""
        stepper, engine, points = self.stepper, self.engine, self.engine.points
        mu, tables = (
            chemical_potential(self.case, stepper.equation.form, field),
            stepper.equation.tables,
        )
        plan = plan_values(mu, self.case.grid.walls, engine.slots)
        source = stepper.history if self.case.time.is_implicit else stepper.state
        shifts = shift_settings([each.shift for each in self.clock.implicit.components])
        kept = values_of(plan, engine, self.modes, tables, source, self.clock.time, shifts)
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

    def replace_field(self, modes: np.ndarray, field: int = 0) -> None:
        """Go on from now with other modes for a field. If they are refused, it stays as it is."""
        before, state = self.state().copy(), self.state()
        combine(self.basis.matrix, state, state)
        state[field] = modes
        combine(self.basis.inverse, state, state)
        try:
            self._start_from(state)
        except InputError:
            self._start_from(before)
            raise

    def _terms_of(self, field: int) -> tuple[np.ndarray, Weights | None]:
        """A field's own component; or else all of them, with their weights in it."""
        row, state = self.basis.matrix[field], self.state()
        if row[field] == 1 == np.count_nonzero(row):
            return state[field], None
        return state, Weights.given(row, state)

    def _start_from(self, state: np.ndarray) -> None:
        self.stepper.state[...] = state
        self._latest = None
        self.clock.forget_components()
        self.stepper.adopt_state()
        self.stepper.prime()
        self._take_control(self.control.timing.end)
        self._adviser.check_overshoot(self.stepper)
        self._judge_field()

    def _measured(self) -> tuple[list[Measurement], list[Spectrum]]:
        before = self._latest
        if not before or before[0] != self.clock.step:
            now, spectra = self.measure_afresh()
            if before:
                self._adviser.check_energy(self.control, before[1][0].energy, now[0].energy)
            self._adviser.check_precision(self.control, [each.length_scale for each in now])
            self._latest = before = self.clock.step, now, spectra
        return before[1:]

    def _start(self, form: SplitEquation, restart: Restart | None) -> None:
        case, self.basis = self.case, form.basis
        self.modes, equation, operators = assemble(case, form, self.distributed)
        start = (
            Start(self.layout.new_fields(len(form.parts)))
            if restart
            else initial_state(case, form.basis, self.distributed, self.notes.append, self._warn)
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
            stepper.adopt_state(restart.means)
        for track in () if equation.follows_field else clock.components:
            track.kappa = track.mobility = None
        splits = [
            Split(t.kappa, t.mobility)
            for t in clock.components
            if t.kappa is not None and t.mobility
        ]
        if isinstance(stepper, TrialStepper) and splits:
            stepper.set_splits(splits, with_history=False)
        stepper.time, stepper.number = clock.time, clock.earlier_draws + clock.step
        stepper.prime()
        self._take_control(case.time.end)

        operators = operators if case.is_coupled else [self._where_least(operators[0])]
        self.description = self._adviser.describe(operators)
        if clock.step == 0 or stepper.overshoot:
            self._adviser.check_overshoot(stepper)
        if clock.step == 0:
            self._judge_field()
        self._adviser.check_resolution(operators)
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
        now = self.measurements()
        ranges, energy = [(each.u_min, each.u_max) for each in now], now[0].energy
        if not math.isfinite(energy):
            start = "the initial field, which lies in [{:.4g}, {:.4g}]".format(*ranges[0])
            if self.case.fields:
                start = f"the initial fields, where {self.stepper.equation.describe(ranges)}"
            raise InputError(
                f"the free energy is {energy} for {start}. Start where the potential is finite."
            )
        self._adviser.check_start(self.control, self._lag, ranges, [each.mean for each in now])

    def _take_control(self, end: float) -> None:
        timing = replace(self.case.time, end=end)
        self.stepper.observe()
        self.control = new_control(self.stepper, timing, self.clock, self._lag)
        if isinstance(self.control, AdaptiveSteps):
            self.control.energy = self.measure().energy
