"""Readers of users' data. Each format's library is imported only when a file needs it."""

from pathlib import Path

from parnch.errors import InputError, ParnchError
from parnch.storage.readers.data import Data

_IMAGES = (b"\x89PNG", b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\xff\xd8\xff", b"GIF8", b"BM")
_HDF5 = b"\x89HDF"


def open_data(path: Path, dataset: str | None, dimension: int) -> Data:
    """By what a file holds, whatever its name. A folder or a pattern is a stack of images."""
    from parnch.storage.readers import arrays, images, text

    try:
        if not path.is_file():
            return images.open_stack(path)
        with path.open("rb") as file:
            head = file.read(4096)
        if head.startswith(b"\x93NUMPY"):
            return arrays.Npy(path)
        if any(head.startswith(_HDF5, start) for start in (0, 512, 1024, 2048)):
            return arrays.Hdf5(path, dataset)
        if head.startswith(b"PK"):
            return arrays.read_npz(path, dataset)
        if head.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
            return arrays.read_mat(path, dataset)
        if head.startswith(_IMAGES) and b"\0" in head:
            return images.open_images([path])
        return text.read_text(path, dimension)
    except ImportError as error:
        raise ParnchError(
            f"reading {path} needs a library that is missing ({error}). Install it with "
            "`pip install pillow scipy tifffile`, or `pip install '.[data]'` in a checkout."
        ) from None
    except ParnchError:
        raise
    except Exception as error:  # libraries raise all manner of things on a damaged file
        raise InputError(
            f'initial.path = "{path}" cannot be read ({error}). Save the field again, as .npy, '
            ".npz, HDF5, .mat, CSV, PNG or TIFF."
        ) from None
