"""How sure a fit is. docs/standard-errors.md has the method."""
