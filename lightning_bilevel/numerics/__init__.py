"""Textbook parts that know nothing of bilevel problems. Each has its own state, and imports nothing of ours."""
