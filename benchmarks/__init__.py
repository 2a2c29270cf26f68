"""`python -m benchmarks` lists them. Run one from the root, on an otherwise idle machine."""
