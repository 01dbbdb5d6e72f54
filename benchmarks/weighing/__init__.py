"""`weigh` against the cheap alternatives."""
