"""Detectors of every kind and clips of every sort, and what a release answers for them.

Only public names are used, so any release can run this. `python -m tests.released.cases FOLDER`
records its answers in a new folder.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
from scipy import ndimage

import gpu_percolation as gp
from tests.video import scenes

SHAPE = (64, 80)
EXCLUDE = np.indices(SHAPE)[1] < 5
FIXED_SCENE = 12 * np.roll(gp.square(SHAPE, 18), (-15, -20), axis=(0, 1))


def _blurred(noise, width):
    smooth = ndimage.gaussian_filter(noise, width, mode="wrap")
    return smooth / smooth.std()


NOISES = {
    "plain": lambda rng: rng.normal(size=SHAPE),
    "blurred": lambda rng: _blurred(rng.normal(size=SHAPE), 1),
    "banded": lambda rng: rng.normal(size=SHAPE) + rng.normal(size=(SHAPE[0], 1)),
    "heavy tails": lambda rng: rng.standard_t(2, SHAPE),
    "rounded": lambda rng: np.rint(rng.normal(size=SHAPE)),
    "texture": lambda rng: rng.normal(size=SHAPE) + _blurred(rng.normal(size=SHAPE), (0.5, 3)),
    "fixed scene": lambda rng: rng.normal(size=SHAPE) + FIXED_SCENE,
}


def draw_images():
    """Return each noise with nothing in it, with a bright square, and with a dark one."""
    rng, square = np.random.default_rng(0), gp.square(SHAPE, 14)
    images = [noise(rng) + level * square for noise in NOISES.values() for level in (0, 2, -3)]
    return np.array(images, np.float32)


def _from_empty(noise, count, **options):
    def make(backend):
        rng = np.random.default_rng(1)
        frames = np.array([NOISES[noise](rng) for _ in range(count)], np.float32)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "there are too few empty images")
            return gp.Detector.from_empty(frames, backend=backend, **options)

    return make


def _detector(**options):
    return lambda backend: gp.Detector(SHAPE, backend=backend, **options)


DETECTORS = {
    "known": _detector(noise=1, exclude=EXCLUDE, trials=1000),
    "known-either": _detector(noise=1, polarity="either", connectivity=6, trials=1000),
    "min-size": _detector(threshold=0.5, min_size=90, trials=1000),
    "unknown": _detector(exclude=EXCLUDE, trials=1000),
    "unknown-dark": _detector(polarity="dark", connectivity=8, trials=1000),
    "multiscale": _detector(multiscale=True, polarity="either", trials=300),
    "flatten": _detector(flatten=True, trials=1000),
    "flatten-multiscale": _detector(flatten=True, multiscale=True, trials=300),
    "empty": _from_empty("fixed scene", 60),
    "empty-texture": _from_empty("texture", 60, flatten=True),
    "surrogates": _from_empty("blurred", 3, trials=100),
    "adaptive": _detector(adaptive=True),
    "adaptive-either": _detector(adaptive=True, polarity="either", exclude=EXCLUDE),
    "adaptive-dark": _detector(adaptive=True, polarity="dark", connectivity=8),
    "adaptive-texture": _from_empty("texture", 60, adaptive=True),
    "adaptive-scene": _from_empty("fixed scene", 60, adaptive=True),
    "adaptive-few": _from_empty("fixed scene", 12, adaptive=True),
}


def detector_answers(detector, images):
    """Return all that a user sees of a batch, in the types of JSON."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gp.ModelWarning)
        result = detector.detect(images)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gp.ModelWarning)
        found = detector.clusters(images)
    return {
        "repr": repr(detector),
        "detected": result.detected.tolist(),
        "size": result.size.tolist(),
        "p_value": result.p_value.tolist(),
        "warnings": [str(one.message) for one in caught if one.category is gp.ModelWarning],
        "clusters": np.column_stack([found.image, found.size, found.box]).tolist(),
    }


VIEW = scenes.view(0, (120, 160))


def _filmed(images):
    return np.array(list(scenes.camera(images)))


def _small_traveller():
    def at(t):
        return scenes.with_object(VIEW, 2 * (t - 35), 40, (3, 3)) if 35 <= t < 80 else VIEW

    return _filmed(map(at, range(90)))


def _faint_patch():
    frames = _filmed([VIEW] * 110)
    return np.array(list(scenes.with_faint_patch(frames, 45, 100, top=50, contrast=5)))


def _under_the_noise():
    frames = VIEW + np.random.default_rng(2).normal(0, 6, (90, *VIEW.shape))
    frames[60:75, 40:70, 50:80] += 5
    frames[:, :6, :9] = np.nan
    return frames.astype(np.float32)


def _crossed(images):
    """A visitor walks through the second half of these images."""
    return _filmed(
        scenes.with_object(image, 4 * (t - 50), 30, (30, 20)) if t >= 50 else image
        for t, image in enumerate(images)
    )


CLIPS = {
    "visits": lambda: np.array(scenes.visits(100, [(0, 20), (55, 80)])),
    "sixteen bits": lambda: np.array(scenes.visits(70, [(40, 60)])).astype(np.uint16) + 20_000,
    "small traveller": _small_traveller,
    "faint patch": _faint_patch,
    "under the noise": _under_the_noise,
    "light switched on": lambda: _crossed(
        scenes.NUISANCES["light switched on"][0](VIEW, t + 20) for t in range(90)
    ),
    "foliage": lambda: _crossed(scenes.foliage(VIEW, 90)),
    "water": lambda: _crossed(scenes.water(VIEW, 90)),
}


def screener_answers(clip, backend):
    """Return a line for each frame, screened with hindsight and then as if it were live."""
    live = gp.Screener(backend=backend)
    rows = [*gp.screen(clip, backend=backend), *map(live.push, clip)]
    return [
        f"{row.frame} {row.detected} {row.size} {row.promise!r} {row.box} "
        f"{row.since and row.since.frame}"
        for row in rows
    ]


def record(folder):
    folder.mkdir()
    images, answers = draw_images(), {}
    np.save(folder / "images.npy", images)
    for name, make in DETECTORS.items():
        detector = make("cpu")
        detector.save(folder / f"{name}.npz")
        answers[name] = detector_answers(detector, images)
    lines = (f"{json.dumps(name)}: {json.dumps(one)}" for name, one in answers.items())
    (folder / "detectors.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    rows = {name: screener_answers(make(), "cpu") for name, make in CLIPS.items()}
    (folder / "screener.json").write_text(json.dumps(rows, indent=0) + "\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
