"""`clean` and `correct`: wrong labels in a folder of images or a table, from the search to the corrected copy."""

from lightning_bilevel.labels.cleaning.correcting import correct
from lightning_bilevel.labels.cleaning.job import clean
from lightning_bilevel.labels.cleaning.result import Cleaning

__all__ = ["Cleaning", "clean", "correct"]
