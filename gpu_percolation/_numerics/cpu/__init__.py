"""The numerics, for compiled code."""
