"""A recorder's files: clocks, rates, several files, and a part of them."""

import av
import numpy as np
import pytest
from PIL import Image

import gpu_percolation as gp
from gpu_percolation._video import hindsight
from gpu_percolation._video.sources import decoding
from tests.helpers import cli
from tests.video.scenes import encode, view, visits
from tests.video.servers import jpeg

FRAMES = visits(120, [(70, 89)])


def spans(rows):
    return [(one.first_frame, one.last_frame) for one in gp.events(rows)]


def assert_steady(rows, period=0.04):
    assert [row.time for row in rows] == pytest.approx(
        [row.frame * period for row in rows], abs=1e-3
    )


@pytest.mark.parametrize("second_start", [0, 4800])
def test_joined_transport_streams(second_start, tmp_path):
    first = encode(tmp_path / "a.ts", FRAMES, bf=0).read_bytes()
    second = encode(tmp_path / "b.ts", FRAMES, times=range(second_start, 99_999, 40), bf=0)
    second.write_bytes(first + second.read_bytes())
    rows = list(gp.screen(second))
    assert spans(rows) == [(70, 89), (190, 209)]
    assert_steady(rows)
    assert spans(gp.screen(second, start=6)) == [(190, 209)]


def test_packets_lost_from_a_transport_stream_are_still_damage(tmp_path):
    clip = encode(tmp_path / "a.ts", FRAMES, crf=10)
    content = clip.read_bytes()
    middle = len(content) // 376 * 188
    clip.write_bytes(content[:middle] + content[middle + 5 * 188 :])
    with pytest.raises(gp.VideoError, match="damaged"):
        list(gp.screen(clip))


def test_a_clock_that_wraps(tmp_path):
    wrap = 2**33 // 90
    rows = list(gp.screen(encode(tmp_path / "a.ts", FRAMES, times=range(wrap - 2000, 2**31, 40))))
    assert spans(rows) == [(70, 89)]
    assert_steady(rows)


def test_avi_with_reordered_frames(tmp_path):
    assert_steady(list(gp.screen(encode(tmp_path / "a.avi", FRAMES))))


@pytest.mark.parametrize("name", ["a.mjpeg", "a.h264", "f%d.png", "f%03d.jpg", "a.mp4"])
def test_a_stated_rate_wins_only_where_there_are_no_timestamps(name, tmp_path):
    path = tmp_path / "100% d" / name
    path.parent.mkdir()
    if name == "a.mjpeg":
        path.write_bytes(b"".join(map(jpeg, FRAMES[:30])))
    elif "%" in name:
        for number, frame in enumerate(FRAMES[:30]):
            Image.fromarray(frame).save(path.parent / (name % number))
    else:
        encode(path, FRAMES[:30])
    assert_steady(list(gp.screen(path, fps=5)), 0.04 if name == "a.mp4" else 0.2)
    assert_steady(list(gp.screen(path)))
    if "%" in name:
        assert len(list(gp.screen(path.parent))) == 30


@pytest.fixture
def segments(tmp_path):
    folder = tmp_path / "night 100%"
    folder.mkdir()
    for name, first in (("part2.mp4", 0), ("part10.MP4", 40), ("part11.mkv", 80)):
        encode(folder / name.lower(), FRAMES[first : first + 40]).rename(folder / name)
    return folder


def test_segments_are_one_recording(segments, capsys):
    names = [str(segments / name) for name in ("part2.mp4", "part10.MP4", "part11.mkv")]
    for source in (segments, segments / "*", names):
        rows = list(gp.screen(source))
        assert spans(rows) == [(70, 89)] and sum(row.warm_up for row in rows) == 25
        assert [row.file for row in rows] == np.repeat(names, 40).tolist()
        assert_steady(rows)
    status, (event,), _ = cli(capsys, "screen", *names, "--events", "-", "--details")
    assert (status, event["file"], event["last_frame"]) == (0, names[1], 89)
    assert [row.frame for row in gp.screen(segments, start=2, end=4)] == [*range(50, 100)]


def test_a_broken_file_is_reported_and_the_others_go_on(segments, capsys):
    (segments / "part3.mp4").write_bytes(b"\0" * 999)
    status, rows, messages = cli(capsys, "screen", segments)
    assert (status, len(rows)) == (1, 120)
    assert "part3.mp4: cannot be opened" in messages and "1 of 4 files" in messages


def test_a_trail_cameras_folder(tmp_path):
    same = view(0, (120, 160))
    lighter = view(1, (120, 160)) + 50  # so that the dark visitor stands out where it waits
    scenes = [same, 0.6 * same + 50, lighter, view(2, (100, 200))]
    for number, scene in enumerate(scenes):
        frames = visits(60, [(0, 14), (52, 59)], scene, seed=number)
        encode(tmp_path / f"PICT{number}.AVI".lower(), frames[:1] * 30 * (number == 2) + frames)
    Image.fromarray(FRAMES[0]).save(tmp_path / "pict9.jpg")
    with pytest.warns(gp.VideoWarning, match=r"left out 1 of .*pict9"):
        rows = list(gp.screen(tmp_path))
    expected = [
        (0, 14),
        (52, 59),
        (60, 74),
        (112, 119),
        (120, 164),
        (202, 209),
        (210, 224),
        (262, 269),
    ]
    assert spans(rows) == expected
    assert_steady(rows)


OPEN_GOPS = {"x264-params": "open-gop=1:b-adapt=0:scenecut=0"}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.mp4", {}),
        ("a.mp4", OPEN_GOPS),
        ("a.mkv", {}),
        ("a.ts", {}),
        ("a.h264", {}),
        ("a.avi", {}),
        ("a.ts", {"x264-params": "intra-refresh=1"}),
    ],
)
def test_start_and_end_keep_the_numbers_and_decode_little_more(
    name, options, tmp_path, monkeypatch
):
    uneven = np.cumsum([0] + [30, 50, 50, 30] * 30).tolist() if name[2:] in ("mp4", "mkv") else None
    clip = encode(tmp_path / name, FRAMES, times=uneven, g=10, **options)
    whole = [(row.frame, row.time, row.detected) for row in gp.screen(clip)]
    decodes, luma = [], decoding.planes.luma
    monkeypatch.setattr(decoding.planes, "luma", lambda frame: decodes.append(1) or luma(frame))
    rows = gp.screen(clip, start="00:00:02.2", end=4.4)
    assert [(row.frame, row.time, row.detected) for row in rows] == [
        row for row in whole if 2.2 <= row[1] < 4.4
    ]
    assert len(decodes) <= 55 + 2 * 12


def test_start_and_end_of_arrays_and_their_mistakes():
    assert [row.frame for row in gp.screen(FRAMES, fps=1, start="1:00", end=100)] == [
        *range(60, 100)
    ]
    with pytest.raises(gp.VideoError, match="no frame from 60 s on"):
        list(gp.screen(FRAMES, start=60))
    for wrong in ({"start": "1:75"}, {"end": -1}, {"start": "nan"}, {"start": 3, "end": 2}):
        with pytest.raises(ValueError, match="must be"):
            gp.screen(FRAMES, **wrong)


def test_places_in_a_rotated_clip_get_a_warning(tmp_path, capsys):
    clip = encode(tmp_path / "a.mp4", FRAMES[:30])
    content = bytearray(clip.read_bytes())
    matrix = content.index(b"tkhd") + 44
    content[matrix : matrix + 20] = np.array([0, 1 << 16, 0, -1 << 16, 0], ">i4").tobytes()
    clip.write_bytes(content)
    with av.open(clip) as container:
        assert next(container.decode()).rotation == -90
    assert not cli(capsys, "screen", clip)[2]
    assert cli(capsys, "screen", clip, "--region", "0,0,50,50")[2].count("stored orientation") == 1


def remuxed(source, target, keep=slice(None), change=lambda number, packet: None):
    with av.open(source) as old, av.open(target, "w") as new:
        stream = new.add_stream_from_template(old.streams.video[0])
        for number, packet in list(enumerate(one for one in old.demux() if one.size))[keep]:
            change(number, packet)
            packet.stream = stream
            new.mux(packet)
    return target


def test_a_recording_that_is_split_between_key_frames(tmp_path):
    whole = encode(tmp_path / "whole.ts", FRAMES, g=50, bf=0, sc_threshold=0)
    parts = [remuxed(whole, tmp_path / f"{n}.ts", keep) for n, keep in enumerate(np.s_[:60, 60:])]
    assert list(gp.screen(parts)) == list(gp.screen(whole))
    with pytest.warns(gp.VideoWarning, match="first 40 frames need a key frame"):
        assert len(list(gp.screen(parts[1]))) == 20


def test_a_hole_is_reported_and_a_wild_stamp_ignored(tmp_path):
    def one_an_hour_ahead(number, packet):
        packet.pts += 3600 * 90_000 * (number == 40)

    whole = encode(tmp_path / "whole.ts", FRAMES, bf=0)
    assert_steady(list(gp.screen(remuxed(whole, tmp_path / "a.ts", change=one_an_hour_ahead))))
    holed = encode(tmp_path / "b.ts", FRAMES, times=[*range(0, 2000, 40), *range(4000, 9000, 40)])
    with pytest.warns(gp.VideoWarning, match="no frames for 2.0 s before 4.0 s"):
        assert [row.frame for row in gp.screen(holed) if row.gap] == [50]


def test_damage_before_the_end_that_was_asked_for_is_reported(tmp_path):
    clip = encode(tmp_path / "a.mp4", FRAMES, g=10, crf=12)
    content = bytearray(clip.read_bytes())
    content[len(content) // 2 : len(content) // 2 + 20_000] = bytes(20_000)
    clip.write_bytes(content)
    with pytest.raises(gp.VideoError, match="damaged"):
        list(gp.screen(clip, end=4))


def test_ctrl_c_keeps_the_rows_that_were_to_be_judged_again(monkeypatch):
    class Interrupted(list):
        def __iter__(self):
            yield from self[:100]
            raise KeyboardInterrupt

    monkeypatch.setattr(hindsight, "_MAX_HELD_BYTES", 1)
    rows = []
    with pytest.raises(KeyboardInterrupt):
        rows += gp.screen(Interrupted(FRAMES), pictures=True)
    assert len(rows) == 100 and spans(rows) == [(70, 89)]
