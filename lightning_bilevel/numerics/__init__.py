"""Textbook parts that know nothing of bilevel problems."""
