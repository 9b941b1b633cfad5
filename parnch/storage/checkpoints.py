"""Writing, checking and reading checkpoints. `formats` knows what they hold."""

from __future__ import annotations

import json
import re
import zlib
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import h5py
import numpy as np

from parnch._version import __version__
from parnch.errors import ParnchError
from parnch.files import hdf5
from parnch.grid.box import chunks
from parnch.ranks import on_root
from parnch.storage import formats
from parnch.storage.formats import FORMAT_VERSION, Header
from parnch.storage.rows import RowTrade

if TYPE_CHECKING:
    from mpi4py import MPI

    from parnch.grid.layout import Layout


class DamagedError(ParnchError):
    """A checkpoint is not as it was written."""


def checkpoint_path(folder: Path, step: int) -> Path:
    return folder / f"step_{step:012}.h5"


def list_checkpoints(folder: Path) -> list[Path]:
    """Newest first."""
    found = (path for path in folder.glob("*.h5") if re.fullmatch(r"step_\d{12,}", path.stem))
    return sorted(found, reverse=True)


def write_checkpoint(path: Path, layout: Layout, header: Header, *fields: np.ndarray) -> None:
    """Write the scheme's arrays, each with all its components. Collective."""
    text = json.dumps(formats.as_table(header)).encode()

    def describe(file: h5py.File) -> None:
        file.attrs["format_version"] = header.version
        file.attrs["parnch_version"] = np.bytes_(__version__)
        file.attrs["time"] = header.clock.time
        file.attrs["step"] = header.clock.step
        file["header"] = np.bytes_(text)
        file["header"].attrs["crc32"] = zlib.crc32(text)
        if (means := header.pore_means) is not None:
            file["pore_means"] = means
            file["pore_means"].attrs["crc32"] = zlib.crc32(means.data)

    def blocks(field: np.ndarray) -> hdf5.Blocks:
        box = layout.mode_box
        if not hdf5.writes_at_once(layout.comm):
            for part in chunks(box) if box[1:] else [box]:
                yield part, layout.block(field, part[0])
            return
        trade = RowTrade(layout.y_comm, box)
        for pieces, rows in trade.rounds():
            yield rows, trade.to_rows(pieces, layout.block(field, pieces[0]))

    arrays = {
        name: hdf5.Array(layout.grid.spectral_shape, layout.complex_dtype, blocks(lines))
        for names, components in zip(header.datasets, fields, strict=True)
        for name, lines in zip(names, components, strict=True)
    }
    hdf5.write_file(path, layout.comm, arrays, describe)


def read_fields(path: Path, header: Header, layout: Layout, *fields: np.ndarray) -> None:
    """Fill the first so many of the scheme's arrays. Collective."""
    trade = RowTrade(layout.y_comm, layout.mode_box)
    with hdf5.open_file(path) as file:
        for names, components in zip(header.datasets, fields, strict=False):
            for name, lines in zip(names, components, strict=True):
                for pieces, rows in trade.rounds():
                    layout.set_block(lines, trade.to_pieces(file[name][rows]), pieces[0])


def verify(path: Path, comm: MPI.Intracomm | None = None) -> Header:
    """The header of a checkpoint whose every byte is right; or `DamagedError`. Collective."""
    header, sums = on_root(comm, lambda: read_header(path)) if comm else read_header(path)
    if hdf5.checksums_on_disk(path, list(sums), comm) != sums:
        raise DamagedError(f"{path} is damaged: its data do not match their checksum")
    return header


def read_header(path: Path) -> tuple[Header, dict[str, int]]:
    """The header, and the checksums that the arrays should have."""
    path.open("rb").close()  # being forbidden to read a file is not damage
    try:
        with hdf5.open_file(path) as file:
            if (version := int(file.attrs["format_version"])) > FORMAT_VERSION:
                raise ParnchError(
                    f"{path} has format version {version}, but parnch {__version__} reads only up "
                    f"to version {FORMAT_VERSION}. Upgrade parnch to continue this run."
                )
            table = json.loads(bytes(_checked(file, "header")))
            pore_means = _checked(file, "pore_means") if "pore_means" in file else None
            header = formats.from_table(table, version, pore_means)
            names = [name for array in header.datasets for name in array]
            sums = {name: int(file[name].attrs["checksum"], 16) for name in names}
    except hdf5.DAMAGE as error:
        cause = "it is truncated" if "truncated" in str(error) else str(error).strip("'\"")
        raise DamagedError(f"{path} is damaged: {cause}") from None
    return header, sums


def prune(folder: Path, keep: int) -> None:
    """Delete all but the newest `keep`, and the soundest."""
    headers = _headers(folder)
    for path in list(headers)[keep:]:
        if path != _soundest(headers):
            path.unlink()


def retreat(folder: Path) -> float:
    """Set aside the checkpoints after the soundest, and return its time."""
    headers = _headers(folder)
    soundest = _soundest(headers)
    for path in headers:
        if path > soundest:
            set_aside(path, "unstable")
    return headers[soundest].clock.time


def newest_header(folder: Path) -> Header | None:
    """Of those that can be read. The arrays are not checked."""
    return next(iter(_headers(folder).values()), None)


def set_aside(path: Path, why: str) -> None:
    """Rename a checkpoint so that no run resumes from it. `why` becomes its suffix."""
    path.replace(path.with_name(f"{path.name}.{why}"))


def _checked(file: h5py.File, name: str) -> np.ndarray:
    """A small dataset."""
    if zlib.crc32(bytes(values := file[name][()])) != file[name].attrs["crc32"]:
        raise ValueError(f"its {name} does not match its checksum")
    return values


def _headers(folder: Path) -> dict[Path, Header]:
    headers = {}
    for path in list_checkpoints(folder):
        with suppress(DamagedError):  # left for a resume, or `parnch info`, to name
            headers[path] = read_header(path)[0]
    return headers


def _soundest(headers: dict[Path, Header]) -> Path:
    """The newest checkpoint of the lowest energy.

    In a gradient flow, if the energy has risen, newer ones may be on their way to a blow-up. In any
    other the energy says nothing, and this is the newest.
    """
    if not all(header.is_gradient_flow for header in headers.values()):
        return max(headers)
    lowest = min(header.energy for header in headers.values())
    return max(p for p, header in headers.items() if header.energy - lowest <= 1e-9 * abs(lowest))
