"""Approximations P to the Hessian at a stage's anchor."""
