"""Real clips with one set of defaults, scored from their first frame."""

import numpy as np
import pytest

import gpu_percolation as gp
from tests.video.footage import decoded, labelled_clips, share
from tests.video.scenes import encode, with_faint_patch

# The least share of object frames, and the greatest of empty ones.
TARGETS = {
    "ir_drone.mp4": (0.70, None),
    "cars_autoexposure.mp4": (0.97, 0.03),
    "clouds.mp4": (None, 0.02),
    "person.mp4": (0.97, 0.02),
} | dict.fromkeys(
    ["pedestrians.mp4", "thermal_hedgehog.mkv", "trail_chimp.avi", "waving_trees.mkv"], (0.95, 0.02)
)


def flagged(source, **options):
    return [row.detected for row in gp.screen(source, **options)]


@pytest.mark.parametrize("name", TARGETS)
def test_the_labelled_clips(name, data):
    path, labels = labelled_clips(data)[name]
    detected = flagged(path)
    least, most = TARGETS[name]
    assert least is None or share(detected, labels["object"]) >= least
    assert most is None or share(detected, labels["empty"]) <= most
    assert all(share(detected, [visit]) >= 0.5 for visit in labels["object"])


def test_a_thermal_file_gives_the_rows_of_its_array_and_of_a_pipe(data):
    path = data / "video/thermal_hedgehog.mkv"
    frames = decoded(path)
    rows, of_array, of_pipe = (
        [(row.detected, row.size, row.box) for row in gp.screen(source, fps=9)]
        for source in (path, frames, iter(frames))
    )
    assert rows == of_array and rows[25:] == of_pipe[25:]


def test_a_man_among_waving_trees_leaves_no_ghost(data):
    frames = decoded(data / "video/waving_trees.mkv")
    detected = flagged(np.concatenate([frames, *[frames[261:]] * 25]), fps=4)
    assert not any(detected[261:])


@pytest.mark.parametrize(("top", "contrast"), [(100, 4), (190, -4)])
def test_a_faint_patch_after_compression(top, contrast, data, tmp_path):
    empty = decoded(data / "video/pedestrians.mp4")[:296]
    frames = with_faint_patch(empty, 100, 255, top, contrast)
    detected = flagged(encode(tmp_path / "faint.mp4", frames, crf=23))
    assert share(detected, [(100, 255)]) >= 0.8
    assert share(detected, [(0, 99), (260, 295)]) <= 0.02


def test_a_person_who_stands_there_from_the_first_frame(data):
    detected = flagged(decoded(data / "person.mp4")[100:500, ::2, ::2], fps=10)
    assert all(detected[:98]) and not any(detected[113:122] + detected[360:397])
