"""Errors and convergence rates, in time and in space. A study holds all its runs side by side."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from parnch.case.fields import chosen_field
from parnch.case.schema import Case, Timing
from parnch.errors import InputError
from parnch.grid.decomposition import usable_ranks
from parnch.grid.layout import Layout
from parnch.grid.resample import resample
from parnch.grid.sums import Shells
from parnch.parameters import Function
from parnch.physics.initial import FromFormula
from parnch.physics.potentials import DoubleWell
from parnch.physics.sampling import sample
from parnch.ranks import first_ranks, together
from parnch.readers.field_file import finite
from parnch.setup.loading import setup_of
from parnch.solver.initial_state import within_mask
from parnch.solver.solver import Restart, Solver
from parnch.stepping.control.clock import Clock

NORMS = ("h_minus_1", "l2")
THEOREM_NORMS = ("max_h_minus_1", "l2_l2")
_THEOREM_FACTOR = {"etd1": 2, "etd2": 3}


@dataclass
class Study:
    """Errors by norm, one for each value of the `parameter`, which is "step" or "points"."""

    parameter: str
    values: Sequence[float]
    errors: dict[str, list[float]] = dataclasses.field(default_factory=dict)
    peak: float = 0.0

    def rates(self, norm: str) -> list[float]:
        """The order between each value and the one before it; NaN for the first."""
        with np.errstate(all="ignore"):
            orders = -np.diff(np.log(self.errors[norm])) / np.abs(np.diff(np.log(self.values)))
        return [math.nan, *orders.tolist()]

    def rows(self) -> list[dict[str, float]]:
        columns = {self.parameter: self.values}
        for norm, errors in self.errors.items():
            columns |= {f"{norm}_error": errors, f"{norm}_rate": self.rates(norm)}
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def theorem_kappa(case: Case, peak: float) -> float | None:
    """The κ that Zhang and Wang's theorem asks for; None for a case that it does not cover."""
    factor = _THEOREM_FACTOR.get(setup_of(case).scheme.name)
    model = case.model
    plain = model.dynamics == "conserved" and not (callable(model.mobility) or model.source)
    has_more = any(
        (case.names[1:], model.activity, case.elasticity, case.flow, case.grid.has_walls)
    )
    covered = plain and not has_more and setup_of(case).problem.own_potentials == [DoubleWell()]
    return factor * (peak + 1) ** 2 - 1 if factor and covered else None


def converge_in_time(
    case: Case,
    comm: MPI.Intracomm,
    levels: int,
    reference_step: float | None = None,
    theorem: bool = False,
    warn: Callable[[str], None] = lambda message: None,
    field: str | None = None,
) -> Study:
    """Halve the case's step again and again. Collective.

    Each run is compared with one at `reference_step`, or without that with the next finer run.
    """
    steps = [case.time.step / 2**level for level in range(levels)]
    _check_steps(case, steps[-1], reference_step, theorem)
    study = Study("step", steps)
    with ExitStack() as stack:
        reference = _fixed(case, reference_step or steps[-1] / 2)
        finest = stack.enter_context(Solver(reference, comm, warn))
        solvers = [stack.enter_context(Solver(_fixed(case, step), comm)) for step in steps]
        partners = [finest] * levels if reference_step else [*solvers[1:], finest]
        comparisons = [
            _Comparison(comm, *each, field) for each in zip(solvers, partners, steps, strict=True)
        ]
        _conclude(study, comparisons, case.time, theorem)
        study.peak = finest.control.peak
    return study


def converge_in_space(
    case: Case,
    comm: MPI.Intracomm,
    points: Sequence[int],
    theorem: bool = False,
    warn: Callable[[str], None] = lambda message: None,
    field: str | None = None,
) -> Study:
    """Compare coarser grids, with `points` along x, to the case's own at the same step. Collective.

    A random or given initial field is made on the fine grid and truncated to the coarse ones.
    """
    if not points or not all(2 <= n < case.grid.points[0] for n in points):
        raise InputError(
            f"--points {' '.join(map(str, points))} must be between 2 and the case's own "
            f"{case.grid.points[0]}, which is the reference. Change them, or raise domain.points."
        )
    if case.domain.mask:
        raise InputError(
            "each grid has other cells in domain.mask, so their fields cannot be subtracted. "
            "Compare their diagnostics with `parnch sweep` over domain.points, or give --exact."
        )
    case = _fixed(case, case.time.step)
    study = Study("points", sorted(set(points)))
    with ExitStack() as stack:
        fine = stack.enter_context(Solver(case, comm, warn))
        comparisons = [
            _Comparison(comm, _coarse_solver(stack, fine, int(n)), fine, case.time.step, field)
            for n in study.values
        ]
        _conclude(study, comparisons, case.time, theorem)
        study.peak = fine.control.peak
    return study


def converge_to_formula(
    case: Case,
    comm: MPI.Intracomm,
    exact: Function,
    parameter: str,
    values: Sequence[float],
    theorem: bool = False,
    warn: Callable[[str], None] = lambda message: None,
    field: str | None = None,
) -> Study:
    """Errors against a solution in x, y, z and t, for some steps or points along x. Collective.

    Each is taken on the run's own points, so the runs go one after another.
    """
    field = case.names[chosen_field(case, field)]
    if parameter == "step":
        _check_span(case)
    study, names = Study(parameter, values), NORMS + THEOREM_NORMS if theorem else NORMS
    for value in values:
        step = value if parameter == "step" else case.time.step
        own = _fixed(case if parameter == "step" else _with_points(case, int(value)), step)
        one, count = (
            Study(parameter, [value]),
            usable_ranks(own.grid, comm.size, case.parallel.decomposition),
        )
        with first_ranks(comm, count) as ranks, together(comm):
            if ranks:
                with Solver(own, ranks, warn if value == values[-1] else lambda _: None) as solver:
                    _conclude(one, [_Exact(solver, exact, step, field)], case.time, theorem)
                    one.peak = solver.control.peak
        one = comm.bcast(one)
        study.errors = {name: study.errors.get(name, []) + one.errors[name] for name in names}
        study.peak = one.peak
    return study


class _Comparison:
    """The running norms of the difference of two solvers. `coarse` is None on idle ranks.

    They are those of one `field`, or else the root of the sum of their squares over all.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        coarse: Solver | None,
        fine: Solver,
        step: float,
        field: str | None,
    ) -> None:
        self._fields = [chosen_field(fine.case, field)] if field else range(len(fine.case.names))
        self._comm, self._pair, self.step = comm, (coarse, fine), step
        self.time, self._unit = fine.clock.time, max(fine.case.grid.size) ** 2
        k2 = fine.modes.k2() * self._unit
        self._shells = Shells(fine.modes, fine.modes.table(1 / np.where(k2 > 0, k2, np.inf)))
        self.norms = dict.fromkeys(NORMS + THEOREM_NORMS, 0.0)

    def measure(self, time: float) -> None:
        coarse, fine = self._pair
        with together(self._comm):
            if coarse:
                coarse.advance(time)
        fine.advance(time)
        self._record(map(self._difference, self._fields), time)

    def _difference(self, field: int) -> np.ndarray:
        coarse, fine = self._pair
        if coarse and coarse.case.grid == fine.case.grid:
            error = coarse.modes_of(field).copy()
        else:
            error = fine.layout.new_field()
            held = (coarse.layout, coarse.modes_of(field)) if coarse else None
            resample(self._comm, held, (fine.layout, error))
        error -= fine.modes_of(field)
        return error

    def _record(self, errors: Iterable[np.ndarray], time: float) -> None:
        norms, form, square = self.norms, 0.0, 0.0
        for error in errors:
            spectrum, mean = self._shells(error), self._pair[1].layout.mean(error)
            form, square = form + spectrum.form, square + (spectrum.variance + mean**2)
        norms["h_minus_1"] = math.sqrt(form * self._unit)
        norms["l2"] = math.sqrt(self._pair[1].case.grid.volume * square)
        norms["max_h_minus_1"] = max(norms["max_h_minus_1"], norms["h_minus_1"])
        norms["l2_l2"] = math.hypot(norms["l2_l2"], math.sqrt(time - self.time) * norms["l2"])
        self.time = time


class _Exact(_Comparison):
    """The same for a solver and a formula."""

    def __init__(self, solver: Solver, exact: Function, step: float, field: str) -> None:
        super().__init__(solver.comm, None, solver, step, field)
        self._exact = exact

    def measure(self, time: float) -> None:
        solver = self._pair[1]
        solver.advance(time)
        grid, now = solver.case.grid, np.array(solver.clock.time)
        # The solver's field has its mean in the solid of a mask.
        filling = solver.measure(self._fields[0]).mean if solver.pores else 0.0
        field = within_mask(
            lambda box: sample(self._exact, *grid.mesh(box), now), solver.pores, filling
        )
        error = solver.coefficients(finite(field, grid, f"the solution {self._exact}"))
        error -= solver.modes_of(self._fields[0])
        self._record([error], time)


def _conclude(study: Study, comparisons: list[_Comparison], timing: Timing, theorem: bool) -> None:
    """Bring every comparison to the end, measuring at each of its steps for the theorem's norms."""
    tick, start, end = min(comparison.step for comparison in comparisons), timing.start, timing.end
    for number in range(1, math.ceil((end - start) / tick - 1e-6) if theorem else 0):
        for comparison in comparisons:
            if number % round(comparison.step / tick) == 0:
                comparison.measure(start + number * tick)
    for comparison in comparisons:
        comparison.measure(end)
    for norm in NORMS + THEOREM_NORMS if theorem else NORMS:
        study.errors[norm] = [comparison.norms[norm] for comparison in comparisons]


def _coarse_solver(stack: ExitStack, fine: Solver, points_along_x: int) -> Solver | None:
    case, comm = fine.case, fine.comm
    coarse = _with_points(case, points_along_x)
    count = usable_ranks(coarse.grid, comm.size, case.parallel.decomposition)
    ranks = stack.enter_context(first_ranks(comm, count))

    def truncate(layout: Layout | None, arrays: list[np.ndarray]) -> None:
        for a, component in enumerate(fine.state()):
            resample(comm, (fine.layout, component), (layout, arrays[0][a]) if layout else None)

    sampled = all(isinstance(each.initial, FromFormula) for each in case.each_field)
    if ranks:
        restart = Restart(Clock(time=case.time.start), truncate, fine.basis.matrix.tolist())
        return stack.enter_context(Solver(coarse, ranks, restart=None if sampled else restart))
    if not sampled:
        truncate(None, [])
    return None


def _with_points(case: Case, along_x: int) -> Case:
    points = tuple(max(2, round(n * along_x / case.grid.points[0])) for n in case.grid.points)
    return replace(case, domain=replace(case.domain, points=points))


def _fixed(case: Case, step: float) -> Case:
    if case.noise.temperature:
        raise InputError(
            "runs with other steps or grids draw other noise, so their differences are no errors. "
            "Set noise.temperature = 0 for this study."
        )
    return replace(case, time=replace(case.time, step=step, tolerance=None, max_step=None))


def _check_span(case: Case) -> None:
    """Steps that are longer than the run would all be cut to the same length."""
    timing = case.time
    if timing.step > (timing.end - timing.start) * (1 + 1e-9):
        raise InputError(
            f"time.step = {timing.step:g} is beyond time.end = {timing.end:g}, in a run that "
            f"starts at t = {timing.start:g}. Lower it to {timing.end - timing.start:g} or less."
        )


def _check_steps(case: Case, finest: float, reference: float | None, theorem: bool) -> None:
    _check_span(case)
    if reference and reference >= finest:
        raise InputError(
            f"--reference-step {reference:g} must be below the finest step, {finest:g}. "
            "Lower it, or use fewer --levels."
        )
    if reference and theorem and abs(finest / reference - round(finest / reference)) > 1e-9:
        raise InputError(
            f"--theorem compares at every step, so --reference-step {reference:g} must divide the "
            f"finest step, {finest:g}. Try {finest / math.ceil(finest / reference)!r}."
        )
