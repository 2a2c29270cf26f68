"""Models P of the Hessian at a point, and solving with them. `models` chooses among them."""
