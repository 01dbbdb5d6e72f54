"""The ready-made problems against their peers."""
