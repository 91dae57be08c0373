"""The detector's interface, on every backend, and its saved form."""

import json
import pickle

import numpy as np
import pytest

import gpu_percolation as gp
from gpu_percolation._support.arrays import to_host
from tests.helpers import ROOT, assert_nothing_is_lost

SHAPE = (48, 70)
EXCLUDE = np.indices(SHAPE)[1] < 5
EMPTY = np.random.default_rng(0).normal(size=(60, *SHAPE)).astype(np.float32)
KINDS = {
    "known": lambda **o: gp.Detector(SHAPE, noise=1, exclude=EXCLUDE, **o),
    "either": lambda **o: gp.Detector(SHAPE, noise=1, polarity="either", **o),
    "min_size": lambda **o: gp.Detector(SHAPE, threshold=0.5, min_size=90, **o),
    "unknown": lambda **o: gp.Detector(SHAPE, exclude=EXCLUDE, **o),
    "multiscale": lambda **o: gp.Detector(SHAPE, multiscale=True, **o),
    "flatten": lambda **o: gp.Detector(SHAPE, flatten=True, **o),
    "empty": lambda **o: gp.Detector.from_empty(EMPTY, **o),
}
FORMAT_1_KINDS = list(KINDS)
TEXTURES = np.random.default_rng(1).normal(size=(90, *SHAPE)).astype(np.float32)
KINDS |= {
    "adaptive": lambda **o: gp.Detector(SHAPE, adaptive=True, exclude=EXCLUDE, **o),
    "adaptive empty": lambda **o: gp.Detector.from_empty(TEXTURES, adaptive=True, **o),
}


@pytest.fixture
def images(rng):
    noise = rng.normal(size=(2, 2, *SHAPE)).astype(np.float32)
    noise[0, 1] += 2 * gp.square(SHAPE, 14)
    return noise


def assert_same(result, expected, rounded=False):
    """Where p-values come from sums of floats, each backend rounds them in its own order."""
    np.testing.assert_array_equal(to_host(result.detected), expected.detected, strict=True)
    np.testing.assert_array_equal(to_host(result.size), expected.size, strict=True)
    tolerance = 1e-3 if rounded else 0
    np.testing.assert_allclose(to_host(result.p_value), expected.p_value, tolerance, strict=True)


@pytest.mark.parametrize("kind", KINDS)
def test_backends_agree(kind, backend, images):
    result = KINDS[kind](backend=backend).detect(images)
    assert_same(result, KINDS[kind](backend="numpy").detect(images), rounded="adaptive" in kind)
    assert result.detected.shape == (2, 2) and result.detected[0, 1]


@pytest.mark.parametrize("kind", KINDS)
def test_device_input_gives_device_results(kind, cupy, images):
    detector = KINDS[kind]()
    result = detector.detect(cupy.asarray(images))
    assert all(isinstance(a, cupy.ndarray) for a in (result.detected, result.size, result.p_value))
    assert_same(result, detector.detect(images), rounded="adaptive" in kind)
    np.testing.assert_array_equal(
        detector.label(cupy.asarray(images)).get(), detector.label(images)
    )


@pytest.mark.parametrize("kind", KINDS)
def test_saving_and_pickling_keep_every_answer(kind, images, tmp_path):
    detector = KINDS[kind]()
    detector.save(tmp_path / "saved")
    for copy in (gp.Detector.load(tmp_path / "saved"), pickle.loads(pickle.dumps(detector))):
        assert repr(copy) == repr(detector)
        assert_same(copy.detect(images), detector.detect(images))
    assert detector.detect(images[:0]).size.shape == (0, 2)


def test_step_2_gives_the_detected_clusters(images):
    detector = gp.Detector(SHAPE, noise=1)
    found, expected = (
        detector.clusters(images, pixels=True),
        gp.clusters(images, 0.5, min_size=detector.critical_size),
    )
    np.testing.assert_array_equal(found.box, expected.box)
    assert set(found.image) == set(np.flatnonzero(detector.detect(images).detected))
    assert [len(pixels) for pixels in found.pixels] == expected.size.tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": 5}, "0.05 means 5%"),
        ({"noise": -1}, "noise must be a Gaussian σ above 0"),
        ({"noise": "cauchy"}, "scipy.stats.cauchy"),
        ({"object_level": 3}, "give noise too"),
        ({"noise": 1, "object_level": 0}, "equals background_level"),
        ({"multiscale": True, "min_size": 5}, "leave out min_size"),
        ({"multiscale": True, "alpha": 1e-7}, "needs at least .* simulated images"),
        ({"adaptive": True, "noise": 1}, "leave out noise"),
        ({"adaptive": True, "threshold": 0}, "leave out threshold"),
        ({"adaptive": True, "flatten": True}, "leave out flatten"),
        ({"exclude": np.ones(SHAPE, bool)}, "covers every pixel"),
    ],
)
def test_wrong_options_name_the_cure(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gp.Detector(SHAPE, **options)


def test_another_shape_is_refused():
    with pytest.raises(ValueError, match=r"calibrated for \(..., 48, 70\)"):
        KINDS["known"]().detect(np.zeros((70, 48)))


def test_damaged_newer_and_mismatched_files_are_refused(tmp_path):
    path = tmp_path / "saved.npz"
    gp.calibrate(SHAPE, 0.3, trials=200).save(path)
    whole, arrays = path.read_bytes(), dict(np.load(path))
    with pytest.raises(gp.SavedFileError, match="holds a calibration; pass a saved detector"):
        gp.Detector.load(path)
    for damaged in (b"", whole[:-30], whole[:100] + b"\xff" * 8 + whole[108:], pickle.dumps(1)):
        path.write_bytes(damaged)
        with pytest.raises(gp.SavedFileError, match="damaged"):
            gp.Calibration.load(path)
    newer = json.dumps(json.loads(arrays["header"].tobytes()) | {"version": 2}).encode()
    for change, message in (
        ({"header": np.frombuffer(newer, "u1")}, "upgrade"),
        ({"sizes": np.array([{}])}, "damaged"),
    ):
        np.savez(path, **arrays | change)
        with pytest.raises(gp.SavedFileError, match=message):
            gp.Calibration.load(path)


def test_an_adaptive_detector_of_a_later_statistic_is_refused(tmp_path):
    KINDS["adaptive empty"]().save(path := tmp_path / "saved.npz")
    arrays = dict(np.load(path))
    header = json.loads(arrays["header"].tobytes())
    header["fields"]["statistic"] += 1
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), "u1")})
    with pytest.raises(gp.SavedFileError, match=r"adaptive statistic.*upgrade"):
        gp.Detector.load(path)


def test_an_interrupted_save_keeps_the_old_file(tmp_path, monkeypatch):
    def interrupt(file, **_):
        file.write(b"half")
        raise KeyboardInterrupt

    null = gp.calibrate(SHAPE, 0.3, trials=200)
    null.save(tmp_path / "saved")
    monkeypatch.setattr(np, "savez_compressed", interrupt)
    with pytest.raises(KeyboardInterrupt):
        null.save(tmp_path / "saved")
    assert [path.name for path in tmp_path.iterdir()] == ["saved"]
    np.testing.assert_array_equal(gp.Calibration.load(tmp_path / "saved").sizes, null.sizes)


@pytest.mark.parametrize("kind", FORMAT_1_KINDS)
def test_detectors_of_format_1_still_open(kind):
    folder = ROOT / "tests/fixtures/format-1"
    answers = np.load(folder / "answers.npz")
    result = gp.Detector.load(folder / f"{kind}.npz", check=False).detect(answers["images"])
    np.testing.assert_array_equal([result.detected, result.size, result.p_value], answers[kind])


@pytest.mark.parametrize("kind", ["known", "empty", "adaptive", "adaptive empty"])
def test_detectors_of_format_2_still_open(kind, tmp_path):
    saved = ROOT / "tests/fixtures/format-2" / f"{kind.replace(' ', '-')}.npz"
    detector, answers = gp.Detector.load(saved), np.load(saved.with_name("answers.npz"))
    images = np.load(ROOT / "tests/fixtures/format-1/answers.npz")["images"]
    np.testing.assert_array_equal(detector.detect(images).detected, answers[kind])
    detector.save(tmp_path / "again.npz")
    before, after = dict(np.load(saved)), dict(np.load(tmp_path / "again.npz"))
    old, new = (json.loads(one.pop("header").tobytes())["fields"] for one in (before, after))
    assert_nothing_is_lost(old, before, new, after)


@pytest.mark.parametrize("kind", ["known", "empty", "adaptive", "adaptive empty"])
def test_detectors_of_format_3_still_open(kind):
    saved = ROOT / "tests/fixtures/format-3" / f"{kind.replace(' ', '-')}.npz"
    images = np.load(ROOT / "tests/fixtures/format-1/answers.npz")["images"]
    result = gp.Detector.load(saved, check=False).detect(images)
    detected, size, p_value = np.load(saved.with_name("answers.npz"))[kind]
    np.testing.assert_array_equal([result.detected, result.size], [detected, size])
    np.testing.assert_allclose(np.log(result.p_value), np.log(p_value), 1e-3, 1e-3)


def test_a_calibration_of_format_1_still_opens():
    null = gp.Calibration.load(ROOT / "tests/fixtures/format-1/calibration.npz")
    again = gp.calibrate(
        SHAPE, 0.3, trials=500, seed=7, connectivity=6, exclude=EXCLUDE, backend="numpy"
    )
    for name in ("shape", "p", "seed", "connectivity", "exclude", "sizes"):
        np.testing.assert_array_equal(getattr(null, name), getattr(again, name))


def test_objects_keep_their_images_numbers_across_chunks():
    images = np.zeros((9, 512, 512), np.uint8)  # more pixels than one chunk
    images[[1, 8], :20, :20] = 1
    detector = gp.Detector((512, 512), threshold=1, min_size=100, check=False, trials=20)
    assert detector.clusters(images).image.tolist() == [1, 8]
    assert np.flatnonzero(detector.label(images).any(axis=(1, 2))).tolist() == [1, 8]
