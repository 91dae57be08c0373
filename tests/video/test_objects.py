"""What is found and what is not, in generated footage of each kind of camera."""

import numpy as np
import pytest
from scipy import ndimage

import gpu_percolation as gp
from gpu_percolation._video import hindsight
from tests.helpers import cli
from tests.video.scenes import (
    camera,
    encode,
    foliage,
    view,
    water,
    with_faint_patch,
    with_object,
)

VIEW = view(0)
WIDE = view(1, (400, 600))  # Its size floor is 240 pixels.


def clip_of(images, **options):
    """Correlated noise, as after a codec."""
    return np.array([ndimage.uniform_filter(one, (1, 2)) for one in camera(images, **options)])


def spans(source, **options):
    return [(one.first_frame, one.last_frame) for one in gp.events(gp.screen(source, **options))]


def flagged(source, **options):
    return np.flatnonzero([row.detected for row in gp.screen(source, **options)]).tolist()


@pytest.mark.parametrize("dtype", ["u2", "i4", "f8"])
@pytest.mark.parametrize("sky", [0, -5000])
def test_a_few_counts_on_a_pedestal(dtype, sky, rng):
    frames = 29_000 + VIEW + ndimage.gaussian_filter(rng.normal(0, 6, (60, *VIEW.shape)), (0, 1, 1))
    frames[:, :45] += sky
    frames[40:50, 100:112, 50:62] += 150
    frames = frames.round().astype(dtype)
    assert spans(frames) == spans(frames, min_contrast=100) == [(40, 49)]
    assert not spans(frames, min_contrast=200)


def test_deep_video_from_a_codec_has_no_false_alarms(tmp_path):
    images = (with_object(VIEW, 60) if 70 <= t < 80 else VIEW for t in range(100))
    frames = (frame.astype(np.uint16) << 8 for frame in camera(images, noise=6))
    clip = encode(tmp_path / "deep.mkv", frames, pixel_format="yuv420p10le", g=30, crf=30)
    assert flagged(clip) == list(range(70, 80))


def flight(step):
    return clip_of(
        with_object(WIDE, 50 + step * t, 200, (6, 8), 250) if 40 <= t < 70 else WIDE
        for t in range(80)
    )


@pytest.mark.parametrize("step", [1, 3, -0.7])
def test_a_small_object_is_found_by_its_track(step):
    clip = flight(step)
    rows = list(gp.screen(clip))
    assert sum(row.detected for row in rows[40:70]) >= 15
    assert spans(clip) == [(40, 69)]
    assert rows[69].box[::2] == (200, 206) and 48 <= rows[69].size <= 54
    assert not flagged(clip, min_size=60)


def test_small_things_that_stay_put_are_not_objects():
    def image(t):
        lamp = with_object(WIDE, 50, 50, (8, 8), 255) if t % 20 < 10 and t > 25 else WIDE
        return with_object(lamp, 300 + 2 * np.sin(t), 200, (6, 8), 250) if t > 30 else lamp

    assert not flagged(clip_of(map(image, range(100))))


def test_a_small_thing_that_only_sways_is_no_object():
    def image(t):
        return with_object(WIDE, 300 + min(t - 35, 5), 200, (6, 8), 250) if t >= 35 else WIDE

    assert not flagged(clip_of(map(image, range(60))))


def test_the_floor_follows_the_watched_area():
    clip = clip_of([WIDE] * 30 + [with_object(WIDE, 20, 20, (10, 10), 250)] * 3)
    assert not flagged(clip)
    assert flagged(clip, regions=[(0, 0, 150, 200)]) == [30, 31, 32]


@pytest.mark.parametrize("stay", [0, 20, 90])
def test_a_visit_at_the_start_is_judged_from_the_first_frame(stay):
    clip = clip_of(with_object(VIEW, 100 + 10 * max(0, t - stay)) for t in range(stay + 60))
    rows = list(gp.screen(clip, pictures=True))
    assert [row.detected for row in rows] == [t < stay + 14 for t in range(stay + 60)]
    assert [row.warm_up for row in rows[24:26]] == [True, False]
    assert rows[0].box == (70, 100, 120, 125) and rows[0].found.sum() == rows[0].size


def test_pictures_that_would_fill_the_memory_are_made_again(monkeypatch):
    clip = clip_of([VIEW] * 30 + [with_object(VIEW, 50)] * 9)
    monkeypatch.setattr(hindsight, "_MAX_HELD_BYTES", 3 * clip[0].nbytes)
    rows = list(gp.screen(clip, pictures=True))
    assert [row.image is not None for row in rows] == [False] * 30 + [True] * 9


def test_an_iterator_gets_each_row_before_it_gives_the_next_frame():
    given = []
    rows = gp.screen(given.append(t) or frame for t, frame in enumerate(clip_of([VIEW] * 30)))
    assert [(row.frame, len(given)) for row in rows] == [(t, t + 1) for t in range(30)]


def test_short_footage_is_judged_or_warned_of():
    clip = clip_of(with_object(VIEW, 12 * t) if 8 <= t < 16 else VIEW for t in range(20))
    assert spans(clip) == [(8, 15)]
    for short, text in ((clip[:5], "too short"), (clip[:1], "too short"), (iter(clip), "none was")):
        with pytest.warns(gp.ModelWarning, match=text):
            assert all(row.warm_up for row in gp.screen(short))


@pytest.mark.parametrize("kind", [foliage, water])
def test_foliage_and_water_are_learnt(kind):
    images = kind(VIEW, 330, seed=4)
    clip = clip_of(with_object(one, 150, 80) if t >= 320 else one for t, one in enumerate(images))
    assert [t for t in flagged(clip) if t >= 150] == list(range(320, 330))


def test_what_appears_again_and_again_is_still_found():
    images = [VIEW] * 30 + ([with_object(VIEW, 60, size=(16, 16))] * 4 + [VIEW] * 6) * 12
    assert flagged(clip_of(images)) == [t for t in range(30, 150) if t % 10 < 4]


def test_something_that_moves_beside_a_parked_thing_does_not_keep_it_from_being_absorbed():
    def image(t):
        parked = with_object(VIEW, 60, size=(50, 40))
        return with_object(parked, 100, size=(20, 1 + t % 3), level=250) if t >= 30 else VIEW

    rows = list(gp.screen(clip_of(map(image, range(100))), absorb_after=2, fps=10))
    assert rows[45].size >= 2000 and all(row.size < 200 for row in rows[70:])


@pytest.mark.parametrize("fps", [10, 25])
@pytest.mark.parametrize("blackout", [0, 2])
def test_a_switch_to_infrared_is_no_event(fps, blackout):
    night = 0.3 * VIEW + 0.4 * view(7) * np.linspace(0.5, 1.5, VIEW.shape[1])
    images = (
        [VIEW] * 40
        + [0 * VIEW] * blackout
        + [night] * fps
        + [with_object(night, 60, level=220)] * 5
    )
    assert flagged(iter(clip_of(images)), fps=fps) == list(range(len(images) - 5, len(images)))


def test_a_covered_lens_is_an_event():
    assert set(range(48, 60)) <= set(flagged(clip_of([VIEW] * 40 + [0 * VIEW + 30] * 20)))


def test_a_faint_object_is_found_after_compression(tmp_path):
    clip = encode(tmp_path / "faint.mp4", with_faint_patch(camera([VIEW] * 150), 50, 140, top=60))
    rows = list(gp.screen(clip, pictures=True))
    assert np.mean([row.detected for row in rows[50:141]]) >= 0.8
    assert not any(row.detected for row in rows[:50] + rows[146:])
    top, left, bottom, right = rows[100].box
    assert 60 < (top + bottom) / 2 < 100 and 100 < (left + right) / 2 < 140
    assert {row.promise for row in rows[25:]} == {"size floor"}
    assert not flagged(clip, min_contrast=6) and not flagged(clip, min_size=4000)


def test_a_screener_gives_the_rows_of_screen():
    clip = clip_of([VIEW] * 30 + [with_object(VIEW, 50)] * 3)
    screeners, buffer = [gp.Screener(fps=10), gp.Screener()], np.empty_like(clip[0])
    rows = []
    for number, frame in enumerate(clip):
        buffer[:] = frame
        rows.append(screeners[0].push(buffer))
        other = screeners[1].push(np.dstack([clip[0]] * 3), time=1e9 + number)
        assert (other.time, other.detected) == (1e9 + number, False)
    assert rows == list(gp.screen(iter(clip), fps=10)) and rows[-1].detected
    with pytest.raises(ValueError, match="time must be"):
        screeners[0].push(buffer, time=np.nan)
    assert screeners[0].push(buffer).frame == len(clip)


def test_boxes_are_columns_only_with_details(tmp_path, capsys):
    frames = camera([VIEW] * 30 + [with_object(VIEW, 50)] * 3)
    clip = encode(tmp_path / "clip.mkv", frames, "ffv1", "gray")
    plain, detailed = (cli(capsys, "screen", clip, *more)[1] for more in ([], ["--details"]))
    box = {"top": 70, "left": 50, "bottom": 120, "right": 74}
    assert "top" not in plain[-1] and box.items() <= detailed[-1].items()
    assert detailed[0]["top"] is None
    (event,) = cli(capsys, "screen", clip, "--events", "-", "--details")[1]
    assert box.items() <= event.items()


def test_a_smooth_thing_that_stops_on_gravel_is_no_ghost(rng):
    gravel = 120 + 90 * ndimage.gaussian_filter(rng.normal(size=VIEW.shape), 1)
    images = [with_object(gravel, min(4 * t, 80), size=(60, 40), level=70) for t in range(80)]
    assert spans(clip_of([gravel] * 40 + images + [gravel] * 60)) == [(40, 119)]


@pytest.mark.parametrize("seed", range(6))
def test_the_ghost_of_a_camouflaged_visitor_does_not_latch(seed):
    # At this contrast, the outlines often cannot tell a ghost from an object.
    ground = view(seed, (120, 160))
    level = ground[60:84, 10:34].mean() + 18
    path = [10] * 30 + list(range(13, 58, 3))
    images = [with_object(ground, x, 60, (24, 24), level) for x in path] + [ground] * 100
    frames = list(camera(images, seed=seed))
    rows = list(gp.screen(frames, absorb_after=2))
    assert any(row.detected for row in rows[:45])
    # It is gone at frame 45. Then come two seconds, and at most two reviews of half a second.
    assert not any(row.detected for row in rows[45 + 50 + 26 :])
    # Empty footage shows it where it stands. On its way it may cross ground as bright as itself.
    detected = [row.detected for row in gp.screen(frames, empty=frames[-25:])]
    assert all(detected[:30]) and not any(detected[45:])


def test_a_lane_of_small_objects_does_not_go_blind():
    empty = clip_of([WIDE[:100]] * 25)
    screener = gp.Screener(empty=empty, regions=[(0, 0, 100, 600)])
    for _ in range(12):
        lane = [with_object(empty[t % 25], 5 * t, 50, (5, 5), 250) for t in range(40)]
        detected = [screener.push(frame).detected for frame in [*lane, *empty[:5]]]
    assert all(detected[8:40])


def test_a_switch_that_the_fit_explains_but_for_a_window_is_no_event():
    day = with_object(VIEW, 30, 20, (40, 40), 30)
    night = with_object(0.6 * VIEW, 30, 20, (40, 40), 90)
    images = [day] * 40 + [with_object(night, 150, level=220)] * 10 + [night] * 30
    rows = list(gp.screen(iter(clip_of(images))))
    assert [row.frame for row in rows if row.detected] == [*range(40, 50)]
    assert rows[40].box[::2] == (70, 120)


def test_black_bars_do_not_hide_a_change_of_exposure():
    framed = np.where(abs(np.arange(VIEW.shape[1]) - 119.5) < 40, VIEW, -20)
    assert not flagged(clip_of([framed] * 40 + [0.7 * framed] * 20))


def test_pixels_that_get_their_values_late_are_watched():
    clip = clip_of([VIEW] * 90 + [with_object(VIEW, 20)] * 3).astype(np.float32)
    clip[:30, :, :100] = np.nan
    clip[85] = np.nan
    rows = list(gp.screen(clip))
    assert [row.frame for row in rows if row.detected] == [90, 91, 92] and rows[85].warm_up
