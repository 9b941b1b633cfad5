"""Reading [fields] and [couplings]. What a field leaves out comes from the case's own sections."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from parnch.case.derived import FIGURES, OF_FLOW
from parnch.case.formula import CONSTANTS, FUNCTIONS
from parnch.case.named import VARIABLES, is_usable
from parnch.case.schema import Case
from parnch.case.sections import Table, completed, converted, section_class, section_table
from parnch.case.spelling import plain, sentence, suggest
from parnch.case.values import Scope, show
from parnch.errors import InputError, if_flag
from parnch.physics.fields import MOST_FIELDS, Coupling, Field
from parnch.physics.kernels import Kernel, Local
from parnch.physics.model import Model

OWN_SECTIONS = ("kernel", "initial")
"""Those that a field can have as tables of its own."""

_IN_FORMULAS = {*VARIABLES, *CONSTANTS, *FUNCTIONS, "mixture"} - {"u"}
_IN_RESULTS = ("time", "step", "dt", "energy", "wall_time", "diagnostics_time", "structure_factor")
_ENDINGS = ("_mean", "_min", "_max", "_length_scale", "_structure_factor")
_LONGEST_NAME = 64
_IN_SUMMARY = "run", "status", "message", "tail", "points_needed"  # These are a sweep's columns.
_TAKEN = "the results have a column or a dataset of that name"


def field_names(tables: Table) -> list[str]:
    """As they are written, and checked. There are none without [fields]."""
    fields = tables.get("fields", {})
    if "fields" in tables and not 0 < len(fields) <= MOST_FIELDS:
        raise InputError(
            f"[fields] has {len(fields)} fields, and a case may have from 1 to {MOST_FIELDS}. Give "
            "each a table of its own, as in [fields.a]."
        )
    if "couplings" in tables and not fields:
        raise InputError("[couplings] needs fields to couple. Add tables such as [fields.a].")
    for name, table in fields.items():
        _require_table(f"fields.{name}", table, "[fields.a]")
        if fault := _fault_of_name(name, list(map(plain, fields)), tables.get("parameters", {})):
            raise InputError(
                f"a field cannot be called {show(name)}: {fault}. Choose a name such as phi1."
            )
    return list(fields)


def build_fields(tables: Table, scope: Scope) -> Table:
    """The case's `fields` and `couplings`, and the first field's sections as its own."""
    own_scope = scope._replace(has_own_field=True)
    shared = converted("model", Model, tables.get("model", {}), own_scope)
    fields = []
    for name, table in tables["fields"].items():
        path = f"fields.{name}"
        values = converted(path, Model, table, own_scope, (*OWN_SECTIONS, "wells"))
        model = completed(path, Model, shared | values, "model")
        wells = converted(path, Field, {"wells": table.get("wells")}, scope)["wells"]
        if wells is not None and (len(wells) != 2 or wells[0] == wells[1]):
            raise InputError(
                f"{path}.wells = {list(wells)} must be two different values, as in [0, 1]."
            )
        needs_kernel = model.epsilon or "kernel" in table
        kernel = _own_section(f"{path}.kernel", table, tables, scope) if needs_kernel else Local()
        fields.append(
            Field(name, model, kernel, _own_section(f"{path}.initial", table, tables, scope), wells)
        )
    first, couplings = fields[0], tuple(_couplings(tables, fields, scope))
    return {
        "fields": tuple(fields),
        "couplings": couplings,
        "model": first.model,
        "kernel": first.kernel,
        "initial": first.initial,
    }


def nested_tables(case: Case, form: Callable[[object], object]) -> Table:
    """The inverse of `build_fields`."""
    fields: Table = {}
    for each in case.fields:
        fields[each.name] = table = section_table(each.model, form)
        table |= {"wells": list(each.wells)} if each.wells else {}
        table |= {name: section_table(getattr(each, name), form) for name in OWN_SECTIONS}
    couplings: Table = {}
    for coupling in case.couplings:
        table = section_table(replace(coupling, kernel=None), form)
        first, second = map(plain, coupling.between)
        table |= {"kernel": section_table(coupling.kernel, form)} if coupling.kernel else {}
        couplings.setdefault(first, {})[second] = table
    return {"fields": fields} | ({"couplings": couplings} if couplings else {})


def with_inherited(tables: Table, case: Case) -> Table:
    """The tables of a case, with each field and each coupling given all that it inherits."""
    fields, couplings = dict[str, Table](), dict[str, Table]()
    for name, table in tables["fields"].items():
        fields[name] = tables.get("model", {}) | table
        fields[name] |= {
            each: inherited(each, table, tables) | table.get(each, {}) for each in OWN_SECTIONS
        }
    for coupling in case.couplings:
        first, second = map(plain, coupling.between)
        given = tables["couplings"]
        table = given[first][second] if second in given.get(first, {}) else given[second][first]
        kernel = inherited("kernel", table, tables) | table.get("kernel", {})
        couplings.setdefault(first, {})[second] = table | {"kernel": kernel}
    return tables | {"fields": fields, "couplings": couplings}


def find_field(name: object, names: Sequence[str], asked: str) -> int:
    """The number of a field, whatever the letter case. `asked` says where the name was given."""
    if plain(str(name)) not in map(plain, names):
        raise InputError(sentence(f"{asked} names no field. {suggest(str(name), names)}"))
    return list(map(plain, names)).index(plain(str(name)))


def chosen_field(case: Case, field: str | None) -> int:
    """The number of the field that a user means. If there is only one, it needs no name."""
    if field is None and len(case.names) > 1:
        choice = if_flag("--field", f"--field {case.names[0]}", f'field="{case.names[0]}"')
        raise InputError(
            f"this case has the fields {', '.join(case.names)}. Choose one, as with {choice}."
        )
    return (
        0
        if field is None
        else find_field(
            field, case.names, if_flag("--field", f"--field {field}", f"field={show(field)}")
        )
    )


def check_derived_names(case: Case) -> None:
    """Those of [output.averages] and [output.fields] stand beside the fields' in the results."""
    fields = list(map(plain, case.names))
    taken = {*fields, *FIGURES, *_IN_SUMMARY}
    given = set(map(plain, [*fields, *case.output.fields, *case.output.averages]))
    given |= set(case.velocity_names) & case.parameters.trees.keys()
    of_keys = {"domain.mask": ["mask"] if case.domain.mask else []}
    of_keys["[flow]"] = [*case.velocity_names, "velocity", *OF_FLOW] if case.flow else []
    for key, names in of_keys.items():
        for name in filter(given.__contains__, names):
            raise InputError(f'with {key}, the results have a "{name}" too. Rename yours.')
    for key in ("averages", "fields"):
        for name in getattr(case.output, key):
            fault = _fault_of_name(name, fields, {})
            if fault or plain(name) in taken:
                raise InputError(
                    f"output.{key} cannot have the name {show(name)}: {fault or _TAKEN}. Choose a "
                    "name such as q1."
                )
            taken.add(plain(name))


def _fault_of_name(name: str, names: list[str], parameters: Table) -> str | None:
    key = name.lower()
    if not is_usable(key) or len(name) > _LONGEST_NAME or name.startswith("_"):
        return (
            f"a name has up to {_LONGEST_NAME} letters, digits and _, starts with a letter, and is "
            "no word such as if, in or as"
        )
    if key in _IN_FORMULAS:
        return f"{key} has a meaning in formulas, where letter case makes no difference"
    if key in parameters:
        return "a parameter has that name"
    if key in _IN_RESULTS or any(key == other + end for other in names for end in _ENDINGS):
        return _TAKEN
    return None


def _require_table(path: str, value: object, example: str) -> None:
    if not isinstance(value, dict):
        raise InputError(f"{path} = {show(value)} must be a table, as in {example}.")


def inherited(section: str, owner: Table, tables: Table) -> Table:
    """The keys of one of the case's sections that still apply to a field or a coupling.

    If that has another type of its own, the keys of the case's type do not.
    """
    shared, own = tables.get(section, {}), owner.get(section, {})
    if section_class(section, shared | own) is section_class(section, shared):
        return dict(shared)
    return {key: value for key, value in shared.items() if key == "walls"}


def _own_section(path: str, owner: Table, tables: Table, scope: Scope) -> Any:
    section = path.rpartition(".")[2]
    shared, own = tables.get(section, {}), owner.get(section, {})
    _require_table(path, own, "kernel = { delta = 0.1 } or initial = { mean = 0.3 }")
    values = converted(section, section_class(section, shared), shared, scope)
    kind = section_class(path, shared | own)
    values = {key: values[key] for key in inherited(section, owner, tables) if key in values}
    return completed(path, kind, values | converted(path, kind, own, scope), section)


def _couplings(tables: Table, fields: list[Field], scope: Scope) -> Iterator[Coupling]:
    """Each with its fields in the order of the case, and in that order themselves."""
    names, found = [each.name for each in fields], dict[tuple[int, int], Coupling]()
    for first, others in tables.get("couplings", {}).items():
        _require_table(f"couplings.{first}", others, "[couplings.a.b]")
        for second, table in others.items():
            path = f"couplings.{first}.{second}"
            _require_table(path, table, "[couplings.a.b]")
            i, j = sorted(
                find_field(name, names, f"{name} in [{path}]") for name in (first, second)
            )
            if i == j:
                raise InputError(
                    f"[{path}] couples a field to itself. Set its epsilon and its mobility under "
                    f"[fields.{names[i]}]."
                )
            if (i, j) in found:
                raise InputError(
                    f"the coupling of {names[i]} and {names[j]} is given twice, as [couplings."
                    f"{second}.{first}] and as [{path}]. Both mean the same, so keep one."
                )
            values = converted(path, Coupling, table, scope, ("kernel",))
            kernel = (
                _kernel_between(path, table, tables, scope, {fields[i].kernel, fields[j].kernel})
                if values.get("gradient") or "kernel" in table
                else None
            )
            found[i, j] = Coupling((names[i], names[j]), **values, kernel=kernel)
    return (found[pair] for pair in sorted(found))


def _kernel_between(
    path: str, table: Table, tables: Table, scope: Scope, theirs: set[Kernel]
) -> Kernel:
    """Its own, or else the case's. If the case has none, the two fields may share one."""
    if len(theirs) == 1 and not (tables.get("kernel") or "kernel" in table):
        return theirs.pop()
    kernel: Kernel = _own_section(f"{path}.kernel", table, tables, scope)
    return kernel
