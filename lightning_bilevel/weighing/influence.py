"""How the loss of training samples changes along the direction that lowers the validation loss."""

import itertools
import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn
from torch.nn.parameter import is_lazy
from torchmetrics import Metric

from lightning_bilevel.derivatives import randomness
from lightning_bilevel.derivatives.buffers import evaluating
from lightning_bilevel.derivatives.distributed.ranks import Ranks
from lightning_bilevel.derivatives.survey import graph_nodes
from lightning_bilevel.derivatives.torch_compat import internals
from lightning_bilevel.derivatives.torch_compat.kernels import differentiable_in_evaluation, true_float32
from lightning_bilevel.errors import SetupError, listing
from lightning_bilevel.ordinary.loss_values import layers_with_weights
from lightning_bilevel.ordinary.steps import RETURNED, UpperLoss, choose_loss, run_step, run_upper, split_loader_index
from lightning_bilevel.training.loss_context import BatchTransfer

_FALL = 0.05
"""The step is as long as it takes to lower the validation loss by this fraction, to first order."""


class Influence:
    """λ is the validation gradient over its root mean square across batches, as Adam would scale it. A sample's
    influence is ℓ(y + tλ) - ℓ(y - tλ): positive if training on it lowers the validation loss.

    Use it inside `session`.
    """

    def __init__(self, trainer: Any, monitor: str | None, mode: str | None, upper_loss: UpperLoss) -> None:
        self._trainer, self._module, self._upper_loss = trainer, trainer.lightning_module, upper_loss
        (self._monitor, self._index), self._sign = split_loader_index(monitor), -1 if mode == "max" else 1
        self._ranks, plugin = Ranks.of(trainer), trainer.precision_plugin
        self.transfer = BatchTransfer(self._module, trainer.datamodule, plugin, trainer.strategy.root_device)
        self.row_size = 1
        """How many numbers the last layers put out for one row, once `of_rows` has run."""
        self._y: list[Tensor] = []
        self._origin: list[Tensor] = []
        self._step: list[Tensor] = []

    @contextmanager
    def session(self, seed: int) -> Iterator[None]:
        """Evaluation mode without autocast, which would round the difference away. It leaves no trace."""
        module, device = self._module, self._trainer.strategy.root_device
        recurrent = [layer for layer in module.modules() if isinstance(layer, nn.RNNBase)]
        with (
            randomness.seeded(seed, device),
            self._trainer.precision_plugin.train_step_context(),
            torch.autocast(device.type, enabled=False),
            true_float32(),
            evaluating(module),
            differentiable_in_evaluation(recurrent),
            torch.enable_grad(),
        ):
            try:
                yield
            finally:
                self._move(0)
                self._y = self._origin = self._step = []

    def aim(self, batches: Iterable[Any]) -> None:
        """Find the step from some validation batches."""
        if any(map(is_lazy, self._module.parameters())):  # Their first pass builds them.
            self._validation_loss(self.transfer((batches := list(batches))[0], True, self._index))
        y = [weight for weight in self._module.parameters() if weight.requires_grad and not is_lazy(weight)]
        sums, squares = ([torch.zeros_like(weight, dtype=_wide(weight)) for weight in y] for _ in range(2))
        losses = [self._accumulate(batch, y, sums, squares) for batch in batches]
        size, slope = abs(sum(self._ranks.gather(lambda: sum(losses)))), 0.0
        for total in sums:
            root = self._summed(squares.pop(0)).sqrt_().add_(1e-20)
            slope += float((self._summed(total).square() / root).sum())
            total.div_(root)
        self._y, self._origin, length = y, [weight.detach().clone() for weight in y], _FALL * size / (slope or math.inf)
        # In half precision a shorter step would be lost to rounding.
        self._step = [one.mul_(max(length, torch.finfo(w.dtype).eps * _rms(w))) for one, w in zip(sums, y, strict=True)]

    def _accumulate(self, batch: Any, y: list[Tensor], sums: list[Tensor], squares: list[Tensor]) -> float:
        """Add one batch's gradient and its square, and give its loss. One that is not finite counts for nothing."""
        loss = self._validation_loss(self.transfer(batch, True, self._index))
        gradients = [one.to_dense() for one in torch.autograd.grad(loss, y, materialize_grads=True)]
        if not all(one.isfinite().all() for one in gradients):
            return 0.0
        for total, square, gradient in zip(sums, squares, gradients, strict=True):
            total.add_(gradient)
            square.addcmul_(gradient, gradient)
        return float(loss.detach())

    def of_batch(self, batch: Any) -> tuple[float, float]:
        """Its influence, and its loss."""
        ahead, behind = (self.loss(batch, side) for side in (1, -1))
        return ahead - behind, (ahead + behind) / 2

    def loss(self, batch: Any, side: int = 0) -> float:
        with torch.no_grad():
            return math.nan if (loss := self._training_loss(batch, side)) is None else float(loss)

    def of_rows(self, batch: Any, rows: int) -> tuple[Tensor, Tensor] | None:
        """The influence of each row and how hard it is, from one batch. None if the outputs have no axis of rows.

        With z for the outputs of the last layers, the influence is ∂ℓ/∂z · Δz, and the hardness ‖∂ℓ/∂z‖.
        """
        ahead, behind = (self._outputs(batch, side) for side in (1, -1))
        found = torch.zeros(2, rows, dtype=torch.float64)
        if not ahead or [z.shape for z, _ in ahead] != [z.shape for z, _ in behind]:
            return None
        self.row_size = sum(z.numel() for z, _ in ahead) // rows
        for (z, slope), (other, other_slope) in zip(ahead, behind, strict=True):
            if rows not in z.shape[:2]:
                return None
            mean = (slope.to(_wide(z)) + other_slope) * (rows / 2)
            terms = (term.movedim(z.shape.index(rows), 0) for term in (mean * (z - other), mean.square()))
            found += torch.stack([term.reshape(rows, -1).sum(1) for term in terms]).cpu()
        return found[0], found[1].sqrt()

    def _outputs(self, batch: Any, side: int) -> list[tuple[Tensor, Tensor]]:
        """The outputs that reach the loss through no further layer with weights, each with its gradient."""
        order: dict[int, int] = {}

        def cut(output: Tensor) -> Tensor:
            if not output.is_floating_point():
                return output
            order[id(leaf := output.detach().requires_grad_())] = next(numbers)
            return leaf.clone()

        numbers = itertools.count()
        with ExitStack() as stack:
            for layer in layers_with_weights(self._module):
                hook = layer.register_forward_hook(lambda _, __, output: apply_to_collection(output, Tensor, cut))
                stack.enter_context(hook)
            loss = self._training_loss(batch, side)
        ends = [] if loss is None or not loss.requires_grad else internals.leaves(list(graph_nodes([loss]))) or []
        leaves = sorted((end for end in ends if id(end) in order), key=lambda end: order[id(end)])
        gradients = torch.autograd.grad(loss, leaves) if leaves else ()  # type: ignore[arg-type]
        return [(leaf.detach(), gradient) for leaf, gradient in zip(leaves, gradients, strict=True)]

    def _training_loss(self, batch: Any, side: int) -> Tensor | None:
        """Both sides draw the same random numbers."""
        self._move(side)
        with randomness.preserved(randomness.all_sources(self._module.device) if side > 0 else []):
            loss = run_step(self._module, "training_step", batch).get(RETURNED)
        return loss.mean() if isinstance(loss, Tensor) else None

    def _validation_loss(self, batch: Any) -> Tensor:
        logged = run_upper(self._module, self._upper_loss, batch, self._index)
        if (name := choose_loss(logged, self._monitor, self._upper_loss)) is not None:
            return logged[name] * (self._sign if name == self._monitor else 1)  # type: ignore[no-any-return]
        if losses := [
            name for name, value in logged.items() if "loss" in name.lower() and not isinstance(value, Metric)
        ]:
            raise SetupError(
                f"The validation loss {listing(losses)} has no gradient. Log it without `.item()` or `.detach()`, "
                "or pass `upper_loss`, such as `lambda module, batch: module.training_step(batch, 0)`."
            )
        loss = run_step(self._module, "training_step", batch).get(RETURNED)
        if not (isinstance(loss, Tensor) and loss.requires_grad):
            raise SetupError("Neither step gives a loss with a gradient on the validation data. Pass `upper_loss`.")
        return loss.mean()

    def _move(self, side: int) -> None:
        for weight, origin, step in zip(self._y, self._origin, self._step, strict=True):
            weight.data.copy_(origin.add(step, alpha=side) if side else origin)

    def _summed(self, tensor: Tensor) -> Tensor:
        if self._ranks.size > 1:
            torch.distributed.all_reduce(tensor)
        return tensor


def _wide(tensor: Tensor) -> torch.dtype:
    return torch.promote_types(tensor.dtype, torch.float32)


def _rms(weight: Tensor) -> float:
    return float(weight.detach().float().square().mean().sqrt()) if weight.numel() else 0.0
