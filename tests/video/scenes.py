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
    """Write grey frames at 25 a second, or at the given milliseconds."""
    import av

    with av.open(str(path), "w", options=muxing or {}) as container:
        stream = container.add_stream(
            codec, 25, {name: str(value) for name, value in options.items()}
        )
        stream.pix_fmt, stream.codec_context.time_base = pixel_format, Fraction(1, 1000)
        stream.codec_context.thread_count = 1
        for number, pixels in enumerate(frames):
            if not number:
                stream.height, stream.width = pixels.shape
            grey = "gray" if pixels.dtype == np.uint8 else "gray16le"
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
