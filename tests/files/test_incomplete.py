"""A file that lacks some of its frames, or holds more than it seems to, never passes in silence."""

import gzip
import io

import fabio.cbfimage
import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

import gpu_percolation as gp
from tests.files.test_parts import FRAMES, assert_reads, write


def five_extensions(**header):
    units = [fits.ImageHDU(frame, name="SCI") for frame in FRAMES[[0, 1, 2, 3, 0]]]
    file = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(header)), *units]).writeto(file)
    return file.getvalue()


def test_packed_fits_cut_anywhere(tmp_path):
    packed = gzip.compress(five_extensions())
    for end in np.linspace(10, len(packed) - 1, 25).astype(int):
        (tmp_path / "a.fits.gz").write_bytes(packed[:end])
        with pytest.raises(ValueError, match=r"truncated|damaged"):
            gp.read(tmp_path / "a.fits.gz")


@pytest.mark.parametrize(("header", "tail"), [({"NEXTEND": 5}, b""), ({}, bytes(5760))])
def test_fits_that_ends_between_extensions(header, tail, tmp_path):
    (tmp_path / "a.fits").write_bytes(five_extensions(**header)[:-5760] + tail)
    with pytest.warns(UserWarning, match="may be incomplete"):
        assert_reads(tmp_path / "a.fits", FRAMES)


def test_fits_is_not_taken_for_mrc_and_its_only_extension_has_a_version(tmp_path):
    file = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(FRAMES[0], name="SCI")]).writeto(file)
    (tmp_path / "a").write_bytes(file.getvalue()[:208] + b"MAP " + file.getvalue()[212:])
    assert_reads(tmp_path / "a", FRAMES[:1], select="SCI,1")


def test_cbf_cut_anywhere(tmp_path):
    fabio.cbfimage.CbfImage(data=FRAMES[0].astype(np.int32)).write(str(tmp_path / "a.cbf"))
    whole = (tmp_path / "a.cbf").read_bytes()
    for end in range(10, whole.index(b"\x0c\x1a\x04\xd5") + 500, 40):
        (tmp_path / "a.cbf").write_bytes(whole[:end])
        with pytest.raises(ValueError, match="truncated"):
            gp.read(tmp_path / "a.cbf")


def test_png_whose_end_is_zeros(tmp_path):
    Image.fromarray(FRAMES[0]).save(tmp_path / "a.png")
    whole = (tmp_path / "a.png").read_bytes()
    for kept in range(50, len(whole) - 20, 17):
        (tmp_path / "a.png").write_bytes(whole[:kept].ljust(len(whole), b"\0"))
        with pytest.raises(ValueError, match="damaged"):
            gp.read(tmp_path / "a.png")


def test_hdf5_that_was_not_all_written(tmp_path):
    layout = h5py.VirtualLayout(FRAMES.shape, FRAMES.dtype)
    layout[:] = h5py.VirtualSource(".", "never", FRAMES.shape)
    (tmp_path / "raw").write_bytes(FRAMES[:3].tobytes())
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("part", FRAMES.shape, "u1", chunks=(1, 20, 30))[0] = FRAMES[0]
        file.create_dataset("never", FRAMES.shape, "u1")
        file.create_dataset("raw", FRAMES.shape, "u1", external=str(tmp_path / "raw"))
        file.create_virtual_dataset("view", layout)
    with pytest.warns(UserWarning, match="parts of /part were never written"):
        gp.read(tmp_path / "a.h5", select="part")
    for name, message in {"view": "never written", "raw": "truncated"}.items():
        with pytest.raises(ValueError, match=message):
            gp.read(tmp_path / "a.h5", select=name)


def test_nexus_signals_that_are_missing_or_go_on(tmp_path):
    def nexus(signal, **contents):
        with h5py.File(write(tmp_path / "a.nxs", **contents), "a") as file:
            file["entry/data"].attrs["signal"] = signal
        return tmp_path / "a.nxs"

    halves = {"entry__data__data_000001": FRAMES[:2], "entry__data__data_000002": FRAMES[2:]}
    assert_reads(nexus("data_000001", **halves), FRAMES)
    with pytest.raises(ValueError, match="signal /entry/data/counts is missing"):
        gp.read(nexus("counts", entry__data__mask=FRAMES[0]))
    with pytest.raises(ValueError, match=r"gone\.nxs"):
        gp.read(nexus("x", entry__data__x=FRAMES, entry2=h5py.ExternalLink("gone.nxs", "entry")))


@pytest.mark.parametrize("order", [[0, 0, 1], [0, 0, 1, 1], [0, 0, 0, 1], [0, 1, 2, 3]])
def test_tiff_planes_that_differ_anywhere_are_a_stack(order, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", FRAMES[order], photometric="rgb", planarconfig="separate")
    assert_reads(tmp_path / "a.tif", FRAMES[order])


def test_tiff_without_pixels(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", FRAMES[0], tile=(16, 16))
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        file.pages[0].tags["TileByteCounts"].overwrite((0,) * 4)
    with pytest.raises(ValueError, match="never written"):
        gp.read(tmp_path / "a.tif")


def test_images_that_were_appended_to_one_file(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        for part in (FRAMES[0], np.asfortranarray(FRAMES[1:3]), FRAMES[3]):
            np.save(file, part)
    assert_reads(tmp_path / "a.npy", FRAMES)
    (tmp_path / "a.pgm").write_bytes(b"".join(b"P5 30 20 255\n" + one.tobytes() for one in FRAMES))
    with pytest.warns(UserWarning, match="only the first is read"):
        assert_reads(tmp_path / "a.pgm", FRAMES[:1])


def test_a_last_axis_of_one_is_a_channel_and_of_two_is_doubted(tmp_path):
    np.save(tmp_path / "a.npy", FRAMES[..., None])
    assert_reads(tmp_path / "a.npy", FRAMES)
    options = {"threshold": 100, "min_size": 9, "check": False, "trials": 200}
    expected = gp.detect(FRAMES, **options).size.tolist()
    assert gp.detect(FRAMES[..., None], **options).size.tolist() == expected
    assert gp.Detector((20, 30), **options).detect(FRAMES[0, ..., None]).size == expected[0]
    np.save(tmp_path / "a.npy", np.stack([FRAMES[0]] * 2, axis=-1))
    with pytest.warns(UserWarning, match="last axis has length 2"):
        pairs = gp.read(tmp_path / "a.npy")
    with pytest.warns(gp.ModelWarning) as said:
        gp.detect(pairs, **options)
    assert "last axis has length 2" in str(said[0].message)
