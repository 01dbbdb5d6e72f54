"""What was found for each row."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from lightning_bilevel.labels.cleaning.decisions import Decided
from lightning_bilevel.labels.cleaning.table import Table


class Findings(NamedTuple):
    """Attributes:
    ranked: By row, the most suspect first: `label`, `suggested_label`, `probability_wrong` and `suspect`.
    decided: What a review made of other rows.
    decided_at: When that review was saved, in seconds.
    """

    table: Table
    classes: list[str]
    pictures: dict[int, Path | None]
    ranked: pd.DataFrame
    decided: Decided
    decided_at: float

    def accepted(self) -> Decided:
        """The review's decisions, and the suggestion for every suspect."""
        return self.decided | dict(self.ranked["suggested_label"][self.ranked["suspect"]].items())
