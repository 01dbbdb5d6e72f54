"""What goes wrong on a GPU. Each test emulates it on the CPU, and those with `device` also run on a GPU."""

import os
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import torch
import yaml
from lightning.pytorch.utilities.memory import is_oom_error
from torch import nn
from torch.backends import cudnn
from torch.nn import functional
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader, TensorDataset

from lightning_bilevel import (
    TPHSD,
    AdaptiveTPHSD,
    BilevelDataModule,
    BilevelError,
    ReportCallback,
    certify,
    refit,
    tune,
)
from lightning_bilevel.data.feed import BatchReader
from lightning_bilevel.derivatives import randomness
from lightning_bilevel.derivatives.batches import tensors_in
from lightning_bilevel.derivatives.torch_compat import kernels
from lightning_bilevel.solvers.storage import dump_state
from lightning_bilevel.training.device_config import DeviceConfig
from lightning_bilevel.training.history import History, device_config_of
from tests.support import REPOSITORY, Regression, callback, fit, regression_data, samples


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def device(request):
    return {"accelerator": request.param, "devices": 1}


class Around(Regression):
    """A layer of your choice before the network. `look` is noted at each pass of the lower loss."""

    def __init__(self, layer, look=lambda: None, **kwargs):
        super().__init__(**kwargs)
        self.layer, self.look, self.seen = layer, look, []

    def upper_loss(self, batch):
        hidden = self.layer(batch[0].view(-1, 2, 2))
        return functional.mse_loss(self.net((hidden[0] if isinstance(hidden, tuple) else hidden).flatten(1)), batch[1])

    def lower_loss(self, batch):
        self.seen.append(self.look())
        return self.upper_loss(batch) + self.x.exp().sum() * self.net[0].weight.square().sum()


def switches():
    return [backend.fp32_precision for backend in (cudnn.conv, cudnn.rnn, torch.backends.cuda.matmul)]


def test_both_gradients_of_a_difference_run_without_tf32(device):
    module = Around(nn.Tanh(), lambda: (cudnn.allow_tf32, torch.get_float32_matmul_precision(), "tf32" in switches()))
    module.solver = TPHSD(hessian_product="finite_difference")
    try:
        torch.set_float32_matmul_precision("high")
        fit(module, 2, regression_data(), **device)
        assert module.look() == (True, "high", True)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert module.seen[1:] == [(False, "highest", False)] * 4


def test_tf32_that_was_set_by_the_newer_switches_goes_and_comes_back():
    matmul, before = torch.backends.cuda.matmul, switches()
    try:
        cudnn.conv.fp32_precision, matmul.fp32_precision = "ieee", "tf32"
        with kernels.true_float32():
            assert "tf32" not in switches()
        assert switches() == ["ieee", "tf32", "tf32"]
    finally:
        cudnn.conv.fp32_precision, _, matmul.fp32_precision = before


def test_a_recurrent_layer_leaves_cudnn_for_double_backward(device):
    module = Around(nn.GRU(2, 2, batch_first=True), lambda: cudnn.enabled, solver=TPHSD(hessian_product="exact"))
    fit(module, 2, regression_data(), **device)
    assert module.hessian_product == "exact" and not module.seen[-1] and cudnn.enabled


def test_passes_with_dropout_keep_to_one_attention_kernel(device):
    class Attention(nn.Module):
        def forward(self, tokens):
            tokens = (tokens * scale.to(tokens.device))[:, None]
            return functional.dropout(functional.scaled_dot_product_attention(tokens, tokens, tokens), 0.1)

    scale = torch.ones((), requires_grad=True)
    module = Around(Attention(), torch.backends.cuda.flash_sdp_enabled, solver=TPHSD())
    fit(module, 3, regression_data(), **device)
    assert module.seen[0] and not any(module.seen[1:])


class SyncBatchNorm(torch.autograd.Function):
    """As torch's own, it has this name and a backward pass that is not differentiated rightly."""

    @staticmethod
    def forward(ctx, inputs):
        return inputs.clone()

    @staticmethod
    def backward(ctx, gradient):
        return gradient.detach()


def test_a_difference_that_nothing_can_check_is_warned_of():
    module = Regression(solver=TPHSD())
    module.net[0].register_forward_hook(lambda _, __, output: SyncBatchNorm.apply(output))
    with pytest.warns(UserWarning, match="no exact product to check them against.*SyncBatchNorm"):
        fit(module, 1, regression_data())


@pytest.mark.parametrize(
    "error", [torch.OutOfMemoryError("CUDA out of memory."), RuntimeError("DefaultCPUAllocator: can't allocate memory")]
)
def test_running_out_of_memory_in_double_backward_is_called_that(error):
    def fail(gradient):
        if gradient.requires_grad:
            raise error

    module = Regression(solver=TPHSD())
    module.net[0].register_forward_hook(lambda _, __, output: output.register_hook(fail) and None)
    with pytest.raises(BilevelError, match=r"ran out of memory.*`micro_batches`") as caught:
        fit(module, 1, regression_data())
    assert is_oom_error(caught.value) and module.hessian_product is None


def test_refit_certify_and_tune_run_where_and_as_the_fit_did(device):
    seen, data = set(), regression_data()
    module = Regression()
    module.net.register_forward_hook(lambda _, __, output: seen.add((output.device.type, output.dtype)))
    fit(module, 2, data, precision="bf16-mixed", **device)
    for job in (
        partial(refit, module, data),
        partial(certify, module, [data.upper.tensors], [data.lower.tensors], max_iterations=2),
        partial(tune, module, data, max_steps=2, trainings=1, logger=False),
    ):
        seen.clear()
        job()
        assert (device["accelerator"], torch.bfloat16) in seen and module.device.type == "cpu"


def test_the_gpu_of_the_fit_is_remembered_for_as_long_as_it_exists(monkeypatch):
    module = Regression()
    History.of(module).fitted = DeviceConfig(torch.device("cuda", 1), "16-mixed")
    for count, expected in ((2, {"accelerator": "cuda", "devices": [1], "precision": "16-mixed"}), (1, None)):
        monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
        monkeypatch.setattr(torch.cuda, "device_count", lambda count=count: count)
        assert device_config_of(module).open_options({}) == (expected or {"precision": "32-true"})


def test_the_state_leaves_the_device_with_the_module(device):
    module = Regression(solver=AdaptiveTPHSD(partial(torch.optim.Adam, lr=0.01)), tilt=1e-3)
    fit(module, 6, regression_data(), **device)
    state = module.solver_state
    assert {tensor.device.type for tensor in tensors_in(dump_state(state))} == {"cpu"}
    module = Regression()
    fit(module, 6, regression_data(), **device)
    torch.__future__.set_swap_module_params_on_conversion(True)  # Keeps the parameters, as a move to a GPU does.
    try:
        module._run.problem.x.follow(), module._run.problem.y.follow()
        module.to("meta")
    finally:
        torch.__future__.set_swap_module_params_on_conversion(False)
    assert {tensor.device.type for tensor in tensors_in(dump_state(module.solver_state))} == {"meta"}


@pytest.mark.parametrize("product", ["auto", "finite_difference"])
def test_a_frozen_bfloat16_layer_works_under_mixed_precision(device, product):
    module = Around(nn.Linear(2, 2).bfloat16().requires_grad_(False), solver=AdaptiveTPHSD(hessian_product=product))
    data = regression_data()
    made = fit(module, 6, data, precision="bf16-mixed", report=True, **device)
    assert callback(made, ReportCallback).certificate.feasibility > 0 and module.layer.weight.dtype == torch.bfloat16
    assert "in bf16-mixed" in certify(module, [data.upper.tensors], [data.lower.tensors], max_iterations=2).data


@pytest.mark.parametrize(
    "layer", [nn.SiLU, partial(nn.TransformerEncoderLayer, 2, 1, 8, 0.0, "gelu", batch_first=True)]
)
@pytest.mark.parametrize("batch_size", [40, 8])
def test_rounding_is_not_taken_for_noise(device, layer, batch_size):
    module, loader = Around(layer()), DataLoader(samples(40, 1), batch_size, shuffle=True)
    fit(module, 10, loader, precision="bf16-mixed", **device)
    assert module.solver_state.noise.in_either == (batch_size == 8)


def test_nothing_turns_a_float32_problem_into_float64():
    class Float32Only(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            if any(t.dtype == torch.float32 and t.numel() > 6 for t in tensors_in(args)):
                assert all(t.dtype != torch.float64 for t in tensors_in(result)), func
            return result

    module, data = Regression(tilt=1e-3), regression_data(40)
    with Float32Only():
        fit(module, 3, data)
        assert certify(module, [data.upper.tensors], [data.lower.tensors], max_iterations=2).feasibility > 0
    for path in (REPOSITORY / "configs").iterdir():
        options = yaml.safe_load(path.read_bytes())["trainer"]
        assert options.get("precision") != "64-true" or options["accelerator"] == "cpu"


def test_the_seed_goes_to_the_generator_of_the_modules_device(monkeypatch):
    backend = SimpleNamespace(current=0, seeded=[])

    @contextmanager
    def on(device):
        backend.current = device.index
        yield
        backend.current = 0

    backend.device, backend.manual_seed = on, lambda seed: backend.seeded.append((backend.current, seed))
    monkeypatch.setattr(torch, "get_device_module", lambda _: backend)
    randomness.torch_sources(torch.device("cuda", 1))[1].seed(7)
    assert backend.seeded == [(1, 7)]


@pytest.mark.gpu(count=2)
def test_dropout_is_replayed_on_the_second_gpu():
    module = Regression(dropout=0.5, solver=TPHSD())
    fit(module, 2, regression_data(), accelerator="cuda", devices=[1])
    assert module.hessian_product == "finite_difference"


class WhoLoads(TensorDataset):
    def __getitem__(self, index):
        return *super().__getitem__(index), os.getpid()


def test_workers_live_across_epochs_and_batches_are_pinned_for_a_gpu(device, monkeypatch):
    class Noting(Regression):
        def on_before_batch_transfer(self, batch, _):
            seen.add((int(batch["lower"][2][0]), batch["lower"][0].is_pinned()))
            return batch

    seen, dataset = set(), WhoLoads(*samples(16, 0).tensors)
    fit(Noting(), 6, BilevelDataModule(dataset, dataset, 8, num_workers=1), **device)
    ((worker, pinned),) = seen
    assert worker != os.getpid() and pinned == (device["accelerator"] == "cuda")
    monkeypatch.setattr("lightning_bilevel.data.feed.DataLoader", loader := Mock())
    BatchReader([torch.zeros(1, device="meta")], 0, pin=True)
    BatchReader([torch.zeros(1)], 0, pin=True)
    assert [call.kwargs["pin_memory"] for call in loader.call_args_list] == [True]
