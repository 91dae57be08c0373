"""Every kind of source, and the ways in which they fail."""

import json
import signal
import subprocess
import wave

import numpy as np
import pytest
from PIL import Image

import gpu_percolation as gp
from gpu_percolation._video import sources
from gpu_percolation._video.sources import container
from tests.helpers import COMMAND, cli
from tests.video.scenes import SHAPE, camera, encode, view, with_object

FRAMES = list(camera([view(0)] * 40 + [with_object(view(0), 50)] * 10 + [view(0)] * 30))
EXPECTED = [40 <= number < 50 for number in range(80)]


def test_timestamps_events_snapshots_and_the_timeline(tmp_path, capsys):
    times = np.cumsum([0] + [40, 120, 80] * 27)[:80].tolist()
    clip, events = encode(tmp_path / "clip.mkv", FRAMES, times=times), tmp_path / "events.jsonl"
    clip = clip.rename(tmp_path / "12:30 é.MKV")
    status, rows, _ = cli(
        capsys,
        "screen",
        clip,
        "--events",
        events,
        "--overlays",
        tmp_path,
        "--plot",
        tmp_path / "t.png",
    )
    assert (status, [row["detected"] for row in rows]) == (0, EXPECTED)
    assert [row["time"] for row in rows] == pytest.approx(np.array(times) / 1000)
    event = json.loads(events.read_text())
    assert (event["start"], event["end"]) == (times[40] / 1000, times[49] / 1000)
    snapshot = np.asarray(Image.open(tmp_path / "event.0000040.overlay.png"))
    outline = np.argwhere(snapshot[..., 0] != snapshot[..., 1])
    assert [*outline.min(axis=0), *outline.max(axis=0)] == pytest.approx([69, 49, 120, 74], abs=3)
    assert Image.open(tmp_path / "t.png").width > 500


@pytest.mark.parametrize(
    ("pixel_format", "levels"),
    [("gray16le", 60_000), ("yuv420p10le", 800), ("gbrp12le", 3000), ("bgr0", 256)],
)
def test_depth_is_kept(pixel_format, levels, tmp_path):
    ramp = np.arange(65536, dtype=np.uint16).reshape(256, 256)
    clip = encode(tmp_path / "deep.mkv", [ramp], "ffv1", pixel_format)
    (frame,) = sources.open_source(clip, sources.Reading()).frames
    assert len(np.unique(frame.pixels)) >= levels


def test_image_sequences(tmp_path):
    for number, frame in enumerate(FRAMES):
        Image.fromarray(frame).convert("RGB").save(tmp_path / f"f{number}.bmp")
    for source in (tmp_path, tmp_path / "f*.bmp", tmp_path / "f%d.bmp"):
        assert [row.detected for row in gp.screen(source)] == EXPECTED


def test_cameras_are_opened_by_the_platforms_driver(monkeypatch):
    for platform, expected in (
        ("linux", ("/dev/video2", "v4l2")),
        ("darwin", ("2", "avfoundation")),
    ):
        monkeypatch.setattr(container.sys, "platform", platform)
        assert container.address_of("camera:2") == expected


def piped(*options):
    line = [
        *COMMAND,
        "screen",
        "-",
        "--video-size",
        f"{SHAPE[1]}x{SHAPE[0]}",
        "--format",
        "jsonl",
        *options,
    ]
    return subprocess.Popen(
        line, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0
    )


def test_raw_frames_get_their_rows_as_they_arrive():
    with piped("--pixel-format", "yuv420p") as run:
        for frame, expected in zip(FRAMES, EXPECTED, strict=True):
            run.stdin.write(frame.tobytes() + bytes(frame.size // 2))
            assert json.loads(run.stdout.readline())["detected"] == expected
        _, messages = run.communicate(b"half a frame")
    assert run.returncode == 1 and b"12 bytes into frame 80" in messages


@pytest.mark.parametrize("ending", ["ctrl-c", "closed pipe"])
def test_clean_endings(ending):
    with piped() as run:
        run.stdin.write(FRAMES[0].tobytes())
        run.stdout.readline()
        if ending == "ctrl-c":
            run.send_signal(signal.SIGINT)
        else:
            run.stdout.close()
            run.stdin.write(FRAMES[0].tobytes())
        assert (run.wait(60), run.stderr.read()) == (
            (130, b"interrupted\n") if ending == "ctrl-c" else (0, b"")
        )


@pytest.mark.parametrize(
    ("name", "muxing"), [("a.mp4", {"movflags": "faststart"}), ("a.mkv", {}), ("a.avi", {})]
)
def test_a_truncated_file_keeps_its_rows(name, muxing, tmp_path, capsys):
    clip = encode(tmp_path / name, FRAMES, "mpeg4", muxing=muxing, g=5, b=8_000_000)
    assert cli(capsys, "screen", clip)[0] == 0
    clip.write_bytes(clip.read_bytes()[: clip.stat().st_size * 3 // 4])
    status, rows, messages = cli(capsys, "screen", clip)
    assert status == 1 and 25 < len(rows) < 80 and "truncated" in messages


def test_damage_in_the_middle_is_reported_after_the_rest(tmp_path, capsys):
    clip = encode(tmp_path / "a.mp4", FRAMES, g=10, crf=12)
    content = bytearray(clip.read_bytes())
    content[len(content) // 2 : len(content) // 2 + 30_000] = bytes(30_000)
    clip.write_bytes(content)
    status, rows, messages = cli(capsys, "screen", clip)
    assert status == 1 and rows[-1]["time"] > 3 and "damaged" in messages


def test_a_stream_that_changes_resolution(tmp_path):
    parts = [
        encode(tmp_path / f"{step}.h264", [f[::step, ::step].copy() for f in FRAMES])
        for step in (1, 2)
    ]
    (tmp_path / "both.h264").write_bytes(b"".join(part.read_bytes() for part in parts))
    assert [row.detected for row in gp.screen(tmp_path / "both.h264")] == EXPECTED * 2


def test_sound_alone_and_other_files_are_refused(tmp_path):
    with wave.open(str(tmp_path / "sound.wav"), "w") as sound:
        sound.setparams((1, 2, 8000, 0, "NONE", ""))
        sound.writeframes(bytes(8000))
    (tmp_path / "empty.mp4").touch()
    for name, message in (
        ("sound.wav", "has no video"),
        ("empty.mp4", "cannot be opened"),
        ("none.mp4", "No such file"),
    ):
        with pytest.raises(gp.VideoError, match=message):
            gp.screen(tmp_path / name)
