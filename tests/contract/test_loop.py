"""The training loop."""

import gc
from datetime import timedelta

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch.utils.data import DataLoader

import lightning_bilevel
from lightning_bilevel import Solver
from tests.support import SOLVERS, Regression, fit, flat, regression_data, samples, slow, trainer


def test_every_public_solver_is_under_contract():
    public = [getattr(lightning_bilevel, name) for name in lightning_bilevel.__all__]
    kinds = {kind for kind in public if isinstance(kind, type) and issubclass(kind, Solver)}
    assert {type(build()) for build in SOLVERS.values()} == kinds - {Solver}


def test_a_batch_is_one_global_step(solver):
    module = Regression(solver=solver())
    made = fit(module, -1, regression_data(), max_epochs=3)
    assert made.global_step == module.solver_state.steps == 15


def test_the_logged_figures_are_those_of_the_steps_start(solver):
    module, batch = Regression(solver=solver()).double(), [tensor.double() for tensor in samples(8, 0).tensors]
    g = module.lower_loss(batch)
    v = torch.cat([part.reshape(-1) for part in torch.autograd.grad(g, list(module.net.parameters()))])
    expected = {"upper_loss": module.upper_loss(batch), "lower_loss": g, "feasibility": v.norm()}
    logged = fit(module, 1, DataLoader(samples(8, 0), 8)).callback_metrics
    for name, value in expected.items():
        assert logged[f"bilevel/{name}"].item() == pytest.approx(value.item(), rel=1e-12)


def test_micro_batches_give_the_whole_batchs_step(solver):
    whole, pieces = (Regression(solver=solver(), micro_batches=count).double() for count in (1, 3))
    for module in (whole, pieces):
        fit(module, 10, regression_data())
    assert torch.allclose(flat(whole), flat(pieces), rtol=0, atol=1e-6)


def test_clipping_scales_a_long_gradient_and_leaves_a_short_one(solver):
    free, loose, tight = (Regression(solver=solver(), gradient_clip_val=clip) for clip in (None, 1e6, 1e-2))
    for module in (free, loose, tight):
        fit(module, 6, regression_data())
    assert torch.equal(flat(free), flat(loose))
    assert not torch.allclose(flat(free), flat(tight), atol=1e-3)


def test_batch_norm_and_logging_count_one_pass_a_step(solver):
    class Counting(Regression):
        first_passes = 0

        def lower_loss(self, batch):
            self.first_passes += self.is_first_pass
            self.log("passes", 1.0, on_step=False, on_epoch=True, reduce_fx="sum")
            return super().lower_loss(batch)

    module = Counting(batch_norm=True, solver=solver())
    made = fit(module, 5, regression_data())
    assert module.first_passes == module.net[1].num_batches_tracked == made.callback_metrics["passes"] == 5


def test_batch_norm_takes_the_statistics_of_the_lower_batch(solver):
    module, twin = Regression(batch_norm=True, solver=solver()), Regression(batch_norm=True)
    twin.net(samples(40, 1).tensors[0])
    fit(module, 1, regression_data(batch_size=40))
    assert torch.equal(module.net[1].running_mean, twin.net[1].running_mean)


def test_early_stopping_and_checkpoints_can_monitor_a_logged_name(solver):
    stop = EarlyStopping("bilevel/feasibility", stopping_threshold=1e9)
    best = ModelCheckpoint("best", monitor="bilevel/lower_loss", every_n_train_steps=2)
    made = fit(Regression(solver=solver()), 50, regression_data(), stop, best, enable_checkpointing=True)
    assert made.global_step == 5
    assert torch.load(best.best_model_path)["global_step"] in (2, 4)


def test_a_time_interval_checkpoint_is_written(solver):
    saver = ModelCheckpoint("timed", train_time_interval=timedelta(microseconds=1))
    fit(Regression(solver=solver()), 4, regression_data(), saver, enable_checkpointing=True)
    assert torch.load(saver.best_model_path)["global_step"] == 4


def test_fast_dev_run(solver):
    assert fit(Regression(solver=solver()), -1, regression_data(), fast_dev_run=True, report=True).global_step == 1


def test_a_second_fit_goes_on_with_the_same_trainer_and_starts_afresh_with_another(solver):
    module, made = Regression(solver=solver()), trainer(5)
    made.fit(module, regression_data())
    made.fit_loop.epoch_loop.max_steps = 10
    made.fit(module, regression_data())
    assert module.solver_state.steps == 10
    fit(module, 3, regression_data())
    assert module.solver_state.steps == 3


def test_the_report_changes_nothing(solver):
    silent, reported = (Regression(dropout=0.3, batch_norm=True, solver=solver()) for _ in range(2))
    for module in (silent, reported):
        torch.manual_seed(0)
        fit(module, 5, regression_data(), report=module is reported)
    torch.testing.assert_close(silent.state_dict(), reported.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("name", ["AdaptiveTPHSD", "TPHSD"])
@pytest.mark.parametrize("steps", [600, slow(3000)])
def test_memory_is_flat_over_many_steps(name, steps):
    alive = []

    class Census(Regression):
        def on_train_batch_end(self, *_):
            if self.global_step in (2 * steps // 3, steps):
                gc.collect()
                alive.append(sum(item.numel() for item in gc.get_objects() if type(item) is torch.Tensor))

    fit(Census(solver=SOLVERS[name]()), steps, regression_data(steps_per_epoch=200))
    assert alive[1] <= alive[0] + 50
