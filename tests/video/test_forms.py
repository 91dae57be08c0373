"""The compiled forms of the stages give what their NumPy definitions give."""

import numpy as np
import pytest
from scipy import ndimage

import gpu_percolation as gp
from gpu_percolation._labelling.engine import Engine
from gpu_percolation._support.arrays import to_host
from gpu_percolation._video.stages import clusters, faint, first_model, learning, lighting
from gpu_percolation._video.stages.comparing import Comparison, Residual, compare
from gpu_percolation._video.stages.scene import UNWATCHED, BackgroundModel, Scale, cell_grid
from tests.video.scenes import camera, view, with_object

BOXES = np.array(
    [
        [0, 40, 2, 60, learning.PASSED],
        [0, 1, 2, 30, learning.COVERED],
        [1, 20, 3, 50, learning.DYNAMIC],
    ],
    np.int32,
)


@pytest.fixture
def both(compiled, request):
    """Run a function of (form, array maker) by the definitions, and by the compiled forms."""

    def on(name, work):
        xp = request.getfixturevalue("cupy") if name == "cuda" else np
        results = work(lambda function: function.on(name), xp.array)
        return [to_host(array) for array in results]

    return lambda work: zip(on("numpy", work), on(compiled, work), strict=True)


def random_scene(shape, rng):
    grid = cell_grid(shape)
    sigma = np.where(rng.random(shape) < 0.05, UNWATCHED, rng.uniform(0.5, 6, shape))
    cells = rng.uniform(0, 40, (2, *grid)) * (rng.random((2, *grid)) < 0.1)
    arrays = rng.normal(100, 4, shape), sigma, cells, rng.normal(0, 30, cells.shape), cells[0]
    return [array.astype(np.float32) for array in arrays]


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((9, 300), "u1"), ((1, 1), "f4"), ((6, 2), "u2"), ((14, 131), "f4"), ((17, 7801), "u1")],
)
def test_comparing_and_learning_agree_to_the_bit(both, shape, dtype, rng):
    start = random_scene(shape, rng)
    scale = Scale(9, 1, has_gaps=shape != (9, 300))
    start[1] = start[1] if scale.has_gaps else start[1].clip(0, 6)
    frame = rng.normal(120, 15, shape)
    frame[:, 40:90] += 70
    frame[:, 100:120] -= 70
    frame = frame.clip(0, 255).astype(dtype)
    if dtype == "f4":
        frame[0, -1], frame[-1, 0] = np.nan, np.inf
    cells = np.zeros((2, *cell_grid(shape)))

    def work(form, array):
        model = BackgroundModel(*map(array, start))
        light = array([1.3, -7.1, 95, 130, 4, 9.5], np.float32)
        out = Comparison(array(0 * frame, "u1"), array(cells, "f4"), array(cells, "i4"))
        black = array(np.zeros((2, *shape), "u1"))
        residual = Residual(2**32 - 5, (0.3, -0.2), black, array([0] * 3, "i4"), array(frame, "f4"))
        form(compare)(array(frame), model, light, scale, out, residual)
        update = learning.BackgroundUpdate(1 % len(frame), 0.12, BOXES)
        form(learning.learn)(array(frame), model, light, scale, out, update)
        return *model, *out, *residual[2:]

    with np.errstate(invalid="ignore"):
        for expected, found in both(work):
            np.testing.assert_array_equal(found, expected)


LIGHTS = {
    "brighter, with an object": lambda model: with_object(1.4 * model - 10, 5, 5, (30, 25)),
    "unchanged": lambda model: model,
    "another view": lambda model: view(5, model.shape),
    "blank": lambda model: 0 * model,
    "gaps": lambda model: np.where(model > 120, np.nan, model + 3),
    "nothing": lambda model: model * np.nan,
}


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("name", LIGHTS)
def test_the_lighting_agrees(both, name, flat, rng):
    start = random_scene((40, 50), rng)
    start[0] = view(1, (40, 50)).astype(np.float32)
    frame = (LIGHTS[name](start[0]) + rng.normal(0, 2, (40, 50))).astype(np.float32)
    points = lighting.sample_points((40, 50), None)
    last = with_object(frame, 0, 0, (20, 50)).flat[points[0]]

    def work(form, array):
        sample = lighting.Sample(array(points), array(last))
        given = array(frame), BackgroundModel(*map(array, start)), sample
        return form(lighting.measure_light)(*given, 10.0, 1.1, flat), sample.last

    for expected, found in both(work):
        np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize(("share", "connectivity"), [(0, 4), (0.002, 6), (0.3, 4), (0.45, 8)])
def test_the_largest_clusters_are_scipys(both, share, connectivity, rng):
    image = ((rng.random((70, 131)) < share) * rng.integers(1, 3, (70, 131))).astype(np.uint8)
    image[20:23] = image[40] = 0
    ((expected, found),) = both(
        lambda form, array: [form(clusters.largest_clusters)(array(image), 1, connectivity)]
    )
    np.testing.assert_array_equal(found, expected)
    labels = gp.label(image, 1, connectivity=connectivity, backend="numpy")
    sizes = np.bincount(labels.ravel())[1:]
    kept = 1 + np.argsort(-sizes, kind="stable")[: clusters.MAX_CLUSTERS]
    boxes = ndimage.find_objects(labels)
    for label, cluster in zip(kept, clusters.read_clusters(found), strict=True):
        rows, columns = boxes[label - 1]
        assert cluster.box == (rows.start, columns.start, rows.stop, columns.stop)
        assert (cluster.size, cluster.strong) == (
            sizes[label - 1],
            (image[labels == label] > 1).sum(),
        )
        assert (cluster.y, cluster.x) == pytest.approx(ndimage.center_of_mass(labels == label))


@pytest.mark.parametrize("grid", [(1, 1), (3, 2), (21, 44)])
def test_the_faint_peaks_agree(both, grid, rng):
    counts = rng.integers(0, 17, (2, *grid))
    sums = (rng.normal(0, 20, counts.shape) * counts).astype(np.int32)
    sums[:, 2:9, 5:12] += 90 * counts[:, 2:9, 5:12]
    sums[1, 15:, 36:] -= 70 * counts[1, 15:, 36:]
    start = rng.uniform(0, 30, (3, *grid)).astype(np.float32)

    def work(form, array):
        patches = faint.Patches(*map(array, start), array([0], "i4"))
        tables = [
            form(faint.find_peaks)(
                array(np.array(errors, "i4")), patches, faint.Rates(0.06, 0.02), BOXES
            )
            for errors in zip(sums, counts, strict=True)
        ]
        return *tables, *patches

    for expected, found in both(work):
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("count", [1, 4, 25])
def test_the_first_model_agrees(count, rng):
    images = (with_object(view(0, (30, 50)), 2 * t, 5, (9, 9)) for t in range(count))
    frames = np.array(list(camera(images)), np.float32)
    frames[rng.random(frames.shape) < 0.1] = np.nan
    frames[0, 0] = np.inf
    given = list(frames), np.arange(count), lighting.sample_points((30, 50), None), None
    expected, found = (
        first_model.first_model(*given, Engine(name, 4)) for name in ("numpy", "cpu")
    )
    np.testing.assert_array_equal(found[:2], expected[:2])
