"""Finding a case, and applying changes to it."""

import os
from collections.abc import Mapping
from pathlib import Path

from parnch.case.overrides import check_taken_up, field_tables, overridden
from parnch.case.schema import Case
from parnch.case.spelling import closest, plain, sentence, suggest
from parnch.case.tables import build_case, given_tables, normalised
from parnch.case.text import read_toml
from parnch.errors import InputError

BUILT_IN = Path(__file__).with_name("builtin")

Source = str | os.PathLike[str] | Mapping[str, object] | Case


def read_case(source: Source, overrides: Mapping[str, object] | None = None) -> Case:
    """The keys of a case with some changes, as `parnch.load_case` takes them."""
    if isinstance(source, Case):
        name, tables = source.name, normalised(given_tables(source))
    elif isinstance(source, Mapping):
        name, tables = "case", normalised(dict(source))
    else:
        path = Path(source).expanduser()
        if not path.exists() or path.is_dir():
            path = built_in_path(str(source))
        name, tables = path.stem, normalised(read_toml(path))
        for initial in (owner.get("initial") for owner in [tables, *field_tables(tables)]):
            if isinstance(initial, dict) and isinstance(initial.get("path"), str):
                initial["path"] = str(path.parent / os.path.expanduser(initial["path"]))
    own = tables.get("parameters")
    before = list(own) if isinstance(own, dict) else []
    case = build_case(name, tables := overridden(tables, overrides or {}))
    check_taken_up(tables, overrides or {})
    # A misspelt override would otherwise only define a new name, and change nothing.
    added = [each for each in case.parameters if each not in before]
    for unused in (each for each in added if each not in case.parameters.named_in(tables)):
        mend = suggest(unused, before) if before else "Use it in a formula, or leave it out"
        raise InputError(
            sentence(f"parameters.{unused} is set, but the case has no use for it. {mend}")
        )
    return case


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
