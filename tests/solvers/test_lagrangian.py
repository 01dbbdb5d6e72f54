"""The augmented Lagrangian offers feasible points only."""

import pytest
import torch

from lightning_bilevel.numerics.bfgs import Bfgs
from lightning_bilevel.solvers.adaptive.lagrangian import AugmentedLagrangian
from tests.oracles import one_oracle


@pytest.mark.parametrize("log_stiffness", [0.0, 40.0])
def test_the_rounding_of_a_stiff_entry_does_not_excuse_another_that_f_has_moved(log_stiffness):
    oracle = one_oracle(
        lambda x, y: (y[0] - 1) ** 2 + x.exp() * y[1] ** 2,
        x=log_stiffness,
        y=[1.0, 0.0],
        upper=lambda x, y: (y[0] - 2) ** 2,
        dtype=torch.float64,
    )
    x, y = oracle.origin
    method = AugmentedLagrangian([x, y.new_tensor([1.3, 0.0])], 0 * y, penalty=1.0, jacobian=1e3, bfgs=Bfgs(0.01))
    found = method.step(oracle, oracle.origin, loss=2.0, selects=True)
    assert found.lower.point.y.tolist() == pytest.approx([1, 0], abs=1e-9)
