"""Values that are not finite."""

import pytest
import torch

from lightning_bilevel import DivergenceError, SetupError
from tests.support import Regression, Trace, fit, flat, regression_data


class Poisoned(Regression):
    def __init__(self, level, start, **kwargs):
        super().__init__(**kwargs)
        self.level, self.start = level, start

    def spoil(self, level, loss):
        return loss * torch.nan if level == self.level and self.global_step >= self.start else loss

    def upper_loss(self, batch):
        return self.spoil("upper", super().upper_loss(batch))

    def lower_loss(self, batch):
        return self.spoil("lower", super().lower_loss(batch))


@pytest.mark.parametrize("level", ["upper", "lower"])
def test_a_loss_that_is_not_finite_at_the_start(solver, level):
    module = Poisoned(level, 0, solver=solver())
    with pytest.raises(SetupError, match=f"At the starting point `{level}_loss` is nan"):
        fit(module, 5, regression_data())
    assert torch.equal(flat(module), flat(Regression()))


def test_a_loss_that_turns_non_finite_leaves_the_last_finite_parameters(solver):
    module, seen = Poisoned("lower", 6, solver=solver()), Trace()
    with pytest.raises(DivergenceError, match="`lower_loss` is nan") as failure:
        fit(module, 30, regression_data(), seen)
    assert all(f"`{name}`" in str(failure.value) for name in module.solver.step_arguments)
    assert any(torch.equal(flat(module), point) for point in seen.points[4:6])


@pytest.mark.parametrize("fails_at", [2, 3, 4])
def test_an_error_in_any_pass_leaves_the_parameters_unshifted(solver, fails_at):
    class Failing(Regression):
        passes = 0

        def lower_loss(self, batch):
            self.passes += self.global_step >= 4
            if self.passes == fails_at:
                raise KeyError("from the user's code")
            return super().lower_loss(batch)

    module, seen = Failing(solver=solver()), Trace()
    with pytest.raises(KeyError, match="user's code"):
        fit(module, 30, regression_data(), seen)
    assert torch.equal(flat(module), seen.points[-1])
