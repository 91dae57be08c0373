import numpy as np
import pytest
from skimage import measure

import gpu_percolation as gp
from gpu_percolation._support.arrays import to_host


@pytest.mark.parametrize("where", ["host", "cuda"])
def test_the_table_matches_scikit_image(where, rng, request):
    images = rng.random((2, 2, 30, 70), np.float32)
    images[0, 1] = 0
    given = images if where == "host" else request.getfixturevalue("cupy").asarray(images)
    found = gp.clusters(given, 0.5, min_size=6, pixels=True)
    regions = [
        (index, region)
        for index, image in enumerate(images.reshape(4, 30, 70))
        for region in measure.regionprops(measure.label(image >= 0.5, connectivity=1))
        if region.area >= 6
    ]
    assert len(found) == len(regions)
    assert type(found.size) is type(found.box) is type(found.pixels[0]) is type(given)
    assert found.image.tolist() == [index for index, _ in regions]
    for column, name in (
        ("label", "label"),
        ("size", "area"),
        ("box", "bbox"),
        ("centroid", "centroid"),
    ):
        np.testing.assert_allclose(
            to_host(getattr(found, column)), [getattr(r, name) for _, r in regions]
        )
    for pixels, (_, region) in zip(found.pixels, regions, strict=True):
        np.testing.assert_array_equal(to_host(pixels), region.coords)


def test_finding_nothing_is_an_ordinary_result():
    found = gp.clusters(np.eye(5), 1, min_size=2, pixels=True)
    assert (len(found), found.box.shape, found.centroid.shape, found.pixels) == (
        0,
        (0, 4),
        (0, 2),
        [],
    )


IMAGE = np.zeros((4, 5))


@pytest.mark.parametrize("function", [gp.largest_cluster, gp.label, gp.clusters])
@pytest.mark.parametrize(
    ("images", "options", "message"),
    [
        (np.zeros(5), {}, r"images must have shape .*images\[None, :\]"),
        (IMAGE.astype(complex), {}, r"images must hold .*abs\(images\)"),
        ([[1, 2], [3]], {}, "images is not an array"),
        (np.broadcast_to(0, (50_000, 50_000)), {}, "past the limit"),
        (IMAGE, {"threshold": np.nan}, "threshold is NaN"),
        (IMAGE, {"threshold": None}, "threshold must be a number"),
        (IMAGE, {"threshold": [1, 2]}, "threshold has shape"),
        (IMAGE, {"exclude": np.zeros((5, 4), bool)}, r"exclude has shape .*\(4, 5\)"),
        (IMAGE, {"exclude": IMAGE}, "exclude must be boolean"),
        (IMAGE, {"connectivity": 2}, "connectivity must be 4, 6 or 8"),
        (IMAGE, {"polarity": "either"}, "polarity must be"),
        (IMAGE, {"backend": "gpu"}, "backend must be"),
    ],
)
def test_wrong_input_names_the_argument(function, images, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(images, **{"threshold": 1} | options)
