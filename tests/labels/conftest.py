import pytest

from lightning_bilevel.gain import Gain
from lightning_bilevel.labels.cleaning import job


@pytest.fixture
def no_trial(monkeypatch):
    """For tests that are not about whether cleaning helps. Lists the groups that the trial would get."""
    seen = []
    monkeypatch.setattr(job, "try_cleaning", lambda rows, *_: seen.append(rows.copies) or Gain(None, ""))
    return seen
