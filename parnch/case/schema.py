"""The sections and keys of a case. docs/case-files.md describes each."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Literal

from parnch.case.derived import DerivedQuantities, column_names, further_columns, stop_condition
from parnch.case.formula import Formula
from parnch.case.named import Parameters
from parnch.case.schedule import Schedule
from parnch.errors import InputError
from parnch.grid.box import AXES, Grid
from parnch.grid.decomposition import Kind
from parnch.parameters import Bound, Count, Duration, Named, NonNegative, OfPlace, Positive
from parnch.physics.convolutions import Convolution
from parnch.physics.data import DataTable, Map
from parnch.physics.elasticity import Elasticity
from parnch.physics.fields import Coupling, Field
from parnch.physics.flow import Flow
from parnch.physics.initial import Initial
from parnch.physics.kernels import Kernel
from parnch.physics.model import Model, Thermal
from parnch.physics.potentials import Mixture, Potential
from parnch.physics.walls import Wall

PHYSICS = (
    "domain",
    "model",
    "kernel",
    "potential",
    "initial",
    "noise",
    "fields",
    "couplings",
    "elasticity",
    "walls",
    "flow",
)
"""The sections that may not change when a run resumes."""

MOST_OUTPUTS = 1e8
MOST_STEPS = 1e12


@dataclass(frozen=True)
class Domain:
    """The [domain] section: the box and its points. Every tuple is in x, y, z order."""

    points: tuple[Annotated[int, Bound(2, inclusive=True)], ...]
    size: tuple[Positive, ...]
    origin: tuple[float, ...] | None = None
    boundary: tuple[Literal["periodic", "no-flux"], ...] = ("periodic",)
    mask: OfPlace | None = None

    def __post_init__(self) -> None:
        if not 1 <= len(self.points) <= 3:
            raise InputError(
                f"domain.points = {list(self.points)} must list 1, 2 or 3 counts, for x, y and z."
            )
        size = self._for_each_axis("size", self.size)
        origin = tuple(-length / 2 for length in size) if self.origin is None else self.origin
        object.__setattr__(self, "size", size)
        object.__setattr__(self, "origin", self._for_each_axis("origin", origin))
        object.__setattr__(self, "boundary", self._for_each_axis("boundary", self.boundary))

    @property
    def grid(self) -> Grid:
        walls = tuple(each == "no-flux" for each in self.boundary)
        return Grid(self.points, self.size, self.origin or (), walls)

    def _for_each_axis(self, key: str, values: tuple) -> tuple:
        if len(values) not in (1, len(self.points)):
            raise InputError(
                f"domain.{key} = {list(values)} does not match domain.points = "
                f"{list(self.points)}. Give one value, or one for each axis."
            )
        return values * (len(self.points) // len(values))


@dataclass(frozen=True)
class Timing:
    """The [time] section."""

    end: Positive
    step: Positive
    scheme: Literal["etd1", "etd2", "etdrk2", "bdf"] | None = None
    kappa: NonNegative | None = None
    tolerance: Positive | None = None
    max_step: Positive | None = None
    start: NonNegative = 0.0
    stop: str | None = None

    def __post_init__(self) -> None:
        if self.end <= self.start:
            raise InputError(
                f"time.end = {self.end:g} is not after the start, at t = {self.start:g}. Both are "
                "times on the same clock, so set a later end."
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


@dataclass(frozen=True)
class Arithmetic:
    """The [solver] section."""

    precision: Literal["float64", "float32"] = "float64"
    fluxes: Literal["spectral", "finite-volume"] | None = None


@dataclass(frozen=True)
class Output:
    """The [output] section: when rows and snapshots are written, and what else they hold."""

    diagnostics: Schedule = field(default_factory=lambda: Schedule(per_decade=20))
    snapshots: Schedule = field(default_factory=Schedule)
    precision: Literal["float64", "float32"] = "float64"
    averages: DerivedQuantities = field(default_factory=DerivedQuantities)
    fields: DerivedQuantities = field(default_factory=DerivedQuantities)


@dataclass(frozen=True)
class Checkpointing:
    """The [checkpoint] section. `every_wall` counts wall time, and `every` the equation's time."""

    every_wall: Duration | None = None
    every: Positive | None = None
    keep: Count = 2

    def __post_init__(self) -> None:
        if self.every_wall is None and self.every is None:
            object.__setattr__(self, "every_wall", 900.0)


@dataclass(frozen=True)
class Parallel:
    """The [parallel] section. `group_size` is the most ranks that share their memory."""

    decomposition: Kind = "auto"
    engine: Literal["fused", "pfft"] = "fused"
    group_size: Count | None = None


@dataclass(frozen=True)
class Case:
    """What a user wrote, checked key by key. `parnch.load_case` fills in what follows from F.

    If it has `fields`, then `model`, `kernel` and `initial` are only those of the first.
    """

    name: str = field(compare=False)
    domain: Domain
    model: Model
    kernel: Kernel
    potential: Potential
    initial: Initial
    time: Timing
    output: Output
    checkpoint: Checkpointing
    parallel: Parallel
    noise: Thermal
    solver: Arithmetic
    given: dict | None = field(default=None, compare=False)  # It was made from these tables.
    parameters: Parameters = field(default_factory=Parameters)
    fields: tuple[Field, ...] = ()
    couplings: tuple[Coupling, ...] = ()
    elasticity: Elasticity | None = None
    kernels: Named[Convolution] = field(default_factory=Named)
    tables: Named[DataTable] = field(default_factory=Named)
    maps: Named[Map] = field(default_factory=Named)
    walls: Named[Wall] = field(default_factory=Named)
    flow: Flow | None = None
    defaults: Mapping[str, object] = field(default_factory=dict, compare=False)
    """The keys that the user left out and that have been filled in, with their values."""

    def __repr__(self) -> str:
        time, walls = self.time, " with walls" if self.grid.has_walls else ""
        steps = f"tolerance {time.tolerance:g}" if time.tolerance else f"step {time.step:g}"
        model = (
            f"epsilon {self.model.epsilon:g}, {self.kernel.type} kernel, {self.potential.type} "
            f"potential, {self.initial.type} start"
        )
        if self.fields:
            model = f"fields {', '.join(self.names)}, {self.potential.type} potential"
        return (
            f"<case {self.name}: {self.grid} points{walls}, {model}; {time.scheme} with {steps}, "
            f"to t = {time.end:g}>"
        )

    def __post_init__(self) -> None:
        if isinstance(self.potential, Mixture):
            self.potential.check_count(len(self.names))
        schedules: dict[str, Any] = {
            key: self._resolved(key) for key in ("diagnostics", "snapshots")
        }
        object.__setattr__(self, "output", replace(self.output, **schedules))
        fluxes = self.solver.fluxes or ("finite-volume" if self.key_of_mask else "spectral")
        object.__setattr__(self, "solver", replace(self.solver, fluxes=fluxes))
        self.stop_condition()

    @property
    def key_of_mask(self) -> str | None:
        """The key for which it is solved in a mask. A reservoir needs one, if only the box."""
        reservoirs = (f"walls.{name}.value" for name, each in self.walls.items() if each.value)
        return "domain.mask" if self.domain.mask else next(reservoirs, None)

    def cuts_at_sides(self, kernel: Kernel) -> bool:
        """Whether the box has walls that cut this kernel."""
        return kernel.walls == "cut" and self.grid.has_walls

    def cuts(self, kernel: Kernel) -> bool:
        """Whether those do, or a mask."""
        return self.cuts_at_sides(kernel) or bool(self.domain.mask and kernel.has_reach)

    def stop_condition(self) -> Formula | None:
        """`time.stop`, as a function of the cells of a row."""
        text = self.time.stop
        return stop_condition(text, self.columns, self.parameters.trees) if text else None

    @property
    def columns(self) -> list[str]:
        """The names of those of diagnostics.csv."""
        return column_names(self.given_names, self.further_columns)

    @property
    def further_columns(self) -> list[str]:
        """Those after the fields' own."""
        return further_columns(self.output.averages, has_flow=bool(self.flow))

    @property
    def velocity_names(self) -> tuple[str, ...]:
        """Those of its components, if there is a flow."""
        return tuple(f"v{axis}" for axis in AXES[: self.grid.dimension] if self.flow)

    @property
    def derived_names(self) -> tuple[str, ...]:
        """Those of what a snapshot has beside the fields."""
        return *self.velocity_names, *self.output.fields

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the fields. Without [fields] there is one, u."""
        return self.given_names or ("u",)

    @property
    def given_names(self) -> tuple[str, ...]:
        """Those in [fields], by which the files and the columns are then named."""
        return tuple(each.name for each in self.fields)

    @property
    def owners(self) -> dict[str, Field | Coupling]:
        """Each field and each coupling, by the start of the names of its keys."""
        found: dict[str, Field | Coupling] = {f"fields.{each.name}.": each for each in self.fields}
        found |= {"couplings.{}.{}.".format(*each.between): each for each in self.couplings}
        return found or {"": Field("u", self.model, self.kernel, self.initial)}

    @property
    def each_field(self) -> tuple[Field, ...]:
        """The `fields`, or else u alone."""
        return self.fields or (Field("u", self.model, self.kernel, self.initial),)

    @property
    def grid(self) -> Grid:
        return replace(self.domain.grid, has_faces=self.solver.fluxes == "finite-volume")

    @property
    def kappa_is_given(self) -> bool:
        return self.time.kappa is not None and "time.kappa" not in self.defaults

    def key(self, field: int, name: str) -> str:
        """The full name of one of a field's keys, such as "mobility" or "initial.mean"."""
        if self.fields:
            return f"fields.{self.names[field]}.{name}"
        return name if "." in name else f"{'potential' if name == 'wells' else 'model'}.{name}"

    def _resolved(self, key: str) -> Schedule:
        schedule: Schedule = getattr(self.output, key)
        if schedule.start and not schedule.per_decade:
            raise InputError(
                f"output.{key}.start = {schedule.start:g} only says where per_decade begins. "
                "Add per_decade, or remove it."
            )
        if schedule.per_decade and not schedule.start:
            schedule = replace(schedule, start=self.time.step)
        if self.time.tolerance and (count := schedule.count(self.time.end)) > MOST_OUTPUTS:
            raise InputError(f"output.{key} asks for {count:.2g} outputs. Space them more widely.")
        return schedule
