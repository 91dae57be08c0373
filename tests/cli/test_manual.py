"""Every command in the manual runs, on small files with the names that it uses."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from PIL import Image

import gpu_percolation as gp
from gpu_percolation._cli import main
from tests.helpers import ROOT
from tests.test_public import PAGES
from tests.video.scenes import encode, visits
from tests.video.servers import rtsp_server

SHAPE = (48, 48)
# What would take minutes, or never end, is made smaller.
SMALLER = {"450x450": "60x60", "1:30:00": "0:00:01", "--reconnect inf": "--reconnect 0"}


def blocks():
    for page in PAGES:
        for number, block in enumerate(
            re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL), 1
        ):
            if lines := re.findall(r"^(?:.*\| )?gpu-percolation (.+)", block, re.MULTILINE):
                yield pytest.param(lines, id=f"{page.name} {number}")


def make_files(rng):
    noise = rng.normal(100, 18, (30, *SHAPE))
    for folder in ("cells", "run", "tomorrow", "darks", "night", "docs"):
        Path(folder).mkdir()
    np.save("darks/a.npy", noise)
    for folder in ("cells", "run", "tomorrow"):
        np.save(f"{folder}/a.npy", noise[0] + 60 * gp.square(SHAPE, 16))
    pictures = {
        "photo": noise[0],
        "clean": gp.square(SHAPE, 20),
        "mask": np.eye(48),
        "dead-pixels": np.eye(48),
    }
    for name, pixels in pictures.items():
        Image.fromarray(pixels.astype(np.uint8)).save(f"{name}.png")
    fits.HDUList([fits.PrimaryHDU(noise[0]), fits.ImageHDU(np.eye(48), name="DQ")]).writeto(
        "stars.fits"
    )
    shutil.copy(ROOT / "docs/example.jpg", "docs")
    gp.Detector(SHAPE, noise=18, trials=200).save("camera.npz")
    frames = visits(60, [(40, 50)])
    shutil.copy(encode("clip.mp4", frames), "night")
    return frames


@pytest.mark.parametrize("lines", list(blocks()))
@pytest.mark.slow
def test_the_manuals_commands_run(lines, tmp_path, monkeypatch, rng, request):
    monkeypatch.chdir(tmp_path)
    frames = make_files(rng)
    np.zeros((26, 120, 160), np.uint8).tofile("raw")
    places = SMALLER | {"100,0,720,640": "10,0,72,64", "1920x1080": "160x120", "/mnt/run7": "run"}
    if "scheduler" in str(lines):
        places["tcp://scheduler:8786"] = request.getfixturevalue("client").scheduler.address
    h264 = encode(Path("a.h264"), frames, bf=0).read_bytes()
    with rtsp_server(h264, []) as address, Path("raw").open("rb") as raw:
        monkeypatch.setattr("sys.stdin", raw)
        for line in lines:
            for old, new in (places | {"camera.example": address}).items():
                line = line.replace(old, new)
            quick = ["--shape", "60x60"] * line.startswith("power --") + [
                "--trials",
                "30",
            ] * line.startswith("power")
            quick += ["--reconnect", "0"] * ("rtsp" in line and "reconnect" not in line)
            assert main([*shlex.split(line, comments=True), *quick]) == 0, line
