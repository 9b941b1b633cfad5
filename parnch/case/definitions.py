"""Reading [kernels], [tables] and [maps], each of which gives names to a case's formulas."""

import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from parnch.case.columns import MOST_ROWS, read_columns
from parnch.case.formula import CONSTANTS, FUNCTIONS
from parnch.case.named import VARIABLES, is_usable
from parnch.case.operators import OPERATORS
from parnch.case.schema import Case
from parnch.case.sections import DEFINITIONS, NAMED, Table, completed, converted, section_table
from parnch.case.spelling import plain, sentence, suggest
from parnch.case.values import Scope, convert, show
from parnch.errors import InputError
from parnch.expressions import Expression, apply, symbol
from parnch.expressions.quantities import ARGUMENT, MapValues, NamedKernel
from parnch.parameters import Named
from parnch.physics.convolutions import Convolution
from parnch.physics.data import DataTable, Map, as_rows, from_scipy, is_from_scipy

_EXAMPLES = {
    "kernels": '[kernels.W] with formula = "exp(-r^2)"',
    "tables": '[tables.G] with path = "g.csv"',
    "maps": '[maps.rock] with path = "rock.tif"',
}
_OF_TABLE = "path", "x", "y"


def owners_of_paths(tables: Table) -> Iterator[Table]:
    """Each table and each map, in tables that have not been checked yet."""
    for section in (tables.get(name) for name in ("tables", "maps")):
        if isinstance(section, dict):
            yield from (each for each in section.values() if isinstance(each, dict))


def read_data_tables(tables: Table, changed: Iterable[str]) -> None:
    """Put the numbers in the place of each file or SciPy spline, so that a saved case has them.

    A table is read again if one of the `changed` keys is its own.
    """
    section = tables.get("tables")
    for name, table in section.items() if isinstance(section, dict) else ():
        key = f"tables.{name}"
        try:
            if is_from_scipy(table):
                tables["tables"][name] = section_table(from_scipy(table))
            elif isinstance(table, dict):
                if "read_from" in table and any(
                    plain(each).startswith(f"{key}.") for each in changed
                ):
                    table.setdefault("path", table["read_from"])
                _read_file(key, table)
        except ValueError as error:
            raise InputError(sentence(f"{key} {error}")) from None


def _read_file(key: str, table: Table) -> None:
    for unknown in (each for each in table if each not in (*_OF_TABLE, "rows", "read_from")):
        raise InputError(
            sentence(f"{key}.{unknown} is not a known key. {suggest(unknown, _OF_TABLE)}")
        )
    if "path" in table:
        path = convert(table.pop("path"), Path, Scope(3, {}))
        assert isinstance(path, Path)
        rows = read_columns(key, path, table.get("x"), table.get("y"))
        table.update(rows=as_rows(rows), read_from=os.fspath(path))
    elif "rows" not in table:
        raise InputError(f"{key}.path is missing. Add it, as in {_EXAMPLES['tables']}.")


def data_of(tables: Table, fields: tuple[str, ...]) -> Table:
    """The case's `tables` and `maps`, which need no parameters. It checks all the names."""
    taken = dict.fromkeys([*VARIABLES, *CONSTANTS, "mixture"], "it has a meaning in formulas")
    taken |= dict.fromkeys(fields, "a field has that name")
    taken |= dict.fromkeys(tables.get("parameters", {}), "a parameter has that name")
    for section in DEFINITIONS:
        for name, table in tables.get(section, {}).items():
            if not isinstance(table, dict):
                raise InputError(
                    f"{section}.{name} = {show(table)} must be a table, as in {_EXAMPLES[section]}."
                )
            fault = taken.get(name) if is_usable(name) else "a formula could not use that"
            if section == "tables" and name in (*FUNCTIONS, *OPERATORS):
                fault = "a function has that name"
            if fault:
                raise InputError(
                    f"[{section}.{name}] cannot have that name, since {fault}, and letter case "
                    "makes no difference. Choose one of letters, digits and _, such as w1."
                )
            taken[name] = f"[{section}.{name}] has it"
    found = {
        section: Named(
            {name: _built(section, name, kind, tables) for name in tables.get(section, {})}
        )
        for section, kind in (("tables", DataTable), ("maps", Map))
    }
    if (
        count := sum(each.rows.count(" ") + 1 for each in found["tables"].values()) // 2
    ) > MOST_ROWS:
        raise InputError(
            f"[tables] has {count} rows in all, and a case may have {MOST_ROWS}. Keep only one row "
            f"in {count // MOST_ROWS + 1}, or fewer."
        )
    return found


def defined_trees(tables: Table, data: Table) -> dict[str, Expression]:
    """What each name stands for in a formula."""
    trees = {name: symbol(NamedKernel(name)) for name in tables.get("kernels", {})}
    trees |= {name: symbol(MapValues(name)) for name in data["maps"]}
    for name, table in data["tables"].items():
        try:
            trees[name] = apply(table.spline, ARGUMENT)
        except ValueError as error:
            raise InputError(
                f"tables.{name}.rows are spoilt ({error}). Give its path in their place."
            ) from None
    return trees


def kernels_of(tables: Table, scope: Scope) -> Named[Convolution]:
    return Named(
        {
            name: Convolution(name, **converted(f"kernels.{name}", Convolution, table, scope))
            for name, table in tables.get("kernels", {}).items()
        }
    )


def definition_tables(case: Case, form: Callable[[object], object]) -> Table:
    """The inverse of `data_of`, `kernels_of` and `walls.walls_of`."""
    sections = {name: getattr(case, name) for name in NAMED}
    return {
        section: {name: section_table(each, form) for name, each in named.items()}
        for section, named in sections.items()
        if named
    }


def _built(section: str, name: str, kind: type, tables: Table) -> Any:
    path = f"{section}.{name}"
    return completed(path, kind, converted(path, kind, tables[section][name], Scope(3, {})))
