"""Models of the noise, and the steps that make real noise fit them."""
