"""Files as people save them give the pixels that were saved."""

import struct
import sys
import tracemalloc
import zipfile
import zlib

import cv2
import h5py
import imagecodecs
import mrcfile
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from fabio.cbfimage import CbfImage
from fabio.edfimage import EdfImage
from PIL import Image

from gpu_percolation._files import ImageFileError, expand, read_frames, read_stacks

_RNG = np.random.default_rng(0)
GREY = _RNG.integers(256, size=(40, 50), dtype=np.uint8)
DEEP = _RNG.integers(65536, size=(40, 50), dtype=np.uint16)
STACK = _RNG.normal(size=(3, 40, 50)).astype(np.float32)
BYTES = np.array([GREY, GREY // 2, ~GREY])
BITS = (GREY > 127) * np.uint8(255)
SHUFFLE = _RNG.permutation(256).astype(np.uint8)


def rgb(grey, *more):
    return np.stack([grey] * 3 + list(more), axis=-1)


def with_palette(path):
    picture = Image.fromarray(np.argsort(SHUFFLE).astype(np.uint8)[GREY])
    picture.putpalette(SHUFFLE.repeat(3).tolist())
    picture.save(path)


def pillow(pixels, mode=None, **options):
    return lambda path: Image.fromarray(pixels).convert(mode).save(path, **options)


def tiff(pixels, **options):
    return lambda path: tifffile.imwrite(path, pixels, **options)


def raw(content):
    return lambda path: path.write_bytes(content)


def hdf5(path):
    with h5py.File(path, "w") as file:
        file["a/times"], file["a/note"] = np.arange(3), "text"
        file.create_dataset("b/data", data=STACK, compression="gzip")


def scaled_fits(path):
    unit = fits.PrimaryHDU(GREY * 0.5 + 100)
    unit.scale("int16", bscale=0.5, bzero=100)
    unit.writeto(path)


def unpadded_fits(path):
    fits.writeto(path, DEEP)
    path.write_bytes(path.read_bytes()[: 2880 + DEEP.nbytes])


def fits_units(*units):
    table = fits.BinTableHDU.from_columns([fits.Column("x", "E", array=[1])])
    return lambda path: fits.HDUList([fits.PrimaryHDU(), table, *units]).writeto(path)


def mrc(pixels, edits):
    def write(path):
        mrcfile.write(path, pixels)
        content = bytearray(path.read_bytes())
        for place, value in edits.items():
            content[place : place + len(value)] = value
        path.write_bytes(content)

    return write


def with_preview(path):
    with tifffile.TiffWriter(path) as file:
        file.write(rgb(GREY[::8, ::8]), photometric="rgb", subfiletype=1, subifds=1, metadata=None)
        file.write(DEEP, photometric="cfa", metadata=None)


def edf(path):
    image = EdfImage(STACK[0])
    for frame in STACK[1:]:
        image.append_frame(data=frame)
    image.write(str(path))


FILES = {
    "grey.png": (pillow(GREY), GREY),
    "Größe 画像.PNG": (pillow(GREY), GREY),
    "really a png.tif": (pillow(GREY, format="PNG"), GREY),
    "rgb.png": (pillow(GREY, "RGB"), GREY),
    "alpha.png": (pillow(rgb(GREY, ~GREY)), GREY),
    "grey alpha.png": (pillow(GREY, "LA"), GREY),
    "palette.png": (with_palette, GREY),
    "bits.png": (pillow(GREY > 127), BITS),
    "deep.png": (pillow(DEEP), DEEP),
    "deep rgb.png": (raw(imagecodecs.png_encode(rgb(DEEP))), DEEP),
    "deep alpha.png": (raw(imagecodecs.png_encode(np.stack([DEEP, ~DEEP], -1))), DEEP),
    "flat.jpg": (pillow(np.full((40, 50), 90, np.uint8), "RGB"), np.full((40, 50), 90)),
    "palette.bmp": (with_palette, GREY),
    "grey.pgm": (pillow(GREY), GREY),
    "deep.pgm": (pillow(DEEP), DEEP),
    "ten bits.pgm": (raw(b"P5 50 40 1023\n" + (DEEP >> 6).astype(">u2").tobytes()), DEEP >> 6),
    "text.pgm": (raw(b"P2\r\n# note\r\n2 2\r\n15\r\n1 2\r\n3 15\r\n"), np.array([[1, 2], [3, 15]])),
    "deep.ppm": (lambda path: cv2.imwrite(str(path), rgb(DEEP)), DEEP),
    "three pages.tif": (tiff(BYTES, photometric="minisblack"), BYTES),
    "three planes.tif": (tiff(STACK, photometric="rgb", planarconfig="separate"), STACK),
    "planar rgb.tif": (
        tiff(np.array([GREY] * 3), photometric="rgb", planarconfig="separate"),
        GREY,
    ),
    "rgba.tif": (tiff(rgb(DEEP, ~DEEP), photometric="rgb"), DEEP),
    "big.TIFF": (tiff(DEEP, bigtiff=True, tile=(16, 16), compression="lzw", byteorder=">"), DEEP),
    "white is zero.tif": (tiff(~DEEP, photometric="miniswhite"), DEEP),
    "bits.tif": (tiff(GREY <= 127, photometric="miniswhite"), BITS),
    "palette.tif": (with_palette, GREY),
    "grey alpha.tif": (pillow(GREY, "LA"), GREY),
    "cmyk.tif": (pillow(GREY, "CMYK"), GREY),
    "imagej.tif": (tiff(STACK, imagej=True, truncate=True, metadata={"axes": "TYX"}), STACK),
    "stack.npy": (lambda path: np.save(path, STACK), STACK),
    "fortran.npy": (lambda path: np.save(path, np.asfortranarray(STACK[None], ">f8")), STACK),
    "rgb.npy": (lambda path: np.save(path, rgb(GREY)), GREY),
    "arrays.npz": (
        lambda path: np.savez_compressed(path, STACK[0], [1], np.asfortranarray(STACK[1:])),
        STACK,
    ),
    "unsigned.fits": (lambda path: fits.writeto(path, DEEP), DEEP),
    "unpadded.fits": (unpadded_fits, DEEP),
    "scaled.fits": (scaled_fits, GREY * 0.5 + 100),
    "cube.fits.gz": (lambda path: fits.writeto(path, STACK), STACK),
    "units.fits": (fits_units(fits.ImageHDU(BYTES[0]), fits.CompImageHDU(BYTES[1:])), BYTES),
    "stack.mrc": (lambda path: mrcfile.write(path, STACK), STACK),
    "groups.h5": (hdf5, STACK),
    "cube.fit.bz2": (lambda path: fits.writeto(path, STACK), STACK),
    "stack.mrc.gz": (lambda path: mrcfile.write(path, STACK), STACK),
    "odd stamp.map": (mrc(DEEP, {212: b"\x44\x20\x20\x20"}), DEEP),
    "no id.st": (mrc(DEEP, {208: bytes(8)}), DEEP),
    "imod.mrc": (mrc(GREY.view("i1"), {152: struct.pack("<2i", 1146047817, 0)}), GREY),
    "imod signed.mrc": (
        mrc(GREY.view("i1"), {152: struct.pack("<2i", 1146047817, 1)}),
        GREY.view("i1"),
    ),
    "inverting.tif": (
        tiff(DEEP, photometric="miniswhite", description="ImageJ=1.54\n", metadata=None),
        DEEP,
    ),
    "preview.dng": (with_preview, DEEP),
    "fax3.tif": (pillow(GREY > 127, compression="group3"), BITS),
    "fax4.tif": (pillow(GREY > 127, compression="group4"), BITS),
    "a.gif": (pillow(GREY), GREY),
    "a.webp": (pillow(GREY, lossless=True), GREY),
    "a.tga": (pillow(GREY), GREY),
    "deep.jp2": (raw(imagecodecs.jpeg2k_encode(rgb(DEEP), reversible=True)), DEEP),
    "a.jxl": (raw(imagecodecs.jpegxl_encode(DEEP, lossless=True)), DEEP),
    "pilatus.cbf": (
        lambda path: CbfImage(DEEP.astype("i4") - 2).write(str(path)),
        DEEP.astype("i4") - 2,
    ),
    "frames.edf": (edf, STACK),
}


@pytest.mark.parametrize("name", FILES)
def test_formats(name, tmp_path):
    write, expected = FILES[name]
    write(tmp_path / name)
    np.testing.assert_array_equal(
        read_frames([str(tmp_path / name)]), expected.reshape(-1, *expected.shape[-2:])
    )


@pytest.mark.parametrize("name", FILES)
def test_truncated_files_are_refused_in_one_line(name, tmp_path):
    path = tmp_path / name
    FILES[name][0](path)
    whole = path.read_bytes()
    for length in (0, 9, len(whole) * 6 // 10):
        path.write_bytes(whole[:length])
        with pytest.raises(ImageFileError) as caught:
            read_frames([str(path)])
        assert str(caught.value).startswith(f"{path}: ") and "\n" not in str(caught.value)


@pytest.mark.parametrize(
    "name", ["stack.npy", "arrays.npz", "no id.st", "imod.mrc", "text.pgm", "ten bits.pgm"]
)
def test_damaged_headers_give_frames_or_one_line(name, tmp_path, rng):
    path = tmp_path / name
    FILES[name][0](path)
    whole = np.frombuffer(path.read_bytes(), np.uint8)
    for _ in range(150):
        content = whole.copy()
        places = rng.integers(min(220, len(content)), size=rng.integers(1, 4))
        content[places] = rng.choice(list(b"\0\1\x7f\xff-0199 (,"), len(places))
        path.write_bytes(content)
        try:
            assert sum(stack.nbytes for stack in read_stacks(str(path))) <= 4 * STACK.nbytes
        except ImageFileError as error:
            assert "\n" not in str(error) and "allocate" not in str(error)


def test_a_header_that_promises_too_much_is_refused_at_once(tmp_path):
    with (tmp_path / "endless.npy").open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (10**12, 64, 64)}
        np.lib.format.write_array_header_1_0(file, header)
    with zipfile.ZipFile(tmp_path / "endless.npz", "w") as archive:
        archive.write(tmp_path / "endless.npy", "a.npy")
    for path in tmp_path.iterdir():
        with pytest.raises(ImageFileError, match="truncated"):
            read_frames([str(path)])


def test_old_style_jpeg_is_read_as_opencv_reads_it(tmp_path):
    path = tmp_path / "old.tif"
    Image.fromarray(rgb(GREY)).save(tmp_path / "a.jpg", subsampling=0)
    stream = (tmp_path / "a.jpg").read_bytes()
    tags = {256: 50, 257: 40, 258: 8, 259: 6, 262: 6, 273: 8, 277: 3, 278: 40, 279: len(stream)}
    tags |= {512: 1, 513: 8, 514: len(stream)}
    entries = b"".join(struct.pack("<HHII", tag, 4, 1, value) for tag, value in tags.items())
    directory = struct.pack("<H", len(tags)) + entries + bytes(4)
    path.write_bytes(b"II*\0" + struct.pack("<I", 8 + len(stream)) + stream + directory)
    expected = cv2.imread(str(tmp_path / "a.jpg"), cv2.IMREAD_GRAYSCALE)
    np.testing.assert_allclose(read_frames([str(path)])[0], expected, atol=2)


def test_colour_becomes_luma(tmp_path):
    picture = Image.fromarray(np.moveaxis(BYTES, 0, -1))
    picture.save(tmp_path / "colour.png")
    np.testing.assert_allclose(read_frames([str(tmp_path)])[0], picture.convert("L"), atol=1)


def test_nothing_is_unpickled_and_huge_images_are_refused(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([[print]]))
    with pytest.raises(ImageFileError, match="holds object"):
        read_frames([str(tmp_path / "objects.npy")])
    pillow(GREY)(tmp_path / "huge.png")
    content = bytearray((tmp_path / "huge.png").read_bytes())
    content[16:24] = struct.pack(">II", 60_000, 60_000)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    (tmp_path / "huge.png").write_bytes(content)
    with pytest.raises(ImageFileError, match="past the limit"):
        read_frames([str(tmp_path / "huge.png")])


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    hdf5(tmp_path / "a.h5")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImageFileError, match=r"gpu-percolation\[hdf5\]"):
        read_frames([str(tmp_path)])


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.npy", np.save),
        ("a.npz", np.savez),
        ("a.tif", tifffile.imwrite),
        ("a.fits", fits.writeto),
    ],
)
def test_stacks_stream(name, write, tmp_path):
    stack = np.zeros((400, 500, 500), np.uint8)
    write(tmp_path / name, stack)
    tracemalloc.start()
    frames = sum(map(len, read_stacks(str(tmp_path / name))))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert frames == 400 and peak < stack.nbytes / 2


def test_folders_and_patterns_come_in_natural_order(tmp_path):
    names = ["a[1].png", "F1.TIF", "f2.png", "f10.png"]
    for name in [*names, "notes.txt", "._f2.png"]:
        (tmp_path / name).touch()
    paths = [str(tmp_path / name) for name in names]
    assert expand([str(tmp_path)]) == paths
    assert expand([str(tmp_path / "f*.png"), paths[0], "missing*"]) == [
        *paths[2:],
        paths[0],
        "missing*",
    ]


def test_other_peoples_files(data):
    for name in ("gray16_interlaced.png", "cells_sparse.tif"):
        expected = cv2.imread(str(data / name), cv2.IMREAD_ANYDEPTH)
        np.testing.assert_array_equal(read_frames([str(data / name)])[0], expected, strict=True)
    shapes = {
        "beads_noisy.tif": (5, 512, 512),
        "lzw_tiled.tif": (1, 72, 128),
        "multi_extension.fits": (3, 10, 10),
    }
    assert {name: read_frames([str(data / name)]).shape for name in shapes} == shapes
