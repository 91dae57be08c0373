"""`AdaptiveTest`: the test for real images."""
