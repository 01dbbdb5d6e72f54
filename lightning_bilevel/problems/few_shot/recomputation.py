"""An activation checkpoint runs its layers again in the backward pass, when they no longer hold a task's weights."""

from collections.abc import Callable, Collection
from contextlib import ExitStack

import torch
from torch import Tensor, nn

from lightning_bilevel.derivatives import randomness
from lightning_bilevel.errors import SetupError


def recomputes(model: nn.Module, loss_with: Callable[[dict[str, Tensor]], Tensor], adapted: Collection[str]) -> bool:
    """Whether the backward pass runs a layer again. It refuses a model that would then read an adapted weight.

    The model's own adapted weights are NaN during a trial pass, so any such reading shows in a gradient.
    """
    own = {name: weight for name, weight in model.named_parameters() if weight.requires_grad}
    calls: list[nn.Module] = []

    def gradients(poisoned: bool) -> list[Tensor]:
        copies = {name: weight.detach().requires_grad_() for name, weight in own.items()}
        with ExitStack() as stack, randomness.preserved(randomness.torch_sources(next(iter(own.values())).device)):
            loss = loss_with(copies)
            for name, weight in own.items():
                stack.callback(setattr, weight, "grad", weight.grad)
                stack.callback(setattr, weight, "data", weight.data)
                weight.grad = None
                weight.data = torch.full_like(weight, torch.nan) if poisoned and name in adapted else weight.data
            for layer in model.modules():
                stack.enter_context(layer.register_forward_pre_hook(lambda layer, _: calls.append(layer)))
            if loss.requires_grad:
                loss.backward()
            strays = [torch.tensor(torch.nan) for name in adapted if poisoned and own[name].grad is not None]
            return strays + [weight.grad for weight in (*copies.values(), *own.values()) if weight.grad is not None]

    def is_finite(poisoned: bool) -> bool:
        return all(gradient.to_dense().isfinite().all() for gradient in gradients(poisoned))

    if not is_finite(poisoned=True) and is_finite(poisoned=False):
        raise SetupError(
            "The model has an activation checkpoint around layers that adapt. It would recompute them with the shared "
            "weights, and give a wrong hypergradient. Turn it off, as by `gradient_checkpointing_disable()`, or leave "
            "those layers out of `adapted_layers`. With hypergradient='implicit', memory does not grow with the steps."
        )
    return bool(calls)
