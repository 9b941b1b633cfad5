"""Between a `Case` and the nested tables of its TOML file."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from parnch.case.defaults import as_written
from parnch.case.definitions import data_of, defined_trees, definition_tables, kernels_of
from parnch.case.fields import (
    OWN_SECTIONS,
    build_fields,
    check_derived_names,
    field_names,
    nested_tables,
    with_inherited,
)
from parnch.case.formula import Formula
from parnch.case.named import Parameters
from parnch.case.schema import PHYSICS, Case, Domain
from parnch.case.sections import (
    NAMED,
    NESTED,
    OPTIONAL,
    SECTIONS,
    Table,
    build_section,
    home_of,
    section_table,
)
from parnch.case.spelling import plain, sentence, suggest
from parnch.case.values import Scope, given_form, saved_form, show
from parnch.case.walls import walls_of
from parnch.errors import InputError
from parnch.expressions import Expression
from parnch.expressions.quantities import VELOCITY, numbered
from parnch.grid.box import AXES
from parnch.physics.kernels import Local

OF_NAMES = "fields.", "output.averages.", "output.fields."
"""The tables whose keys are the user's own names."""


class Difference(NamedTuple):
    """A key that has different values in two cases."""

    key: str
    before: object
    after: object

    def __str__(self) -> str:
        return f"{self.key}: {show(self.before)} -> {show(self.after)}"


def build_case(name: str, tables: Table) -> Case:
    """Check and convert every key. Raises `InputError`."""
    for section, table in tables.items():
        if section not in (known := [*SECTIONS, "parameters", *NESTED, *NAMED]):
            home = home_of(section) if not isinstance(table, dict) else None
            mend = f"Did you mean {home}?" if home else suggest(section, known)
            raise InputError(sentence(f"a case has no section [{section}]. {mend}"))
        if not isinstance(table, dict):
            raise InputError(
                f"{section} = {show(table)} must be a section: [{section}], and then its keys."
            )
    spelt = tuple(field_names(tables))
    names = tuple(map(plain, spelt))
    sections = data_of(tables, names)
    parameters = Parameters(tables.get("parameters"), names, defined_trees(tables, sections))
    box = tables.get("domain", {})
    scope = Scope(len(box_of(box, parameters.trees).points), parameters.trees, names)
    sections["domain"] = build_section("domain", box, scope)
    sections["kernels"] = kernels_of(tables, scope)
    sections["walls"] = walls_of(tables, scope, sections["domain"], spelt or ("u",))
    if names:
        sections |= build_fields(tables, scope)
    else:
        sections["model"] = build_section("model", tables.get("model", {}), scope)
        if not (sections["model"].epsilon or tables.get("kernel")):
            sections["kernel"] = Local()
    if "flow" in tables:
        velocity = {f"v{AXES[axis]}": numbered(VELOCITY, axis) for axis in range(scope.dimension)}
        with_velocity = scope._replace(parameters={**velocity, **scope.parameters})
        sections["output"] = build_section("output", tables.get("output", {}), with_velocity)
    for section in SECTIONS:
        if section not in sections and (section not in OPTIONAL or section in tables):
            sections[section] = build_section(section, tables.get(section, {}), scope)
    check_derived_names(case := Case(name, **sections, given=tables, parameters=parameters))
    return case


def box_of(domain: Table, parameters: Mapping[str, Expression]) -> Domain:
    """The [domain] section without its mask, whose variables follow from the other keys."""
    table = {key: value for key, value in domain.items() if key != "mask"}
    return build_section("domain", table, Scope(3, parameters))


def given_tables(case: Case) -> Table:
    """What a case was made from, so that its defaults can follow a change.

    For one that has been altered since, they are its own values.
    """
    written = as_written(case)
    if case.given and case_tables(build_case(case.name, case.given)) == case_tables(written):
        return case.given
    return case_tables(written, given_form)


def case_tables(case: Case, form: Callable[[object], object] = saved_form) -> Table:
    """The inverse of `build_case`. Each field's table holds all its keys."""
    tables = {"parameters": dict(case.parameters.written)} if case.parameters else {}
    for section in SECTIONS:
        if case.fields and section in ("model", *OWN_SECTIONS):
            tables |= nested_tables(case, form)
        elif value := getattr(case, section):
            tables[section] = section_table(value, form)
    tables |= definition_tables(case, form)
    # With the key, the case would ask for a κ that does not follow the field.
    if case.time.tolerance and not case.kappa_is_given:
        tables["time"].pop("kappa", None)
    if case.checkpoint.every_wall:
        seconds = f"{case.checkpoint.every_wall:.9f}".rstrip("0").rstrip(".")
        tables["checkpoint"]["every_wall"] = "unlimited" if seconds == "inf" else seconds + "s"
    return tables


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
    # With the key, a run could no longer go over to the implicit scheme.
    if case.time.tolerance and case.time.scheme == case.defaults.get("time.scheme") == "etd2":
        del tables["time"]["scheme"]
    is_text = isinstance(getattr(case.potential, "formula", None), Formula)
    if given and case.fields:
        given = with_inherited(given, case)
    elif given and is_text and "wells" not in given["potential"]:
        tables["potential"].pop("wells", None)
    return {name: merged(table, given.get(name)) for name, table in tables.items()}


def physical_parameters(case: Case) -> set[str]:
    """Those that a formula of the physics depends on. A number shows its own changes."""
    values = flattened(case_tables(case, lambda value: value), (*PHYSICS, "kernels")).values()
    items = (item for each in values for item in (each if isinstance(each, tuple) else [each]))
    formulas = (each for each in items if isinstance(each, Formula))
    return set().union(*map(case.parameters.behind, formulas))


def flattened(tables: Table, sections: tuple[str, ...]) -> Table:
    """The values of some sections by their full keys, such as "fields.a.kernel.delta"."""

    def within(path: str, table: Table) -> Iterator[tuple[str, object]]:
        for key, value in table.items():
            if isinstance(value, dict) and path.startswith(NESTED + NAMED):
                yield from within(f"{path}.{key}", value)
            else:
                yield f"{path}.{key}", value

    return {key: value for name in sections for key, value in within(name, tables.get(name, {}))}


def differences(old: Table, new: Table, sections: tuple[str, ...]) -> list[Difference]:
    """The keys that differ within some sections of two `case_tables`."""
    names = [list(each.get("fields", "u")) for each in (old, new)]
    if "fields" in sections and (names[0] != names[1] or ("fields" in old) != ("fields" in new)):
        return [Difference("fields", *names)]
    pairs = [(flattened(old, (name,)), flattened(new, (name,))) for name in sections]
    return [
        Difference(key, before.get(key), after.get(key))
        for before, after in pairs
        for key in before | after
        if before.get(key) != after.get(key)
    ]


def normalised(tables: Any, path: str = "") -> Any:
    """Nested tables with every key in its plain spelling. Only the user's own names stay."""
    if not isinstance(tables, dict):
        return tables
    result: Table = {}
    for key, value in tables.items():
        if (name := plain(str(key))) in map(plain, result):
            raise InputError(f"{path}{name} is given twice, in different spellings. Remove one.")
        result[str(key).strip() if path in OF_NAMES else name] = normalised(value, f"{path}{name}.")
    return result
