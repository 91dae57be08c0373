"""The test for real images. `analysis.py` lists its steps."""
