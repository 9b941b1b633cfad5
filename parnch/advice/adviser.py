"""Checking a case at its start, and a run for signs that its steps or precision will not do."""

import math
from collections.abc import Callable, Sequence
from enum import Enum, auto

from parnch.advice.growth import GOOD, adaptive_advice, growth_warning
from parnch.advice.initial_field import is_far_off, is_too_stiff, misfit
from parnch.advice.resolution import describe_operator, resolution_warnings
from parnch.case.schema import Case
from parnch.errors import InputError
from parnch.physics.kernels import Operator
from parnch.stepping.control import SETTLING_STEPS, Control
from parnch.stepping.lag import LagMonitor, Loss
from parnch.stepping.schemes import SCHEMES
from parnch.stepping.semilinear import Ranges
from parnch.stepping.solution import Solution

_GRID_ERROR = 1e-4  # The energy may rise by this share of its terms if the mobility is degenerate.
_LEAST_CHANGE = 4  # of u in a step, in units of its last place, below which much of it is lost


class _Trouble(Enum):
    BEYOND_LOGARITHM = auto()
    LOST_TIME = auto()
    EARLY_RISE = auto()
    RISING_ENERGY = auto()
    FAINT_START = auto()
    LOST_STEPS = auto()


class Adviser:
    """Warns once of each kind of trouble. Its verdicts are the same on every rank."""

    def __init__(self, case: Case, warn: Callable[[str], None]) -> None:
        self._case, self._warn = case, warn
        self._warned: set[_Trouble] = set()
        self.likely_cause: str | None = None
        """Of any breakdown, if the initial field is on another scale than the potential."""

    def describe(self, operators: list[Operator]) -> str:
        """The kernels, for the first lines of a run's log."""
        return describe_operator(self._case, operators[0])

    def check_resolution(self, operators: list[Operator]) -> None:
        for message in resolution_warnings(self._case, operators[0]):
            self._warn(message)

    def check_start(
        self, control: Control, lag: LagMonitor | None, ranges: Ranges, means: Sequence[float]
    ) -> None:
        """Judge an initial field. One that a fixed step cannot take is refused. Collective."""
        case, stepper = self._case, control.stepper
        ((lowest, highest),), (mean,) = ranges, means
        self._check_faintness(control, ranges, [stepper.equation.scales[0].rounding_level])
        message = misfit(case, lowest, highest, mean)
        self.likely_cause = message if is_far_off(case, lowest, highest) else None
        is_refused = self.likely_cause and not (case.time.tolerance or case.time.is_implicit)
        if is_refused and is_too_stiff(case, stepper.equation.form, lowest, highest):
            raise InputError(self.likely_cause)
        if message:
            self._warn(message)
        elif lag and (slow := growth_warning(case, stepper, lowest, highest, mean)):
            self._warn(slow)
            lag.stop()

    def check_overshoot(self, stepper: Solution) -> None:
        """Whether the field that a scheme started from had to be moved within the bounds."""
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
                f'time.scheme = "{self._case.time.scheme}" cannot keep it within its bounds. '
                f"Beyond {edge:.7g} the potential has only a smooth continuation, and that was "
                "used. "
                + ("Check" if self._case.noise.temperature else 'Set time.scheme = "bdf", check')
                + " the initial field, or use a smaller step or a finer grid.",
            )

    def report_loss(self, loss: Loss) -> None:
        """Say that fixed steps fell behind, and which step would not."""
        timing = self._case.time
        # The time lost, over the time kept, falls with the scheme's order.
        shorter = (GOOD * (1 - loss.share) / loss.share) ** (1 / SCHEMES[timing.scheme].order)
        self._warn_once(
            _Trouble.LOST_TIME,
            f"time.step = {timing.step:g} is too long for the dynamics at t = {loss.time:g}: the "
            f"steps lose about {min(loss.share, 0.99):.0%} of their time there, so what follows "
            f"comes too late. Try time.step = {shorter * timing.step:.1g}"
            f"{adaptive_advice(timing.scheme)}.",
        )

    def report_error(self, time: float, error: float) -> None:
        """Say that fixed implicit steps are too long."""
        self._warn_once(
            _Trouble.LOST_TIME,
            f"time.step = {self._case.time.step:g} is too long for the dynamics at t = {time:g}: "
            f"each step has an error of about {error:.2g} of the field's variation. Lower it, or "
            "set time.tolerance = 1e-4.",
        )

    def check_energy(self, control: Control, before: float, now: float) -> None:
        """Whether the energy of a gradient flow rose by more than round-off."""
        stepper, clock = control.stepper, control.clock
        share = (now - before) / (stepper.energy_terms(now, control.reach) or 1)
        rise = f"the energy rose by {now - before:.3g}, to {now:.8g}, at step {clock.step}"
        rise += f", t = {clock.time:g}."
        if self._case.is_degenerate and not stepper.equation.is_driven and share > _GRID_ERROR:
            self._warn_once(
                _Trouble.RISING_ENERGY,
                f"{rise} With a degenerate mobility, that means that the grid does not resolve "
                "the dilute side of the interfaces. Raise domain.points"
                + ("." if self._case.time.tolerance else ", or lower time.step."),
            )
        if share <= max(4e-12, 16 * stepper.round_off) or not stepper.equation.is_gradient_flow:
            return
        mend = (
            f"time.step (now {self._case.time.step:g}), {stepper.equation.stabilising}, or set "
            "time.tolerance."
        )
        if clock.step <= SETTLING_STEPS:
            self._warn_once(
                _Trouble.EARLY_RISE,
                f"{rise} Noisy data overshoot at first. If it matters, lower {mend}",
            )
        else:
            self._warn_once(_Trouble.RISING_ENERGY, f"{rise} Lower {mend}")

    def _check_faintness(self, control: Control, ranges: Ranges, levels: Sequence[float]) -> None:
        """Whether the variation of an initial field is too small for the round-off at its level."""
        case, stepper = self._case, control.stepper
        single = case.solver.precision == "float32"
        for field, (lowest, highest), level, tiny in zip(
            case.each_field, ranges, levels, stepper.tiny, strict=True
        ):
            tree = getattr(getattr(field.initial, "formula", None), "tree", None)
            if getattr(field.initial, "amplitude", 1) == 0 or (tree is not None and not tree.names):
                continue  # It is meant to be uniform.
            size = max(-lowest, highest, level)
            least = max(100 * stepper.round_off * size * single, 1e6 * tiny)
            if highest - lowest < least and size:
                mend = (
                    'Set solver.precision = "float64".' if single else "Give it a larger amplitude."
                )
                self._warn_once(
                    _Trouble.FAINT_START,
                    f"the initial field{f' {field.name}' * bool(case.fields)} varies by only "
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
        pairs = zip(equation.form.parts, equation.scales, strict=True)
        rate = min(
            1 / (3 * clock.time), *(part.usual_weight(k2) * each.curvature for part, each in pairs)
        )
        step = clock.proposal or case.time.step
        if step * rate < _LEAST_CHANGE * round_off:
            self._warn_once(
                _Trouble.LOST_STEPS,
                f"by t = {clock.time:g}, a step of {step:.2g} changes u by about {step * rate:.1g} "
                "of itself, so single precision is starting to lose steps in round-off. Take "
                'longer steps, or set solver.precision = "float64"; a resume may do either.',
            )

    @property
    def _exact_within(self) -> Ranges:
        """Beyond these, a scheme that may pass the bounds has only a continuation of F."""
        return [self._case.bulk_energy.exact_within]

    def _name(self, number: int) -> str:
        """Of a field, or of a solvent that follows the fields in a list of ranges."""
        names = self._case.names
        return names[number] if number < len(names) else "the solvent"

    def _warn_once(self, kind: _Trouble, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            self._warn(message)


def _furthest_beyond(ranges: Ranges, bounds: Ranges) -> int:
    """The number of the range that passes its bounds by most."""
    pairs = zip(ranges, bounds, strict=True)
    excesses = [max(low - lowest, highest - high) for (lowest, highest), (low, high) in pairs]
    return excesses.index(max(excesses))
