"""Tables of points: columns named x, y and z, and one for the field."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from parnch.errors import InputError
from parnch.grid.box import AXES
from parnch.readers.selection import Selection

# x alone, or as in "X (nm)", "x_um", "x-coordinate", "pos_x" and ParaView's "Points:0".
_AXIS = re.compile(
    r"(?:(?:pos|position|coord|coordinate)[_ .]?)?([xyz])"
    r"(?:\s*[(\[{/].*|[_ -](?:.?m|px|in .*|pos\w*|coord\w*))?"
    r"|points[:_ ]([012])"
)
_COUNTERS = ("", "i", "j", "k", "id", "index", "n", "no", "node")


def axis_of(name: str) -> str | None:
    """The coordinate that a column's heading names, if it names one."""
    match = _AXIS.fullmatch(name.strip("#% ").lower())
    return match and (match[1] or AXES[int(match[2])])


def read_points(
    path: Path, columns: Sequence[tuple[str, np.ndarray]], dataset: str | None, dimension: int
) -> tuple[np.ndarray, str]:
    """The field on the grid that the points fill, and the name of its column."""
    places = {axis: values for name, values in columns[::-1] if (axis := axis_of(name))}
    fields = {
        name: values
        for name, values in columns
        if not axis_of(name) and (name.lower() not in _COUNTERS or name == dataset)
    }
    if not fields and set(places) == set(AXES[: dimension + 1]) and dimension < 3:
        fields[AXES[dimension]] = places.pop(AXES[dimension])  # a height over the others
    if not fields:
        raise InputError(
            f"{path} lists points by {' and '.join(sorted(places))}, but has no column for the "
            "field. Add one, or give the field as a matrix or an image."
        )
    # A unit or a note after a name may be left out, as in COMSOL's "c (mol/m^3) @ t=1".
    short = {re.split(r"\s*[(\[@]", name)[0]: name for name in fields}
    names = (short if len(short) == len(fields) else {}) | {name: name for name in fields}
    sizes = {key: 2 * (key == name) for key, name in names.items()}
    name = names[Selection(path, dataset if len(fields) > 1 else None).only_array(sizes)]

    if not np.isfinite(list(places.values())).all():
        raise InputError(f"a point of {path} has a coordinate that is not finite. Remove that row.")
    varying = [axis for axis in sorted(places, reverse=True) if np.ptp(places[axis])]
    if len(varying) != dimension:
        raise InputError(
            f"the points of {path} vary along {' and '.join(varying[::-1]) or 'no axis'}, but the "
            f"case has {dimension} axes. Change domain.points, or give other points."
        )
    return _on_grid(path, [places[axis] for axis in varying], fields[name]), name


def _on_grid(path: Path, places: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    found = [_levels(each) for each in places]
    shape = [len(levels) for levels, _ in found]
    even = all(np.allclose(np.diff(each), np.diff(each)[0], rtol=0.02, atol=0) for each, _ in found)
    if even and np.prod(shape, dtype=float) == len(values):
        field = np.full(shape, np.nan)
        field[tuple(index for _, index in found)] = values
        if not np.isnan(field).any():
            return field
    missing = f", and {count} have no value" if (count := np.isnan(values).sum()) else ""
    raise InputError(
        f"the {len(values)} points of {path} do not fill an evenly spaced grid{missing}. Give each "
        "point of one once, with a finite value."
    )


def _levels(coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values, and which each point has. A mesh's nodes may differ by round-off."""
    values, index = np.unique(coordinates, return_inverse=True)
    is_new = np.append(True, np.diff(values) > 1e-6 * np.diff(values).max())
    return values[is_new], (np.cumsum(is_new) - 1)[index]
