"""Checking a case at its start, and a run for signs that its steps or precision will not do."""

import math
from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import cached_property
from typing import TYPE_CHECKING

from parnch.advice import degenerate, initial_field
from parnch.advice.growth import GOOD, adaptive_advice, growth_warning
from parnch.advice.initial_field import MOST_OVERSHOOT, FieldStart
from parnch.advice.powers import negative_bases
from parnch.advice.resolution import describe_kernels, resolution_warnings
from parnch.advice.round_off import RoundOffWatch
from parnch.advice.spectrum import TailWatch
from parnch.advice.stability import stabilising
from parnch.advice.stray_fields import stray_fields
from parnch.errors import InputError
from parnch.execution.ranges import Ranges, overall, ranges_of
from parnch.grid.layout import Layout
from parnch.grid.pores import Pores
from parnch.physics.kernels import Operator
from parnch.ranks import on_root
from parnch.setup.normal_form import NormalForm
from parnch.setup.refusals import no_solvent
from parnch.setup.scalar.bulk import EDGE
from parnch.setup.setup import Setup
from parnch.stepping.control import pace
from parnch.stepping.control.base import SETTLING_STEPS, Control
from parnch.stepping.control.fixed import FixedMethod, LargeError, LostTime
from parnch.stepping.solution import Solution

if TYPE_CHECKING:
    from parnch.advice.crawl import Hindrance

_IF_IT_JUMPS = " If it has true jumps, their tail stays, so see whether the result changes."
_IF_CARRIED = " If the flow draws it out into thin sheets, a higher mobility helps too."
_GRID_ERROR = 1e-4  # The energy may rise by this share of its terms if the mobility is degenerate.
_MANY_STEPS = 1e5
_AT_LIMIT_OF_REACTION = 10  # Steps that a source is seen to limit crawl at so many times the pace.
_LEAST_CHANGE = 4  # A step that changes u by fewer units in its last place is largely lost.


class _Trouble(Enum):
    BEYOND_LOGARITHM = auto()
    LOST_TIME = auto()
    EARLY_RISE = auto()
    RISING_ENERGY = auto()
    FAINT_START = auto()
    LOST_STEPS = auto()
    COARSE_GRID = auto()
    DEGENERATE = auto()
    UNSTABLE_REST = auto()
    NEGATIVE_BASE = auto()
    CRAWL = auto()


class Adviser:
    """Warns once of each kind of trouble. Its verdicts are the same on every rank."""

    def __init__(self, setup: Setup, normal: NormalForm, warn: Callable[[str], None]) -> None:
        self._setup, self._case, self._normal, self._warn = setup, setup.case, normal, warn
        self._warned: set[_Trouble | str] = set()
        self._rests: RoundOffWatch | None = None
        self._widest: Ranges = []
        self.likely_cause: str | None = None
        """Of any breakdown, if the initial field is on another scale than the potential."""

    def take_over(self, earlier: "Adviser") -> None:
        """Go on from one that watched the same run with another scheme."""
        self._warned, self._widest = earlier._warned, earlier._widest
        self.likely_cause = earlier.likely_cause

    def hindrance(self, control: Control) -> "Hindrance | None":
        """The term that holds the steps down, if they have just been seen to crawl. Collective."""
        clock, has_sources = control.clock, self._normal.is_driven
        if not pace.crawls(clock, _AT_LIMIT_OF_REACTION if has_sources else 1):
            return None
        from parnch.advice.crawl import Hindrances

        found = Hindrances(self._setup, self._normal, control)
        comm = control.stepper.layout.comm
        return on_root(comm, found.likeliest if pace.crawls(clock) else found.evident)

    def report_crawl(self, control: Control, hindrance: "Hindrance") -> None:
        """For steps that crawl, if they are many."""
        clock, setup = control.clock, self._setup
        left = (self._case.time.end - clock.time) / clock.proposal
        if left < _MANY_STEPS or _Trouble.CRAWL in self._warned:
            return
        mend = "Check that term, and whether the grid resolves the fields."
        is_in_vain = setup.scheme.is_implicit or clock.keeps_scheme or hindrance.holds_any_scheme
        if setup.suits_implicit_steps and not is_in_vain:
            mend = 'Remove time.scheme, or set it to "bdf".'
        self._warn_once(
            _Trouble.CRAWL,
            f"at t = {clock.time:g} the steps of {clock.proposal:.2g} hardly move the fields. At "
            f"this pace {left:.1g} more are needed. They are held back by {hindrance.name}. "
            + mend,
        )

    def report_at(self, time: float, warnings: Sequence[str]) -> None:
        """Give each of these the first time that it applies."""
        for each in warnings:
            self._warn_once(each, f"at t = {time:g}, {each}")

    def report_net_force(self, time: float, message: str) -> None:
        self._warn_once("net force", f"at t = {time:g}, {message} Until then it is left out.")

    def describe(self, operators: list[Operator]) -> str:
        """The kernels, for the first lines of a run's log."""
        return describe_kernels(self._setup, operators)

    def check_resolution(self, operators: list[Operator]) -> None:
        for message in resolution_warnings(self._setup, operators):
            self._warn(message)

    def check_channels(self, pores: Pores, layout: Layout) -> None:
        """Those of a mask. Collective."""
        from parnch.advice.channels import narrow_channels

        if message := narrow_channels(self._setup, self._normal, pores, layout):
            self._warn(message)

    def check_start(
        self, control: Control, fixed: FixedMethod | None, ranges: Ranges, means: Sequence[float]
    ) -> None:
        """Judge the initial fields. One that a fixed step cannot take is refused. Collective."""
        setup, stepper = self._setup, control.stepper
        messages: list[str | None] = list(stray_fields(setup.problem))
        if self._case.tables:
            from parnch.advice.tables import fixed_formulas_beyond_tables

            messages += on_root(
                stepper.layout.comm, lambda: [*fixed_formulas_beyond_tables(self._case)]
            )
        self._check_faintness(control, ranges)
        self._widest = []
        for refusal in degenerate.frozen_fields(setup, ranges):
            raise InputError(refusal)
        for fault in negative_bases(setup.problem, self._widened(ranges)):
            raise InputError(
                f"{fault}, at the start. Change the start, or write max(..., 0) under the power."
            )
        self.likely_cause = None
        for i, part in enumerate(stepper.equation.form.parts):
            start = FieldStart(i, ranges[i][0], ranges[i][1], means[i])
            if beyond := initial_field.beyond_logarithm(setup, start):
                raise InputError(beyond)
            far_off = initial_field.on_another_scale(setup, start)
            if far_off and setup.blocks.known_wells[i]:  # A guess may warn, but stops no run.
                if initial_field.is_too_stiff(setup, part, start):
                    raise InputError(far_off)
                self.likely_cause = self.likely_cause or far_off
            messages.append(far_off or initial_field.inside_one_phase(setup, start))
        if fixed and not any(messages) and (slow := growth_warning(setup, stepper, ranges, means)):
            messages.append(slow)
            fixed.due = math.inf  # The user has now been told that the step is too long.
        for message in filter(None, messages):
            self._warn(message)

    def check_overshoot(self, stepper: Solution) -> None:
        """Whether the fields that a scheme started from passed their bounds. Collective.

        Fractions that leave their solvent no room are refused.
        """
        names, mine = self._case.names, ranges_of(stepper.summary.tolist())
        ranges = stepper.overshoot or overall(mine, stepper.layout.comm)
        shared = [each for each in self._setup.blocks.simplices if each.is_shared]
        for simplex, (lowest, highest) in zip(shared, ranges[len(names) :], strict=True):
            if lowest < -MOST_OVERSHOOT * simplex.total or lowest < 0 >= highest + lowest:
                fault = f"add up to as much as {simplex.total - lowest:.6g}"
                fields = [names[i] for i in simplex.fields]
                raise InputError(no_solvent(fields, fault, simplex.total))
        if stepper.overshoot:
            bounds = stepper.equation.bounds
            i = _furthest_beyond(stepper.overshoot, bounds)
            (lowest, highest), (low, high) = stepper.overshoot[i], bounds[i]
            self._warn(
                f"the initial field lies in [{lowest:.7g}, {highest:.7g}], but the potential holds "
                f"{self._name(i)} between {low:g} and {high:g}. It was moved within those bounds, "
                "with its mean kept. If that is not meant, change the start."
            )

    def check_range(self, control: Control) -> None:
        """Whether u has left the range in which the potential is exact. Collective."""
        if not control.may_pass_bounds or _Trouble.BEYOND_LOGARITHM in self._warned:
            return
        i = _furthest_beyond(control.ranges, self._exact_within)
        (lowest, highest), (low, high) = control.ranges[i], self._exact_within[i]
        mine = max((low - lowest, lowest, low, i), (highest - high, highest, high, i))
        excess, reached, edge, i = control.stepper.layout.comm.allreduce(mine, max)
        if excess > 0:
            self._warn_once(
                _Trouble.BEYOND_LOGARITHM,
                f"{self._name(i)} reached {reached:.7g} by t = {control.clock.time:g}, since "
                f'time.scheme = "{self._setup.scheme.name}" cannot keep it within its bounds. '
                f"Beyond {edge:.7g} the potential has only a smooth continuation, and that was "
                "used. "
                + ("Check" if self._case.noise.temperature else 'Set time.scheme = "bdf", check')
                + " the initial field, or use a smaller step or a finer grid.",
            )

    def check_solution(self, watch: TailWatch, control: Control) -> None:
        """Whether the grid, a Fourier series and the digits will do for the fields. Collective."""
        stepper, clock = control.stepper, control.clock
        stepper.observe()
        ranges = overall(ranges_of(stepper.summary.tolist()), stepper.layout.comm)
        if _Trouble.UNSTABLE_REST not in self._warned:
            self._rests = self._rests or RoundOffWatch(self._setup, stepper)
            if message := self._rests.warning(ranges, clock.time):
                self._warn_once(_Trouble.UNSTABLE_REST, message)
        for name, tail, limit, points in watch.unresolved(ranges, clock):
            field = self._case.names.index(name)
            more = _IF_IT_JUMPS if field in self._setup.with_corners else ""
            more += _IF_CARRIED if field in self._setup.problem.carried else ""
            self._warn_once(
                _Trouble.COARSE_GRID,
                f"the grid does not resolve {name} at t = {clock.time:g}: the tail of its spectrum "
                f"is {tail:.3g}, and should be below {limit:.2g}. Fronts may then stick to "
                f"the grid. Try domain.points = {points}.{more}",
            )
        for fault in negative_bases(self._setup.problem, self._widened(ranges)):
            self._warn_once(
                _Trouble.NEGATIVE_BASE,
                f"{fault}, which is reached by t = {clock.time:g}. The power counts as zero there. "
                "If that is meant, write max(..., 0) under it. If not, check the model, or try "
                "shorter steps or a finer grid.",
            )
        if stepper.equation.noise:  # It takes points past the zero of a mobility on any grid.
            return
        for signs in (degenerate.beyond_zero_of_mobility, degenerate.resting_on_pole):
            for sign in signs(self._setup, ranges):
                self._warn_once(
                    _Trouble.DEGENERATE,
                    f"at t = {clock.time:g}, {sign}. {degenerate.mend(self._case)}.",
                )

    def report_long_steps(self, finding: LostTime | LargeError) -> None:
        """Say that fixed steps are too long, and which would not be."""
        step, scheme, (time, share) = self._case.time.step, self._setup.scheme, finding
        sign = (
            f"each step has an error of about {share:.2g} of the field's variation. Lower it, or "
            "set time.tolerance = 1e-4"
        )
        if isinstance(finding, LostTime):
            # The time lost, over the time kept, falls with the scheme's order.
            shorter = step * (GOOD * (1 - share) / share) ** (1 / scheme.order)
            sign = (
                f"the steps lose about {min(share, 0.99):.0%} of their time there, so what follows "
                f"comes too late. Try time.step = {shorter:.1g}{adaptive_advice(scheme)}"
            )
        self._warn_once(
            _Trouble.LOST_TIME,
            f"time.step = {step:g} is too long for the dynamics at t = {time:g}: {sign}.",
        )

    def check_energy(self, control: Control, before: float, now: float) -> None:
        """Whether the energy of a gradient flow rose by more than round-off."""
        stepper, clock = control.stepper, control.clock
        share = (now - before) / (stepper.energy_terms(now, control.reach) or 1)
        rise = f"the energy rose by {now - before:.3g}, to {now:.8g}, at step {clock.step}"
        rise += f", t = {clock.time:g}."
        may_rise = stepper.equation.is_driven or stepper.equation.noise
        if self._normal.is_degenerate and not may_rise and share > _GRID_ERROR:
            self._warn_once(_Trouble.RISING_ENERGY, f"{rise} {degenerate.of_rise(self._case)}.")
        # An error in u of the tolerance's size raises an energy near its minimum by the square.
        tolerance = self._case.time.tolerance or 0.0
        harmless = max(4e-12, 16 * stepper.round_off, tolerance**2)
        if share <= harmless or not stepper.equation.is_gradient_flow:
            return
        mend = (
            f"time.step (now {self._case.time.step:g}), {stabilising(self._setup)}, or set "
            "time.tolerance."
        )
        mend = f"time.tolerance (now {tolerance:g})." if tolerance else mend
        if clock.step <= SETTLING_STEPS:
            self._warn_once(
                _Trouble.EARLY_RISE,
                f"{rise} Noisy data overshoot at first. If it matters, lower {mend}",
            )
        else:
            self._warn_once(_Trouble.RISING_ENERGY, f"{rise} Lower {mend}")

    def _check_faintness(self, control: Control, ranges: Ranges) -> None:
        """Whether the variation of an initial field is too small for the round-off at its level."""
        case, stepper = self._case, control.stepper
        single = case.solver.precision == "float32"
        for field, (lowest, highest), level, tiny in zip(
            case.each_field, ranges, self._normal.rounding_levels, stepper.tiny, strict=True
        ):
            tree = getattr(getattr(field.initial, "formula", None), "tree", None)
            if getattr(field.initial, "amplitude", 1) == 0 or (tree is not None and not tree.names):
                continue  # It is meant to be uniform.
            size = max(-lowest, highest, level)
            least = max(100 * stepper.round_off * size if single else 0, 1e6 * tiny)
            if highest - lowest < least and size:
                mend = (
                    'Set solver.precision = "float64".' if single else "Give it a larger amplitude."
                )
                self._warn_once(
                    _Trouble.FAINT_START,
                    f"the initial field{f' {field.name}' if case.fields else ''} varies by only "
                    f"{highest - lowest:.2g}. Below {least:.1g}, {case.solver.precision} keeps two "
                    f"digits of that or fewer. {mend}",
                )

    def check_precision(self, control: Control, lengths: Sequence[float]) -> None:
        """In single precision: whether a step's change of u nears round-off."""
        length = min(filter(math.isfinite, lengths), default=math.nan)
        case, clock, round_off = self._case, control.clock, control.stepper.round_off
        if case.solver.precision != "float32":
            return
        if clock.step == 0 or not math.isfinite(length) or case.noise.temperature:
            return
        # A pattern changes no faster than its main mode relaxes, and as it coarsens, as 1/(3t).
        equation, k2 = control.stepper.equation, (2 * math.pi / length) ** 2
        rates = (
            max(part.usual_weight(k2) * scales.curvature, control.stepper.damping(a, k2))
            for a, (part, scales) in enumerate(
                zip(equation.form.parts, equation.scales, strict=True)
            )
            if a not in self._setup.problem.immobile
        )
        rate = min([1 / (3 * clock.time), *rates])
        step = clock.proposal or case.time.step
        if step * rate < _LEAST_CHANGE * round_off:
            self._warn_once(
                _Trouble.LOST_STEPS,
                f"by t = {clock.time:g}, a step of {step:.2g} changes u by about {step * rate:.1g} "
                "of itself, so single precision is starting to lose steps in round-off. Take "
                'longer steps, or set solver.precision = "float64"; a resume may do either.',
            )

    @cached_property
    def _exact_within(self) -> Ranges:
        """Beyond these, a scheme that may pass the bounds has only a continuation of F.

        A fraction that is absent stays within round-off of its bound, which is no fault.
        """
        bounds, sizes = self._setup.blocks.bounds, self._normal.sizes.tolist()
        sizes += [total for _, total in bounds[len(sizes) :]]
        found = [
            (low - EDGE * size, high + EDGE * size)
            for (low, high), size in zip(bounds, sizes, strict=True)
        ]
        for i, treatment in self._setup.treatments.items():
            found[i] = treatment.bulk.exact_within
        return found

    def _widened(self, ranges: Ranges) -> Ranges:
        """The ranges that the fields have covered. One that has decayed keeps its former size."""
        pairs = zip(ranges, self._widest or ranges, strict=False)
        self._widest = [(min(now[0], then[0]), max(now[1], then[1])) for now, then in pairs]
        return self._widest

    def _name(self, number: int) -> str:
        """Of a field, or of a solvent that follows the fields in a list of ranges."""
        names = self._case.names
        return names[number] if number < len(names) else "the solvent"

    def _warn_once(self, kind: _Trouble | str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            self._warn(message)


def _furthest_beyond(ranges: Ranges, bounds: Ranges) -> int:
    """The number of the range that passes its bounds by most."""
    pairs = zip(ranges, bounds, strict=True)
    excesses = [max(low - lowest, highest - high) for (lowest, highest), (low, high) in pairs]
    return excesses.index(max(excesses))
