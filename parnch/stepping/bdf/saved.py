"""What the implicit scheme remembers beside its arrays. It is the same on every rank."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from parnch.expressions.tree import Numbers


@dataclass
class BdfComponent:
    """That of one component. The newest of each list comes first."""

    means: Sequence[float]  # Each of its earlier states has one.
    mean_span: Sequence[float]  # These are the least and the largest mean of any state,
    span: Sequence[float] = ()  # and these the least and the largest u of the field of its number.
    shift: float = 0.0  # This is σ in z = F'(u) + σu,
    concavity: float = 0.0  # and this the largest −F'' that the run has met.
    largest: float = 0.0  # This is max|u| so far, which sets the round-off.
    mean_defect: float = 0.0  # By so much the means of u and v have differed in recent steps.
    balance: float = 1.0  # This factor on a part of the penalty ρ follows the residuals.


@dataclass
class BdfState:
    """Without components, the scheme starts afresh."""

    steps: Sequence[float] = ()  # These lie between its earlier states, the newest first.
    error: float = 0.0  # This is the last step's error estimate, as a share of the field.
    is_smooth: bool = False  # Whether the last step went on with the motion of those before it.
    substep: float = 0.0  # Within a fixed step, this is the next part to be tried.
    held: int = 0  # For so many more steps they may not grow, since an iteration failed.
    follows_parabola: bool = False  # Whether the last step went on with it very closely.
    earlier_shifts: Sequence[float] = ()  # These are the σ of the z before the newest, if kept.
    iterations: int = 0  # The last few steps took up to about so many.
    penalty_factor: float = 1.0  # This raises every ρ while the iteration is slow.
    components: list[BdfComponent] = field(default_factory=list)
    pore_means: Numbers | None = None  # In a mask, these are [state, component, pore].

    @property
    def spans(self) -> list[Sequence[float]]:
        """The range of each field in the newest state."""
        return [each.span for each in self.components]
