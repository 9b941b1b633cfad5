"""From the samples of an image to its brightness, as a viewer shows it."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parnch.errors import InputError
from parnch.parameters import Reals

MOST_PIXELS = 2**32  # in one page, which is decoded whole: 65536 x 65536
_LUMINANCE = np.array([299, 587, 114])  # in thousandths, so that a grey stays exact


class Picture(NamedTuple):
    """One page as it was decoded. It turns into reals only part by part, since it may be huge."""

    samples: np.ndarray  # [row, column, sample] from the top left: grey or RGB, and maybe alpha
    white: float = 255
    min_is_white: bool = False
    is_premultiplied: bool = False

    def turned(self, orientation: int) -> "Picture":
        """As the Orientation tag of TIFF and Exif asks."""
        samples = self.samples.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else self.samples
        rows = -1 if orientation in (3, 4, 7, 8) else 1
        columns = -1 if orientation in (2, 3, 6, 7) else 1
        return self._replace(samples=samples[::rows, ::columns])

    def brightness(self, rows: slice, columns: slice) -> Reals:
        """Of some pixels, with the rows counted upwards, and on white where it is transparent."""
        part = self.samples[::-1][rows, columns].astype(float)
        grey = part[..., :3] @ _LUMINANCE / 1000 if part.shape[-1] >= 3 else part[..., 0]
        if self.min_is_white:
            grey = (-1 if self.samples.dtype.kind == "i" else self.white) - grey
        if part.shape[-1] % 2:
            return grey
        opacity = part[..., -1] / self.white
        return (grey if self.is_premultiplied else grey * opacity) + self.white * (1 - opacity)


class ImageFile(ABC):
    """An open file, whose `count` pages go up in z."""

    count: int
    description = ""

    @abstractmethod
    def page(self, number: int) -> Picture: ...

    @abstractmethod
    def close(self) -> None: ...


def check_size(path: Path, width: int, height: int) -> None:
    if width * height > MOST_PIXELS:
        raise InputError(
            f"{path} has {width} x {height} pixels in a page, and parnch reads at most "
            f"{MOST_PIXELS:.3g}. Crop it, or scale it down."
        )
