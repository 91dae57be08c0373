"""Which part of a file is its data, and picking another."""

import h5py
import hdf5plugin
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

import gpu_percolation as gp
from tests.helpers import cli

FRAMES = np.random.default_rng(0).integers(200, size=(4, 20, 30), dtype=np.uint8)
FIXED = "--threshold", 135, "--min-size", 100, "--no-check", "--details"


def write(path, **contents):
    with h5py.File(path, "w") as file:
        for name, value in contents.items():
            file[name.replace("__", "/")] = value
    return path


def assert_reads(path, expected, **options):
    np.testing.assert_array_equal(gp.read(path, **options), expected)


def test_a_master_file_gives_its_linked_frames_or_names_what_is_missing(tmp_path):
    parts = [write(tmp_path / f"part{n}.h5", data=FRAMES[2 * n : 2 * n + 2]) for n in (0, 1)]
    links = {
        f"entry__data__data_00000{n + 1}": h5py.ExternalLink(f"part{n}.h5", "data") for n in (0, 1)
    }
    others = {"entry__flatfield": FRAMES[0], "entry__notes": h5py.ExternalLink("gone.h5", "x")}
    master = write(tmp_path / "master.h5", **links, **others, entry__loop=h5py.SoftLink("/entry"))
    assert_reads(master, FRAMES)
    assert_reads(master, FRAMES[:1], select="flatfield")
    parts[1].unlink()
    with pytest.raises(ValueError, match=r"part1\.h5"):
        gp.read(master)


@pytest.mark.parametrize("fault", [None, "file", "data set"])
def test_virtual_data_sets(fault, tmp_path):
    if fault != "file":
        write(tmp_path / "source.h5", **{"other" if fault else "data": FRAMES})
    layout = h5py.VirtualLayout(FRAMES.shape, FRAMES.dtype)
    layout[:] = h5py.VirtualSource("source.h5", "data", FRAMES.shape)
    with h5py.File(tmp_path / "a.nxs", "w") as file:
        file.create_virtual_dataset("frames", layout)
    if fault:
        with pytest.raises(ValueError, match=r"source\.h5"):
            gp.read(tmp_path / "a.nxs")
    else:
        assert_reads(tmp_path / "a.nxs", FRAMES)


def test_the_nexus_signal_is_read_once_through_a_plugin(tmp_path):
    with h5py.File(tmp_path / "scan.dat", "w", userblock_size=512) as file:
        counts = file.create_dataset("scan/camera/counts", data=FRAMES, **hdf5plugin.Bitshuffle())
        file["scan/camera/mask"] = file["scan/plot/errors"] = FRAMES[0]
        file["scan/plot/counts"] = counts
        file["scan/plot"].attrs["signal"] = np.bytes_("counts")
    assert_reads(tmp_path, FRAMES)


def test_matrices_are_left_out_with_a_note_and_unwritten_data_is_refused(tmp_path):
    path = write(tmp_path / "a.h5", images=FRAMES, orientation=np.eye(3))
    with pytest.warns(UserWarning, match="left out /orientation"):
        assert_reads(path, FRAMES)
    with h5py.File(path, "w") as file:
        file.create_dataset("images", (10**9, 64, 64), "u1", chunks=(1, 64, 64))
    with pytest.raises(ValueError, match="never written"):
        gp.read(path)


def test_planes_about_the_data_are_skipped_and_keep_their_numbers(tmp_path, capsys):
    names = [("SCI", 1), ("ERR", 1), ("DQ", 1), ("SCI", 2), ("CHIP2.WHT", 1), ("TERRAIN", 1)]
    units = [fits.ImageHDU(FRAMES[0], name=name, ver=version) for name, version in names]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(tmp_path / "a.fits")

    def rows(*more):
        status, rows, messages = cli(capsys, "detect", tmp_path, *FIXED, *more)
        return status, [(row["frame"], row["array"]) for row in rows], messages

    status, found, messages = rows()
    assert (status, found) == (0, [(0, "SCI,1"), (3, "SCI,2"), (5, "TERRAIN")])
    assert "left out ERR, DQ, CHIP2.WHT" in messages
    assert rows("--select", "dq") == rows("--select", 3) == (0, [(2, "DQ")], "")
    assert rows("--select", "SCI")[1] == found[:2]
    assert "select one of SCI,1, ERR, DQ" in rows("--select", "FLUX")[2]
    fits.HDUList([fits.PrimaryHDU(), units[1]]).writeto(tmp_path / "a.fits", overwrite=True)
    assert rows() == (0, [(0, "ERR")], "")


def test_channels(tmp_path):
    Image.fromarray(np.moveaxis(FRAMES[:3], 0, -1)).save(tmp_path / "a.png")
    assert_reads(tmp_path / "a.png", FRAMES[1:2], select="green")
    assert_reads(tmp_path / "a.png", FRAMES[2:3], select=2)
    stack = FRAMES.reshape(2, 2, 20, 30)
    for name, style in {
        "b.tif": {"imagej": True},
        "c.tif": {"imagej": True, "truncate": True},
        "d.ome.tif": {},
    }.items():
        tifffile.imwrite(tmp_path / name, stack, metadata={"axes": "TCYX"}, **style)
        assert_reads(tmp_path / name, stack[:, 1], select=1)
    np.save(tmp_path / "e.npy", FRAMES)
    for name, listed in (("a.png", "red, green, blue"), ("b.tif", "0, 1"), ("e.npy", "only grey")):
        with pytest.raises(ValueError, match=listed):
            gp.read(tmp_path / name, select="7")


def test_a_second_run_reads_the_same_files(tmp_path, capsys):
    Image.fromarray(FRAMES[0] // 4 + gp.square((20, 30), 12).astype("u1") * 150).save(
        tmp_path / "no extension", "PNG"
    )
    (tmp_path / "notes.txt").write_text("P3 is the third plate")
    saved = "--overlays", tmp_path, "--labels", tmp_path, "--save", tmp_path / "detector.npz"
    first, second = (cli(capsys, "detect", tmp_path, *FIXED, *saved) for _ in range(2))
    assert first[:2] == second[:2] and len(first[1]) == 1 and first[0] == 0
    assert "skipped 1 of" in first[2] and "skipped 4 of" in second[2]
    assert cli(capsys, "detect", *tmp_path.glob("no*n*"), *FIXED)[1] == first[1]
