"""What the ready-made problems over a user's model have in common."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn
from torchmetrics.classification import MulticlassAccuracy

from lightning_bilevel.data.labelled import LAYOUTS, split
from lightning_bilevel.errors import SetupError, check_count, quoted
from lightning_bilevel.module import BilevelLightningModule

Loss = Callable[[Tensor, Tensor], Tensor]


class SupervisedProblem(BilevelLightningModule):
    """A model on batches of (inputs, targets). It logs `val/loss` and `test/loss`, and with
    `num_classes` also `train/accuracy`, `val/accuracy` and `test/accuracy`."""

    def __init__(self, model: nn.Module, loss: Loss, num_classes: int | None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if not isinstance(model, nn.Module):
            raise SetupError(f"`model` got {quoted(model)}. Pass an instance of `torch.nn.Module`.")
        self.model = model
        self.loss = loss
        self.accuracy = nn.ModuleDict()
        if num_classes is not None:
            self._add_accuracies(check_count("num_classes", num_classes, at_least=2))

    def _add_accuracies(self, num_classes: int) -> None:
        for stage in ("train", "val", "test"):
            self.accuracy[f"in_{stage}"] = MulticlassAccuracy(num_classes, average="micro", validate_args=False)

    def forward(self, inputs: Any) -> Tensor:
        """The model's output. A dict of inputs goes in as keywords, and an output with `.logits` gives those."""
        inputs = self._in_own_precision(inputs)
        outputs = _call_with_dict(self.model, inputs) if isinstance(inputs, Mapping) else self.model(inputs)
        result: Tensor = getattr(outputs, "logits", outputs)
        return result

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        self._evaluate("val", batch)

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self._evaluate("test", batch)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """The model's output, for a batch with or without its targets."""
        if (pair := split(batch)) is not None:
            batch = pair[0]
        elif isinstance(batch, list | tuple):
            (batch,) = batch
        outputs: Tensor = self(batch)
        return outputs

    def on_train_epoch_end(self) -> None:
        if self.accuracy and self._metric("train").update_called:
            self.log("train/accuracy", self._metric("train").compute(), sync_dist=True)
            self._metric("train").reset()

    def _unpack(self, batch: Any) -> tuple[Any, Tensor]:
        if (pair := split(batch)) is None:
            raise SetupError(
                f"{type(self).__name__} got a batch of type {type(batch).__name__}. Pass data to `fit` whose "
                f"batches are {LAYOUTS}."
            )
        return pair

    def _in_own_precision(self, inputs: Any) -> Any:
        """NumPy gives float64, and whole numbers for counts. Whole numbers that may be indices stay."""
        first = next(self.model.parameters(), None)
        if first is None or not first.is_floating_point() or getattr(inputs, "dtype", None) == first.dtype:
            return inputs

        def cast(tensor: Tensor) -> Tensor:
            if not (tensor.is_floating_point() or _is_dense(self.model)):
                return tensor
            return tensor if any(p.dtype == tensor.dtype for p in self.model.parameters()) else tensor.to(first.dtype)

        return apply_to_collection(inputs, Tensor, cast, allow_frozen=True)

    def _count_training(self, outputs: Tensor, targets: Tensor) -> None:
        if self.accuracy and self.is_first_pass and self.training:
            self._metric("train").update(outputs.detach().argmax(1), targets)

    def _evaluate(self, stage: str, batch: Any) -> None:
        inputs, targets = self._unpack(batch)
        outputs = self(inputs)
        self.log(f"{stage}/loss", self.loss(outputs, targets), batch_size=len(targets), sync_dist=True)
        if self.accuracy:
            self._metric(stage).update(outputs.argmax(1), targets)
            self.log(f"{stage}/accuracy", self._metric(stage), prog_bar=True, batch_size=len(targets))

    def _metric(self, stage: str) -> Any:
        return self.accuracy[f"in_{stage}"]


def _is_dense(model: nn.Module) -> bool:
    """Whether the inputs are sure to go straight into one of torch's layers that take only floats."""
    while type(model) is nn.Sequential and len(model):
        model = next((layer for layer in model if type(layer) not in (nn.Flatten, nn.Dropout)), model[0])
    return type(model) in (nn.Linear, nn.Conv1d, nn.Conv2d, nn.BatchNorm1d, nn.LayerNorm)


def _call_with_dict(model: nn.Module, inputs: Mapping[str, Any]) -> Any:
    """As keywords, less those that the model does not take. If it takes none, its one tensor or the dict itself."""
    taken = inspect.signature(model.forward).parameters
    open_ended = any(parameter.kind is parameter.VAR_KEYWORD for parameter in taken.values())
    if keywords := {name: item for name, item in inputs.items() if open_ended or name in taken}:
        return model(**keywords)
    tensors = [item for item in inputs.values() if isinstance(item, Tensor)]
    return model(tensors[0] if len(tensors) == 1 else inputs)
