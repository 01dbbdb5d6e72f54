"""All solvers in one `compare`."""
