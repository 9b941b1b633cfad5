"""Readers of users' data. Each format's library is imported only when a file needs it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from parnch.errors import InputError, ParnchError
from parnch.readers.data import Data

_IMAGES = (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"BM")
_DATA_EXTRA = "imagecodecs pillow tifffile xarray"
_HDF5 = b"\x89HDF"


def open_data(path: Path, dataset: str | None, dimension: int) -> Data:
    """By what a file holds, whatever its name. A folder or a pattern is a stack of images."""
    with explaining(path):
        return _open(path, dataset, dimension)


def _open(path: Path, dataset: str | None, dimension: int) -> Data:
    from parnch.readers import arrays, hierarchical, images, text

    if not path.is_file():
        return images.open_stack(path, dataset, dimension)
    with path.open("rb") as file:
        head = file.read(4096)
    if head.startswith(b"\x93NUMPY"):
        return arrays.Npy(path)
    if any(head.startswith(_HDF5, start) for start in (0, 512, 1024, 2048)):
        return hierarchical.Hdf5(path, dataset, dimension)
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        from parnch.readers.netcdf import ClassicNetcdf

        return ClassicNetcdf(path, dataset, dimension)
    if head.startswith(b"PK"):
        return arrays.read_npz(path, dataset)
    if head.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        return arrays.read_mat(path, dataset)
    if head.startswith(_IMAGES + images.TIFF_MARKS) and b"\0" in head:
        return images.Images([path], dataset, dimension)
    return text.read_text(path, dataset, dimension)


@contextmanager
def explaining(path: Path) -> Iterator[None]:
    """Turn any failure of a format's library into a message."""
    try:
        yield
    except ImportError as error:
        raise ParnchError(
            f"reading {path} needs a library that is missing ({error}). Install it with "
            f"`pip install {_DATA_EXTRA}`, or `pip install '.[data]'` in a checkout."
        ) from None
    except ParnchError:
        raise
    except Exception as error:  # libraries raise all manner of things on a damaged file
        raise InputError(
            f'initial.path = "{path}" cannot be read ({error}). Save the field again, as .npy, '
            ".npz, HDF5, NetCDF, .mat, CSV, PNG or TIFF."
        ) from None


@contextmanager
def as_map(name: str) -> Iterator[None]:
    """The readers name the keys of a start. Here their messages name those of a map."""
    try:
        yield
    except InputError as error:
        raise InputError(
            re.sub(r"\binitial(?=\.(path|dataset))", f"maps.{name}", str(error))
        ) from None
