"""The simulations that only the CPU runs."""
