"""The table of a sweep's runs."""

from collections import Counter
from collections.abc import Iterable

from parnch.export.tables import write_csv
from parnch.storage.sweep_record import Member, SweepRecord
from parnch.storage.sweeps import SUMMARY

_FIRST, _LAST = ("time", "step", "energy"), ("wall_time", "tail", "points_needed")


def write_summary(record: SweepRecord) -> None:
    """A key has a column if it was varied, or if the commands have set it differently."""
    members = record.members.values()
    settings = {n: record.requests[n].overrides for m in members if (n := m.request) is not None}
    keys = dict.fromkeys(key for each in members for key in each.values)
    for key in (key for each in settings.values() for key in each):
        if len({repr(each.get(key)) for each in settings.values()}) > 1:
            keys[key] = None
    found = dict.fromkeys(name for each in members for name in each.figures)
    figures = [*_FIRST, *(name for name in found if name not in (*_FIRST, *_LAST, "dt")), *_LAST]

    def row(member: Member) -> dict[str, object]:
        values = ({} if member.request is None else settings[member.request]) | member.values
        cells = {"run": member.name, **{key: values[key] for key in keys if key in values}}
        cells |= {name: member.figures[name] for name in figures if name in member.figures}
        return cells | {"status": member.status.value, "message": member.message}

    write_csv(
        record.path / SUMMARY, map(row, members), ["run", *keys, "status", *figures, "message"]
    )


def count_statuses(members: Iterable[Member]) -> str:
    return ", ".join(f"{n} {status}" for status, n in Counter(m.status for m in members).items())
