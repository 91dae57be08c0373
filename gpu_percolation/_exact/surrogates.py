"""Noise with the spectrum and the histogram of a few empty frames."""

import numpy as np

from .._support.arrays import Array, Floats

_LEVELS = 1 << 14


class Surrogates:
    """A Gaussian field with random phases, mapped on to the frames' own values."""

    def __init__(self, frames: Floats) -> None:
        """`frames` are floats on the host, with NaN where they are not usable."""
        from scipy import fft, special

        self.shape, usable = frames.shape[1:], ~np.isnan(frames)
        self.never_usable = ~usable.any(axis=0)
        values, which, counts = np.unique(frames[usable], return_inverse=True, return_counts=True)
        if not len(values):
            raise ValueError("frames has no usable pixel; pass empty images that are not all NaN")
        shares = np.concatenate([[0], np.cumsum(counts) / counts.sum()])
        density = np.exp(-(special.ndtri(shares.clip(0, 1)) ** 2) / 2) / np.sqrt(2 * np.pi)
        # Each value stands for the mean of the Gaussian values that would have been mapped to it.
        gaussian = np.zeros(frames.shape, np.float32)
        gaussian[usable] = (-np.diff(density) / np.diff(shares))[which]
        power = np.mean(np.abs(fft.rfft2(gaussian, norm="ortho")) ** 2, axis=0)
        # Ties and gaps turn part of the field into white noise, which would hide its correlation.
        kept = float(np.mean(gaussian**2))
        power = np.maximum(power - kept * (1 - kept), 1e-12)
        self.amplitude = np.sqrt(power).astype(np.float32)
        places = special.ndtr(np.linspace(-5, 5, _LEVELS))
        self.values = values[np.searchsorted(shares[1:-1], places)]

    def draw(self, rng: np.random.Generator) -> Array:
        from scipy import fft

        phases = fft.rfft2(rng.random(self.shape, np.float32) - np.float32(0.5))
        phases *= self.amplitude / np.maximum(np.abs(phases), np.float32(1e-20))
        field = fft.irfft2(phases, self.shape)
        level = (field / max(field.std(), 1e-30) + 5) * (_LEVELS / 10)
        image = self.values.take(level.astype(np.int32), mode="clip")
        image[self.never_usable] = np.nan
        return image
