"""Models of the noise, and thresholds that suit it."""
