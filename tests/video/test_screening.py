import itertools
import tracemalloc

import numpy as np
import pytest

import gpu_percolation as gp
from tests.helpers import assert_rate_at_least, assert_rate_at_most
from tests.video.scenes import NUISANCES, SHAPE, camera, encode, view, with_object

VIEW = view(0)


def flagged(source, **options):
    return np.array([row.detected for row in gp.screen(source, **options)])


@pytest.mark.parametrize("name", NUISANCES)
def test_nuisances_are_no_objects(name, tmp_path):
    change, noise, options = NUISANCES[name]
    images = (
        change(with_object(VIEW, 2 * t - 280) if 150 <= t < 190 else VIEW, t) for t in range(230)
    )
    detected = flagged(encode(tmp_path / "clip.mp4", camera(images, noise), **options))
    assert detected[150:190].all() and not detected[:150].any() and not detected[193:].any()


def test_an_object_that_was_there_from_the_start_leaves_no_ghost(tmp_path):
    images = (with_object(VIEW, 60 + 4 * max(0, t - 50)) for t in range(160))
    detected = flagged(encode(tmp_path / "clip.mp4", camera(images)))
    assert detected[55:90].all() and not detected[110:].any()


def test_it_recovers_from_a_new_scene(tmp_path):
    other = view(9)
    images = [VIEW] * 60 + [other] * 80 + [with_object(other, 50)] * 10
    detected = flagged(encode(tmp_path / "clip.mp4", camera(images)))
    assert detected[60:80].all() and not detected[90:140].any() and detected[140:].all()


def test_what_stands_still_is_absorbed_only_after_the_stated_time(tmp_path):
    clip = encode(tmp_path / "clip.mp4", camera([VIEW] * 40 + [with_object(VIEW, 60)] * 400))
    assert flagged(clip)[40:].all()
    soon = flagged(clip, absorb_after=4)
    assert soon[40:140].all() and not soon[180:].any()


@pytest.mark.parametrize("dtype", [np.float32, np.uint8])
def test_a_faint_object_in_stationary_noise(dtype, rng):
    scene, spot = view(1, (128, 128)) / 2, gp.square((128, 128), 40)
    frames = (
        (scene + rng.normal(0.5, 1.8, scene.shape) + spot * (t >= 2025)).astype(dtype)
        for t in range(2125)
    )
    rows = list(gp.screen(frames, alpha=0.05))
    assert [row.warm_up for row in rows] == [True] * 25 + [False] * 2100
    detected = [row.detected for row in rows]
    assert_rate_at_most(detected[25:2025], 0.05)
    assert_rate_at_least(detected[25:2025], 0.025)
    assert_rate_at_least(detected[2025:], 0.98)
    assert_rate_at_least([row.promise == "alpha" for row in rows[25:]], 0.98)


def test_regions_masks_and_least_size():
    clip = np.array([VIEW] * 26 + [with_object(VIEW, 20)]).astype(np.uint8)
    assert list(gp.screen(clip))[-1].size == 50 * 24
    assert list(gp.screen(clip, regions=[(0, 0, 95, 240), (170, 0, 180, 9)]))[-1].size == 25 * 24
    assert not flagged(clip, exclude=np.indices(SHAPE)[1] < 100).any()
    assert not flagged(clip, min_size=1201).any()


def test_an_empty_clip_or_a_detector_replaces_the_warm_up(tmp_path):
    empty, clip = (
        np.array(list(camera([VIEW] * 40))),
        list(camera([with_object(VIEW, 20)] * 3, seed=1)),
    )
    assert flagged(clip, empty=empty).all()
    gp.Detector.from_empty(empty, polarity="dark").save(tmp_path / "saved")
    assert flagged(clip, detector=tmp_path / "saved").all()
    with pytest.raises(ValueError, match="same camera settings"):
        flagged(clip, empty=empty[:, :50])


def test_a_change_of_resolution_warms_up_again():
    frames = [
        *camera([VIEW] * 30),
        *camera([VIEW[::2, ::2]] * 30 + [with_object(VIEW, 150)[::2, ::2]]),
    ]
    rows = list(gp.screen(frames, exclude=np.indices(SHAPE)[1] < 100))
    assert [row.warm_up for row in rows] == ([True] * 25 + [False] * 5) * 2 + [False]
    assert rows[-1].detected


def test_memory_stays_flat():
    rows = gp.screen(itertools.cycle(camera([VIEW[:24, :32]] * 50)))
    tracemalloc.start()
    used = [
        (sum(1 for _ in itertools.islice(rows, 500)), tracemalloc.get_traced_memory()[0])[1]
        for _ in range(3)
    ]
    tracemalloc.stop()
    assert used[2] - used[1] < 500 * 16


def test_events_join_and_filter():
    rows = [
        gp.ScreenedFrame(i, i / 10, mark != ".", int(mark.replace(".", "0")))
        for i, mark in enumerate("12..31......5...")
    ]

    def spans(**options):
        return [(e.first_frame, e.last_frame, e.peak.frame) for e in gp.events(rows, **options)]

    assert spans(gap=0) == [(0, 1, 1), (4, 5, 4), (12, 12, 12)]
    assert spans(gap=0.3) == [(0, 5, 4), (12, 12, 12)]
    assert spans(gap=0.3, min_length=0.5) == [(0, 5, 4)]


@pytest.mark.parametrize(("noise", "crf"), [(1.5, 14), (1.5, 8), (5, 20)])
def test_alpha_is_not_promised_where_a_good_codec_breaks_it(noise, crf, tmp_path):
    clip = encode(tmp_path / "clip.mp4", camera([view(0, (120, 160))] * 300, noise), crf=crf)
    rows = list(gp.screen(clip, alpha=0.05))
    assert_rate_at_most([row.detected for row in rows if row.promise == "alpha"] or [False], 0.05)
    assert not any(row.detected for row in rows if row.promise != "alpha")
    assert rows[-1].promise == "size floor"


def test_a_slight_correlation_counts_against_alpha_from_the_start(tmp_path):
    promised = 0
    for seed in range(4):
        frames = view(seed, (120, 160)) + np.random.default_rng(seed).normal(0, 5, (70, 120, 160))
        clip = encode(tmp_path / "clip.mp4", frames.round().clip(0, 255).astype(np.uint8), crf=14)
        promised += sum(row.promise == "alpha" for row in gp.screen(clip, alpha=0.05))
    assert promised < 0.1 * 4 * 45  # of the frames after the warm-up


@pytest.mark.parametrize("flaw", ["clipped", "correlated down the columns"])
def test_alpha_is_not_promised_for_other_noise(flaw, rng):
    noise = rng.normal(0, 3, (120, 121, 160))
    frames = 100 + noise[:, 1:] + (flaw != "clipped") * 0.1 * noise[:, :-1]
    frames[:, :30, :60] += 155 * (flaw == "clipped")
    rows = list(gp.screen(frames.round().clip(0, 255).astype(np.uint8)))
    assert not any(row.detected or row.promise == "alpha" for row in rows)
