"""Compile for the CPU with Numba, and hand pixels to that code."""
