"""Precision and devices."""

import pytest
import torch
from lightning.pytorch.plugins import MixedPrecision

from lightning_bilevel import SetupError
from lightning_bilevel.solvers.storage import dump_state
from tests.support import Regression, fit, flat, regression_data, trainer


class Watched(Regression):
    def lower_loss(self, batch):
        if self.is_first_pass:
            self.seen = self.net[0](batch[0]).dtype
        return super().lower_loss(batch)


def trained(solver, **options):
    module = Watched(solver=solver())
    torch.manual_seed(0)
    trainer(6, report=True, **options).fit(module, regression_data())
    return module


def scaled(scale):
    return [MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=scale))]


def assert_follows(module, reference, share):
    travelled = (flat(reference) - flat(Regression())).norm()
    assert (flat(module) - flat(reference)).norm() < share * travelled


def test_each_precision_is_really_used_and_follows_float32(solver):
    reference = trained(solver)
    for options, dtype, share in (
        ({"precision": "64-true"}, torch.float64, 0.2),
        ({"precision": "bf16-mixed"}, torch.bfloat16, 0.2),
        ({"plugins": scaled(256.0)}, torch.float16, 0.05),
    ):
        module = trained(solver, **options)
        assert module.seen == dtype
        assert_follows(module, reference, share)


def test_an_overflow_skips_the_step_and_leaves_the_state(solver):
    snapshots = []

    class Overflowing(Regression):
        def on_train_batch_start(self, *_):
            snapshots.append((flat(self), repr(dump_state(self.solver_state)), self.net[1].running_mean.clone()))
            if self.global_step == 4:
                self.trainer.precision_plugin.scaler.update(2.0**40)

    made = fit(Overflowing(batch_norm=True, solver=solver()), 6, regression_data(), plugins=scaled(256.0))
    assert not torch.equal(snapshots[3][0], snapshots[4][0])
    assert torch.equal(snapshots[4][0], snapshots[5][0])
    assert snapshots[4][1] == snapshots[5][1]
    assert torch.equal(snapshots[4][2], snapshots[5][2])
    assert made.precision_plugin.scaler.get_scale() == 2.0**38


@pytest.mark.parametrize("precision", ["bf16-true", "16-true"])
def test_half_precision_weights_are_refused_with_the_reason(solver, precision):
    with pytest.raises(SetupError, match=r"round away.*bf16-mixed"):
        trained(solver, precision=precision)


@pytest.mark.gpu
@pytest.mark.parametrize("precision", ["32-true", "64-true", "bf16-mixed"])
def test_a_gpu_follows_the_cpu(solver, precision):
    assert_follows(trained(solver, accelerator="cuda", devices=1, precision=precision), trained(solver), 0.2)


@pytest.mark.gpu
def test_a_gpu_trains_with_loss_scaling(solver):
    module = Regression(solver=solver())
    fit(module, 30, regression_data(), accelerator="cuda", devices=1, precision="16-mixed")
    assert module.solver_state.steps > 20


@pytest.mark.gpu
def test_a_checkpoint_moves_from_a_gpu_to_the_cpu(solver):
    made = fit(Regression(dropout=0.2, solver=solver()), 6, regression_data(), accelerator="cuda", devices=1)
    made.save_checkpoint("gpu.ckpt")
    module = Regression(dropout=0.2, solver=solver())
    fit(module, 9, regression_data(), ckpt_path="gpu.ckpt")
    assert module.solver_state.steps == 9
