"""Which of torch's kernels a pass runs on."""

from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn
from torch.backends import cuda, cudnn, mkldnn
from torch.nn.attention import SDPBackend, sdpa_kernel

HALF = (torch.float16, torch.bfloat16)

_ANY: Any = (cuda, cudnn, mkldnn)
_BACKENDS = [_ANY[0].matmul, _ANY[1].conv, _ANY[1].rnn, _ANY[2].matmul, _ANY[2].conv, _ANY[2].rnn]


@contextmanager
def twice_differentiable(traits: Collection[str]) -> Iterator[None]:
    """Swap fused attention, compiled code and cuDNN's recurrent layers for forms that have a double backward."""
    with ExitStack() as stack:
        if "attention" in traits or "compiled" in traits:
            stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        if "compiled" in traits:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        if "recurrent" in traits:
            _set(stack, cudnn, "enabled", False)
        yield


@contextmanager
def differentiable_in_evaluation(layers: Collection[nn.RNNBase]) -> Iterator[None]:
    """cuDNN has no gradient for a recurrent layer in evaluation mode, which a loss may enter at any moment."""

    def check(layer: nn.Module, _: Any) -> None:
        if not layer.training and torch.is_grad_enabled():
            _set(stack, cudnn, "enabled", False)

    with ExitStack() as stack:
        for layer in layers:
            stack.enter_context(layer.register_forward_pre_hook(check))
        yield


@contextmanager
def true_float32() -> Iterator[None]:
    """No TF32 or bfloat16 inside float32 products, whose rounding would swamp a finite difference.

    Torch has an older and a newer set of switches, and refuses to read the older once the two disagree.
    """
    with ExitStack() as stack:
        loose = [(backend, mode) for backend in _BACKENDS if (mode := backend.fp32_precision) not in ("ieee", "none")]
        for backend, mode in loose:
            stack.callback(setattr, backend, "fp32_precision", mode)
        with suppress(RuntimeError):
            if cudnn.allow_tf32:
                _set(stack, cudnn, "allow_tf32", False)
        with suppress(RuntimeError):
            if (precision := torch.get_float32_matmul_precision()) != "highest":
                stack.callback(torch.set_float32_matmul_precision, precision)
                torch.set_float32_matmul_precision("highest")
        for backend, _ in loose:
            backend.fp32_precision = "ieee"
        yield


@contextmanager
def widened(module: nn.Module) -> Iterator[None]:
    """The frozen weights and the buffers that are in half precision, in float32."""
    with ExitStack() as stack:
        for tensor in (*module.parameters(), *module.buffers()):
            if tensor.dtype in HALF:
                _set(stack, tensor, "data", tensor.data.float())
        yield


def widen(batch: Any) -> Any:
    return apply_to_collection(batch, Tensor, lambda t: t.float() if t.dtype in HALF else t, allow_frozen=True)


def _set(stack: ExitStack, owner: Any, name: str, value: Any) -> None:
    stack.callback(setattr, owner, name, getattr(owner, name))
    setattr(owner, name, value)
