"""The promises that hold for every solver. A new solver joins them with one line in `SOLVERS`."""

import pytest

from tests.support import SOLVERS


@pytest.fixture(params=SOLVERS)
def solver(request):
    """Builds a fresh solver at each call."""
    return SOLVERS[request.param]
