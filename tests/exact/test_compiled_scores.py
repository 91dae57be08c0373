"""Rank scores and their box sums are the same in every form."""

import numpy as np
import pytest
from scipy import ndimage, stats

import gpu_percolation as gp
from gpu_percolation._exact.rank_scores import SCORE_CHANCES, SCORE_SHARES, RankScores
from gpu_percolation._exact.size_channel import SizeChannel
from gpu_percolation._exact.size_test import largest_sizes
from gpu_percolation._inference.step import prepare
from gpu_percolation._labelling.engine import Engine
from gpu_percolation._runtime.batch import Batch
from gpu_percolation._support.arrays import to_host
from tests.labelling.test_agreement import DTYPES, extremes


def scored(backend, batch):
    engine = Engine(backend, 4)
    result = prepare(engine.take(batch), [RankScores()], engine)
    unusable = np.zeros(batch.images.shape, bool) if result.exclude is None else result.exclude
    return to_host(result.images), to_host(unusable)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_scores_of_ties_and_extremes(compiled, dtype, rng):
    images = rng.choice(extremes(dtype), (3, 21, 70))
    images[1] = images[1, 0, 0]
    for exclude in (None, rng.random(images.shape) < 0.2):
        batch = Batch(images[:, ::-1], exclude=exclude)
        np.testing.assert_array_equal(scored(compiled, batch), scored("numpy", batch))


def test_scores_without_ties_are_those_of_the_ranks(backend, rng):
    images = rng.normal(size=(2, 10, 1100)).astype(np.float32)
    place = stats.rankdata(-images.reshape(2, -1), axis=1).reshape(images.shape)
    expected = sum(place <= round(share * 11000) for share in SCORE_SHARES) - 4
    np.testing.assert_array_equal(scored(backend, Batch(images))[0], expected)


def test_split_ties_are_independent_and_have_the_right_chances():
    images = np.zeros((2, 300, 300), np.uint8)
    images[0, 0, 0] = images[1, 0, :2] = 1
    scores = scored("cpu", Batch(images))[0]
    counts = np.bincount(scores[0].ravel() + 4)
    assert stats.chisquare(counts, SCORE_CHANCES * counts.sum()).pvalue > 0.0005
    others = [
        scores[1],
        *(np.roll(scores[0], lag, (0, 1)) for lag in [(0, 1), (1, 0), (1, 1), (0, 2)]),
    ]
    for other in others:
        assert abs(np.corrcoef(scores[0].ravel(), other.ravel())[0, 1]) < 3.5 / 300


@pytest.mark.parametrize("shape", [(1, 1), (3, 150), (70, 2), (75, 130)])
def test_box_channels_match_a_convolution(backend, shape, rng):
    scores = rng.integers(-4, 5, (2, *shape)).astype(np.int8)
    scores[1, :40] = 4
    exclude = np.broadcast_to(rng.random(shape) < 0.05, scores.shape)
    boxes = [(False, 1, 1), (True, -2, 3), (False, 4, 5), (True, -9, 7), (False, 20, 11)]
    channels = [SizeChannel(dark, level, 0.1, width) for dark, level, width in boxes]
    found = largest_sizes(Batch(scores, exclude=exclude), (), channels, Engine(backend, 4))
    for sizes, (dark, level, width) in zip(found.T, boxes, strict=True):
        sums = ndimage.convolve(
            scores.astype(int), np.ones((1, width, width), int), mode="constant"
        )
        options = {"polarity": "dark" if dark else "bright", "exclude": exclude, "backend": "numpy"}
        np.testing.assert_array_equal(sizes, gp.largest_cluster(sums, level, **options))
