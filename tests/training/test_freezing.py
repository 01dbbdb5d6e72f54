"""Parameters that are frozen or unfrozen during a fit."""

from functools import partial

import pytest
import torch
from lightning.pytorch.callbacks import BackboneFinetuning, ModelCheckpoint

from lightning_bilevel import AdaptiveTPHSD, LowerOnly, refit, tune
from tests.support import SOLVERS, Regression, fit, flat, regression_data


class Thawing(Regression):
    """The first layer trains in steps 3 to 5 only."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.net[0].requires_grad_(False)
        self.moved = []

    def on_train_batch_start(self, *_):
        self.net[0].requires_grad_(3 <= self.global_step < 6)
        self.before = self.net[0].weight.clone()

    def on_train_batch_end(self, *_):
        self.moved.append(not self.net[0].weight.equal(self.before))


@pytest.mark.parametrize("name", SOLVERS)
def test_a_layer_trains_just_while_it_is_unfrozen(name):
    fit(module := Thawing(solver=SOLVERS[name]()), 8, regression_data())
    assert module.moved == [3 <= step < 6 for step in range(8)]


def test_your_optimiser_keeps_its_moments_and_its_schedule():
    adam, decay = partial(torch.optim.Adam, lr=0.1), partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.8)
    module, plain, data = Thawing(solver=LowerOnly(adam, decay)), Thawing(), regression_data(40)
    fit(module, 8, data)
    schedule = decay(optimizer := adam(plain.net.parameters()))
    for step in range(8):
        plain.net[0].requires_grad_(3 <= step < 6)
        optimizer.zero_grad()
        plain.lower_loss(data.lower.tensors).backward()
        optimizer.step()
        schedule.step()
    torch.testing.assert_close(flat(module), flat(plain))


def test_a_resume_after_unfreezing_is_exact_and_a_refit_starts_that_layer_again():
    def build():
        module = Regression()
        module.backbone = module.net[0]
        return module

    unbroken, resumed, saver = build(), build(), ModelCheckpoint(".", "{step}", every_n_train_steps=7)
    with pytest.warns(UserWarning, match="learning rates have no effect"):
        fit(unbroken, 12, regression_data(), BackboneFinetuning(1), saver, enable_checkpointing=True)
        fit(resumed, 12, regression_data(), BackboneFinetuning(1), ckpt_path="step=7.ckpt")
    assert flat(resumed).equal(flat(unbroken))
    assert not unbroken.backbone.weight.equal(build().backbone.weight)
    still = LowerOnly(partial(torch.optim.SGD, lr=0.0))
    assert refit(resumed, regression_data(), max_steps=1, solver=still).backbone.weight.equal(build().backbone.weight)


def test_a_frozen_x_waits_while_y_trains():
    class Waiting(Regression):
        def on_train_epoch_start(self):
            self.x.requires_grad_(self.current_epoch == 1)
            seen.append((self.x.clone(), self.net[0].weight.clone()))

    seen, module = [], Waiting(solver=AdaptiveTPHSD(upper_optimizer=partial(torch.optim.Adam, lr=0.1)))
    fit(module, 45, regression_data(steps_per_epoch=20), report=True)
    assert seen[0][0].equal(seen[1][0]) and not seen[0][1].equal(seen[1][1])
    assert not seen[1][0].equal(seen[2][0]) and seen[2][0].equal(module.x)
    assert refit(module, regression_data(), max_steps=2).x.equal(module.x)


def test_tune_follows_a_layer_that_is_unfrozen():
    found = tune(Thawing(), regression_data(), max_steps=5, trainings=2, logger=False)
    assert found.module.moved == [False, False, False, True, True]
