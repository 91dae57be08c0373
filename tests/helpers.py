"""Independent answers and tolerances."""

import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from gpu_percolation._cli import main

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "gpu_percolation"]
_STEPS = {4: [(0, 1), (1, 0)], 6: [(0, 1), (1, 0), (1, 1)], 8: [(0, 1), (1, 0), (1, 1), (1, -1)]}


def unavailable(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def depth_first_labels(black, connectivity):
    """Label one image by the paper's depth-first search."""
    labels, count = np.zeros(black.shape, np.int32), 0
    steps = _STEPS[connectivity] + [(-dy, -dx) for dy, dx in _STEPS[connectivity]]
    for start in zip(*np.nonzero(black), strict=True):
        if labels[start]:
            continue
        count += 1
        labels[start], stack = count, [start]
        while stack:
            y, x = stack.pop()
            for there in ((y + dy, x + dx) for dy, dx in steps):
                inside = 0 <= there[0] < black.shape[0] and 0 <= there[1] < black.shape[1]
                if inside and black[there] and not labels[there]:
                    labels[there] = count
                    stack.append(there)
    return labels


def largest_in(labels):
    return np.bincount(labels.ravel())[1:].max(initial=0)


def all_images(side):
    codes = np.arange(2 ** (side * side), dtype="<u4").view(np.uint8).reshape(-1, 4)
    return np.unpackbits(codes, axis=1, count=side * side, bitorder="little").reshape(
        -1, side, side
    )


def assert_rate_at_most(hits, rate):
    """Fail if so many hits have a chance below 1 in 2,000 at that rate."""
    assert np.sum(hits) <= stats.binom.isf(0.0005, np.size(hits), rate), np.mean(hits)


def assert_rate_at_least(hits, rate):
    assert np.sum(hits) >= stats.binom.ppf(0.0005, np.size(hits), rate), np.mean(hits)


def with_warnings(detector, images, text=""):
    """Judge each image alone. Return which were detected, and which warned with the text."""
    detected, warned = [], []
    for image in images:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            detected.append(bool(detector.detect(image).detected))
        warned.append(any(text in str(one.message) for one in caught))
    return np.array(detected), np.array(warned)


def cli(capsys, *arguments):
    """Run the command in this process. Return its status, its JSON rows and its messages."""
    status = main([*map(str, arguments), "--format", "jsonl"])
    out, err = capsys.readouterr()
    return status, [json.loads(line) for line in out.splitlines()], err


def run_script(*arguments, cwd=None):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, cwd=cwd
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def assert_nothing_is_lost(old_fields, old_arrays, fields, arrays):
    """Compare a detector's file with itself, saved again. An adaptive one drops its old scales."""
    if old_fields.get("adaptive"):
        polarities = list(dict.fromkeys(one["dark"] for one in old_fields["channels"]))
        assert [one["dark"] for one in fields["channels"]] == polarities
        dropped = {"channels", "flatten", "counted", "assumes_independence", "expected"}
        old_fields = {name: one for name, one in old_fields.items() if name not in dropped}
        old_arrays = {name: one for name, one in old_arrays.items() if not name[-1].isdigit()}
    assert old_fields.items() <= fields.items()
    np.testing.assert_equal(arrays, old_arrays)
