"""Noise as cameras and programs leave it, for any shape, and objects to hide in it.

A noise takes a generator and a clean scene in units of the sensor's σ, and returns one image. The
scene goes in before the degradation. The tests and scripts/studies.py share these.
"""

import cv2
import numpy as np
from scipy import ndimage

_RIM = 12  # Filters run on a larger sensor, so that their own edges are cut away.


def square(rng, shape, side, contrast):
    """A square at a random place, at least 30 pixels from the edge where there is room."""
    scene, corner = np.zeros(shape), []
    for length in shape:
        margin = min(30, (length - side) // 4)
        corner.append(rng.integers(margin, length - side - margin))
    scene[corner[0] : corner[0] + side, corner[1] : corner[1] + side] = contrast
    return scene


def crack(shape, contrast):
    """One period of a sine, 160 pixels long and 3 wide: about 600 pixels."""
    phase = np.linspace(0, 1, 3000)
    rows = np.rint(shape[0] / 2 + 26 * np.sin(2 * np.pi * phase)).astype(int)
    line = np.zeros(shape, bool)
    line[rows, np.rint(shape[1] / 2 - 80 + 160 * phase).astype(int)] = True
    return contrast * ndimage.binary_dilation(line)


OBJECTS = {
    "square": lambda rng, shape: square(rng, shape, 20, 0.5),
    "crack": lambda rng, shape: crack(shape, 0.8),
    "spot": lambda rng, shape: square(rng, shape, 3, 5),
    "faint square": lambda rng, shape: square(rng, shape, 20, 0.3),
    "faint crack": lambda rng, shape: crack(shape, 0.55),
    "faint spot": lambda rng, shape: square(rng, shape, 3, 3),
    "wide": lambda rng, shape: square(rng, shape, 100, 3),
}


def places(scene):
    """Return the rows and the columns, each from 0 to 1, shaped to broadcast."""
    return np.linspace(0, 1, scene.shape[0])[:, None], np.linspace(0, 1, scene.shape[1])


def radius(scene):
    y, x = places(scene)
    return np.hypot(y - 0.5, x - 0.5)


def white(rng, scene):
    return rng.standard_normal(scene.shape) + scene


def to_bytes(image):
    return np.clip(np.round(image), 0, 255).astype(np.uint8)


def compressed(image, quality, kind=".jpg"):
    flag = cv2.IMWRITE_JPEG_QUALITY if kind == ".jpg" else cv2.IMWRITE_WEBP_QUALITY
    _, data = cv2.imencode(kind, to_bytes(image), [flag, quality])
    return cv2.imdecode(data, cv2.IMREAD_GRAYSCALE)


def demosaic(raw):
    return cv2.cvtColor(cv2.cvtColor(to_bytes(raw), cv2.COLOR_BayerBG2BGR), cv2.COLOR_BGR2GRAY)


def filtered(process, sensor=white):
    """Return the noise that a sensor gives after some processing."""
    return lambda rng, scene: process(sensor(rng, np.pad(scene, _RIM)))[_RIM:-_RIM, _RIM:-_RIM]


def blur(width, sensor=white):
    return filtered(lambda raw: ndimage.gaussian_filter(raw, width), sensor)


def jpeg(quality, sigma=8, kind=".jpg"):
    return lambda rng, scene: compressed(128 + sigma * white(rng, scene), quality, kind)


def enlarged(factor, interpolation=cv2.INTER_LINEAR):
    def noise(rng, scene):
        small = np.ceil(np.array(scene.shape[::-1]) / factor).astype(int)
        raw = white(rng, cv2.resize(factor * scene, small, interpolation=cv2.INTER_AREA))
        large = cv2.resize(raw, np.ceil(small * factor).astype(int), interpolation=interpolation)
        return large[: scene.shape[0], : scene.shape[1]]

    return noise


def banded(strength, axis=0):
    def noise(rng, scene):
        offsets = strength * rng.standard_normal(scene.shape[axis])
        return white(rng, scene) + np.expand_dims(offsets, 1 - axis)

    return noise


def hot(share, strength, sensor=white):
    return lambda rng, scene: sensor(rng, scene) + strength * (rng.random(scene.shape) < share)


def lit(background, sensor=white):
    """Add a background, given as a function of the places."""
    return lambda rng, scene: sensor(rng, scene) + background(*places(scene))


def counted(mean):
    def noise(rng, scene):
        level = mean(*places(scene))
        return rng.poisson(np.maximum(level + np.sqrt(level) * scene, 0)).astype(np.uint16)

    return noise


def missing(where, value, dtype):
    def noise(rng, scene):
        image = np.round(1000 + 10 * white(rng, scene)).astype(dtype)
        image[np.broadcast_to(where(*places(scene)), scene.shape)] = value
        return image

    return noise


def mosaic(levels, gains=((1,),)):
    def noise(rng, scene):
        rows, columns = np.indices(scene.shape, sparse=True)
        level, gain = (
            np.array(one)[rows % len(one), columns % len(one)] for one in (levels, gains)
        )
        return white(rng, scene) * gain + level

    return noise


def camera(rng, scene):
    sensor = lit(lambda y, x: 8 * x, banded(0.3))
    return compressed(filtered(lambda raw: demosaic(90 + 8 * raw), sensor)(rng, scene), 90)


def pink(rng, scene):
    frequency = np.hypot(np.fft.fftfreq(scene.shape[0])[:, None], np.fft.rfftfreq(scene.shape[1]))
    spectrum = np.fft.rfft2(rng.standard_normal(scene.shape)) / np.where(frequency, frequency, 1)
    noise = np.fft.irfft2(spectrum, scene.shape)
    return noise / noise.std() + scene


def rotated(degrees):
    return lambda rng, scene: ndimage.rotate(
        100 + 5 * white(rng, scene), degrees, reshape=False, order=1
    )


def speckle(width):
    def noise(rng, scene):
        real, imaginary = (blur(width)(rng, 0 * scene) for _ in range(2))
        return (real**2 + imaginary**2) * (1 + scene)

    return noise


def letterboxed(rng, scene):
    y, _ = places(scene)
    return compressed((128 + 8 * white(rng, scene)) * (abs(y - 0.5) < 0.39), 85)


ORDINARY = {
    "white": white,
    "blur 0.4": blur(0.4),
    "blur 1": blur(1),
    "blur 2": blur(2),
    "JPEG 75": jpeg(75),
    "JPEG 90": jpeg(90),
    "demosaic": filtered(lambda raw: demosaic(128 + 8 * raw)),
    "enlarged": enlarged(1.5),
    "row bands": banded(0.5),
    "photons": counted(lambda y, x: 5 + 20 * x),
    "hot pixels": hot(0.005, 30),
    "camera": camera,
    "zero border": missing(lambda y, x: (y < 0.1) | (x < 0.1), 0, np.uint16),
    "round field": missing(lambda y, x: np.hypot(y - 0.5, x - 0.5) > 0.5, 0, np.uint16),
    "detector gaps": missing(
        lambda y, x: (abs(y - 0.05) < 0.02) | (abs(x - 0.92) < 0.01), 2**32 - 1, np.uint32
    ),
    "raw mosaic": mosaic([[-10, 30], [30, 0]]),
}
HARD = {
    "amplifier step": lit(lambda y, x: (y < 0.5) & (x < 0.5)),
    "quiet JPEG": jpeg(75, sigma=1.5),
    "heavy tails, blurred": blur(1, lambda rng, scene: rng.standard_t(3, scene.shape) + scene),
    "hot before demosaic": filtered(lambda raw: demosaic(100 + 8 * raw), hot(0.0005, 15)),
    "1/f": pink,
    "saturated ramp": lambda rng, scene: to_bytes(5 * lit(lambda y, x: 20 + 36.4 * x)(rng, scene)),
    "gentle ramp": lit(lambda y, x: 0.2 * x),
}
OTHER = {
    "blur 4": blur(4),
    "motion blur": blur((0.3, 3)),
    "blur 1, 8-bit": lambda rng, scene: to_bytes(60 + 6 * blur(1)(rng, scene)),
    "blur 1, then hot pixels": hot(0.002, 10, blur(1)),
    "enlarged 3×, cubic": enlarged(3, cv2.INTER_CUBIC),
    "enlarged 4×, nearest": enlarged(4, cv2.INTER_NEAREST),
    "sharpened": filtered(lambda raw: 2.5 * raw - 1.5 * ndimage.gaussian_filter(raw, 1.5)),
    "median filter": filtered(lambda raw: cv2.medianBlur(raw.astype(np.float32), 3)),
    "JPEG 50": jpeg(50),
    "JPEG 75, σ = 3": jpeg(75, sigma=3),
    "posterised sky": lambda rng, scene: compressed(
        lit(lambda y, x: 150 + 9 * y + 4 * x * x)(rng, scene), 75
    ),
    "WebP 75": jpeg(75, kind=".webp"),
    "letterboxed JPEG": letterboxed,
    "rotated": rotated(12),
    "deskewed": rotated(0.5),
    "padded by its edge": lambda rng, scene: np.pad(
        white(rng, scene)[3:, 6:], [(3, 0), (6, 0)], "edge"
    ),
    "vignetting": lit(lambda y, x: 60 / (1 + (y - 0.45) ** 2 + (x - 0.55) ** 2) ** 2),
    "vignetted photons": counted(lambda y, x: 400 * np.exp(-4 * ((y - 0.5) ** 2 + (x - 0.5) ** 2))),
    "glow in a corner": lit(lambda y, x: 30 * np.exp(-4 * (x + y))),
    "waves": lit(lambda y, x: np.sin(9 * x + 4 * y) + np.cos(7 * y)),
    "saturated corner": lambda rng, scene: to_bytes(
        5 * lit(lambda y, x: 20 + 20 * (x + y))(rng, scene)
    ),
    "column bands": banded(2, axis=1),
    "faint bands": banded(0.08),
    "flicker": lit(lambda y, x: 0.3 * np.sin(40 * y)),
    "step across the frame": lit(lambda y, x: 0.7 * (x > 0.37)),
    "four amplifiers": lit(lambda y, x: 3 * (y < 0.5) + 5 * (x < 0.5) * (y >= 0.5)),
    "eight amplifiers": lambda rng, scene: (
        white(rng, scene)
        + ndimage.zoom(
            rng.normal(0, 0.5, (2, 4)),
            np.divide(scene.shape, (2, 4)),
            order=0,
            grid_mode=True,
            mode="nearest",
        )
    ),
    "sparse counts": counted(lambda y, x: 0.05),
    "8-bit, σ = 0.5": lambda rng, scene: to_bytes(0.5 * lit(lambda y, x: 20 + 8 * x)(rng, scene)),
    "clipped at 0": lambda rng, scene: np.maximum(white(rng, scene), 0),
    "Cauchy": lambda rng, scene: rng.standard_cauchy(scene.shape) + scene,
    "speckle": speckle(1),
    "coarse speckle": speckle(2),
    "10% NaN, blurred": lambda rng, scene: np.where(
        rng.random(scene.shape) < 0.1, np.nan, blur(1)(rng, scene)
    ),
    "mosaic with gains": mosaic([[200, 400], [400, 120]], [[1.4, 2], [2, 1]]),
}
