"""What an exponential scheme remembers beside its arrays. It is the same on every rank."""

from dataclasses import dataclass, field


@dataclass
class EtdComponent:
    """That of one component."""

    # The history was made with this κ and this mobility in the linear part. None is the usual one.
    kappa: float | None = None
    mobility: float | None = None
    largest: float = 0.0  # This is max|u| over all adaptive steps so far, which sets the round-off.
    # These are the least and the greatest mean over those steps. Its error is set against them.
    least_mean: float | None = None
    greatest_mean: float | None = None

    def range_of_mean(self, mean: float) -> tuple[float, float]:
        """The least and the greatest mean so far, with a new value."""
        means = [each for each in (mean, self.least_mean, self.greatest_mean) if each is not None]
        return min(means), max(means)


@dataclass
class EtdState:
    """Before the first step it has no components."""

    history_step: float = 0.0  # This step led to the state; 0 if the history is not to be used.
    follows_field: bool = False  # Whether the components' splits were chosen for the field.
    held_until: int = 0  # From the step of this number on, adaptive steps may grow again.
    components: list[EtdComponent] = field(default_factory=list)
    levels: list[float] = field(default_factory=list)  # The history was made with these too.
