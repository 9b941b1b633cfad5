"""PNG, JPEG, GIF and BMP files, through Pillow."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image

from parnch.readers.pictures import ImageFile, Picture, check_size


class Raster(ImageFile):
    def __init__(self, path: Path) -> None:
        with _any_size():
            self._path, self._image = path, Image.open(path)
        check_size(path, *self._image.size)
        # A camera's JPEG may carry previews, which Pillow counts as frames.
        self.count = 1 if self._image.format == "MPO" else getattr(self._image, "n_frames", 1)

    def page(self, number: int) -> Picture:
        with _any_size():
            self._image.seek(number)
            picture = self._decoded()
        return picture.turned(self._image.getexif().get(ExifTags.Base.Orientation, 1))

    def close(self) -> None:
        self._image.close()

    def _decoded(self) -> Picture:
        image = self._image
        if image.mode.startswith(("I", "F")):
            return Picture(np.atleast_3d(np.asarray(image)))
        if image.format == "PNG" and self.count == 1 and self._bits() == 16:
            from imagecodecs import png_decode  # Pillow keeps only 8 bits of colour

            return Picture(np.atleast_3d(png_decode(self._path.read_bytes())), white=2**16 - 1)
        is_plain = image.mode in ("L", "LA", "RGB", "RGBA") and "transparency" not in image.info
        return Picture(np.atleast_3d(np.asarray(image if is_plain else image.convert("RGBA"))))

    def _bits(self) -> int:
        """In each sample of a PNG. Pillow does not say, but the header's layout is fixed."""
        with self._path.open("rb") as file:
            return file.read(25)[24]


@contextmanager
def _any_size() -> Iterator[None]:
    """Pillow takes an ordinary micrograph for an attack. `check_size` is our own limit."""
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        yield
    finally:
        Image.MAX_IMAGE_PIXELS = limit
