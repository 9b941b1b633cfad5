"""A case's state on some ranks, with the means to advance and measure it. Writes no files."""

import gc
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from types import TracebackType
from typing import NamedTuple, Self

import numpy as np
from mpi4py import MPI

from parnch.advice.adviser import Adviser
from parnch.advice.spectrum import TailWatch
from parnch.case.schema import Case
from parnch.engines.engine import Engine, Field
from parnch.engines.timer import UNTIMED, Timer
from parnch.errors import InputError, ParnchError
from parnch.execution.passes import values_of
from parnch.execution.ranges import overall, ranges_of
from parnch.expressions.matrices import product
from parnch.expressions.quantities import KernelSymbol
from parnch.grid.box import Box
from parnch.grid.combining import Weights, combine
from parnch.grid.decomposition import Decomposition
from parnch.grid.layout import Layout
from parnch.grid.pores import Pores
from parnch.grid.sums import Shells, Spectrum
from parnch.grid.tails import Tail, Tails
from parnch.parameters import Reals
from parnch.physics.kernels import Operator
from parnch.planning.scheduling import plan_values
from parnch.planning.splitting import SplitEquation
from parnch.problem.walls import mask_deficit, wall_deficit
from parnch.ranks import abort_on_uncaught_exception, node_of, on_root, together
from parnch.setup.loading import load_case, setup_of
from parnch.solver.assembly import assemble
from parnch.solver.breakdown import describe_ranges, explain_bounds, explain_breakdown
from parnch.solver.case_plan import chemical_potential, plan_case
from parnch.solver.derived import DerivedResults
from parnch.solver.distributed_grid import DistributedGrid, decompose_among
from parnch.solver.initial_state import Start, initial_state
from parnch.solver.memory import check_memory
from parnch.stepping.control.base import Control
from parnch.stepping.control.breakdown import BeyondBounds, Breakdown
from parnch.stepping.control.clock import Clock, Span
from parnch.stepping.control.fixed import FixedMethod, FixedSteps
from parnch.stepping.control.variable import VariableSteps
from parnch.stepping.solution import Solution
from parnch.storage.formats import Resolution, SavedState

_BATCH_STEPS = 200
_BATCH_POINTS = 10**7  # A rank steps so many points between two looks at the outside world.
_UNIFORM = 8  # A field is uniform if it varies by fewer units in the last place of its mean.


class Measurement(NamedTuple):
    """The energy, and the figures of one field."""

    energy: float
    mean: float
    u_min: float
    u_max: float
    length_scale: float


class Restart(NamedTuple):
    """A clock, and a function that fills the first so many of the scheme's arrays."""

    clock: Clock
    fill: Callable[[Layout, list[np.ndarray]], None]
    basis: list[list[float]]  # This matrix takes the components in those arrays to the fields.
    means: Sequence[float] | None = None  # These are the components', in double precision.
    saved: SavedState | None = None  # Without it, only the state is known.
    resolution: Resolution | None = None


class Solver:
    """Every method is collective. `warn` is called on every rank, once for each kind of trouble."""

    control: Control
    stepper: Solution
    _fixed: FixedMethod | None
    _latest: tuple[int, list[Measurement], list[Spectrum]] | None
    _averages: tuple[int, list[float]] | None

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
        form, slots = self._plan(case, comm, decomposition)
        self.distributed = DistributedGrid(
            case.grid, case.parallel, comm, case.solver.precision, slots, timer, decomposition
        )
        self.comm, self.layout = self.distributed.comm, self.distributed.layout
        self._warn, self._earlier_pairs = warn, 0
        self.notes: list[str] = []
        """What was done to make the initial field, and then any change of the scheme."""
        try:
            self._introduce(self._start(form, restart))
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

    @property
    def engine(self) -> Engine:
        return self.distributed.engine

    @property
    def pores(self) -> Pores | None:
        """Those of the mask."""
        return self.stepper.equation.pores

    @property
    def pairs(self) -> int:
        """The FFT pairs that its steps have taken, with any scheme."""
        return self._earlier_pairs + self.stepper.pairs

    def advance(self, until: float, progress: Callable[[], None] = lambda: None) -> None:
        """Go to a time, or with fixed steps to the nearest step. Beyond the end, it is the end."""
        self.extend(until)
        while self.control.horizon < until and not self.control.finished:
            self.step_towards(until, self._batch)
            self._inspect_in_passing()
            progress()
        self.inspect()

    def take_steps(self, count: int, progress: Callable[[], None] = lambda: None) -> None:
        """Take so many whole steps, past the end if need be."""
        clock, last = self.clock, self.clock.step + count
        while clock.step < last:
            reach = clock.time + (last - clock.step + 1) * (clock.proposal or self.case.time.step)
            if reach > self.control.span.end:
                self.extend(2 * reach - clock.time)
            self.step_towards(self.control.span.end, min(last - clock.step, self._batch))
            self._inspect_in_passing()
            progress()

    @property
    def _batch(self) -> int:
        return min(max(_BATCH_POINTS * self.comm.size // self.case.grid.count, 1), _BATCH_STEPS)

    def extend(self, end: float) -> None:
        """Move the end, if that is later."""
        if end > self.control.span.end:
            peak = self.control.peak
            self._take_control(end)
            self.control.peak = peak

    def step_towards(self, target: float, most_steps: int) -> None:
        """Take at least one step. If the steps break down, say why in the user's terms."""
        if not self._fixed and (hindrance := self._adviser.hindrance(self.control)):
            stays = self.clock.keeps_scheme or hindrance.holds_any_scheme
            if self.setup.may_go_over and not stays:
                self._go_over(hindrance.name)
            else:
                self._adviser.report_crawl(self.control, hindrance)
        try:
            self.control.advance(target, most_steps)
        except Breakdown as breakdown:
            if cause := self._adviser.likely_cause:
                raise InputError(f"the run cannot go on, because {cause}") from None
            raise explain_breakdown(
                breakdown, self.setup, self.stepper.equation, self.layout
            ) from None
        self._adviser.check_range(self.control)
        if self._fixed and self._fixed.finding:
            self._adviser.report_long_steps(self._fixed.finding)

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

    def figures(self) -> list[float]:
        """The energy, the other measurements of each field, those of a flow, and averages."""
        found = self.measurements()
        if not self._averages or self._averages[0] != self.clock.step:
            derived, time = self.derived, self.clock.time
            self._averages = self.clock.step, derived.of_flow(time) + derived.averages(time)
        own = (value for each in found for value in each[1:])
        return [found[0].energy, *own, *self._averages[1]]

    def spectra(self) -> list[Spectrum]:
        return self._measured()[1]

    def means(self) -> list[float]:
        """Those of the components."""
        return list(self.comm.bcast(self.stepper.local_means()))

    def measure_afresh(self) -> tuple[list[Measurement], list[Spectrum]]:
        stepper, count = self.stepper, len(self.case.names)
        spectra = [self._shells(*self._terms_of(i)) for i in range(count)]
        is_plain = stepper.equation.form.has_plain_form  # The spectrum has summed the form then.
        of_kernels = 0.0 if is_plain else self.case.grid.volume * stepper.local_form() / 2
        sums = np.array([stepper.local_bulk_energy() + of_kernels, *stepper.local_means()])
        self.comm.Allreduce(MPI.IN_PLACE, sums)
        energy = float(sums[0] + (spectra[0].form / 2 if is_plain else 0))
        terms = self.basis.matrix * sums[1:]
        ranges = overall(ranges_of(stepper.summary.tolist()), self.comm)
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
        is_bounded = self.stepper.keeps_bounds and np.isfinite(self.stepper.equation.bounds).any()
        clips = self.measurements() if is_bounded else None

        def chunks(i: int) -> Iterator[tuple[Box, Reals]]:
            for box, u in self.engine.backward(*self._terms_of(i)):
                # The transform's round-off could take a value that is on a bound beyond it.
                yield box, np.clip(u, clips[i].u_min, clips[i].u_max, dtype=float) if clips else u

        yield [self._without_solid(chunks(i)) for i in range(len(self.case.names))]
        self.stepper.prime()

    def chemical_potential(self, field: int = 0) -> list[tuple[Box, Reals]]:
        """This rank's part of a field's μ, in chunks."""
        stepper, engine = self.stepper, self.engine
        equation, (unknown, shifts) = stepper.equation, stepper.unknown
        mu = chemical_potential(self.case, self.normal, equation.form, field)
        plan = plan_values(mu, self.case.grid.walls, engine.slots)
        kept = values_of(
            plan, engine, self.modes, equation.tables, unknown, self.clock.time, shifts
        )
        stepper.prime()
        return list(self._without_solid(engine.points.in_chunks(kept)))

    @contextmanager
    def derived_fields(self) -> Iterator[list[Iterator[tuple[Box, Reals]]]]:
        """Any velocity and the [output.fields], as `fields` gives the others."""
        with self.derived.fields(self.clock.time) as fields:
            yield list(map(self._without_solid, fields))

    def _without_solid(self, chunks: Iterable[tuple[Box, Reals]]) -> Iterator[tuple[Box, Reals]]:
        pores = self.pores
        for box, values in chunks:
            yield box, np.where(pores.inside_of(box), values, math.nan) if pores else values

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
        self._latest = self._averages = None
        self._watch.begin_again(self.clock)
        self.clock.proposal = self.clock.following = 0.0
        self.clock.paced_steps = 0
        self.stepper.forget()
        self.stepper.adopt_state()
        self._prime()
        self._take_control(self.control.span.end)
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
            self._check_formulas()
            self._check_solution_if_due()
        return before[1:]

    def inspect(self, *, is_last: bool = False) -> None:
        """Now and then, and for the last state of a run, judge the solution itself."""
        if self._check_solution_if_due(is_last=is_last):
            self._check_formulas()

    def _check_solution_if_due(self, *, is_last: bool = False) -> bool:
        """Say whether it was."""
        if is_due := self._watch.is_due(self.clock, is_last=is_last or self.control.finished):
            self._adviser.check_solution(self._watch, self.control)
        return is_due

    def _check_formulas(self) -> None:
        self._adviser.report_at(self.clock.time, self.derived.beyond_tables(self.clock.time))
        if message := self.derived.net_force(self.clock.time):
            self._adviser.report_net_force(self.clock.time, message)

    def _inspect_in_passing(self) -> None:
        """An implicit scheme needs transforms to show its state, so it is seldom asked to."""
        if not self.setup.scheme.is_implicit or self.clock.step % _BATCH_STEPS == 0:
            self.inspect()

    def _tail_of(self, field: int) -> Tail:
        return self.derived.tail(field) if self.pores else self._tails(*self._terms_of(field))

    @cached_property
    def _tails(self) -> Tails:
        return Tails(self.modes.spectral)

    def _plan(
        self, case: Case, comm: MPI.Intracomm, decomposition: Decomposition
    ) -> tuple[SplitEquation, int]:
        """Take on a case that fits into memory. Give its form, and the slots of its engine."""
        self.case, self.setup = case, (setup := setup_of(case))
        self.normal = (
            on_root(comm, lambda: setup.normal_form) if comm.size > 1 else setup.normal_form
        )
        with node_of(comm) as node, together(comm):
            form, self._ranks_here = plan_case(case, self.normal), node.size
            check_memory(case, form, decomposition, node.size, shares=True)
        return form, form.plan.slots(for_pencils=decomposition.kind == "pencil")

    def _go_over(self, hindrance: str) -> None:
        """To the implicit scheme. If that refuses the case, or does not fit, the run stays."""
        case, adviser, state = self.case, self._adviser, self.state()
        end, peak = self.control.span.end, self.control.peak
        restart = Restart(
            self.clock,
            lambda layout, arrays: np.copyto(arrays[0], state),
            self.basis.matrix.tolist(),
            self.means(),
            resolution=self.resolution,
        )
        cause = f"at t = {self.clock.time:g}, the steps of etd2 are held down by {hindrance}"
        self._earlier_pairs, self.clock.paced_steps = self.pairs, 0
        try:
            with together(self.comm):
                implicit = load_case(case, {"time.scheme": "bdf"})
            self._start_again(implicit, restart)
            self.notes.append(f"{cause}. The run goes on with bdf")
        except InputError as refusal:
            self.clock.keeps_scheme = True
            self._start_again(case, restart)
            self._warn(f"{cause}. The run cannot go over to bdf, because {refusal}")
        self._adviser.take_over(adviser)
        self.extend(end)
        self.control.peak = peak

    def _start_again(self, case: Case, restart: Restart) -> None:
        """The arrays of the scheme so far go first, so that their memory counts as available."""
        for name in ("stepper", "control", "_watch", "_tails", "_shells", "_adviser", "derived"):
            vars(self).pop(name, None)
        gc.collect()
        form, slots = self._plan(case, self.comm, self.layout.decomposition)
        self.distributed.renew_engine(slots)
        self._start(form, restart)

    def _start(self, form: SplitEquation, restart: Restart | None) -> list[Operator]:
        """Get ready for the first step, and give each kernel's 𝓛."""
        case, scheme, self.basis = self.case, self.setup.scheme, form.basis
        if self.engine.why_not_shared:  # Messages need a second copy of the work array.
            with together(self.comm):
                check_memory(case, form, self.layout.decomposition, self._ranks_here, shares=False)
        self._adviser = Adviser(self.setup, self.normal, self._warn)
        self._latest = self._averages = None
        equation, operators = assemble(self.setup, self.normal, form, self.distributed, self._warn)
        self.modes = equation.modes
        start = (
            Start(self.layout.new_fields(len(form.parts)))
            if restart
            else initial_state(
                case, form.basis, self.distributed, equation.pores, self.notes.append, self._warn
            )
        )
        fresh = Clock(time=case.time.start, earlier_draws=start.earlier_draws)
        self.clock = clock = restart.clock if restart else fresh
        # Of other components than this scheme's, nothing is of use but the state.
        saved = restart.saved if restart and restart.basis == form.basis.matrix.tolist() else None
        self.saved: SavedState = saved or scheme.new_saved_state()
        is_adaptive = bool(case.time.tolerance)
        self.stepper = stepper = scheme.new_stepper(
            equation, start.modes, self.saved, is_adaptive=is_adaptive
        )
        self._shells = Shells(
            self.modes.spectral,
            equation.tables[KernelSymbol()],
            self.pores.share if self.pores else 1,
        )
        self.derived = DerivedResults(self.setup.problem, self.normal, stepper)
        self.resolution = (restart and restart.resolution) or Resolution()
        self._watch = TailWatch(
            stepper,
            self._tail_of,
            self.resolution,
            self._span(case.time.end),
            self.setup.problem.with_operators | self.setup.problem.carried,
            self.setup.with_corners,
        )
        if restart:
            restart.fill(self.layout, stepper.arrays if saved else stepper.arrays[:1])
            self._adopt(restart)
        stepper.time, stepper.number = clock.time, clock.earlier_draws + clock.step
        self._prime()
        span = self._span(case.time.end)
        self._fixed = None if is_adaptive else scheme.fixed_method(stepper, span, clock)
        self._take_control(case.time.end)
        return operators

    def _introduce(self, operators: list[Operator]) -> None:
        """Give the advice that is due at a start."""
        clock, stepper = self.clock, self.stepper
        operators = [self._where_least(*each) for each in enumerate(operators)]
        self.description = self._adviser.describe(operators)
        if clock.step == 0 or stepper.overshoot:
            self._adviser.check_overshoot(stepper)
        if clock.step == 0:
            self._judge_field()
        self._adviser.check_resolution(operators)
        if self.case.domain.mask and self.pores:
            self.notes.append(self.pores.describe())
            self._adviser.check_channels(self.pores, self.layout)
        if self.engine.why_not_shared:
            self._warn(self.engine.why_not_shared)
        self._adviser.check_range(self.control)

    def _adopt(self, restart: Restart) -> None:
        """Take on the state that it has filled in, as components of this solver's basis."""
        state, means = self.stepper.state, restart.means
        if restart.basis != self.basis.matrix.tolist():
            combine(change := product(self.basis.inverse, np.array(restart.basis)), state, state)
            means = means and (change * means).sum(axis=1).tolist()
        self.stepper.adopt_state(means)

    def _prime(self) -> None:
        """For a state that the scheme has not seen before."""
        try:
            self.stepper.prime()
        except BeyondBounds as beyond:
            raise explain_bounds(beyond, self.setup) from None

    def _where_least(self, number: int, operator: Operator) -> Operator:
        """One kernel's 𝓛, with J∗1 as low as a cut makes it anywhere."""
        interaction = self.setup.problem.interactions[number]
        case, passes = self.case, self.stepper.passes
        if not case.cuts(interaction.kernel) or operator.mass is None:
            return operator
        is_cut = case.cuts_at_sides(interaction.kernel)
        trees = wall_deficit(case.grid, number), mask_deficit(case.grid, number, is_cut=is_cut)
        parts = (
            passes.arrays[name] for name, tree in passes.plan.constants.items() if tree in trees
        )
        deficit = sum(parts, np.zeros(())) * (self.pores.in_tiles if self.pores else 1)
        largest = self.comm.allreduce(float(deficit.max()), max)
        return replace(operator, mass=operator.mass - largest / interaction.strength)

    def _judge_field(self) -> None:
        if message := self.derived.net_force(self.clock.time):
            raise InputError(message)
        now = self.measurements()
        ranges, energy = [(each.u_min, each.u_max) for each in now], now[0].energy
        if not math.isfinite(energy):
            raise InputError(
                f"the free energy is {energy} at the start, where "
                f"{describe_ranges(self.case.names, ranges)}. Start where the potential is finite."
            )
        self._adviser.check_start(self.control, self._fixed, ranges, [each.mean for each in now])

    def _span(self, end: float) -> Span:
        timing = self.case.time
        longest, tolerance = timing.max_step or math.inf, timing.tolerance or 0.0
        return Span(timing.start, end, timing.step, longest, tolerance)

    def _take_control(self, end: float) -> None:
        stepper, span, clock = self.stepper, self._span(end), self.clock
        stepper.observe()
        if self._fixed:
            self.control = FixedSteps(stepper, span, clock, self._fixed)
        else:
            controller = self.setup.scheme.controller(stepper, span, clock)
            self.control = VariableSteps(stepper, span, clock, controller)
