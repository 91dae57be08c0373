"""Serve a detector from the Python backend of NVIDIA's Triton server."""
