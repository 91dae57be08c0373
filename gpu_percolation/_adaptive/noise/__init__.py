"""Filters and sums over one host image, for the adaptive test's steps."""
