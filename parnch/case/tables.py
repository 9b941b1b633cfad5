"""Between a `Case` and the nested tables of its TOML file."""

from dataclasses import MISSING, fields
from typing import Any, get_type_hints

import numpy as np

from parnch.case.formula import Formula
from parnch.case.named import Parameters
from parnch.case.schedule import Schedule
from parnch.case.schema import PHYSICS, Case
from parnch.case.spelling import closest, plain, sentence, suggest
from parnch.case.values import Scope, choose, convert, saved_form, show
from parnch.errors import InputError
from parnch.physics.initial import INITIAL_FIELDS
from parnch.physics.kernels import KERNELS
from parnch.physics.potentials import POTENTIALS
from parnch.stepping.schemes import ORDERS

Table = dict[str, Any]

SECTIONS: dict[str, tuple[type, ...]] = {
    **{
        name: (kind,)
        for name, kind in get_type_hints(Case).items()
        if name not in ("name", "given", "parameters")
    },
    "kernel": KERNELS,
    "potential": POTENTIALS,
    "initial": INITIAL_FIELDS,
}
"""The classes that a section can be. Its `type` key chooses, by default the first."""

_OTHER_NAMES = {"dt": "step", "tau": "step", "n": "points", "length": "size", "tol": "tolerance"}


def build_case(name: str, tables: Table) -> Case:
    """Check and convert every key, and fill in the defaults. Raises `InputError`."""
    for section, table in tables.items():
        if section not in (known := [*SECTIONS, "parameters"]):
            home = _home_of(section) if not isinstance(table, dict) else None
            mend = f"Did you mean {home}?" if home else suggest(section, known)
            raise InputError(sentence(f"a case has no section [{section}]. {mend}"))
        if not isinstance(table, dict):
            raise InputError(
                f"{section} = {show(table)} must be a section: [{section}], and then its keys."
            )
    sections: Table = {}
    parameters = Parameters(tables.get("parameters"))
    for section in SECTIONS:
        table = dict(tables.get(section, {}))
        kind = section_class(section, table)
        if len(SECTIONS[section]) > 1:
            table.pop("type", None)
        dimension = len(sections["domain"].points) if sections else 3
        sections[section] = _build(section, kind, table, Scope(dimension, parameters.trees))
    return Case(name, **sections, given=tables, parameters=parameters)


def given_tables(case: Case) -> Table:
    """What a case was made from, so that its defaults can follow a change.

    For one that has been altered since, they are its own values.
    """
    tables = case_tables(case)
    if case.given and case_tables(build_case(case.name, case.given)) == tables:
        return case.given
    for section in SECTIONS:
        for key, value in vars(getattr(case, section)).items():
            is_function = callable(value) and not isinstance(value, Formula)
            if is_function or isinstance(value, np.ndarray):
                tables[section][key] = value
    return tables


def section_class(section: str, table: Table) -> type:
    """The dataclass that a section's `type` key chooses."""
    options = SECTIONS[section]
    if len(options) == 1 or "type" not in table:
        return options[0]
    by_type = {_type_of(option): option for option in options}
    try:
        return by_type[choose(table["type"], tuple(by_type))]
    except ValueError as error:
        raise InputError(sentence(f"{section}.type = {show(table['type'])} {error}")) from None


def keys_of(kind: type) -> list[str]:
    return [field.name for field in fields(kind)]


def case_tables(case: Case) -> Table:
    """The inverse of `build_case`."""
    tables = {section: _table(getattr(case, section)) for section in SECTIONS}
    if case.time.kappa_follows_field:  # with the key, the case would ask for a constant κ
        tables["time"].pop("kappa", None)
    if case.checkpoint.every_wall:
        seconds = f"{case.checkpoint.every_wall:.9f}".rstrip("0").rstrip(".")
        tables["checkpoint"]["every_wall"] = "unlimited" if seconds == "inf" else seconds + "s"
    return {"parameters": dict(case.parameters.written)} | tables if case.parameters else tables


def written_tables(case: Case) -> Table:
    """`case_tables`, but with the formula of each number that was given in terms of parameters.

    A case that is read from these still follows a change of its parameters.
    """

    def merged(value: object, given: object) -> object:
        if not case.parameters.named_in(given) or isinstance(value, str):
            return value
        if isinstance(value, dict) and isinstance(given, dict):
            return {key: merged(item, given.get(key)) for key, item in value.items()}
        if isinstance(value, list) and isinstance(given, list | tuple):
            return list(map(merged, value, given))
        return given

    given, tables = given_tables(case) if case.parameters else {}, case_tables(case)
    is_text = isinstance(getattr(case.potential, "formula", None), Formula)
    if given and is_text and "wells" not in given["potential"]:
        del tables["potential"]["wells"]
    return {name: merged(table, given.get(name)) for name, table in tables.items()}


def physical_parameters(case: Case) -> set[str]:
    """Those that a formula of the physics depends on. A number shows its own changes."""
    values = (value for section in PHYSICS for value in vars(getattr(case, section)).values())
    formulas = (value for value in values if isinstance(value, Formula))
    return set().union(*map(case.parameters.behind, formulas))


def differences(old: Table, new: Table, sections: tuple[str, ...]) -> list[str]:
    """One line for each key that differs within some sections of two `case_tables`."""
    pairs = {section: (old.get(section, {}), new.get(section, {})) for section in sections}
    return [
        f"{section}.{key}: {show(before.get(key))} -> {show(after.get(key))}"
        for section, (before, after) in pairs.items()
        for key in before | after
        if before.get(key) != after.get(key)
    ]


def normalised(tables: Any, path: str = "") -> Any:
    """Nested tables with every key in its plain spelling."""
    if not isinstance(tables, dict):
        return tables
    result: Table = {}
    for key, value in tables.items():
        if (name := plain(str(key))) in result:
            raise InputError(f"{path}{name} is given twice, in different spellings. Remove one.")
        result[name] = normalised(value, f"{path}{name}.")
    return result


def _build(path: str, kind: type, table: Table, scope: Scope) -> object:
    hints = get_type_hints(kind, include_extras=True)
    values = {}
    for key, value in table.items():
        if key not in keys_of(kind):
            raise InputError(sentence(f"{path}.{key} = {show(value)} {_unknown(path, kind, key)}"))
        try:
            if hints[key] is Schedule:
                values[key] = _build(f"{path}.{key}", Schedule, _schedule_table(value), scope)
            elif key == "dataset" and type(value) is int:  # the number of a channel or a time
                values[key] = str(value)
            elif key == "scheme":
                values[key] = choose(value, tuple(ORDERS))
            else:
                values[key] = convert(value, hints[key], scope)
        except ValueError as error:
            raise InputError(sentence(f"{path}.{key} = {show(value)} {error}")) from None
    for field in fields(kind):
        if field.name not in values and field.default is field.default_factory is MISSING:
            raise InputError(
                f"{path}.{field.name} is missing. Add `{field.name} = ...` under [{path}]; "
                "`parnch cases quickstart` prints an example."
            )
    return kind(**values)


def _type_of(kind: type) -> str:
    """The value of the `type` key that chooses a class."""
    return str(getattr(kind, "type", ""))


def _schedule_table(value: object) -> Table:
    if not isinstance(value, dict):
        raise ValueError(
            "must be a schedule: { every = 1.0 }, { per_decade = 10 } or { at = [0, 50] }"
        )
    return value


def _unknown(path: str, kind: type, key: str) -> str:
    options = SECTIONS.get(path, ())
    if owners := [f'"{_type_of(option)}"' for option in options if key in keys_of(option)]:
        return (
            f'does not apply to {path}.type = "{_type_of(kind)}". '
            f"Remove it, or set the type to {' or '.join(owners)}"
        )
    known = keys_of(kind) + ["type"] * (len(options) > 1)
    match = closest(_OTHER_NAMES.get(key, key), known)
    home = f"{path}.{match}" if match else _home_of(key)
    return "is not a known key. " + (f"Did you mean {home}?" if home else suggest(key, known))


def _home_of(key: str) -> str | None:
    """The full name of a key that stands in the wrong section."""
    homes = {
        name: f"{section}.{name}"
        for section, options in reversed(SECTIONS.items())
        for option in options
        for name in keys_of(option)
    }
    return homes.get(closest(_OTHER_NAMES.get(key, key), homes) or "")


def _table(section: object) -> Table:
    table = {"type": section.type} if hasattr(section, "type") else {}
    for key in sorted(keys_of(type(section)), key=lambda key: key == "walls"):
        value = getattr(section, key)
        if isinstance(value, Schedule):
            table[key] = {name: item for name, item in _table(value).items() if item != []}
        elif value is not None:
            table[key] = saved_form(value)
    return table
