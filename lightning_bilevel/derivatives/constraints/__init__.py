"""Bounds and proximal terms, and what they do to derivatives and steps."""
