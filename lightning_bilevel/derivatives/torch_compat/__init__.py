"""What depends on torch's kernels and internals, each with its fallback."""
