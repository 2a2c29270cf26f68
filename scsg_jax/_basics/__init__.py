"""Pytrees, checks and counters, in NumPy or in JAX."""
