"""Putting in, and taking out again, the values of keys that a user left to parnch."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from parnch.case.schema import Case


def as_written(case: Case) -> Case:
    """Without its `defaults`. A value that has been replaced since then is the user's own."""
    sections, open_keys = _sections(case), dict[str, None]()
    for key, value in case.defaults.items():
        path, _, name = key.rpartition(".")
        section = sections.get(path)
        may_be_open = getattr(type(section), name, value) is None
        if may_be_open and getattr(section, name) == value:
            open_keys[key] = None
    return with_values(case, open_keys)


def with_values(case: Case, values: Mapping[str, object]) -> Case:
    """With other values for keys of [time], of [potential] and of the fields, and no `defaults`."""
    sections = _sections(case)
    for key, value in values.items():
        path, _, name = key.rpartition(".")
        sections[path] = replace(sections[path], **{name: value})
    parts = {each.name: getattr(case, each.name) for each in fields(Case)}
    parts.update(time=sections.pop("time"), potential=sections.pop("potential"), defaults={})
    parts.update(fields=tuple(sections.values()))
    return Case(**parts)


def _sections(case: Case) -> dict[str, Any]:
    own = {f"fields.{each.name}": each for each in case.fields}
    return {"time": case.time, "potential": case.potential, **own}
