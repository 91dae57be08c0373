"""The diagnostics, compiled for the CPU."""
