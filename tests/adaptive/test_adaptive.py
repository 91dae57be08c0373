"""The adaptive test: its level and power in cameras' noises, its gaps, and what it takes."""

from contextlib import nullcontext

import numpy as np
import pytest
from scipy import ndimage, stats

import gpu_percolation as gp
from gpu_percolation._adaptive import pyramid, scales
from gpu_percolation._exact import nulls
from tests import cameras
from tests.helpers import assert_rate_at_least, assert_rate_at_most, with_warnings

SHAPE = (128, 128)
NOTHING = np.zeros(SHAPE)


def detected(images, **options):
    return gp.detect(images, adaptive=True, **options).detected


def test_level_and_power_in_ordinary_noise(rng):
    """So few images of one noise show only a gross fault, so the noises are also pooled."""
    alarms, found = [], []
    for noise in cameras.ORDINARY.values():
        alarms.append(detected([noise(rng, NOTHING) for _ in range(30)], check=False))
        scenes = [cameras.OBJECTS[one](rng, SHAPE) for one in ("square", "spot") for _ in range(4)]
        found.append(detected([noise(rng, scene) for scene in scenes], check=False))
        assert_rate_at_most(alarms[-1], 0.05)
        assert_rate_at_least(found[-1], 0.95)
    assert_rate_at_most(alarms, 0.05)
    assert_rate_at_least(found, 0.95)


@pytest.mark.slow
@pytest.mark.parametrize("name", cameras.ORDINARY)
def test_the_level_in_each_ordinary_noise(name, rng):
    images = [cameras.ORDINARY[name](rng, NOTHING) for _ in range(400)]
    assert_rate_at_most(detected(images, check=False), 0.05)


def test_ordinary_noise_seldom_warns(rng):
    images = [noise(rng, NOTHING) for noise in cameras.ORDINARY.values() for _ in range(30)]
    assert_rate_at_most(with_warnings(gp.Detector(SHAPE, adaptive=True), images)[1], 0.02)


def test_hard_noise_is_mended_or_warned_of(rng):
    detector, silent_alarms = gp.Detector(SHAPE, adaptive=True), []
    others = [cameras.OTHER[name] for name in ("coarse speckle", "padded by its edge")]
    for noise in [*cameras.HARD.values(), *others]:
        found, warned = with_warnings(detector, [noise(rng, NOTHING) for _ in range(30)])
        silent_alarms.append(found & ~warned)
        assert_rate_at_most(silent_alarms[-1], 0.08)
    assert_rate_at_most(silent_alarms, 0.05)


@pytest.mark.parametrize("name", ["white", "blur 1", "blur 2"])
def test_a_wide_object_and_a_crack_are_found(name, rng):
    scenes = [cameras.OBJECTS[one](rng, (200, 200)) for one in ("wide", "crack") for _ in range(4)]
    assert detected([cameras.ORDINARY[name](rng, scene) for scene in scenes]).all()


@pytest.mark.parametrize(
    "where",
    [np.s_[12:-12, 14:-14], np.s_[60:67, 7:-7], (np.arange(20, 100), np.arange(30, 110))],
    ids=["most of the image", "long bar", "diagonal hair"],
)
def test_plain_objects_of_awkward_shapes_are_outlined_whole(where, rng):
    shape = np.zeros(SHAPE, bool)
    shape[where] = True
    detector = gp.Detector(SHAPE, adaptive=True, connectivity=8, alpha=0.001)
    for _ in range(3):
        np.testing.assert_array_equal(detector.label(cameras.white(rng, 30 * shape)), shape)


def test_a_curved_corner_is_background_and_a_faint_square_in_one_is_not(rng):
    def shadow(y, x):
        return -40 * np.exp(-5 * x) * (1 - 0.5 * np.exp(-5 * y))

    empty = np.zeros((96, 96))
    images = [cameras.lit(shadow)(rng, empty) for _ in range(40)]
    assert_rate_at_most(detected(images, polarity="either", check=False), 0.1)
    empty[:20, :20] = 1
    assert detected([cameras.white(rng, empty) for _ in range(10)]).all()


def test_a_crack_along_banded_columns_is_not_taken_for_a_band(rng):
    crack = np.zeros(SHAPE)
    crack[20:, 60:62] = 4
    assert detected([cameras.banded(0.5, axis=1)(rng, crack) for _ in range(40)]).all()


@pytest.mark.parametrize(
    ("recipe", "level"), [("noise", 0), ("noise", 1), ("noise", 2), ("texture", 0)]
)
def test_the_laws_match_clusters_counted_with_scipy(recipe, level, rng):
    recipe = scales.RECIPES[recipe]
    field, taps = rng.standard_normal((2048, 2048), np.float32).clip(-3, 3), recipe.first
    for finer in range(level + 1):
        if finer:
            field, taps = (
                field.reshape(len(field) // 2, 2, -1, 2).mean(axis=(1, 3)),
                pyramid.BINOMIAL,
            )
        for axis in (0, 1):
            field = ndimage.convolve1d(field, [*taps, *taps[1::-1]], axis, mode="wrap")
    field /= field.std()
    used, roughness = scales.levels_of(recipe, (2048, 2048), 1)[level], np.diff(field).var()
    assert roughness == pytest.approx(used.white.roughness, rel=0.02)
    masses = []
    for excess in (field - used.threshold, -field - used.threshold):
        labels = ndimage.label(excess > 0, np.ones((3, 3)))[0]
        masses.append(np.bincount(labels.ravel(), excess.ravel())[1:] * roughness)
    masses = np.sort(np.concatenate(masses))
    for count in (30, 150):
        expected = 2 * field.size * roughness * 10 ** used.law.log_rate(masses[-count])
        assert stats.gamma.ppf(1e-4, count) < expected < stats.gamma.isf(1e-4, count)


def test_p_values_keep_falling_and_nothing_is_simulated(rng, monkeypatch):
    monkeypatch.setattr(nulls, "remembered", None)
    noise = rng.normal(size=(101, 143))
    images = [noise + contrast * gp.square(noise.shape, 16) for contrast in (0.6, 0.9, 1.5, 3)]
    result = gp.detect(images, adaptive=True)
    assert (result.method, result.approximate) == ("adaptive", True)
    assert (np.diff(result.p_value) < 0).all() and 0 < result.p_value[-1] < 1e-9


def test_polarity(rng):
    noise, spot = cameras.blur(1)(rng, NOTHING), gp.square(SHAPE, 12)
    found = {
        polarity: detected([noise + spot, noise - spot], polarity=polarity, alpha=0.001).tolist()
        for polarity in ("bright", "dark", "either")
    }
    assert found == {"bright": [True, False], "dark": [False, True], "either": [True, True]}


@pytest.mark.parametrize(
    ("dtype", "level", "sigma"),
    [
        *[("u1", 100, 4), ("i1", -60, 4), (">u2", 60_000, 30), ("i4", -1e9, 1e3), ("f2", 0, 1)],
        *[("u8", 2**63, 1e6), ("f4", 1e-30, 1e-32), ("f8", 1e300, 1e299), ("f8", 1e9, 1e-3)],
    ],
)
def test_any_type_and_unit(dtype, level, sigma, rng):
    images = rng.normal(size=(2, 64, 80))
    images[1] += 2 * gp.square((64, 80), 10)
    assert detected((level + sigma * images).astype(dtype), alpha=0.001).tolist() == [False, True]


@pytest.mark.parametrize("shape", [(1, 1), (2, 2), (1, 50), (300, 3), (7, 9), (17, 33)])
@pytest.mark.parametrize("value", [3, np.nan, np.inf])
def test_a_constant_image_has_no_object(shape, value):
    warns = pytest.warns(gp.ModelWarning, match="NaN") if np.isnan(value) else nullcontext()
    with warns:
        result = gp.detect(np.full(shape, value), adaptive=True, polarity="either")
    assert (result.detected, result.size, result.p_value) == (False, 0, 1)


@pytest.mark.filterwarnings("error")
def test_an_exact_fit_beside_a_huge_value_overflows_nothing(rng):
    images = rng.normal(size=(8, 2, 2)).astype(np.float32)
    images.reshape(8, 4)[range(8), np.arange(8) % 4] = np.finfo(np.float32).min
    assert np.isfinite(gp.detect(images, adaptive=True, backend="numpy", check=False).p_value).all()


def test_a_single_row_is_judged(rng):
    rows = rng.normal(size=(2, 1, 2000))
    rows[1, 0, 700:730] += 3
    assert detected(rows, alpha=0.001).tolist() == [False, True]


@pytest.mark.parametrize("noise", ["white", "blur 1"])
@pytest.mark.parametrize("holes", ["every other row", "every third column", "checkerboard"])
def test_regular_holes_neither_blind_nor_alarm(noise, holes, rng):
    y, x = np.indices(SHAPE)
    missing = {"every other row": y % 2, "every third column": x % 3, "checkerboard": (x + y) % 2}

    def found(scene, count):
        images = [cameras.ORDINARY[noise](rng, scene) for _ in range(count)]
        return detected(np.where(missing[holes] == 0, np.nan, images), check=False)

    assert found(1.5 * gp.square(SHAPE, 24), 5).all()
    assert_rate_at_most(found(NOTHING, 30), 0.05)


def test_an_image_that_is_mostly_nan_is_told_unless_that_is_the_callers_mask(rng):
    image = rng.normal(size=SHAPE)
    image[:, :100] = np.nan
    with pytest.warns(gp.ModelWarning, match="missing data"):
        assert not detected(image, alpha=0.001)
    assert not detected(image, alpha=0.001, exclude=np.isnan(image))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("density", "light"), [(0.01, 100), (0.01, 300), (0.02, 3000)])
def test_a_crowd_with_no_background_is_found_or_warned_of(sign, density, light, rng):
    spots = ndimage.gaussian_filter(
        light * (rng.random((10, *SHAPE)) < density), (0, 2, 2), output=float
    )
    detector = gp.Detector(SHAPE, adaptive=True, polarity="bright" if sign > 0 else "dark")
    found, warned = with_warnings(detector, sign * spots + rng.normal(size=spots.shape))
    assert (found | warned).all()


def test_masks_and_nan_hide_an_object_alike(rng):
    hidden = gp.square(SHAPE, 30) > 0
    image = cameras.blur(1)(rng, 5 * hidden * gp.square(SHAPE, 14))
    assert detected(image)
    assert not detected(image, exclude=hidden, alpha=0.001)
    assert not detected(np.where(hidden, np.nan, image), alpha=0.001)
    assert not detected(np.ma.masked_array(image, hidden), alpha=0.001)


@pytest.mark.parametrize("value", [0, 65_535])
@pytest.mark.parametrize(
    ("region", "is_object"),
    [
        (np.s_[:, :20], False),
        (np.s_[60:62], False),
        (np.s_[40:70, 50:90], True),
    ],
    ids=["border", "gap", "enclosed"],
)
def test_constant_regions_are_gaps_unless_enclosed(region, is_object, value, rng):
    image, where = rng.normal(1000, 10, SHAPE).astype(np.uint16), np.zeros(SHAPE, bool)
    image[region], where[region] = value, True
    labels = gp.Detector(SHAPE, adaptive=True, polarity="either", alpha=0.001).label(image)
    np.testing.assert_array_equal(labels > 0, where & is_object)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.float32])
def test_a_drawing_without_noise_is_an_object(dtype):
    drawing = (gp.square(SHAPE, 40) - gp.square(SHAPE, 34)).astype(dtype)
    np.testing.assert_array_equal(gp.Detector(SHAPE, adaptive=True).label(drawing), drawing)


def test_empty_images_calibrate_a_texture(rng):
    def draw(count, scene=0):
        noise = cameras.HARD["hot before demosaic"]
        return [noise(rng, np.zeros((64, 64)) + scene) for _ in range(count)]

    detector = gp.Detector.from_empty(draw(99), adaptive=True)
    assert (detector.method, detector.approximate) == ("empty frames", False)
    # The rate of one calibration on 99 images is Beta(5, 95).
    assert_rate_at_most(detector.detect(draw(100)).detected, stats.beta.isf(0.01, 5, 95))
    assert detector.detect(draw(10, 3 * gp.square((64, 64), 14))).detected.all()


def test_empty_images_take_away_a_fixed_scene(rng):
    """One calibration's own rate varies widely, so the level shows only over many."""
    scene = 20 * (ndimage.gaussian_filter(rng.normal(size=(64, 64)), 2) > 0.2)
    alarms = []
    for _ in range(20):
        frames = rng.normal(size=(80, 64, 64)) + scene
        detector = gp.Detector.from_empty(frames[:60], adaptive=True, check=False)
        alarms.append(detector.detect(frames[60:]).detected)
        assert detector.detect(frames[60:63] + gp.square((64, 64), 15)).detected.all()
    assert_rate_at_most(alarms, 0.05)


@pytest.mark.filterwarnings("ignore:there are too few")
@pytest.mark.parametrize("count", [5, 40])
def test_one_small_fixed_object_is_taken_away_too(count, rng):
    alarms = []
    for _ in range(20):
        frames = rng.normal(size=(count + 20, 64, 64)) + 6 * gp.square((64, 64), 6)
        detector = gp.Detector.from_empty(frames[:count], adaptive=True, check=False)
        alarms.append(detector.detect(frames[count:]).detected)
        frames[count:, 5:17, 5:17] += 1.5
        assert detector.detect(frames[-3:]).detected.all()
    assert_rate_at_most(alarms, 0.05)


def test_a_change_of_gain_in_a_fixed_scene_is_told(rng, tmp_path):
    scene = 20 * (ndimage.gaussian_filter(rng.normal(size=(96, 96)), 4) > 0.05)
    frames = rng.normal(size=(50, 96, 96)) + scene
    gp.Detector.from_empty(frames[:40], adaptive=True).save(tmp_path / "saved")
    found, warned = with_warnings(gp.Detector.load(tmp_path / "saved"), 1.05 * frames[40:], "gain")
    assert found.any()
    assert_rate_at_most(found & ~warned, 0.05)


def test_too_few_empty_images_warn(rng):
    with pytest.warns(gp.ModelWarning, match="too few"):
        detector = gp.Detector.from_empty(rng.normal(size=(5, 40, 40)), adaptive=True)
    assert detector.method == "adaptive"


def test_magnetic_tiles(data):
    crops = np.load(data / "tile_crops.npz")
    detector = gp.Detector.from_empty(crops["clean"][:300], adaptive=True, polarity="dark")
    assert detector.detect(crops["clean"][300:]).detected.mean() <= 0.08
    assert detector.detect(crops["crack"]).detected.mean() >= 0.6
    assert detector.detect(crops["blowhole"]).detected.mean() >= 0.8
