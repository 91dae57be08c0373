"""The stages' work on pixels, compiled for the CPU."""
