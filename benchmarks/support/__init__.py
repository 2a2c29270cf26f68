"""What the benchmarks share: problems, other solvers, timing and output."""
