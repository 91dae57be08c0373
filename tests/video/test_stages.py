"""Each stage alone."""

import numpy as np
import pytest

from gpu_percolation._labelling.engine import Engine
from gpu_percolation._video.frames import Moment
from gpu_percolation._video.stages import lighting
from gpu_percolation._video.stages.background import Background
from gpu_percolation._video.stages.clusters import Cluster
from gpu_percolation._video.stages.first_model import first_model
from gpu_percolation._video.stages.learning import COVERED, cell_boxes
from gpu_percolation._video.stages.objects import Visit
from gpu_percolation._video.stages.scene import Scale
from gpu_percolation._video.stages.stillness import Stillness
from gpu_percolation._video.stages.tracks import MotionModel, Tracks
from gpu_percolation._video.stages.view import same_layout
from tests.video.scenes import SHAPE, view, with_object

VIEW = view(0).astype(np.float32)
POINTS = lighting.sample_points(SHAPE, None)
ENGINE = Engine("cpu", 4)
LIGHT = lighting.Light(1, 0, 0, 255, sigmas=4, contrast=10)


def background_of(image):
    model = first_model([image], np.zeros(1), POINTS, None, ENGINE)
    return Background(model, Scale(10, 0), image, ENGINE)


def test_the_lighting_is_fitted_in_spite_of_an_object(rng):
    frame = with_object(1.3 * VIEW - 12, 20, 20, (100, 100)) + rng.normal(0, 2, SHAPE)
    light = lighting.fit_images(frame, VIEW, POINTS)
    # The gain's standard error is σ / (the view's σ × √points), about 0.002.
    assert light.gain == pytest.approx(1.3, abs=0.01) and light.offset == pytest.approx(
        -12, abs=1.2
    )


def test_the_first_model_is_the_ground_behind_a_visitor_who_is_there_for_most_frames(rng):
    frames = [VIEW + rng.normal(0, 1, SHAPE).astype(np.float32) for _ in range(25)]
    for frame in frames[:15]:
        frame[50:90, 50:90] = rng.uniform(200, 900, (40, 40))
    model = first_model(frames, np.zeros(25), POINTS, None, ENGINE)
    assert np.abs(model.background - VIEW).max() < 6 / np.sqrt(10)
    assert np.median(model.sigma) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("covered", [False, True])
def test_a_thin_thing_that_comes_and_goes_is_learnt_unless_it_is_an_object(covered):
    background, light = background_of(VIEW), np.array(LIGHT, np.float32)
    twig = VIEW.copy()
    twig[40:60, 41] += 50
    boxes = cell_boxes([((40, 41, 60, 42), COVERED)] * covered, SHAPE)
    changed = []
    for frame in [twig, VIEW] * 4:
        background.compare(frame, light, None)
        changed.append(np.count_nonzero(background.compared.change_mask))
        background.learn(frame, light, 0.01, boxes)
    assert changed[0] == 20 and changed[-2] == 20 * covered


@pytest.mark.parametrize("kind", ["ghost", "light", "object"])
def test_what_stands_still_is_absorbed_unless_it_has_an_outline(kind):
    y, x = np.indices(SHAPE)
    glow = 40 * np.exp(-((y - 95) ** 2 + (x - 70) ** 2) / 2000, dtype=np.float32)
    visited = with_object(VIEW, 60)
    before, now = {"ghost": (visited, VIEW), "light": (VIEW, VIEW + glow)}.get(
        kind, (VIEW, visited)
    )
    background, stillness = background_of(before), Stillness(absorb_after=60)
    background.compare(now, np.array(LIGHT, np.float32), None)
    absorbed = [
        stillness.review(now, background, LIGHT, Visit(True, []), time) for time in (0, 1, 70)
    ]
    assert absorbed[0] is None and absorbed[2].pixels[95, 70]
    assert (absorbed[1] is None) == (kind == "object")
    assert absorbed[2].ghosts.any() == (kind == "ghost")


PATHS = {
    "straight": (lambda t: (10, 3 * t, 4), True),
    "fast": (lambda t: (12 * t, 12 * t, 4), True),
    "swaying": (lambda t: (10, 2.5 * np.sin(t), 4), False),
    "growing": (lambda t: (10, 10, 4 + t), False),
}


@pytest.mark.parametrize("name", PATHS)
def test_only_a_track_that_leaves_its_place_has_travelled(name):
    path, travels = PATHS[name]
    tracks = Tracks(MotionModel(jitter=2, first_step=20, min_frames=6, min_travel=6))
    for t in range(20):
        top, left, side = map(round, path(t))
        box = top, left, top + side, left + side
        seen = [Cluster(side**2, box, top + side / 2, left + side / 2, strong=1)] * (t != 9)
        followed = tracks.follow(seen, Moment(t, t / 25))
    assert followed[0].has_travelled == travels
    assert followed[0].hits == 19 or not travels


def test_a_layout_is_kept_by_any_light_and_not_by_another_view():
    assert same_layout(VIEW, 255 - VIEW) and same_layout(VIEW, 0.2 * VIEW + 0.4 * view(1))
    assert not any(same_layout(VIEW, view(seed)) for seed in range(1, 9))
    assert not same_layout(VIEW, 0 * VIEW)
