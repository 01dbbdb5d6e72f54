"""The quality and speed of the solvers."""
