"""Synthetic footage of a fixed camera, and encoding it with real codecs."""

from fractions import Fraction

import numpy as np
from scipy import ndimage

SHAPE = (180, 240)


def view(seed, shape=SHAPE):
    """A scene with shading, texture and hard-edged things, in grey levels."""
    rng = np.random.default_rng(seed)
    layers = [ndimage.gaussian_filter(rng.normal(size=shape), width) for width in (25, 1.5)]
    image = 110 + sum(
        layer / layer.std() * size for layer, size in zip(layers, (20, 6), strict=True)
    )
    for _ in range(8):
        y, x = (rng.integers(side) for side in shape)
        image[y : y + rng.integers(8, 50), x : x + rng.integers(8, 50)] += rng.uniform(-35, 35)
    return image


def with_object(image, x, y=70, size=(50, 24), level=25):
    image = image.copy()
    image[y : y + size[0], max(0, int(x)) : max(0, int(x) + size[1])] = level
    return image


def camera(images, noise=2.0, seed=0):
    rng = np.random.default_rng(seed)
    for image in images:
        yield np.rint(image + rng.normal(0, noise, image.shape)).clip(0, 255).astype(np.uint8)


def encode(
    path, frames, codec="libx264", pixel_format="yuv420p", times=None, muxing=None, **options
):
    """Write grey or RGB frames at 25 a second, or at the given milliseconds."""
    import av

    if codec == "libx264":
        # Its AVX-512 code otherwise gives different pictures from one run to the next.
        stated = options.get("x264-params")
        options["x264-params"] = "cpu-independent=1" + (f":{stated}" if stated else "")
    with av.open(str(path), "w", options=muxing or {}) as container:
        stream = container.add_stream(
            codec, 25, {name: str(value) for name, value in options.items()}
        )
        stream.pix_fmt, stream.codec_context.time_base = pixel_format, Fraction(1, 1000)
        stream.codec_context.thread_count = 1
        for number, pixels in enumerate(frames):
            if not number:
                stream.height, stream.width = pixels.shape[:2]
            grey = "gray" if pixels.dtype == np.uint8 else "gray16le"
            grey = "rgb24" if pixels.ndim == 3 else grey
            frame = av.VideoFrame.from_ndarray(pixels, grey).reformat(format=pixel_format)
            frame.pts = 40 * number if times is None else times[number]
            frame.time_base = Fraction(1, 1000)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


def _light(scene, t):
    return 255 * (scene * (1.7 if t >= 60 else 1) / 255).clip(0, 1) ** (0.85 if t >= 60 else 1)


def _cloud(scene, t):
    return scene * (1 - 0.3 / (1 + np.exp((np.arange(scene.shape[1]) + 150 - 1.5 * t) / 50)))


def _hot_pixels(scene, t):
    spots = np.random.default_rng(7).random(scene.shape) < 0.004
    return np.where(spots & (np.random.default_rng(t).random(scene.shape) < 0.3), 255, scene)


# Things that are no object: name → (the scene at frame t, camera noise, encoder options).
NUISANCES = {
    "light switched on": (_light, 2, {}),
    "slow fade": (lambda scene, t: scene * (1 - t / 300), 2, {}),
    "auto-exposure": (lambda scene, t: scene * (1 + 0.35 * np.sin(t / 9)), 3, {}),
    "cloud": (_cloud, 2, {}),
    "keyframe pulsing": (lambda scene, t: scene, 6, {"g": 30, "crf": 36}),
    "perfectly static": (lambda scene, t: scene, 0, {}),
    "hot pixels": (_hot_pixels, 2, {"crf": 18}),
    "shaking": (
        lambda scene, t: ndimage.shift(
            scene, 0.7 * np.sin([t / 2, t / 3]), order=1, mode="nearest"
        ),
        2,
        {},
    ),
}


def _drifting_field(rng, shape, width, frames):
    """Yield smooth standard fields that change over about so many frames."""

    def fresh():
        field = ndimage.gaussian_filter(rng.normal(size=shape), width, mode="wrap")
        return field / field.std()

    one, other = fresh(), fresh()
    while True:
        for angle in np.arange(frames) * np.pi / 2 / frames:
            yield one * np.cos(angle) + other * np.sin(angle)
        one, other = other, fresh()


def foliage(scene, count, seed=0, sway=1.5, gusts=0.5):
    """Leaves against the sky fill the upper left, and sway by so many pixels in a gusty wind."""
    rng = np.random.default_rng(seed)
    shape = scene.shape[0] // 2, scene.shape[1] // 2
    leaves = np.where(ndimage.gaussian_filter(rng.normal(size=shape), 2) > 0, 60.0, 200.0)
    down, across = (_drifting_field(rng, shape, 12, 8) for _ in range(2))
    for t in range(count):
        shift = sway * (1 - gusts * np.cos(t / 40)) * np.array([next(down) / 2, next(across)])
        image = scene.copy()
        moved = ndimage.map_coordinates(leaves, np.indices(shape) + shift, order=1, mode="nearest")
        image[: shape[0], : shape[1]] = ndimage.gaussian_filter(moved, 0.6)
        yield image


def water(scene, count, seed=0):
    """Ripples with bright crests run across the lower half."""
    half = scene.shape[0] // 2
    waves = _drifting_field(np.random.default_rng(seed), scene[half:].shape, (1.2, 6), 12)
    for t in range(count):
        height = np.roll(next(waves), (t // 3, t // 2), axis=(0, 1))
        yield np.vstack([scene[:half], 100 + 10 * height + 40 * np.maximum(height - 2, 0)])


def with_faint_patch(frames, first, last, top=100, contrast=4, side=40, speed=2):
    """Yield 8-bit frames, with a square that moves in from the left from `first` to `last`."""
    for number, frame in enumerate(frames):
        image = frame.astype(float)
        if first <= number <= last:
            left = speed * (number - first)
            image[top : top + side, left : left + side] += contrast
        yield image.clip(0, 255).astype(np.uint8)


def visits(count, spans, scene=None, seed=0):
    """Return 8-bit frames in which a dark thing walks by during each inclusive span."""
    scene = view(0, (120, 160)) if scene is None else scene
    images = [scene] * count
    for first, last in spans:
        for number in range(first, last + 1):
            images[number] = with_object(scene, 10 + 3 * (number - first), 60, (24, 24))
    return list(camera(images, seed=seed))
