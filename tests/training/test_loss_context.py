"""Outside a step, a user's losses compute as they do in the fit."""

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import nn
from torch.backends import cudnn
from torch.utils.data import DataLoader, TensorDataset

from lightning_bilevel import (
    TPHSD,
    BilevelAdapter,
    DissolvingCallback,
    QuarticProblem,
    ReportCallback,
    certify,
    compare,
    multistart,
    refit,
    refit_gain,
    tune,
)
from tests.ordinary_support import LeastSquares
from tests.support import Regression, callback, fit, flat, regression_data, samples
from tests.tuning_support import TRAIN, VALIDATION, quiet_tune


class Watched(Regression):
    """It notes what `look` sees at each call of the lower loss."""

    seen, look = None, None

    def lower_loss(self, batch):
        self.seen.append(type(self).look(self, batch))
        return super().lower_loss(batch)


def watched(look, **options):
    return type("Watching", (Watched,), {"seen": [], "look": look, "__init__": Regression.__init__})(**options)


def side_passes(module, data):
    certify(module, data, max_iterations=2)
    refit(module, data, max_steps=2)
    refit_gain(module, data, seeds=2, max_steps=2)
    quiet_tune(module, data, max_steps=2, trainings=2)


def test_the_default_dtype_is_the_plugin_s():
    module = watched(lambda *_: torch.get_default_dtype()).double()
    fit(module, 3, regression_data(), DissolvingCallback(), report=True)
    side_passes(module, regression_data())
    assert set(module.seen) == {torch.float64} and torch.get_default_dtype() == torch.float32


def test_the_mode_is_the_fit_s_whatever_was_called_since():
    module = watched(lambda self, _: (self.training, self.net[0].training))
    module.net[0].eval()
    fit(module, 3, regression_data())
    side_passes(module.eval(), regression_data())
    assert set(module.seen) == {(True, False)} and not module.training


def test_measurements_have_no_tf32():
    module = watched(lambda *_: torch.get_float32_matmul_precision(), solver=TPHSD(hessian_product="exact"))
    try:
        torch.set_float32_matmul_precision("high")
        fit(
            module, 2, regression_data(), LambdaCallback(on_train_batch_end=lambda *_: module.seen.clear()), report=True
        )
        certify(module, regression_data(), max_iterations=2)
        assert set(module.seen) == {"highest"} and torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("weight", [1e-7, 1e3], ids=["would underflow", "overflows at the first scale"])
def test_float16_gradients_have_a_loss_scale(weight):
    class Weighed(Regression):
        def upper_loss(self, batch):
            return weight * nn.functional.mse_loss(self.net(batch[0]).float(), batch[1])

    module, batch = Weighed(), samples(8, 0).tensors
    plugin = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", 2.0**14))
    made = fit(module, 12, DataLoader(samples(8, 0), 8), report=True, plugins=[plugin])
    true = flat_gradient(module.upper_loss(batch), module.net).norm().item()
    for found in (certify(module, [batch], [batch], max_iterations=2), callback(made, ReportCallback).certificate):
        assert found.upper_gradient_norm == pytest.approx(true, rel=0.03)


def flat_gradient(loss, module):
    return torch.cat([part.flatten() for part in torch.autograd.grad(loss, list(module.parameters()))])


@pytest.mark.parametrize("fitted", [False, True])
def test_certify_applies_the_module_s_batch_hooks_as_in_training(fitted):
    class Doubling(Regression):
        def on_after_batch_transfer(self, batch, _):
            return {
                level: [(1 + self.trainer.training) * inputs, targets] for level, (inputs, targets) in batch.items()
            }

    module, plain, (inputs, targets) = Doubling(), Regression(), samples(8, 0).tensors
    if fitted:
        fit(module, 2, regression_data())
        plain.load_state_dict(module.state_dict())
    expected = certify(plain, [(2 * inputs, targets)], [(2 * inputs, targets)], max_iterations=2).feasibility
    loaders = {level: DataLoader(TensorDataset(inputs, targets), 8) for level in ("upper", "lower")}
    for data in ([loaders], loaders.values()):
        assert certify(module, *data, max_iterations=2).feasibility == pytest.approx(expected)


def ordinary_jobs(build):
    loaders = [DataLoader(TensorDataset(*rows), 16) for rows in (TRAIN, VALIDATION)]
    options = {"accelerator": "cpu", "logger": False, "enable_progress_bar": False, "precision": "64-true"}
    tune(build(), loaders[0], val_dataloaders=loaders[1], learn=["decay"], max_steps=4, trainings=2, **options)
    L.Trainer(max_steps=30, enable_checkpointing=False, **options).fit(
        problem := BilevelAdapter(build(), ["decay"]), *loaders
    )
    certify(problem, *reversed(loaders), max_iterations=2)


def test_validation_batches_get_no_augmentation():
    stages = set()

    class Augmenting(LeastSquares):
        def on_after_batch_transfer(self, batch, _):
            stages.add((bool((batch[0][0] == TRAIN[0]).all(1).any()), self.trainer.training))
            return batch

    ordinary_jobs(Augmenting)
    assert stages == {(True, True), (False, False)}


def test_no_recurrent_layer_is_differentiated_in_evaluation_mode_under_cudnn():
    modes = set()

    class Recurrent(LeastSquares):
        def __init__(self):
            super().__init__()
            self.recurrent = nn.GRU(1, 1).double()

        def validation_step(self, batch):
            output = self.recurrent(batch[0][:, :1])[0]
            seen = (self.recurrent.training, cudnn.enabled)
            if output.requires_grad:
                output.register_hook(lambda _: modes.add(seen))
            return super().validation_step([batch[0] + output, batch[1]])

    ordinary_jobs(Recurrent)
    assert modes == {(False, False)} and cudnn.enabled


def test_a_strategy_object_serves_every_start_and_every_run():
    found = multistart(QuarticProblem(seed=0), starts=2, max_steps=2, strategy=SingleDeviceStrategy("cpu"))
    assert len(found.unsolved) == 2
    options = {"seeds": 2, "max_steps": 2, "refit": True, "strategy": SingleDeviceStrategy("cpu")}
    assert len(compare(QuarticProblem, solvers=[TPHSD()], **options).runs) == 2
    assert flat(refit(QuarticProblem(seed=0), max_steps=2, strategy=options["strategy"])).isfinite().all()
