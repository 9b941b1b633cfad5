"""How a case asks for time to be stepped, and how far a run has come."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Self

from parnch.errors import InputError
from parnch.parameters import NonNegative, Positive

MOST_STEPS = 1e12


class DefaultKappa(float):
    """A κ that was worked out from the wells, because the case gave none."""


@dataclass(frozen=True)
class Timing:
    """The [time] section of a case."""

    end: Positive
    step: Positive
    scheme: str = ""  # By default it is the one that suits the case.
    kappa: NonNegative | None = None
    tolerance: Positive | None = None
    max_step: Positive | None = None
    start: NonNegative = 0.0

    @property
    def kappa_is_given(self) -> bool:
        return not isinstance(self.kappa, DefaultKappa | None)

    @property
    def is_implicit(self) -> bool:
        return self.scheme == "bdf"

    @property
    def kappa_follows_field(self) -> bool:
        return bool(self.tolerance) and not self.kappa_is_given and not self.is_implicit

    def __post_init__(self) -> None:
        if self.end <= self.start:
            raise InputError(
                f"time.end = {self.end:g} is not after the start, at t = {self.start:g}. Both are "
                "times on the same clock, so set a later end."
            )
        if self.tolerance and self.scheme not in ("", "etd2", "bdf"):
            raise InputError(
                f'time.tolerance = {self.tolerance:g} needs time.scheme = "etd2" or "bdf", not '
                f'"{self.scheme}". Change the scheme, or set time.tolerance = "off".'
            )
        if not self.tolerance and self.end > MOST_STEPS * self.step:
            raise InputError(
                f"time.step = {self.step:g} needs {self.end / self.step:.2g} steps to reach "
                f"time.end = {self.end:g}. Raise the step, or set time.tolerance."
            )
        if not self.tolerance and self.max_step and self.step > self.max_step:
            raise InputError(
                f"time.max_step = {self.max_step:g} caps adaptive steps only, and time.step = "
                f"{self.step:g} is fixed. Set time.tolerance, or remove time.max_step."
            )


@dataclass
class Trail:
    """What the implicit scheme remembers of one component. The newest of each list comes first."""

    means: Sequence[float] = ()  # Each of its earlier states has one. With none, it starts afresh.
    shift: float = 0.0  # This is σ in z = F'(u) + σu,
    concavity: float = 0.0  # and this the largest −F'' that the run has met.
    span: Sequence[float] = ()  # These are the least and the largest u of the field of its number,
    mean_span: Sequence[float] = ()  # and these the least and the largest mean of any state.
    largest: float = 0.0  # This is max|u| so far, which sets the round-off.
    mean_defect: float = 0.0  # By so much the means of u and v have differed in recent steps.
    balance: float = 1.0  # This factor on a part of the penalty ρ follows the residuals.


@dataclass
class Past:
    """What the implicit scheme remembers beside its arrays."""

    steps: Sequence[float] = ()  # These lie between its earlier states, the newest first.
    error: float = 0.0  # This is the last step's error estimate, as a share of the field.
    is_smooth: bool = False  # Whether the last step went on with the motion of those before it.
    substep: float = 0.0  # Within a fixed step, this is the next part to be tried.
    held: int = 0  # For so many more steps they may not grow, since an iteration failed.
    components: list[Trail] = field(default_factory=list)

    @property
    def spans(self) -> list[Sequence[float]]:
        """The range of each field in the newest state."""
        return [each.span for each in self.components]


@dataclass
class Track:
    """What adaptive ETD remembers of one component."""

    largest: float = 0.0  # max|u| over all adaptive steps so far, which sets their round-off
    # The least and the greatest mean over all adaptive steps so far. Its error is set against them.
    least_mean: float | None = None
    greatest_mean: float | None = None
    # Where they follow the field: κ and the mobility in L, as the stepper's history has them.
    kappa: float | None = None
    mobility: float | None = None

    def covered(self, mean: float) -> float:
        """The range of the mean so far, with a new value."""
        means = [each for each in (mean, self.least_mean, self.greatest_mean) if each is not None]
        return max(means) - min(means)


@dataclass
class Clock:
    """All that step control remembers. A checkpoint holds it, and it is the same on every rank."""

    step: int = 0
    time: float = 0.0
    last_step: float = 0.0  # the size of the step that led here
    history_step: float = 0.0  # the same, or 0 if the stepper's history is not to be used
    # Fixed steps of `anchor_size` are counted from this step and time, so that time never drifts.
    anchor_step: int = 0
    anchor_time: float = 0.0
    anchor_size: float = 0.0
    proposal: float = 0.0  # the adaptive step that would be taken with no output in the way
    following: float = 0.0  # and the one after it, unless the error asks for less
    held_until: int = 0  # the number of the step from which adaptive steps may grow again
    short_steps: int = 0  # adaptive ones in a row that hardly moved the time
    rejected: int = 0
    earlier_draws: int = 0  # of noise, by the runs that this one goes on from
    components: list[Track] = field(default_factory=list)
    implicit: Past = field(default_factory=Past)

    def make_room(self, count: int) -> None:
        """For so many components, unless it has their records already."""
        self.components[:] = self.components or [Track() for _ in range(count)]
        self.implicit.components[:] = self.implicit.components or [Trail() for _ in range(count)]

    def forget_components(self) -> None:
        """For a state that has been replaced."""
        self.history_step = self.proposal = self.following = 0.0
        self.components[:] = [Track() for _ in self.components]
        self.implicit.components[:] = [Trail() for _ in self.implicit.components]

    def as_table(self) -> dict:
        """As a checkpoint holds it. The record of an only component is written out in place."""
        table = asdict(self)
        for each in (table, table["implicit"]):
            if len(each["components"]) == 1:
                each |= each.pop("components")[0]
        return table

    @classmethod
    def from_table(cls, table: dict) -> Self:
        """The inverse of `as_table`. What an earlier format did not have takes its default."""
        past = Past(**_with_records(table.get("implicit", {}), Trail))
        return replace(cls(**_with_records(table, Track)), implicit=past)


def _with_records(table: dict, kind: type[Track | Trail]) -> dict:
    """The table with its `components` as a list of records."""
    keys = {each.name for each in fields(kind)}
    records = table.get("components", [{key: table[key] for key in keys & table.keys()}])
    others = {key: value for key, value in table.items() if key not in keys}
    return others | {"components": [kind(**each) for each in records]}
