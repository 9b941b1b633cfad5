"""Images and stacks of them, as brightness, with y upwards. They are read a page at a time."""

import weakref
from pathlib import Path

import numpy as np

from parnch.errors import InputError
from parnch.grid.box import Box
from parnch.readers.data import Data
from parnch.readers.numbering import in_order_of_numbers
from parnch.readers.pictures import ImageFile, Picture
from parnch.readers.selection import Selection

TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_SUFFIXES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp")
_CONVENTION = "as brightness, with the top row at the greatest y"


class Images(Data):
    """The pages of some files, in order along z."""

    is_picture = is_oriented = True
    dtype = np.dtype(float)

    def __init__(self, paths: list[Path], dataset: str | None, dimension: int) -> None:
        self._dataset, self._dimension = dataset, dimension
        self._open: tuple[Path, ImageFile, weakref.finalize] | None = None
        self._decoded: tuple[int, Picture] | None = None
        self._pages = [(path, page) for path in paths for page in range(self._file(path).count)]
        self.shape = len(self._pages), *self._picture(0).samples.shape[:2]
        self.is_read_whole = len(self._pages) == 1  # so one rank decodes it
        kind = "an image" if self.is_read_whole else "a stack of images"
        if len(paths) > 1:
            kind += f", from {paths[0].name} up to {paths[-1].name}"
        self.description = f"{kind}{self._file(paths[0]).description}, {_CONVENTION}"

    def __getstate__(self) -> dict:
        return vars(self) | {"_open": None, "_decoded": None}

    def read(self, box: Box) -> np.ndarray:
        pages = []
        for number in range(len(self._pages))[box[0]]:
            picture, (path, page) = self._picture(number), self._pages[number]
            if (shape := picture.samples.shape[:2]) != self.shape[1:]:
                raise InputError(
                    f"page {page + 1} of {path} has {shape[::-1]} pixels, but the first of the "
                    f"stack has {self.shape[:0:-1]}. Give images of one size."
                )
            pages.append(picture.brightness(*box[1:]))
        return np.array(pages)

    def _picture(self, number: int) -> Picture:
        """The last one is kept, since a large page is read in several parts."""
        if not self._decoded or self._decoded[0] != number:
            self._decoded, (path, page) = None, self._pages[number]
            self._decoded = number, self._file(path).page(page)
        return self._decoded[1]

    def _file(self, path: Path) -> ImageFile:
        """The last one stays open, since finding a page anew means walking through all before."""
        if self._open and self._open[0] != path:
            _, _, close = self._open
            self._open = None
            close()
        if not self._open:
            file = _open_image(path, self._dataset, self._dimension)
            self._open = path, file, weakref.finalize(self, file.close)
        return self._open[1]


def open_stack(path: Path, dataset: str | None, dimension: int) -> Data:
    """The images in a folder, or those that match a pattern, in the order of their numbers."""
    found = path.iterdir() if path.is_dir() else path.parent.glob(path.name)
    paths = [each for each in found if each.suffix.lower() in _SUFFIXES and each.name[0] != "."]
    if not paths:
        raise InputError(
            f'initial.path = "{path}" is neither a file nor a folder of images. Check the path; '
            "for a run, give one snapshot such as runs/a/snapshots/u_000003.h5."
        )
    return Images(in_order_of_numbers(paths), dataset, dimension)


def _open_image(path: Path, dataset: str | None, dimension: int) -> ImageFile:
    with path.open("rb") as file:
        is_tiff = file.read(4) in TIFF_MARKS
    if is_tiff:
        from parnch.readers.tiff import Tiff

        return Tiff(path, dataset, dimension)
    from parnch.readers.raster import Raster

    Selection(path, dataset).indices([])
    return Raster(path)
