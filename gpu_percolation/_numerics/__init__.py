"""Medians, dither and least squares, for every feature."""
