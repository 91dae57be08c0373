"""The studies behind the manual's rates, which scripts/studies.py runs."""
