"""TIFF files, by tifffile's own account of their series and axes."""

import math
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC, TiffPageSeries

from parnch.errors import InputError
from parnch.readers.pictures import ImageFile, Picture, check_size
from parnch.readers.selection import Axis, Selection

_UPWARDS = "ZQI"  # depth; and what tifffile calls an axis, or a run of pages, that has no name
_MOST_CHANNELS = 7  # that ImageJ can show together
_THUMBNAIL = 4  # an image with this many times fewer pixels than the largest is only its preview


class Tiff(ImageFile):
    def __init__(self, path: Path, dataset: str | None, dimension: int) -> None:
        self._path, self._file = path, tifffile.TiffFile(path)
        try:
            selection, found = Selection(path, dataset), self._main_series()
            # A program that appends a page at a time makes a series of each.
            is_appended = _follow_on(found) and not (
                self._file.is_ome or selection.mentions("series")
            )
            names = [f"{each.name} {each.shape[::-1]}".strip() for each in found]
            series = Axis("series", 1 if is_appended else len(found), names)
            if series.size > 1:
                found = [found[i] for i in selection.indices([series], is_last=False)]
            axes = self._axes_to_choose(found[0], dimension, selection)
            chosen = dict(zip(axes, selection.indices(list(axes.values())), strict=True))
        except BaseException:
            self.close()
            raise
        self._stacks = [_Stack(path, each, chosen) for each in found]
        self.count, self.description = len(found) * self._stacks[0].depth, selection.description

    def page(self, number: int) -> Picture:
        stack, level = divmod(number, self._stacks[0].depth)
        return self._stacks[stack].picture(level)

    def close(self) -> None:
        self._file.close()

    def _main_series(self) -> list[TiffPageSeries]:
        """Without thumbnails and masks."""
        found = self._file.series
        if not found:
            raise ValueError("it holds no image")
        largest = max(_pixels(each) for each in found)
        full = [each for each in found if not (each.keyframe.is_reduced or each.keyframe.is_mask)]
        return [
            each
            for each in full or found
            if _pixels(each) * _THUMBNAIL > largest or each.size > each.keyframe.size
        ] or found[:1]

    def _axes_to_choose(
        self, series: TiffPageSeries, dimension: int, selection: Selection
    ) -> dict[int, Axis]:
        """By their places in the series: all but y, x, the colours, and the one that is z."""
        sizes = {i: n for i, n in enumerate(series.shape) if n > 1}
        others = [i for i in sizes if series.axes[i] not in "YX" and not _is_colour(series, i)]
        upwards = [i for i in others if series.axes[i] == "Z"] or [
            i for i in others if series.axes[i] in _UPWARDS
        ][-1:]
        if [series.axes[i] for i in others] == ["C"] and sizes[others[0]] > _MOST_CHANNELS:
            # tifffile labels a plain stack so, if it is not told the axes.
            upwards = [] if selection.text else others
        axes = {}
        for i in others:
            letter = series.axes[i]
            name = {"S": "channel", "Q": "page", "I": "page"}.get(letter, letter.lower())
            name = tifffile.TIFF.AXES_NAMES.get(letter, name) if letter not in "SQIZ" else name
            if i not in upwards or dimension < 3 or selection.mentions(name):
                axes[i] = Axis(name, sizes[i], self._channel_names(sizes[i]) * (letter == "C"))
        return axes

    def _channel_names(self, count: int) -> list[str]:
        names = (self._file.imagej_metadata or {}).get("Labels", [])[:count]
        if self._file.is_ome:
            image = _listed(tifffile.xml2dict(self._file.ome_metadata)["OME"]["Image"])[0]
            names = [each.get("Name") for each in _listed(image["Pixels"].get("Channel", []))]
        is_useful = len(set(names)) == len(names) == count and None not in names
        return list(map(str, names)) if is_useful else []


class _Stack:
    """One series, with an index chosen along some axes. At most one other is left, which is z."""

    def __init__(self, path: Path, series: TiffPageSeries, chosen: dict[int, int]) -> None:
        self._path, self._series, self._chosen = path, series, chosen
        check_size(path, series.keyframe.imagewidth, series.keyframe.imagelength)
        self._in_picture = [
            i for i, letter in enumerate(series.axes) if letter in "YX" or _is_colour(series, i)
        ]
        self._upwards = [i for i in range(series.ndim) if i not in (*self._in_picture, *chosen)]
        self.depth = math.prod(series.shape[i] for i in self._upwards)
        # The first so many axes run over the pages, and the rest lie within each.
        self._leading = next(
            i for i in range(series.ndim + 1) if math.prod(series.shape[i:]) <= series.keyframe.size
        )

    def picture(self, level: int) -> Picture:
        series, first = self._series, self._leading
        index: list[int | slice] = [self._chosen.get(i, slice(None)) for i in range(series.ndim)]
        for i in self._upwards:
            index[i] = level if series.shape[i] > 1 else 0
        if any(series.shape[i] > 1 for i in self._in_picture if i < first) or (
            math.prod(series.shape[first:]) != series.keyframe.size
        ):
            samples = self._whole[tuple(index)]  # its y or x runs across the pages
        else:
            places = [each if isinstance(each, int) else 0 for each in index[:first]]
            page = self._page(
                int(np.ravel_multi_index(places, series.shape[:first])) if first else 0
            )
            samples = page.reshape((1,) * first + series.shape[first:])[
                (
                    *(each if isinstance(each, slice) else 0 for each in index[:first]),
                    *index[first:],
                )
            ]
        letters = [series.axes[i] for i in self._in_picture]
        samples = samples.transpose([letters.index(each) for each in "YXS" if each in letters])
        orientation = series.keyframe.tags.valueof("Orientation", 1)
        return self._interpreted(np.atleast_3d(samples)).turned(int(orientation))

    @cached_property
    def _whole(self) -> np.ndarray:
        return self._series.asarray()

    def _page(self, number: int) -> np.ndarray:
        series = self._series
        if series.is_truncated:  # only the first page has a directory, and the others follow it
            file, count = series.parent, series.keyframe.size
            file.filehandle.seek(series.dataoffset + number * count * series.dtype.itemsize)
            return file.filehandle.read_array(file.byteorder + series.dtype.char, count)
        if (page := series[number]) is None:
            raise ValueError(f"its page {number + 1} is missing")
        return page.asarray()

    def _interpreted(self, samples: np.ndarray) -> Picture:
        page, kind = self._series.keyframe, self._series.keyframe.photometric
        bits = int(np.max(page.bitspersample))
        white = (
            1.0 if samples.dtype.kind == "f" else 2.0 ** (bits - (samples.dtype.kind == "i")) - 1
        )
        if kind == PHOTOMETRIC.PALETTE:
            colours = (page.colormap.T >> 8 * int(page.colormap.max() > 255)).astype(np.uint8)
            return Picture(colours[samples[..., 0].astype(np.uint16)])
        if bits < 8:  # as in every other format, white is then 255
            samples, white = samples.astype(np.uint8) * np.uint8(255 // white), 255
        extra = list(page.extrasamples) if samples.shape[-1] > 1 else []
        own = samples.shape[-1] - len(extra)
        alphas = [own + i for i, each in enumerate(extra) if each != EXTRASAMPLE.UNSPECIFIED][:1]
        if kind == PHOTOMETRIC.SEPARATED and own == 4:  # the inks C, M, Y and K
            paper = (white - samples[..., :4].astype(np.float32)) / white
            return Picture(white * paper[..., :3] * paper[..., 3:], white)
        if kind in (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB) or (
            kind == PHOTOMETRIC.YCBCR and page.compression.name not in ("JPEG", "OJPEG")
        ):
            return Picture(samples[..., :1], white)  # their first sample is the brightness
        if own not in (1, 3):
            raise InputError(
                f"{self._path} has {own} colours in a way that parnch does not know. Save it as "
                "grey or RGB."
            )
        return Picture(
            samples[..., [*range(own), *alphas]] if len(extra) > len(alphas) else samples,
            white,
            min_is_white=kind == PHOTOMETRIC.MINISWHITE,
            is_premultiplied=EXTRASAMPLE.ASSOCALPHA in extra,
        )


def _is_colour(series: TiffPageSeries, axis: int) -> bool:
    """Whether an axis holds the parts of one colour. Further samples of a grey are channels."""
    page = series.keyframe
    is_grey = page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
    has_alpha_only = len(page.extrasamples) == 1 and page.extrasamples[0] != EXTRASAMPLE.UNSPECIFIED
    return series.axes[axis] == "S" and (not is_grey or has_alpha_only)


def _follow_on(found: list[TiffPageSeries]) -> bool:
    """Whether some series are alike, and each has all its pages before those of the next."""
    return all(
        (a.shape, a.axes) == (b.shape, b.axes) and a.keyframe.index + len(a) <= b.keyframe.index
        for a, b in pairwise(found)
    )


def _pixels(series: TiffPageSeries) -> int:
    return series.keyframe.imagewidth * series.keyframe.imagelength


def _listed(value: dict | list[dict]) -> list[dict]:
    return value if isinstance(value, list) else [value]
