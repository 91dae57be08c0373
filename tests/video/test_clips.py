"""--clips, and overlays in colour."""

import errno
import subprocess

import av
import numpy as np
import pytest
from PIL import Image

from gpu_percolation._video import clip_file
from tests.helpers import COMMAND, cli
from tests.video.footage import decoded
from tests.video.scenes import encode, view, visits

GREY = visits(150, [(70, 89)])
FRAMES = [(frame[..., None] * [1.2, 0.9, 0.5]).clip(0, 255).astype(np.uint8) for frame in GREY]


def played(path):
    with av.open(path) as container:
        frames = list(container.decode())
        return np.array([one.time for one in frames]), frames[0].to_ndarray(format="rgb24")


def assert_coloured(picture):
    expected = FRAMES[0][:50].mean(axis=(0, 1))
    assert picture[:50].mean(axis=(0, 1)) == pytest.approx(expected, abs=6)


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        ("a.mp4", "libx264"),
        ("a.ts", "libx264"),
        ("a.h264", "libx264"),
        ("a.avi", "mpeg4"),
        ("a.mkv", "libx265"),
    ],
)
def test_packets_are_copied_with_their_padding(name, codec, tmp_path, capsys):
    quiet = {"x265-params": "log-level=0"} if codec == "libx265" else {}
    clip = encode(tmp_path / name, FRAMES, codec, g=30, **quiet)
    out = tmp_path / "new" / "clips"
    assert cli(capsys, "screen", clip, "--clips", out, "--overlays", out)[0] == 0
    times, picture = played(out / "event.0000070.mp4")
    assert 70 <= len(times) <= 74  # A frame that is shown later may be needed to decode the last.
    assert times[:70] == pytest.approx(np.arange(70) / 25, abs=1e-3)
    np.testing.assert_array_equal(decoded(out / "event.0000070.mp4")[:70], decoded(clip)[45:115])
    assert_coloured(picture)
    assert_coloured(np.asarray(Image.open(out / "event.0000070.overlay.png")))


def test_a_clip_crosses_files_and_parts_where_their_format_changes(tmp_path, capsys):
    encode(tmp_path / "1.mp4", FRAMES[:75])
    encode(tmp_path / "2.mp4", FRAMES[75:85])
    encode(tmp_path / "3.mkv", FRAMES[85:], "ffv1")
    for _ in range(2):  # The second run must not take the clips for the recording.
        status, rows, _ = cli(capsys, "screen", tmp_path, "--clips", tmp_path, "--pad", 0.2)
        assert (status, len(rows)) == (0, 150)
    assert len(decoded(tmp_path / "event.0000070.mp4")) == 20
    assert len(decoded(tmp_path / "event.0000070.2.mkv")) == 10


def test_events_that_are_close_or_too_short(tmp_path, capsys):
    clip = encode(tmp_path / "a.mp4", visits(130, [(30, 39), (55, 64), (100, 101)]), bf=0)
    cli(capsys, "screen", clip, "--clips", tmp_path / "out", "--min-length", 0.2)
    assert [len(decoded(path)) for path in (tmp_path / "out").iterdir()] == [60, 60]


def test_pictures_of_odd_sizes_are_encoded(tmp_path, capsys):
    for number, frame in enumerate(FRAMES[40:100]):
        Image.fromarray(frame[:119, :159]).save(tmp_path / f"{number}.png")
    out = tmp_path / "out"
    cli(capsys, "screen", tmp_path, "--clips", out, "--overlays", out, "--pad", 0.5, "--fps", 10)
    times, picture = played(out / "event.0000030.mp4")
    assert times == pytest.approx(np.arange(30) / 10)
    assert_coloured(picture)
    assert_coloured(np.asarray(Image.open(out / "event.0000030.overlay.png")))


@pytest.mark.parametrize("pixel_format", ["bgr24", "nv12", "yuv420p"])
def test_raw_frames_keep_their_colours(pixel_format, tmp_path):
    frames = (av.VideoFrame.from_ndarray(frame, "rgb24") for frame in FRAMES[40:80])
    raw = b"".join(frame.to_ndarray(format=pixel_format).tobytes() for frame in frames)
    line = ["screen", "-", "--video-size", "160x120", "--pixel-format", pixel_format]
    subprocess.run(
        [*COMMAND, *line, "--clips", tmp_path], input=raw, capture_output=True, check=True
    )
    assert_coloured(played(tmp_path / "event.0000030.mp4")[1])


def test_deep_counts_are_stretched_for_a_player(tmp_path, capsys):
    np.save(tmp_path / "a.npy", np.array(GREY, np.uint16) + 3000)
    cli(capsys, "screen", tmp_path / "a.npy", "--clips", tmp_path)
    picture = played(tmp_path / "event.0000070.mp4")[1]
    assert (
        np.corrcoef(picture[..., 0].ravel(), GREY[45].ravel())[0, 1] > 0.95
        and np.ptp(picture) > 150
    )


def test_a_full_disk_leaves_no_half_clip_and_keeps_the_events(tmp_path, capsys, monkeypatch):
    write = clip_file.ClipFile.write

    def failing(file, piece):
        if 3 < piece.time < 3.2:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(file, piece)

    monkeypatch.setattr(clip_file.ClipFile, "write", failing)
    clip = encode(tmp_path / "a.mp4", visits(200, [(70, 89), (160, 170)]), g=10)
    status, events, messages = cli(
        capsys, "screen", clip, "--clips", tmp_path / "out", "--events", "-"
    )
    assert (status, len(events), messages.count("No space left")) == (1, 2, 1)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["event.0000160.mp4"]


def test_padding_stops_at_an_unrelated_clip(tmp_path, capsys):
    encode(tmp_path / "1.mp4", visits(30, [(26, 29)], view(3, (100, 140))), bf=0)
    encode(tmp_path / "2.mp4", visits(50, [(0, 9)]), bf=0)
    cli(capsys, "screen", tmp_path, "--clips", tmp_path / "out")
    shapes = [decoded(path).shape for path in sorted((tmp_path / "out").iterdir())]
    assert shapes == [(29, 100, 140), (35, 120, 160)]
