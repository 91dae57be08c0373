"""A damaged detector or calibration is refused, or else works."""

import copy
import io
import json
import warnings
import zipfile

import numpy as np
import pytest

import gpu_percolation as gp

SHAPE = (24, 24)
NOISE = np.random.default_rng(0).normal(0, 1, (70, *SHAPE))
MAKERS = {
    "known noise": lambda: gp.Detector(SHAPE, noise=1, trials=300),
    "unknown noise": lambda: gp.Detector(SHAPE, trials=300, exclude=np.eye(24, dtype=bool)),
    "multiscale": lambda: gp.Detector(SHAPE, multiscale=True, trials=200),
    "empty frames": lambda: gp.Detector.from_empty(NOISE),
    "adaptive": lambda: gp.Detector(SHAPE, adaptive=True),
    "calibration": lambda: gp.calibrate(SHAPE, 0.3, trials=300),
}
ODD_VALUES = [None, -1, 0, 3, 10**30, 1e-9, float("nan"), "text", [], {}, True]


def places(value, path=()):
    children = (
        value.items()
        if isinstance(value, dict)
        else enumerate(value[:2])
        if isinstance(value, list)
        else ()
    )
    for key, child in children:
        yield (*path, key)
        yield from places(child, (*path, key))


def variants(arrays):
    """Yield the arrays with one field of the header, or one array, spoilt in each way."""
    header = json.loads(arrays["header"].tobytes())
    for *parents, key in places(header):
        for value in ODD_VALUES:
            changed = holder = copy.deepcopy(header)
            for parent in parents:
                holder = holder[parent]
            holder[key] = value
            text = np.frombuffer(json.dumps(changed).encode(), np.uint8)
            yield f"{parents} {key} = {value}", arrays | {"header": text}
    for name, array in arrays.items():
        yield f"no {name}", {key: value for key, value in arrays.items() if key != name}
        for odd in (
            array.ravel()[:0],
            array[None],
            array.astype(str),
            array * np.nan,
            -1.0 * array,
        ):
            yield f"{name} as {odd.dtype} {odd.shape}", arrays | {name: odd}


@pytest.mark.parametrize("kind", MAKERS)
def test_every_field_spoilt_in_turn(kind, tmp_path):
    path = tmp_path / "saved.npz"
    made = MAKERS[kind]()
    made.save(path)
    failures = []
    for what, arrays in variants(dict(np.load(path))):
        np.savez(path, **arrays)
        try:
            loaded = type(made).load(path)
            with warnings.catch_warnings(action="ignore"):
                if kind == "calibration":
                    assert 0 < loaded.p_value(0) <= 1
                elif max(loaded.shape) <= 24:
                    image = NOISE[0, : loaded.shape[0], : loaded.shape[1]]
                    assert 0 < loaded.detect(image + 4 * np.eye(*loaded.shape)).p_value <= 1
        except gp.SavedFileError:
            pass
        except Exception as error:
            failures.append(f"{what}: {error!r}"[:150])
    assert not failures, "\n".join(failures)


def test_damaged_bytes(tmp_path, rng):
    path = tmp_path / "saved.npz"
    detector = MAKERS["unknown noise"]()
    detector.save(path)
    whole = np.frombuffer(path.read_bytes(), np.uint8)
    for _ in range(500):
        content = whole.copy()
        content[rng.integers(len(content), size=2)] = rng.integers(256, size=2)
        path.write_bytes(content)
        try:
            assert gp.Detector.load(path).critical_size == detector.critical_size
        except gp.SavedFileError as error:
            assert str(path) in str(error)


def test_a_table_that_claims_seven_tebibytes(tmp_path):
    MAKERS["known noise"]().save(tmp_path / "saved.npz")
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    )
    with zipfile.ZipFile(tmp_path / "saved.npz", "a") as archive:
        archive.writestr("table_1.npy", header.getvalue())
    with pytest.raises(gp.SavedFileError, match="shorter than its shape"):
        gp.Detector.load(tmp_path / "saved.npz")
