"""Where in a user's classifier to read the features that the labels are judged on."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lightning_bilevel.derivatives.batches import tensors_in
from lightning_bilevel.labels.reweighting.predictions import evaluating, logits_of, predict

_WIDEST = 4096


class FeatureLayers(NamedTuple):
    """The layers whose inputs are the features, by name, or none for the logits.

    Attributes:
        fixed: Whether the features come before everything that trains, and so know nothing of the labels.
        deep: Whether the classifier puts more than one trained layer after them.
    """

    names: list[str]
    fixed: bool
    deep: bool

    @staticmethod
    def of(module: Any, batch: Any) -> "FeatureLayers":
        """What the first trained layers take if that is a table, and else what the last linear layer takes."""
        calls: list[tuple[str, list[Tensor]]] = []
        layers = module.model.named_modules()
        trained = [name for name, layer in layers if any(p.requires_grad for p in layer.parameters(recurse=False))]
        with evaluating(module), torch.enable_grad(), _watching(module, trained, calls.append):
            logits_of(module, batch)

        def is_table(inputs: list[Tensor]) -> bool:
            return bool(inputs) and all(
                t.ndim == 2 and len(t) == len(batch[1]) and t.is_floating_point() and not t.is_sparse for t in inputs
            )

        first = [(name, inputs) for name, inputs in calls if not any(tensor.requires_grad for tensor in inputs)]
        if (
            all(is_table(inputs) for _, inputs in first)
            and 0 < sum(t.shape[1] for _, ts in first for t in ts) <= _WIDEST
        ):
            return FeatureLayers(list(dict(first)), fixed=True, deep=len(calls) > len(first))
        heads = [n for n, inputs in calls if isinstance(module.model.get_submodule(n), nn.Linear) and is_table(inputs)]
        return FeatureLayers([calls[-1][0]] if heads and heads[-1] == calls[-1][0] else [], fixed=False, deep=False)

    def read(self, module: Any, batches: Iterable[Any]) -> Tensor:
        """One row a sample, on the host."""
        calls: list[tuple[str, list[Tensor]]] = []

        def collect(logits: Tensor, _: Tensor) -> Tensor:
            taken = [tensor for _, inputs in (calls if self.fixed else calls[-1:]) for tensor in inputs]
            calls.clear()
            return torch.cat(taken, 1).float().cpu() if taken else logits

        with _watching(module, self.names, calls.append):
            return predict(module, batches, collect)[0]


@contextmanager
def _watching(module: Any, names: list[str], note: Callable[[tuple[str, list[Tensor]]], None]) -> Iterator[None]:
    with ExitStack() as hooks:
        for name in names:

            def hook(_: nn.Module, args: Any, kwargs: Any, name: str = name) -> None:
                note((name, list(tensors_in((args, kwargs)))))

            layer = module.model.get_submodule(name)
            if not isinstance(layer, torch.jit.ScriptModule):  # Which takes no hooks.
                hooks.enter_context(layer.register_forward_pre_hook(hook, with_kwargs=True))
        yield
