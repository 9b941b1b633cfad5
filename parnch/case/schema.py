"""The sections and keys of a case. docs/case-files.md describes each."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Literal

from parnch.case.choice import DefaultScheme, scheme_for_coupled, suitable_scheme
from parnch.case.named import Parameters
from parnch.case.refusals import check_combinations, check_coupled, check_scheme
from parnch.case.schedule import Schedule
from parnch.case.values import FromPython
from parnch.errors import InputError
from parnch.grid.box import Grid
from parnch.grid.decomposition import Kind
from parnch.parameters import Bound, Count, Duration, Positive
from parnch.physics.bulk import BulkEnergy, centre_of, place_of
from parnch.physics.degenerate import Degeneracy, degeneracy
from parnch.physics.elasticity import Elasticity
from parnch.physics.fields import Coupling, Field
from parnch.physics.initial import Initial
from parnch.physics.kernels import Kernel
from parnch.physics.model import Model, Thermal
from parnch.physics.phases import EVERYWHERE
from parnch.physics.potentials import DefaultWells, FromFormula, Mixture, Potential
from parnch.stepping.clock import DefaultKappa, Timing
from parnch.stepping.schemes import SCHEMES

if TYPE_CHECKING:
    from parnch.physics.coupled.model import CoupledModel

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
)
"""The sections that may not change when a run resumes."""

MOST_OUTPUTS = 1e8


@dataclass(frozen=True)
class Domain:
    """The [domain] section: the box and its points. Every tuple is in x, y, z order."""

    points: tuple[Annotated[int, Bound(2, inclusive=True)], ...]
    size: tuple[Positive, ...]
    origin: tuple[float, ...] | None = None
    boundary: tuple[Literal["periodic", "no-flux"], ...] = ("periodic",)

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
class Arithmetic:
    """The [solver] section."""

    precision: Literal["float64", "float32"] = "float64"


@dataclass(frozen=True)
class Output:
    """The [output] section: when rows and snapshots are written."""

    diagnostics: Schedule = field(default_factory=lambda: Schedule(per_decade=20))
    snapshots: Schedule = field(default_factory=Schedule)
    precision: Literal["float64", "float32"] = "float64"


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
    """A checked case with every default filled in. `parnch.load_case` makes one.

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
    given: dict | None = field(default=None, compare=False)  # the tables that it was made from
    parameters: Parameters = field(default_factory=Parameters)
    fields: tuple[Field, ...] = ()
    couplings: tuple[Coupling, ...] = ()
    elasticity: Elasticity | None = None

    def __repr__(self) -> str:
        time, walls = self.time, " with walls" * self.grid.has_walls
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
            object.__setattr__(self, "potential", self.potential.of_fields(len(self.names)))
        check_combinations(self)
        if self.is_coupled:
            self._complete_coupled()
        else:
            self._complete_single()
        schedules = {key: self._resolved(key) for key in ("diagnostics", "snapshots")}
        object.__setattr__(self, "output", Output(**schedules, precision=self.output.precision))

    def _complete_coupled(self) -> None:
        """Each component has a default κ of its own, so the case keeps none."""
        formulas = [
            getattr(self.potential, "formula", None),
            *(each.mobility for each in self.couplings),
        ]
        formulas += [value for each in self.fields or [self] for value in vars(each.model).values()]
        if any(isinstance(each, FromPython) for each in formulas):
            return  # A saved case has lost its Python functions.
        if not self.fields:
            self._find_wells()
        model, timing = self.coupled, self.time
        fields = (
            replace(each, wells=each.wells or DefaultWells(wells))
            for each, wells in zip(self.each_field, model.wells.tolist(), strict=True)
        )
        object.__setattr__(self, "fields", tuple(fields) if self.fields else ())
        vars(self).pop("each_field")
        if not timing.scheme or isinstance(timing.scheme, DefaultScheme):
            scheme = scheme_for_coupled(model, is_noisy=self.noise.temperature > 0)
            object.__setattr__(self, "time", replace(timing, scheme=scheme))
        check_coupled(self)

    def _complete_single(self) -> None:
        # A saved case has lost its Python functions, and with them all that follows from F.
        has_potential = not isinstance(getattr(self.potential, "formula", None), FromPython)
        is_whole = has_potential and not isinstance(self.model.mobility, FromPython)
        if has_potential:
            self._find_wells()
            self._choose_scheme()
        if is_whole:
            check_scheme(self)
        if not self.time.kappa_is_given and self.time.is_implicit:
            object.__setattr__(self, "time", replace(self.time, kappa=None))
        elif is_whole:
            object.__setattr__(self, "time", replace(self.time, kappa=self.kappa))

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
    def is_coupled(self) -> bool:
        """Whether its equations are those of `parnch.physics.coupled`, if only for one field."""
        return bool(self.fields or self.model.activity or self.elasticity)

    @cached_property
    def each_field(self) -> tuple[Field, ...]:
        """The `fields`, or else u alone. Where the potential names its wells, they have those."""
        potential, wells = self.potential, None
        if not self.fields:
            wells = potential.phases if self.is_coupled else None
            return (Field("u", self.model, self.kernel, self.initial, wells),)
        if not isinstance(potential, Mixture) and not isinstance(
            getattr(potential, "wells", None), DefaultWells
        ):
            wells = potential.phases
        return tuple(replace(each, wells=each.wells or wells) for each in self.fields)

    @cached_property
    def coupled(self) -> "CoupledModel":
        """Only a case that `is_coupled` pays for importing it."""
        from parnch.physics.coupled.formulas import Formulas
        from parnch.physics.coupled.model import CoupledModel

        formulas = Formulas(
            self.each_field,
            self.couplings,
            self.potential,
            self.grid,
            has_sections=bool(self.fields),
        )
        return CoupledModel(formulas, self.couplings, self.elasticity, self.grid, self.time.start)

    @property
    def grid(self) -> Grid:
        return self.domain.grid

    @cached_property
    def exact_energy(self) -> BulkEnergy:
        return BulkEnergy(self.potential, self.grid, self.time.start)

    @cached_property
    def bulk_energy(self) -> BulkEnergy:
        """As the scheme sees it. For one that may pass the bounds, F is continued beyond them."""
        exact = self.exact_energy
        if self.time.is_implicit or not exact.is_bounded:
            return exact
        if self.degeneracy:
            return exact.continued(is_degenerate=True)
        return exact if self.potential.interval == EVERYWHERE else exact.continued()

    @cached_property
    def degeneracy(self) -> Degeneracy | None:
        """ETD takes the form that is not stiff only if no bound needs a force to hold u."""
        found = degeneracy(self.model, self.exact_energy)
        needs_force = found and any(
            math.isfinite(end.bound) and not end.is_degenerate for end in found.ends
        )
        return None if needs_force and not self.time.is_implicit else found

    @property
    def is_degenerate(self) -> bool:
        """Whether a mobility vanishes at a bound, for one field or for several."""
        if self.is_coupled:
            return any(each.is_degenerate for each in self.coupled.fractions)
        return bool(self.degeneracy)

    @cached_property
    def stabilised_curvature(self) -> float:
        """What κ has to hold: F'' at the wells, or M·F'' there over the largest M."""
        bulk = self.bulk_energy
        if not self.degeneracy:
            return bulk.well_curvature
        stiffness = max(bulk.sampled(self.degeneracy.stiffness, u).max() for u in bulk.phases)
        stiffness = max(float(stiffness), self.degeneracy.largest_diffusivity)
        return stiffness / self.model.largest_mobility(bulk.phases) or abs(bulk.least_curvature)

    @property
    def kappa(self) -> float:
        if self.time.kappa is not None:
            return self.time.kappa
        if self.time.is_implicit:
            return DefaultKappa(0)
        return DefaultKappa(SCHEMES[self.time.scheme].kappa_factor * self.stabilised_curvature)

    def _find_wells(self) -> None:
        potential, grid = self.potential, self.grid
        if isinstance(potential, FromFormula) and isinstance(potential.wells, DefaultWells):
            found = potential.with_wells_found(place_of(grid), centre_of(grid, self.time.start))
            object.__setattr__(self, "potential", found)

    def _choose_scheme(self) -> None:
        timing, is_noisy = self.time, self.noise.temperature > 0
        if not timing.scheme or isinstance(timing.scheme, DefaultScheme):
            scheme = suitable_scheme(self.potential, self.exact_energy, timing, is_noisy=is_noisy)
            object.__setattr__(self, "time", replace(timing, scheme=scheme))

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


def require_case(case: object) -> Case:
    if not isinstance(case, Case):
        raise InputError(f"expected a case, not {case!r}. Make one with parnch.load_case.")
    return case
