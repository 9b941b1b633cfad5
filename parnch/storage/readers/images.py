"""Images and stacks of them, as brightness, with y upwards. They are read a page at a time."""

import re
from pathlib import Path

import numpy as np

from parnch.errors import InputError
from parnch.grid.box import Box
from parnch.storage.readers.data import Data, Loaded

_SUFFIXES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp")
_CONVENTION = "as brightness, with the top row at the greatest y"
_LUMINANCE = np.array([299, 587, 114])  # in thousandths, so that a grey stays exact


class Images(Data):
    """The pages of some files, in order along z."""

    is_picture = True
    dtype = np.dtype(float)

    def __init__(self, paths: list[Path]) -> None:
        self._pages = [(path, page) for path in paths for page in range(_page_count(path))]
        self.shape = len(self._pages), *_page(*self._pages[0]).shape
        self.description = f"a stack of images, {_CONVENTION}"

    def read(self, box: Box) -> np.ndarray:
        pages = []
        for path, number in self._pages[box[0]]:
            if (page := _page(path, number)).shape != self.shape[1:]:
                raise InputError(
                    f"page {number + 1} of {path} has {page.shape[::-1]} pixels, but the first of "
                    f"the stack has {self.shape[:0:-1]}. Give images of one size."
                )
            pages.append(page[::-1][box[1:]].copy())
        return np.array(pages)


def open_images(paths: list[Path]) -> Data:
    """A single image can only be decoded whole, so one rank does that."""
    if len(paths) > 1 or _page_count(paths[0]) > 1:
        return Images(paths)
    image = Loaded(_page(paths[0], 0)[::-1], f"an image, {_CONVENTION}")
    image.is_picture = True
    return image


def open_stack(path: Path) -> Data:
    """The images in a folder, or those that match a pattern, in the order of their numbers."""
    found = path.iterdir() if path.is_dir() else path.parent.glob(path.name)
    paths = [each for each in found if each.suffix.lower() in _SUFFIXES and each.name[0] != "."]
    if not paths:
        raise InputError(
            f'initial.path = "{path}" is neither a file nor a folder of images. Check the path; '
            "for a run, give one snapshot such as runs/a/snapshots/u_000003.h5."
        )
    return open_images(
        sorted(paths, key=lambda each: re.sub(r"\d+", lambda n: n[0].zfill(20), each.name))
    )


def _page_count(path: Path) -> int:
    from PIL import Image, UnidentifiedImageError

    try:
        with Image.open(path) as image:
            return getattr(image, "n_frames", 1)
    except UnidentifiedImageError:
        import tifffile

        with tifffile.TiffFile(path) as file:
            return len(file.pages)


def _page(path: Path, number: int) -> np.ndarray:
    """As a viewer shows it: turned as its tags say, and on white where it is transparent."""
    from PIL import Image, ImageOps, UnidentifiedImageError

    try:
        with Image.open(path) as file:
            file.seek(number)
            image = ImageOps.exif_transpose(file)
    except UnidentifiedImageError:  # Pillow reads no 64-bit TIFF
        import tifffile

        return np.asarray(tifffile.imread(path, key=number), dtype=float)
    if image.mode.startswith(("I", "F")):
        return np.asarray(image, dtype=float)
    colours = np.asarray(image.convert("RGBA"))
    opacity = colours[..., 3] / 255
    return colours[..., :3] @ _LUMINANCE / 1000 * opacity + 255 * (1 - opacity)
