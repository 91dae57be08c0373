"""Live sources: bursts, drops, stalls and signals."""

import json
import signal
import subprocess
import threading
import time
from datetime import UTC, datetime

import numpy as np
import pytest

import gpu_percolation as gp
from gpu_percolation._video.sources import ahead
from tests.helpers import COMMAND, cli
from tests.video.footage import decoded
from tests.video.scenes import encode, visits
from tests.video.servers import in_turn, jpeg, motion_jpeg, rtsp_server, web_server

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _direct(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


def spans(rows):
    return [(one.first_frame, one.last_frame) for one in gp.events(rows)]


def transport_stream(path, *arguments, first=0):
    frames = visits(*arguments)
    times = [40 * (first + number) for number in range(len(frames))]
    return encode(path, frames, times=times, g=25).read_bytes()


def test_a_stream_that_closes_is_reopened_with_its_background(tmp_path, capsys):
    before = transport_stream(tmp_path / "a.ts", 60, [])
    after = transport_stream(tmp_path / "b.ts", 40, [(0, 9)])
    began = datetime.now(UTC)
    with web_server(in_turn(before, None, None, after)) as address:
        more = (
            "--events",
            tmp_path / "e.jsonl",
            "--details",
            "--clips",
            tmp_path,
            "--reconnect",
            1.5,
        )
        status, rows, messages = cli(capsys, "screen", f"http://{address}/", *more)
    assert status == 0 and [row["frame"] for row in rows if row["detected"]] == [*range(60, 70)]
    assert sum(row["warm_up"] for row in rows) == 25 and len(rows) == 100
    steps = np.diff([row["time"] for row in rows])
    assert steps.min() > 0 and steps[59] > 0.5
    assert "after 60 frames, the stream is back, with a gap of" in messages
    assert "after 100 frames, the stream has ended" in messages
    event = json.loads((tmp_path / "e.jsonl").read_text())
    assert began <= datetime.fromisoformat(event["wall_clock"]) <= datetime.now(UTC)
    assert len(decoded(tmp_path / "event.0000060.mp4")) >= 35


def test_a_stream_that_stalls_comes_back_too(tmp_path):
    part = transport_stream(tmp_path / "a.ts", 200, [])
    rows = []
    with web_server(in_turn(part, part, stall=True)) as address, pytest.raises(gp.VideoError):
        rows += gp.screen(f"http://{address}/", timeout=0.5)
    assert sum(row.gap >= 0.5 for row in rows) == 1 and len(rows) > 390


def test_closing_the_rows_stops_the_reconnecting(tmp_path):
    with web_server(in_turn(transport_stream(tmp_path / "a.ts", 30, []))) as address:
        rows = gp.screen(f"http://{address}/", reconnect=float("inf"))
        next(rows)
        readers = [one for one in threading.enumerate() if one.name == "gpu-percolation-reader"]
        rows.close()
    readers[-1].join(30)
    assert not readers[-1].is_alive()


@pytest.mark.parametrize("sends_frames", [True, False])
def test_a_stalled_stream_ends_without_showing_its_password(sends_frames, tmp_path, capsys):
    content = transport_stream(tmp_path / "a.ts", 240, []) if sends_frames else b""
    with web_server(in_turn(*[content] * 50, stall=True)) as address:
        url = f"http://me:hunter2@{address}/a.ts?token=hunter2"
        status, rows, messages = cli(capsys, "screen", url, "--timeout", 1, "--details")
    assert (status, bool(rows)) == (1, sends_frames)
    assert "nothing arrived for 1 s" in messages and "hunter2" not in messages + str(rows)


def test_a_file_on_a_web_server_is_read_once(tmp_path):
    content = encode(tmp_path / "a.h264", visits(40, [(5, 12)])).read_bytes()

    def answer(request):
        request.begin(Content_Length=len(content))
        request.wfile.write(content)

    with web_server(answer) as address:
        assert spans(gp.screen(f"http://{address}/a.h264")) == [(5, 12)]


def test_the_bursts_of_hls_lose_nothing(tmp_path):
    frames = visits(400, [(60, 80), (310, 330)])
    segments = [
        encode(tmp_path / f"{n}.ts", frames[n : n + 100], times=range(40 * n, 99_999, 40), bf=0)
        for n in range(0, 400, 100)
    ]
    lists = iter([2, 3])

    def answer(request):
        if request.path.endswith(".ts"):
            content = (tmp_path / request.path[1:]).read_bytes()
        else:
            listed = segments[: next(lists, 4)]
            lines = ["#EXTM3U", "#EXT-X-TARGETDURATION:1", "#EXT-X-MEDIA-SEQUENCE:0"]
            lines += [f"#EXTINF:0.3,\n{one.name}" for one in listed]
            content = "\n".join([*lines, "#EXT-X-ENDLIST\n" if len(listed) == 4 else ""]).encode()
        request.begin(Content_Length=len(content))
        request.wfile.write(content)

    with web_server(answer) as address:
        rows = list(gp.screen(f"http://{address}/live.m3u8"))
    assert len(rows) == 400 and rows[0].wall_clock and spans(rows) == [(60, 80), (310, 330)]


def test_a_source_that_is_truly_ahead_loses_its_oldest_frames(monkeypatch):
    frames = visits(80, [])
    monkeypatch.setattr(ahead, "MAX_BYTES", 30 * frames[0].nbytes)
    seen, finished, buffer = threading.Event(), threading.Event(), np.empty_like(frames[0])

    def rushing():
        for frame in frames:
            buffer[:] = frame
            yield buffer
            seen.wait()
        finished.set()

    screened = gp.screen(rushing(), live=True)
    rows = [next(screened)]
    seen.set()
    finished.wait()
    rows += screened
    assert [row.frame for row in rows] == [0, *range(50, 80)] and rows[1].dropped == 49


@pytest.mark.parametrize("fps", [None, 5])
def test_motion_jpeg_is_timed_by_its_arrival_or_the_stated_rate(fps):
    with web_server(motion_jpeg(visits(27, []), period=0.1 if fps is None else 0)) as address:
        began = time.monotonic()
        rows = list(gp.screen(f"http://{address}/", fps=fps, reconnect=0))
    if fps:
        assert rows[-1].time == pytest.approx(26 / 5)
    else:  # At FFmpeg's 25 frames a second it would be 1.04.
        assert 2 < rows[-1].time < time.monotonic() - began


def test_rtsp_comes_over_tcp_with_its_own_times(tmp_path, capsys):
    h264 = encode(tmp_path / "a.h264", visits(70, [(40, 49)]), bf=0, g=20).read_bytes()
    transports = []
    with rtsp_server(h264, transports) as address:
        more = "--events", "-", "--reconnect", 0, "--clips", tmp_path
        status, (event,), _ = cli(capsys, "screen", f"rtsp://{address}/camera", *more)
    assert (status, transports) == (0, ["RTP/AVP/TCP"])
    assert (event["first_frame"], event["start"], event["end"]) == pytest.approx(
        (40, 4, 4.9), abs=0.11
    )
    assert len(decoded(tmp_path / "event.0000040.mp4")) == 30


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), (signal.SIGINT, 130)])
def test_a_signal_keeps_the_open_event(number, status, tmp_path):
    events = tmp_path / "events.jsonl"
    line = [*COMMAND, "screen", "-", "--video-size", "160x120", "--format", "jsonl"]
    line += ["--events", events, "--clips", tmp_path, "--overlays", tmp_path]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([*line, "--plot", tmp_path / "plot.png"], **pipes) as run:
        for frame in visits(90, [(30, 39), (80, 89)]):
            run.stdin.write(frame.tobytes())
            run.stdout.readline()
        assert len(events.read_text().splitlines()) == 1
        run.send_signal(number)
        assert run.wait(60) == status
    assert json.loads(events.read_text().splitlines()[1])["last_frame"] == 89
    assert len(decoded(tmp_path / "event.0000080.mp4")) == 35
    kinds = [f"event.00000{n}.{kind}" for n in (30, 80) for kind in ("mp4", "overlay.png")]
    assert {path.name for path in tmp_path.iterdir()} == {*kinds, "events.jsonl", "plot.png"}


def test_an_outage_ends_the_event_and_a_second_run_replaces_nothing(tmp_path, capsys):
    content = transport_stream(tmp_path / "a.ts", 50, [(40, 49)])
    events, on_disk = tmp_path / "out" / "events.jsonl", []
    events.parent.mkdir()
    for _ in range(2):
        first = [content]

        def answer(request, first=first):
            if first:
                request.send_chunks([first.pop()])
                return
            on_disk.append(events.exists() and events.read_text().count("\n"))
            placeholder = jpeg(np.zeros((9, 9), np.uint8))
            request.begin(Content_Length=len(placeholder))
            request.wfile.write(placeholder)

        with web_server(answer) as address:
            more = "--events", events, "--clips", events.parent, "--reconnect", 1.6
            assert cli(capsys, "screen", f"http://{address}/", *more)[0] == 0
    assert len(on_disk) > 4 and on_disk[-1] == 1
    names = {"events.jsonl", "events~1.jsonl", "event.0000040.mp4", "event.0000040~2.mp4"}
    assert {path.name for path in events.parent.iterdir()} == names
