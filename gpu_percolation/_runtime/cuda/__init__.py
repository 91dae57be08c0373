"""Compile the kernels with NVRTC, and launch them through CuPy."""
