"""Finding a case, and applying changes to it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from parnch.case.definitions import owners_of_paths, read_data_tables
from parnch.case.matrices import is_file_name, read_matrix, square_matrix
from parnch.case.overrides import check_taken_up, field_tables, overridden
from parnch.case.schema import Case
from parnch.case.sections import Table
from parnch.case.spelling import closest, plain, sentence, suggest
from parnch.case.tables import build_case, given_tables, normalised
from parnch.case.text import read_toml
from parnch.errors import InputError

BUILT_IN = Path(__file__).with_name("builtin")


class Written(NamedTuple):
    """A case's name, and its tables as they are written. They are not yet checked."""

    name: str
    tables: Table


Source = str | os.PathLike[str] | Mapping[str, object] | Case | Written


def read_case(source: Source, overrides: Mapping[str, object] | None = None) -> Case:
    """The keys of a case with some changes, as `parnch.load_case` takes them."""
    name, tables = read_tables(source)
    own = tables.get("parameters")
    before = list(own) if isinstance(own, dict) else []
    _read_chi(tables := overridden(tables, overrides or {}), Path())
    read_data_tables(tables, overrides or {})
    case = build_case(name, tables)
    check_taken_up(tables, overrides or {})
    # A misspelt override would otherwise only define a new name, and change nothing.
    added = [each for each in case.parameters if each not in before]
    for unused in (each for each in added if each not in case.parameters.named_in(tables)):
        mend = suggest(unused, before) if before else "Use it in a formula, or leave it out"
        raise InputError(
            sentence(f"parameters.{unused} is set, but the case has no use for it. {mend}")
        )
    return case


def read_tables(source: Source) -> Written:
    if isinstance(source, Case):
        source = Written(source.name, given_tables(source))
    elif isinstance(source, Mapping):
        source = Written("case", dict(source))
    if isinstance(source, Written):
        return Written(source.name, normalised(source.tables))
    path = Path(source).expanduser()
    if not path.exists() or path.is_dir():
        path = built_in_path(str(source))
    tables = normalised(read_toml(path))
    starts = (owner.get("initial") for owner in [tables, *field_tables(tables)])
    for owner in (*starts, *owners_of_paths(tables)):
        if isinstance(owner, dict) and isinstance(owner.get("path"), str):
            owner["path"] = str(path.parent / os.path.expanduser(owner["path"]))
    _read_chi(tables, path.parent)
    return Written(path.stem, tables)


def _read_chi(tables: Table, folder: Path) -> None:
    """Put the numbers in the place of a file's name or of text, so that a saved case has them."""
    potential = tables.get("potential")
    if isinstance(potential, dict) and is_file_name(potential.get("chi")):
        potential["chi"] = read_matrix(folder / os.path.expanduser(potential["chi"]))
    elif isinstance(potential, dict) and isinstance(chi := potential.get("chi"), str):
        potential["chi"] = square_matrix(chi) or chi


def built_in_names() -> list[str]:
    return sorted(path.stem for path in BUILT_IN.glob("*.toml"))


def built_in_path(name: str) -> Path:
    """The file of a built-in case; or a refusal that suggests the nearest name."""
    names = built_in_names()
    for known in names:
        if plain(known) == plain(name):
            return BUILT_IN / f"{known}.toml"
    if Path(name).is_dir():
        raise InputError(f"{name} is a directory. To continue a run, use `parnch resume {name}`.")
    match = closest(name, names + [path.name for path in Path().glob("*.toml")])
    mend = f"Did you mean {match}?" if match else "`parnch cases` lists the built-in ones."
    raise InputError(f"there is no file or built-in case named {name}. {mend}")
