"""Fingerprints of what defines a run but is not in its keys: files, and Python functions.

A file's is a checksum of the values that it gives. A function's is a few sums of its values on the
grid, compared to round-off, so that it survives another machine's mathematics library.
"""

from __future__ import annotations

import math
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TypeGuard

import numpy as np

from parnch.case.formula import Formula
from parnch.case.schema import Case
from parnch.case.values import FromPython
from parnch.expressions.tree import Expression, in_order
from parnch.grid.box import Box, chunks, whole
from parnch.parameters import Function, Reals
from parnch.physics.fields import Field
from parnch.physics.initial import FromCheckpoint, FromFile
from parnch.ranks import on_root, together
from parnch.readers import as_map
from parnch.readers.field_file import FieldFile
from parnch.setup.loading import setup_of
from parnch.storage.checkpoints import read_header

if TYPE_CHECKING:
    from mpi4py import MPI

Fingerprints = dict[str, str | int | list[float]]
_ROUND_OFF = 1e-12
_OF_CODE = "code"


def take_fingerprints(case: Case, comm: MPI.Intracomm, *, of_file: bool = True) -> Fingerprints:
    """By key. What is not at hand, such as a file that has gone, is left out. Collective."""
    found: Fingerprints = {}
    for path, owner in case.owners.items():
        if (
            of_file
            and isinstance(owner, Field)
            and (value := _of_file(owner, case, comm)) is not None
        ):
            found[f"{path}initial.path"] = value
        for name in ("kernel", "initial"):
            section = getattr(owner, name, None)
            if section and _is_python(function := getattr(section, "formula", None)):
                first, second = (_sums(section.values, case, comm) for _ in range(2))
                # One that draws random numbers can be known only by its code.
                found[f"{path}{name}.formula"] = first if first == second else _code(function)
    for kernel in case.kernels.values():
        if _is_python(kernel.formula or kernel.symbol):
            found[kernel.key] = _sums(kernel.values, case, comm)
    found |= {f"tables.{name}": str(each.spline) for name, each in case.tables.items()}
    found |= {f"maps.{name}": _of_map(case, name, comm) for name in case.maps}
    compiled = setup_of(case).problem.formulas.items()
    return found | {
        key: _of_tree(each.as_written) for key, each in compiled if _is_python(each.function)
    }


def changed_keys(old: Fingerprints, new: Fingerprints) -> list[str]:
    """Those that have a fingerprint on both sides, and not the same one."""
    return [key for key in new if key in old and not _same(old[key], new[key])]


def is_repeatable(fingerprint: object) -> bool:
    """False for that of a function that draws random numbers, which is known only by its code."""
    return not str(fingerprint).startswith(_OF_CODE)


def last_change(path: Path) -> float:
    """When a file was last written, or any in a folder or a pattern; 0 if there is none."""
    return max((each.stat().st_mtime for each in _files(path)), default=0.0)


def _is_python(function: object) -> TypeGuard[Function]:
    return callable(function) and not isinstance(function, Formula | FromPython)


def _of_file(field: Field, case: Case, comm: MPI.Intracomm) -> str | int | None:
    initial = field.initial
    if not isinstance(initial, FromFile | FromCheckpoint):
        return None
    if not on_root(comm, lambda: bool(_files(initial.path))):
        return None
    if isinstance(initial, FromFile):
        return FieldFile(initial, case.grid, comm, field.name).checksum()
    header, sums = on_root(comm, lambda: read_header(initial.path))
    return sum(sums[name] for name in header.datasets[0])


def _of_map(case: Case, name: str, comm: MPI.Intracomm) -> str:
    """That of its values on the grid, which the run's own copy of it has too."""
    with as_map(name):
        return FieldFile(case.maps[name], case.grid, comm, name).checksum_on_grid()


def _files(path: Path) -> list[Path]:
    """A file, a folder with all that is in it, or the matches of a pattern."""
    return [path, *path.glob("*")] if path.exists() else list(path.parent.glob(path.name))


def _same(old: object, new: object) -> bool:
    if isinstance(old, list) and isinstance(new, list):
        return bool(np.allclose(old, new, rtol=0, atol=_ROUND_OFF * old[0]))
    return bool(old == new)


def _share(shape: tuple[int, ...], comm: MPI.Intracomm) -> Iterator[Box]:
    """The boxes do not depend on the number of ranks."""
    return iter(list(chunks(whole(shape)))[comm.rank :: comm.size])


def _sums(values: Callable[..., Reals], case: Case, comm: MPI.Intracomm) -> list[float]:
    """The norm of a field, and its products with three fixed random ones."""
    sums = np.zeros(4)
    with together(comm):
        for box in _share(case.grid.shape, comm):
            field = np.nan_to_num(values(case.grid, box), posinf=0, neginf=0).ravel()
            draws = np.random.PCG64(box[0].start).random_raw((3, field.size))
            sums += [field @ field, *((draws * 2.0**-63 - 1) @ field)]
    square, *products = comm.bcast(comm.reduce(sums)).tolist()
    return [math.sqrt(square), *products]


def _of_tree(tree: Expression) -> str:
    """A function that is compiled is known by its tree."""
    nodes = in_order([tree])
    number = {node: i for i, node in enumerate(nodes)}
    lines = [
        (n.operation, f"{n.number:.12g}" if not n.names else n.value, *map(number.get, n.operands))
        for n in nodes
    ]
    return f"tree {zlib.crc32(repr(lines).encode()):08x}"


def _code(function: Function) -> str:
    code = getattr(function, "__code__", None)
    numbers = [each for each in code.co_consts if isinstance(each, int | float)] if code else []
    return f"{_OF_CODE} {zlib.crc32(repr([numbers, code and code.co_names]).encode()):08x}"
