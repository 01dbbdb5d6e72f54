"""Checkpoints."""

import os
import signal

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DataLoader

from lightning_bilevel import SineProblem
from tests.support import Regression, callback, fit, flat, regression_data, samples


def every_step():
    return ModelCheckpoint("steps", "{step}", every_n_train_steps=1, save_top_k=-1)


def assert_same_bits(first, second):
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)


@pytest.mark.filterwarnings("ignore:Checkpoint directory", "ignore:Be aware that when using")
def test_a_resumed_run_ends_on_the_same_bits(solver):
    def build():
        return Regression(dropout=0.2, batch_norm=True, solver=solver())

    unbroken = build()
    switches = callback(fit(unbroken, 14, regression_data(), every_step(), enable_checkpointing=True)).switch_steps
    for step in sorted({1, 3, 5, 7, 10, *(k + 1 for k in switches[:3])}):
        resumed = build()
        torch.manual_seed(step)
        made = fit(resumed, 14, regression_data(), ckpt_path=f"steps/step={step}.ckpt")
        assert_same_bits(unbroken, resumed)
        assert callback(made).switch_steps == switches


@pytest.mark.filterwarnings("ignore:Be aware that when using")
def test_a_run_without_data_resumes_around_each_switch(solver):
    unbroken = SineProblem(seed=0, solver=solver()).double()
    switches = callback(fit(unbroken, 45, None, every_step(), enable_checkpointing=True)).switch_steps
    for step in {40, *(k + later for k in switches[:3] for later in (0, 1, 2))} - {0}:
        resumed = SineProblem(seed=1, solver=solver()).double()
        fit(resumed, 45, ckpt_path=f"steps/step={step}.ckpt")
        assert_same_bits(unbroken, resumed)


@pytest.mark.filterwarnings("ignore:Be aware that when using")
@pytest.mark.parametrize("stop", [3, 5])
def test_a_run_resumes_after_sigterm(solver, stop):
    class Terminate(L.Callback):
        def on_train_batch_end(self, trainer, *_):
            if trainer.global_step == stop:
                os.kill(os.getpid(), signal.SIGTERM)

    unbroken, stopped, resumed = (Regression(dropout=0.2, solver=solver()) for _ in range(3))
    torch.manual_seed(0)
    fit(unbroken, 12, regression_data())
    saver = ModelCheckpoint("saved", save_on_exception=True, every_n_epochs=0)
    torch.manual_seed(0)
    handler = signal.getsignal(signal.SIGTERM)
    with pytest.raises(SystemExit):
        fit(stopped, 12, regression_data(), saver, Terminate(), enable_checkpointing=True)
    signal.signal(signal.SIGTERM, handler)
    (path,) = os.listdir("saved")
    fit(resumed, 12, regression_data(), ckpt_path=f"saved/{path}")
    assert_same_bits(unbroken, resumed)


@pytest.mark.filterwarnings("ignore:You're resuming from a checkpoint that ended", "ignore:Be aware that when using")
def test_with_plain_loaders_the_solvers_state_is_whole(solver):
    # One batch an epoch, so the order cannot differ and any difference would be the solver's.
    loaders = {"upper": DataLoader(samples(8, 0), 8), "lower": DataLoader(samples(8, 1), 8)}
    unbroken, resumed = Regression(solver=solver()), Regression(solver=solver())
    fit(unbroken, 10, loaders, every_step(), enable_checkpointing=True)
    fit(resumed, 10, loaders, ckpt_path="steps/step=6.ckpt")
    assert_same_bits(unbroken, resumed)


def test_a_checkpoint_loads_weights_only_and_brings_back_its_solver(solver):
    module = Regression(solver=solver(), width=3, micro_batches=2)
    fit(module, 3, regression_data()).save_checkpoint("saved.ckpt")
    assert torch.load("saved.ckpt", weights_only=True)["bilevel"]["format_version"] == 4
    loaded = Regression.load_from_checkpoint("saved.ckpt", weights_only=True)
    assert (type(loaded.solver), vars(loaded.solver)) == (type(module.solver), vars(module.solver))
    assert loaded.micro_batches == 2
    assert torch.equal(flat(loaded), flat(module))
