"""Changing a case's tables by dotted keys, as --set does."""

from collections.abc import Mapping

import numpy as np

from parnch.case.fields import OWN_SECTIONS, find_field, inherited
from parnch.case.sections import SECTIONS, Table, keys_of, section_class
from parnch.case.spelling import plain
from parnch.case.tables import OF_NAMES, normalised
from parnch.errors import InputError


def overridden(tables: Table, overrides: Mapping[str, object]) -> Table:
    """The same tables, changed in place. None removes a key."""
    if "initial" in map(plain, overrides):  # A whole new start takes the place of each field's.
        for own in field_tables(tables):
            own.pop("initial", None)
    for key in sorted(overrides, key=_turn):
        *parents, last = path = _located(tables, key)
        table, value = tables, normalised(overrides[key], ".".join(path) + ".")
        for parent in parents:
            if not isinstance(table.get(parent), dict):
                table[parent] = {}
            table = table[parent]
        if path == ["domain", "points"] and np.ndim(table.get(last, 0)) and _is_single(value):
            value = [value] * len(table[last])
        if last == "type" and parents and parents[-1] in SECTIONS:
            _drop_other_types(".".join(parents), table, value, tables)
        if value is None:
            table.pop(last, None)
        else:
            table[last] = value
    return tables


def field_tables(tables: Table) -> list[Table]:
    """That of each field, in tables that have not been checked yet."""
    fields = tables.get("fields")
    return (
        [each for each in fields.values() if isinstance(each, dict)]
        if isinstance(fields, dict)
        else []
    )


def check_taken_up(tables: Table, overrides: Mapping[str, object]) -> None:
    """Refuse a change to a shared key that has no effect, since all fields have their own."""
    couplings = [each for row in tables.get("couplings", {}).values() for each in row.values()]
    for key in (
        key for key, value in overrides.items() if value is not None and "fields" in tables
    ):
        section, _, name = plain(key).partition(".")
        owners = field_tables(tables) + [
            each for each in couplings if section == "kernel" and each.get("gradient")
        ]
        if section == "model" and name:
            is_taken = any(name not in each for each in owners)
        elif section in OWN_SECTIONS and name:
            is_taken = any(
                name in inherited(section, each, tables) and name not in each.get(section, {})
                for each in owners
            )
        else:
            continue
        if not is_taken:
            own = f"fields.{next(iter(tables['fields']))}.{plain(key).removeprefix('model.')}"
            raise InputError(f"{key} is set, but every field has its own. Set theirs, as in {own}.")


def _turn(key: str) -> tuple[bool, bool]:
    """Whole fields come first, and then new types, which take with them the old types' keys."""
    path = list(map(plain, key.split(".")))
    return path[0] != "fields" or len(path) > 2, path[-1] != "type"


def _located(tables: Table, key: str) -> list[str]:
    """The parts of a key, with its fields as the tables spell and order them."""
    written = [part.strip() for part in key.split(".")]
    path, fields, couplings = (
        list(map(plain, written)),
        tables.get("fields"),
        tables.get("couplings"),
    )
    if path[0] == "fields" and path[1:]:
        names = list(fields) if isinstance(fields, dict) else []
        is_new = path[1] not in map(plain, names) and not (names and path[2:])
        path[1] = written[1] if is_new else names[find_field(written[1], names, key)]
    if path[2:] and f"{path[0]}.{path[1]}." in OF_NAMES:
        section = tables.get(path[0])
        given = section.get(path[1]) if isinstance(section, dict) else None
        same = [name for name in given if plain(name) == path[2]] if isinstance(given, dict) else []
        path[2] = same[0] if same else written[2]
    if path[0] == "couplings" and path[2:] and isinstance(couplings, dict):
        row = couplings.get(path[2])
        if isinstance(row, dict) and path[1] in row:
            path[1:3] = path[2], path[1]
    return path


def _is_single(value: object) -> bool:
    return "," not in value if isinstance(value, str) else np.isscalar(value)


def _drop_other_types(path: str, table: Table, new_type: object, tables: Table) -> None:
    shared = tables.get(path.rpartition(".")[2])
    old = section_class(path, shared | table if isinstance(shared, dict) else table)
    if section_class(path, {"type": new_type}) is not old:
        for key in set(keys_of(old)) - {"walls"}:
            table.pop(key, None)
