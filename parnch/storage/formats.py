"""The format versions of a checkpoint, which docs/contributing.md describes.

No other module knows a version, or a key of a header. A header of any version is brought up to date
here, and then read into the records that the solver uses.
"""

from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeAlias

from parnch.case.sections import Table
from parnch.expressions.tree import Numbers
from parnch.setup.setup import Setup
from parnch.stepping.bdf.saved import BdfComponent, BdfState
from parnch.stepping.control.clock import Clock
from parnch.stepping.etd.saved import EtdComponent, EtdState
from parnch.stepping.scheme import Scheme
from parnch.stepping.schemes import SCHEMES

FORMAT_VERSION = 8

SavedState: TypeAlias = EtdState | BdfState


@dataclass
class Recorded:
    """What the run had recorded when the checkpoint was taken."""

    covered: float = -1.0  # Scheduled times up to this one are dealt with.
    rows: int = 0
    row_time: float = -1.0
    snapshots: int = 0
    snapshot_time: float = -1.0
    wall_time: float = 0.0
    pairs: int = 0
    checkpoint_seconds: float = 0.0
    met_stop: bool = False  # Whether `time.stop` holds for the last row.


@dataclass
class Resolution:
    """What the spectra have shown of the grid so far."""

    tails: dict[str, float] = field(default_factory=dict)
    """The largest of each field that could be judged."""
    points_needed: list[int] = field(default_factory=list)
    """It is empty if the grid will do."""


_ARRAYS = "u_hat", "history", "state_0", "state_1", "state_2", "state_3", "earlier_history"
_KEYS: dict[type, str] = {
    Clock: """step time last_step anchor_step anchor_time anchor_size proposal following
        short_steps rejected earlier_draws paced_steps paced_motion paced_from keeps_scheme""",
    Recorded: """covered rows row_time snapshots snapshot_time wall_time pairs checkpoint_seconds
        met_stop""",
    Resolution: "tails points_needed",
    EtdState: "history_step follows_field held_until components levels",
    EtdComponent: "kappa mobility largest least_mean greatest_mean",
    BdfState: """steps error is_smooth substep held follows_parabola earlier_shifts iterations
        penalty_factor components""",
    BdfComponent: "means mean_span span shift concavity largest mean_defect balance",
}
"""What the file calls the attributes of each record, in their order. An array comes last, and is
left out."""
_COMPONENTS: dict[type, type] = {EtdState: EtdComponent, BdfState: BdfComponent}


@dataclass(frozen=True)
class Header:
    """All that a checkpoint holds beside its arrays."""

    case: Table
    clock: Clock
    saved: SavedState
    recorded: Recorded
    resolution: Resolution
    basis: list[list[float]]
    """This matrix takes the components in the arrays to the fields."""
    means: list[float] | None
    """Those of the components in double precision, if they are known."""
    energy: float
    is_gradient_flow: bool
    fingerprints: dict[str, str | int | list[float]] | None
    """None if the release that wrote it took none."""
    kappa_is_given: bool | None
    """None if that release saved a default κ like any other."""
    version: int = FORMAT_VERSION

    @property
    def names(self) -> list[str]:
        """Those of the fields."""
        return list(self.case.get("fields", "u"))

    @property
    def scheme(self) -> Scheme:
        return SCHEMES[self.case["time"]["scheme"]]

    @property
    def finished(self) -> bool:
        """Whether the state here went out as the last row and snapshot, as at the end of a run."""
        return self.recorded.row_time == self.recorded.snapshot_time == self.clock.time

    @property
    def datasets(self) -> list[list[str]]:
        """For each of the scheme's arrays, the name of each component. The state comes first."""
        count = len(self.basis)
        is_group = count > 1 or self.version == 6
        known = _ARRAYS if self.version >= 8 else _ARRAYS[:-1]
        return [
            [f"{array}/{a}" for a in range(count)] if is_group else [array]
            for array in known[: self.scheme.saved_arrays]
        ]

    @property
    def pore_means(self) -> Numbers | None:
        """A run with a mask has them, and its file has a dataset for them."""
        return self.saved.pore_means if isinstance(self.saved, BdfState) else None

    @property
    def may_have_misread_files(self) -> bool:
        """Whether its release read some initial files otherwise, or took some that are refused."""
        return self.version < 3

    @property
    def may_continue_otherwise(self) -> bool:
        """Whether F may have gone on in another way, beyond the edges of its logarithms."""
        return self.version < 7

    def has_same_arrays(self, setup: Setup) -> bool:
        """Whether the arrays beside the state mean what they mean to this case's scheme now."""
        if self.scheme.is_implicit != setup.scheme.is_implicit:
            return False
        scalars = setup.treatments.values()
        if self.version < 5:  # A degenerate mobility had the same term as any other.
            return not any(each.degeneracy for each in scalars)
        if self.version == 6:  # No field had the scalar method, with its z, its bounds and its M̄.
            if any(self.scheme.is_implicit or each.bulk.is_bounded for each in scalars):
                return False
            return all(
                own.largest == setup.blocks.joint_model.mobility.linear[i, i]
                for i, block in setup.blocks.scalars.items()
                if (own := block.mobility) and own.formula.names
            )
        return True

    def scale_of_mean_history(self, setup: Setup) -> float:
        """Before format 4, the history held the mean of a source divided by this number."""
        model = setup.case.model
        if self.version >= 4 or not model.source or model.dynamics == "non-conserved":
            return 1.0
        mobility = setup.normal_form.splits[0].mobility
        longest = max(setup.case.grid.size)
        return mobility / longest**2 if model.dynamics == "conserved" else mobility


def as_table(header: Header) -> Table:
    """As the file holds it, in the present format."""
    return {
        "case": header.case,
        "clock": _table(header.clock),
        "scheme": _table(header.saved),
        "ledger": _table(header.recorded),
        "resolution": _table(header.resolution),
        "basis": header.basis,
        "means": header.means,
        "energy": header.energy,
        "is_gradient_flow": header.is_gradient_flow,
        "fingerprints": header.fingerprints,
        "kappa_is_given": header.kappa_is_given,
    }


def from_table(table: Table, version: int, pore_means: Numbers | None = None) -> Header:
    """The inverse of `as_table`, for a file of any version up to the present one."""
    table = table if version >= 7 else _upgraded(table)
    saved = _record(BdfState if _is_implicit(table) else EtdState, table["scheme"])
    return Header(
        table["case"],
        _record(Clock, table["clock"]),
        saved if pore_means is None else replace(saved, pore_means=pore_means),
        _record(Recorded, table["ledger"]),
        _record(Resolution, table["resolution"]),
        table["basis"],
        table["means"],
        table["energy"],
        table["is_gradient_flow"],
        table["fingerprints"],
        table["kappa_is_given"],
        version,
    )


def _upgraded(old: Table) -> Table:
    """From formats 1 to 6, each of which only added keys to the one before.

    Their clock held the state of every scheme, and that of an only component among its own keys.
    """
    mean, kappa = old.get("mean"), old["case"]["time"].get("kappa")
    one_field = {"basis": [[1.0]], "kappas": [kappa], "means": None if mean is None else [mean]}
    arrays: Table = old.get("components", one_field)
    state = old["clock"]["implicit"] if _is_implicit(old) else old["clock"]
    components = state.get("components", [state])
    if _is_implicit(old):
        state = state | {"components": [each for each in components if each["means"]]}
    else:  # A component had its own κ only while that followed the field.
        follows = components[0].get("kappa") is not None
        pairs = zip(components, arrays["kappas"], strict=True)
        components = components if follows else [each | {"kappa": usual} for each, usual in pairs]
        state = state | {"follows_field": follows, "components": components}
    absent: Table = {"is_gradient_flow": True, "fingerprints": None, "kappa_is_given": None}
    absent |= {"resolution": {}}
    return absent | old | {"scheme": state, "basis": arrays["basis"], "means": arrays["means"]}


def _is_implicit(table: Table) -> bool:
    return SCHEMES[table["case"]["time"]["scheme"]].is_implicit


def _attributes(kind: type) -> dict[str, str]:
    """By the keys of the file."""
    return dict(
        zip(_KEYS[kind].split(), (each.name for each in fields(kind)), strict=kind is not BdfState)
    )


def _table(record: object) -> Table:
    table = {key: getattr(record, name) for key, name in _attributes(type(record)).items()}
    if type(record) in _COMPONENTS:
        table["components"] = list(map(_table, table["components"]))
    return table


def _record(kind: type, table: Table) -> Any:
    """What an earlier format did not have takes its default."""
    if kind in _COMPONENTS:
        table = table | {"components": [_record(_COMPONENTS[kind], c) for c in table["components"]]}
    return kind(**{name: table[key] for key, name in _attributes(kind).items() if key in table})
