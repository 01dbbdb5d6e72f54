"""Measurements that are too slow for the tests. Run them from the checkout, as `python -m benchmarks.<name>`."""
