"""The labelled sample clips, and scoring against their labels."""

import json

import numpy as np

from gpu_percolation._video import sources


def labelled_clips(data):
    """Return {name: (path, labels)}. Labels are inclusive ranges of "object" and "empty" frames."""
    files = {data: "video_labels.json", data / "video": "labels.json"}
    return {
        name: (folder / name, labels)
        for folder, file in files.items()
        for name, labels in json.loads((folder / file).read_text()).items()
    }


def share(detected, spans):
    """Return the share of the frames in inclusive ranges that are detected, or None."""
    parts = [np.asarray(detected)[first : last + 1] for first, last in spans]
    return float(np.concatenate(parts).mean()) if parts else None


def decoded(path):
    return np.array([frame.pixels for frame in sources.open_source(path, sources.Reading()).frames])
