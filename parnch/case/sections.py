"""Between one section of a case and its table."""

from collections.abc import Callable
from dataclasses import MISSING, fields
from typing import Any, get_type_hints

from parnch.case.derived import DerivedQuantities
from parnch.case.repair import split_outside_brackets
from parnch.case.schedule import Schedule
from parnch.case.schema import Case
from parnch.case.spelling import closest, sentence, suggest
from parnch.case.values import Scope, choose, convert, saved_form, show
from parnch.errors import InputError
from parnch.parameters import WithMu
from parnch.physics.elasticity import Elasticity
from parnch.physics.flow import Flow
from parnch.physics.initial import INITIAL_FIELDS
from parnch.physics.kernels import KERNELS
from parnch.physics.potentials import POTENTIALS

Table = dict[str, Any]

NESTED = ("fields", "couplings")
"""The sections that hold a table for each field, or for each pair of fields."""

DEFINITIONS = ("kernels", "tables", "maps")
"""Those that hold a table for each name that they give to formulas."""

NAMED = (*DEFINITIONS, "walls")
"""All whose tables have names that the user chooses, and one kind."""

SECTIONS: dict[str, tuple[type, ...]] = {
    **{
        name: (kind,)
        for name, kind in get_type_hints(Case).items()
        if name not in ("name", "given", "parameters", "defaults", *NESTED, *NAMED)
    },
    "kernel": KERNELS,
    "potential": POTENTIALS,
    "initial": INITIAL_FIELDS,
    "elasticity": (Elasticity,),
    "flow": (Flow,),
}
"""The classes that a section can be. Its `type` key chooses, by default the first."""

OPTIONAL = ("elasticity", "flow")
"""Those that a case has only if they are given."""

_OTHER_NAMES = {"dt": "step", "tau": "step", "n": "points", "length": "size", "tol": "tolerance"}
_OF_POLYMERS = ("n", "length", "lengths", "size", "chain_lengths")
_PAIRS = ("bounds", "wells", "sizes")


def section_class(path: str, table: Table) -> type:
    """The dataclass that a section's `type` key chooses. It may be a field's own section."""
    options = _options(path)
    if len(options) == 1 or "type" not in table:
        return options[0]
    by_type = {_type_of(option): option for option in options}
    try:
        return by_type[choose(table["type"], tuple(by_type))]
    except ValueError as error:
        raise InputError(sentence(f"{path}.type = {show(table['type'])} {error}")) from None


def keys_of(kind: type) -> list[str]:
    return [field.name for field in fields(kind) if field.metadata.get("is_key", True)]


def build_section(path: str, table: Table, scope: Scope) -> Any:
    """Check and convert every key, and fill in the defaults."""
    kind = section_class(path, table)
    return completed(path, kind, converted(path, kind, table, scope))


def converted(
    path: str, kind: type, table: Table, scope: Scope, also: tuple[str, ...] = ()
) -> Table:
    """The checked values of those keys that a table has. It may `also` have some others."""
    hints = get_type_hints(kind, include_extras=True)
    also += ("type",) if len(_options(path)) > 1 else ()
    values: Table = {}
    for key, value in table.items():
        if key in also:
            continue
        if key not in keys_of(kind):
            raise InputError(
                sentence(f"{path}.{key} = {show(value)} {_unknown(path, kind, key, also)}")
            )
        try:
            if hints[key] is Schedule:
                values[key] = Schedule(
                    **converted(f"{path}.{key}", Schedule, _schedule_table(value), scope)
                )
            elif hints[key] is DerivedQuantities:
                values[key] = _derived(f"{path}.{key}", value, scope)
            elif key in _PAIRS and isinstance(value, str):  # So 0,1 is no decimal here.
                values[key] = convert(split_outside_brackets(value, ","), hints[key], scope)
            elif key == "dataset" and type(value) is int:  # the number of a channel or a time
                values[key] = str(value)
            else:
                values[key] = convert(
                    value, hints[key], scope.with_mixture() if key == "mobility" else scope
                )
        except ValueError as error:
            raise InputError(sentence(f"{path}.{key} = {show(value)} {error}")) from None
    return values


def completed(path: str, kind: type, values: Table, shared: str = "") -> Any:
    """The section with its defaults. A missing key could also be given in the section `shared`."""
    for field in fields(kind):
        if field.name not in values and field.default is field.default_factory is MISSING:
            raise InputError(
                f"{path}.{field.name} is missing. Add `{field.name} = ...` under [{path}]"
                + (f", or under [{shared}] for all the fields" if shared else "")
                + f"; `parnch cases {'ternary' if shared else 'quickstart'}` prints an example."
            )
    return kind(**values)


def section_table(section: object, form: Callable[[object], object] = saved_form) -> Table:
    """The inverse of `build_section`, with each value in some `form`."""
    table = {"type": section.type} if hasattr(section, "type") else {}
    for key in sorted(keys_of(type(section)), key=lambda key: key == "walls"):
        value = getattr(section, key)
        if isinstance(value, Schedule):
            table[key] = {name: item for name, item in section_table(value).items() if item != []}
        elif isinstance(value, DerivedQuantities):
            table |= {key: {name: form(each) for name, each in value.items()}} if value else {}
        elif value is not None:
            table[key] = form(value)
    return table


def home_of(key: str) -> str | None:
    """The full name of a key that stands in the wrong section."""
    homes = {
        name: f"{section}.{name}"
        for section, options in reversed(SECTIONS.items())
        for option in options
        for name in keys_of(option)
    }
    return homes.get(closest(_OTHER_NAMES.get(key, key), homes) or "")


def _options(path: str) -> tuple[type, ...]:
    return () if path.startswith(NAMED) else SECTIONS.get(path.rpartition(".")[2], ())


def _type_of(kind: type) -> str:
    """The value of the `type` key that chooses a class."""
    return str(getattr(kind, "type", ""))


def _schedule_table(value: object) -> Table:
    if not isinstance(value, dict):
        raise ValueError(
            "must be a schedule: { every = 1.0 }, { per_decade = 10 } or { at = [0, 50] }"
        )
    return value


def _derived(path: str, table: object, scope: Scope) -> DerivedQuantities:
    if not isinstance(table, dict):
        raise ValueError(f'must be a table of named formulas, as in {path}.square = "u^2"')
    formulas: Table = {}
    for name, value in table.items():
        try:
            formulas[name] = convert(value, WithMu, scope)
        except ValueError as error:
            raise InputError(sentence(f"{path}.{name} = {show(value)} {error}")) from None
    return DerivedQuantities(formulas)


def _unknown(path: str, kind: type, key: str, also: tuple[str, ...]) -> str:
    if path == "potential" and key in _OF_POLYMERS:
        return 'is not a known key. Chain lengths are potential.sizes, with the type "mixture"'
    if owners := [f'"{_type_of(option)}"' for option in _options(path) if key in keys_of(option)]:
        return (
            f'does not apply to {path}.type = "{_type_of(kind)}". '
            f"Remove it, or set the type to {' or '.join(owners)}"
        )
    known = [*keys_of(kind), *also]
    match = closest(_OTHER_NAMES.get(key, key), known)
    home = f"{path}.{match}" if match else home_of(key)
    if home and home.partition(".")[0] in also:  # A field has that section as a table of its own.
        home = f"{path}.{home}"
    return "is not a known key. " + (f"Did you mean {home}?" if home else suggest(key, known))
