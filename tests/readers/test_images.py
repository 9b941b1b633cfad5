"""Images as instruments' programs write them, by way of tifffile, Pillow and imagecodecs."""

from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

import parnch
from parnch.readers import pictures
from parnch.readers.numbering import in_order_of_numbers
from support import read_data, small_case, solve

RANDOM = np.random.default_rng(0)
STACK = RANDOM.integers(0, 256, (5, 11, 13)).astype(np.uint8)
PLANE = STACK[0]
GREY = {"photometric": "minisblack"}


def shown(path, dataset=None, dimension=2):
    """What was read, with its top row first again."""
    return read_data(path, dataset, dimension)[..., ::-1, :]


@pytest.mark.parametrize("compression", [None, "lzw", "zlib", "zstd", "packbits"])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("kind", ["i1", "u2", "i2", "u4", "i4", "f2", "f4", "f8"])
def test_every_type_keeps_its_values(tmp_path, kind, order, compression):
    limits = np.finfo(np.float16) if "f" in kind else np.iinfo(kind)
    values = RANDOM.uniform(float(limits.min), float(limits.max), PLANE.shape).astype(kind)
    tifffile.imwrite(tmp_path / "a.tif", values, byteorder=order, compression=compression)
    np.testing.assert_array_equal(shown(tmp_path / "a.tif"), values)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("kind", ["u1", "f8"])
def test_an_oblong_image_is_turned_as_a_viewer_turns_it(tmp_path, orientation, kind):
    (exif := Image.Exif())[274] = orientation
    Image.fromarray(PLANE).save(tmp_path / "a.png", exif=exif)
    with Image.open(tmp_path / "a.png") as image:
        expected = np.asarray(ImageOps.exif_transpose(image))
    tag = 274, "H", 1, orientation, True
    tifffile.imwrite(tmp_path / "a.tif", PLANE.astype(kind), extratags=[tag])
    for name in ("a.tif", "a.png"):
        np.testing.assert_array_equal(shown(tmp_path / name), expected)


DEEP = RANDOM.integers(0, 2**16, (11, 13, 4)).astype(np.uint16)
LUMINANCE = DEEP[..., :3] @ [0.299, 0.587, 0.114]
OPACITY = DEEP[..., 3] / 65535
ON_WHITE = 65535 * (1 - OPACITY)
RAMP = np.tile(np.arange(255, -1, -1, dtype=np.uint16) * 257, (3, 1))


def tiff(values, **options):
    return lambda path: tifffile.imwrite(path, values, **options)


def png(values):
    return lambda path: path.write_bytes(imagecodecs.png_encode(np.ascontiguousarray(values)))


COLOURS = {
    "min-is-white": (tiff(DEEP[..., 0], photometric="miniswhite"), 65535 - DEEP[..., 0]),
    "16-bit colour": (tiff(DEEP[..., :3], photometric="rgb"), LUMINANCE),
    "16-bit colour PNG": (png(DEEP[..., :3]), LUMINANCE),
    "16-bit grey and alpha PNG": (png(DEEP[..., ::3]), DEEP[..., 0] * OPACITY + ON_WHITE),
    "colours in planes": (
        tiff(np.moveaxis(DEEP, 2, 0), photometric="rgb", planarconfig="separate", extrasamples=[2]),
        LUMINANCE * OPACITY + ON_WHITE,
    ),
    "grey and alpha": (
        tiff(DEEP[..., ::3], planarconfig="contig", extrasamples=["unassalpha"], **GREY),
        DEEP[..., 0] * OPACITY + ON_WHITE,
    ),
    "premultiplied": (tiff(DEEP, photometric="rgb", extrasamples=[1]), LUMINANCE + ON_WHITE),
    "real colour": (tiff(DEEP[..., :3] / 65535, photometric="rgb"), LUMINANCE / 65535),
    "palette": (tiff(PLANE, colormap=RAMP), 255 - PLANE),
    "one bit": (lambda p: Image.fromarray(PLANE > 99).save(p, "TIFF"), 255 * (PLANE > 99)),
    "fax": (
        lambda p: Image.fromarray(PLANE > 99).save(p, "TIFF", compression="group4"),
        255 * (PLANE > 99),
    ),
    "inks": (lambda p: Image.fromarray(PLANE).convert("CMYK").save(p, "TIFF"), PLANE),
}


@pytest.mark.parametrize("name", COLOURS)
def test_colour_becomes_brightness_with_all_its_bits(tmp_path, name):
    write, expected = COLOURS[name]
    write(tmp_path / "a")
    np.testing.assert_allclose(shown(tmp_path / "a"), expected, rtol=1e-6)


def appended(path):
    for page in STACK:
        tifffile.imwrite(path, page, append=True)


def with_thumbnail(flag, first):
    def write(path):
        with tifffile.TiffWriter(path) as file:
            parts = [(PLANE[::3, ::3], flag), (STACK, 0)]
            for values, kind in parts if first else parts[::-1]:
                file.write(values, subfiletype=kind, metadata=None, **GREY)

    return write


def by_pillow(kind):
    first, *rest = map(Image.fromarray, STACK)
    return lambda path: first.save(path, kind, save_all=True, append_images=rest)


STACKS = {
    "one directory": tiff(STACK, imagej=True, truncate=True, metadata={"axes": "ZYX"}),
    "big-endian": tiff(
        STACK.astype("u2"), imagej=True, truncate=True, byteorder=">", metadata={"axes": "ZYX"}
    ),
    "OME": tiff(STACK, ome=True, metadata={"axes": "ZYX"}, **GREY),
    "BigTIFF in tiles": tiff(STACK, bigtiff=True, tile=(16, 16), compression="lzw", **GREY),
    "a volume in one page": tiff(STACK, volumetric=True, tile=(16, 16, 16), **GREY),
    "other axes": tiff(STACK.transpose(2, 1, 0), metadata={"axes": "XYZ"}, **GREY),
    "a last axis of one": tiff(STACK[..., None], **GREY),
    "appended": appended,
    "thumbnail last": with_thumbnail(1, first=False),
    "thumbnail first": with_thumbnail(1, first=True),
    "thumbnail unmarked": with_thumbnail(0, first=False),
    "Pillow": by_pillow("TIFF"),
    "GIF": by_pillow("GIF"),
}


@pytest.mark.parametrize("name", STACKS)
def test_a_stack_has_its_own_pages_and_no_others(tmp_path, name):
    STACKS[name](tmp_path / "a")
    np.testing.assert_array_equal(shown(tmp_path / "a", dimension=3), STACK)


def test_the_preview_of_a_jpeg_is_no_page(tmp_path):
    image = Image.fromarray(np.full((40, 60, 3), 200, np.uint8))
    image.save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[image.resize((12, 8))])
    np.testing.assert_array_equal(shown(tmp_path / "a.jpg"), np.full((40, 60), 200))


HYPERSTACK = RANDOM.integers(0, 256, (3, 5, 2, 11, 13)).astype(np.uint8)


@pytest.mark.parametrize("kind", [{"imagej": True}, {"ome": True, **GREY}], ids=["ImageJ", "OME"])
def test_channels_and_times_are_chosen_and_never_taken_for_z(tmp_path, kind):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, HYPERSTACK, metadata={"axes": "TZCYX"}, **kind)
    for dataset in ("time 2, channel 1", "c=1; t=-1", "C1,T2"):
        np.testing.assert_array_equal(shown(path, dataset, 3), HYPERSTACK[2, :, 1])
    np.testing.assert_array_equal(shown(path, "t 0, c 1, z 4"), HYPERSTACK[0, 4, 1])
    for dataset, complaint in [
        (None, '3 along its time axis and 2 along its channel.*"time 2, channel 0"'),
        ("time 1", '"channel 1, time 0"'),
        ("time 3, channel 0", 'has no time 3.*"time 0", "time 1", "time 2"'),
        ("t0, c0, red", 'nothing that "red" could choose'),
    ]:
        with pytest.raises(parnch.InputError, match=complaint):
            shown(path, dataset, 3)

    tifffile.imwrite(path, HYPERSTACK[0, 0], metadata={"axes": "CYX"}, **kind)
    with pytest.raises(parnch.InputError, match='"channel 0", "channel 1"'):
        shown(path, dimension=3)
    np.testing.assert_array_equal(shown(path, "1"), HYPERSTACK[0, 0, 1])


def test_a_channel_or_a_position_may_be_chosen_by_its_name(tmp_path):
    metadata = {"axes": "CYX", "Channel": {"Name": ["DAPI", "Cy5"]}}
    with tifffile.TiffWriter(path := tmp_path / "a.tif", ome=True) as file:
        for time in range(2):
            file.write(HYPERSTACK[time, 0], metadata=metadata, **GREY)
    np.testing.assert_array_equal(shown(path, "series 1, Cy5"), HYPERSTACK[1, 0, 1])
    with pytest.raises(parnch.InputError, match="2 along its series axis"):
        shown(path, dimension=3)
    with pytest.raises(parnch.InputError, match=r'"channel 0" \(DAPI\), "channel 1" \(Cy5\)'):
        shown(path, "series 0")


def test_a_long_stack_is_opened_once_and_not_for_each_page(tmp_path, monkeypatch):
    pages, opened, tiff_file = (
        RANDOM.integers(0, 256, (2000, 8, 8), np.uint8),
        [],
        tifffile.TiffFile,
    )
    tifffile.imwrite(tmp_path / "a.tif", pages, compression="zlib", metadata=None, **GREY)
    monkeypatch.setattr(tifffile, "TiffFile", lambda path: opened.append(path) or tiff_file(path))
    monkeypatch.setattr("parnch.grid.box.CHUNK_VALUES", 64)
    start = {"type": "file", "path": tmp_path / "a.tif", "rescale": True}
    u = solve(small_case([8, 8, 2000], {"initial": start, "domain.size": [1, 1, 250]}), 0)
    np.testing.assert_allclose(u, pages[:, ::-1] / 127.5 - 1, atol=1e-13)
    assert len(opened) == 1


@pytest.mark.parametrize("name", ["a.tif", "a.png"])
def test_the_limit_on_pixels_is_our_own(tmp_path, monkeypatch, name):
    Image.fromarray(PLANE).save(tmp_path / name)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    np.testing.assert_array_equal(shown(tmp_path / name), PLANE)
    assert Image.MAX_IMAGE_PIXELS == 10
    monkeypatch.setattr(pictures, "MOST_PIXELS", 100)
    with pytest.raises(parnch.InputError, match=r"13 x 11 pixels.*at most 100"):
        shown(tmp_path / name)


@pytest.mark.parametrize(
    "names",
    [
        "z0 z0.25 z0.5 z1 z1.75 z10",
        "z_-10 z_-2 z_-1 z_0 z_1",
        "z-1.5 z-1 z-0.25 z0 z+0.5 z2",
        "-2 -1 0 1",
        "z_-3 z_-2 z_-1",
        "slice-1 slice-2 slice-10",
        "2024-01-09_s9 2024-01-09_s10 2024-01-10_s1",
        "scan3.1 scan3.2 scan3.9 scan3.10 scan3.11",
        "z0.05 z0.10 z0.15 z1.00",
        "z0,25 z0,5",
        "z0p25 z0p5",
        "z_5e-06 z_1e-05 z_0.0001",
        "img.9 img.10",
    ],
)
def test_slices_go_in_the_order_of_their_numbers(names):
    paths = [Path(f"{name}.png") for name in names.split()]
    assert in_order_of_numbers(paths[::-1]) == paths


def test_pages_of_two_kinds_in_turn_are_not_put_in_another_order(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for number, page in enumerate(STACK[:4]):
            file.write(page.astype(["u1", "u2"][number % 2]), metadata=None)
    with pytest.raises(parnch.InputError, match="2 along its series axis"):
        shown(tmp_path / "a.tif", dimension=3)


def test_a_name_for_the_only_field_is_harmless_but_a_channel_is_not(tmp_path):
    Image.fromarray(PLANE).save(tmp_path / "a.png")
    np.testing.assert_array_equal(shown(tmp_path / "a.png", "phi"), PLANE)
    with pytest.raises(parnch.InputError, match='nothing that "channel 1" could choose'):
        shown(tmp_path / "a.png", "channel 1")
