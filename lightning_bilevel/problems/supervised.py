"""What the ready-made problems over a user's model have in common."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn
from torchmetrics.classification import MulticlassAccuracy

from lightning_bilevel.errors import SetupError, check_count
from lightning_bilevel.module import BilevelLightningModule

Loss = Callable[[Tensor, Tensor], Tensor]


class SupervisedProblem(BilevelLightningModule):
    """A model on batches of (inputs, targets). It logs `val/loss` and `test/loss`, and with
    `num_classes` also `train/accuracy`, `val/accuracy` and `test/accuracy`."""

    def __init__(self, model: nn.Module, loss: Loss, num_classes: int | None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if not isinstance(model, nn.Module):
            raise SetupError(f"`model` got {model!r}. Pass an instance of `torch.nn.Module`.")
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
        outputs = self.model(**inputs) if isinstance(inputs, Mapping) else self.model(inputs)
        result: Tensor = getattr(outputs, "logits", outputs)
        return result

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        self._evaluate("val", batch)

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self._evaluate("test", batch)

    def on_train_epoch_end(self) -> None:
        if self.accuracy and self._metric("train").update_called:
            self.log("train/accuracy", self._metric("train").compute(), sync_dist=True)
            self._metric("train").reset()

    def _unpack(self, batch: Any) -> tuple[Any, Tensor]:
        if not isinstance(batch, list | tuple) or len(batch) < 2:
            raise SetupError(
                f"{type(self).__name__} got a batch of type {type(batch).__name__}. Pass data to `fit` whose "
                "batches are (inputs, targets)."
            )
        return batch[0], batch[1]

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
