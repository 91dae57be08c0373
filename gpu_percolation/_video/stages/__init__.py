"""The stages of screening, each a small class with its own state."""
