"""The size test's steps, compiled for the CPU."""
