"""One model run on several tasks at once, each with weights of its own."""

import logging
from collections.abc import Callable, Collection
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn
from torch.func import functional_call, vmap

from lightning_bilevel.derivatives.torch_compat import kernels
from lightning_bilevel.derivatives.torch_compat.memory import is_out_of_memory
from lightning_bilevel.errors import SetupError, quoted
from lightning_bilevel.problems.few_shot.recomputation import recomputes

log = logging.getLogger(__name__)

Weights = dict[str, Tensor]
"""By name, each with the tasks along its first axis."""
Loss = Callable[[Tensor, Tensor], Tensor]


class TaskLosses:
    """Gives each task's loss and outputs. Autograd then differentiates all tasks in one pass.

    Attributes:
        vectorised: Whether `vmap` runs the tasks. It turns False if the model cannot take that.
    """

    def __init__(self, model: nn.Module, loss: Loss, vectorised: bool) -> None:
        self.model, self.loss, self.vectorised = model, loss, vectorised
        self._checked_modes: set[bool] = set()
        norms = {name: layer for name, layer in model.named_modules() if getattr(layer, "track_running_stats", False)}
        self._frozen_norms = [layer for layer in norms.values() if not layer.training]
        # Running statistics would mix the tasks, so a layer that trains normalises by the samples at hand.
        self.statistics: dict[str, Any] = {
            name: None for path, layer in norms.items() if layer.training for name, _ in layer.named_buffers(path)
        }

    def __call__(self, weights: Weights, inputs: Any, targets: Tensor) -> tuple[Tensor, Tensor]:
        for layer in self._frozen_norms:
            layer.eval()
        with kernels.twice_differentiable(["attention", "recurrent"]):
            if torch.is_grad_enabled() and self.model.training not in self._checked_modes:
                self._check(weights, inputs, targets)
            if self.vectorised:
                try:
                    return vmap(self._one, randomness="different")(weights, inputs, targets)
                except RuntimeError as error:
                    if is_out_of_memory(error):
                        raise
                    cause = str(error).partition("\n")[0]
                result = self._in_turn(weights, inputs, targets)  # A mistake of the user's comes up here again.
                log.info("The tasks run one at a time, since the model cannot be vectorised: %s", cause)
                self.vectorised = False
                return result
            return self._in_turn(weights, inputs, targets)

    def _check(self, weights: Weights, inputs: Any, targets: Tensor) -> None:
        first = apply_to_collection(inputs, Tensor, torch.select, 0, 0)
        if recomputes(self.model, lambda own: self._one(own, first, targets[0])[0], weights.keys()):
            self.vectorised = False
        self._checked_modes.add(self.model.training)

    def _in_turn(self, weights: Weights, inputs: Any, targets: Tensor) -> tuple[Tensor, Tensor]:
        apart = {name: weight.unbind() for name, weight in weights.items()}
        results = [
            self._one(
                {name: own[task] for name, own in apart.items()},
                apply_to_collection(inputs, Tensor, torch.select, 0, task),
                targets[task],
            )
            for task in range(len(targets))
        ]
        return torch.stack([loss for loss, _ in results]), torch.stack([outputs for _, outputs in results])

    def _one(self, weights: Weights, inputs: Any, targets: Tensor) -> tuple[Tensor, Tensor]:
        args, keywords = ((), inputs) if isinstance(inputs, dict) else ((inputs,), {})
        outputs = functional_call(self.model, {**self.statistics, **weights}, args, keywords)
        outputs = getattr(outputs, "logits", outputs)
        loss = self.loss(outputs, targets)
        if not isinstance(loss, Tensor) or loss.ndim:
            raise SetupError("`loss` must return a scalar tensor: the mean over one task's samples.")
        return loss, outputs


def adapting(model: nn.Module, layers: Collection[str] | None) -> list[str]:
    """The names of the trainable parameters in those layers, or in all."""
    names = [name for name, parameter in model.named_parameters() if parameter.requires_grad]
    chosen = set(names if layers is None else ())
    for layer in layers or ():
        if not (inside := [name for name in names if f"{name}.".startswith(f"{layer}.")]):
            known = ", ".join(dict.fromkeys(name.rpartition(".")[0] or name for name in names))[:2000]
            raise SetupError(
                f"`adapted_layers` got {quoted(layer)}, which has no trainable parameter. Choose from {known}."
            )
        chosen.update(inside)
    if not chosen:
        raise SetupError("No trainable parameter is left to adapt. Check `adapted_layers`, and what is frozen.")
    return [name for name in names if name in chosen]
