"""Judging a result: the certificate, the refit, and comparisons of solvers."""
