"""Learn how far to believe each training label."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback
from torch import Tensor, nn
from torch.nn import functional

from lightning_bilevel.data.noisy import NoisyLabelDataModule
from lightning_bilevel.errors import SetupError, check_number
from lightning_bilevel.evaluation.side_runs import Rehearsal
from lightning_bilevel.problems.reweighting import named_models
from lightning_bilevel.problems.reweighting.findings import FindingsCallback
from lightning_bilevel.problems.reweighting.predictions import predict
from lightning_bilevel.problems.supervised import SupervisedProblem
from lightning_bilevel.solvers import LowerOnly


class SampleReweighting(SupervisedProblem):
    """Learns a weight for each training sample from a small trusted set, and so finds wrong labels.

    The lower loss is mean(sigmoid(xᵢ) · cross-entropyᵢ) plus weight decay, and the upper loss is the trusted
    set's cross-entropy. Fit it with a `NoisyLabelDataModule` or an `ImageFolderDataModule`. The fit ends by
    filling the attributes below and writing `suspects.csv`. Under `LowerOnly`, and so in a `refit`, the
    model trains with `weights`.

    Args:
        model: A classifier that returns logits, or the name of one in torchvision.
        pretrained: For a name, start from torchvision's ImageNet weights.
        weight_decay: As in `torch.optim.SGD`.
        report_accuracies: End with three refits, which say whether the weights helped and about double the time.

    Attributes:
        weights: From 0 to 1 for each training sample: sigmoid(xᵢ), scaled by the model's belief in the label.
        suggested_labels: The model's own label for each training sample.
        suspects: The samples whose weight is under ½ and whose suggested label differs, the most suspect first.
        accuracies: "no_cleaning", "trusted_only" and "reweighted", on the trusted samples that were held back.
        csv_path: Where the CSV was written.
    """

    weights: Tensor
    suggested_labels: Tensor
    given_labels: Tensor
    trusted_classes: Tensor

    def __init__(
        self,
        model: nn.Module | str = "resnet18",
        pretrained: bool = False,
        weight_decay: float = 1e-3,
        report_accuracies: bool = True,
        **kwargs: Any,
    ) -> None:
        self._name = model if isinstance(model, str) else None
        network = nn.Identity() if isinstance(model, str) else model
        super().__init__(model=network, loss=_cross_entropy, num_classes=None, **kwargs)
        if self._name is not None:
            named_models.check_name(self._name)
        elif pretrained:
            raise SetupError("`pretrained` got True, which needs a torchvision name. Load your own model's weights.")
        self.pretrained = pretrained
        self.weight_decay = check_number("weight_decay", weight_decay, at_least=0)
        self.report_accuracies = report_accuracies
        self.accuracies: dict[str, float] = {}
        self.csv_path: Path | None = None
        self._size(0, 0)
        self.save_hyperparameters(ignore=[] if self._name else ["model"])

    @property
    def suspects(self) -> Tensor:
        order = self.weights.argsort(stable=True)
        return order[((self.weights < 0.5) & (self.suggested_labels != self.given_labels))[order]]

    def upper_parameters(self) -> list[Tensor]:
        return [self.x]

    def upper_loss(self, batch: Any) -> Tensor:
        inputs, labels = self._unpack(batch)
        return self.loss(self(inputs), labels)

    def lower_loss(self, batch: Any) -> Tensor:
        inputs, labels, rows = batch
        logits, labels = self(inputs), labels.long()
        self._count_training(logits, labels)
        if isinstance(self.solver, LowerOnly):
            weights = self.weights[rows]
        else:  # The trusted set would vote down a whole class that it lacks, so those weights stay put.
            weights = (self.x.index_select(0, rows) * self.trusted_classes[labels]).sigmoid()
        loss = (weights * functional.cross_entropy(logits, labels, reduction="none")).mean()
        squares = [parameter.square().sum() for parameter in self.model.parameters() if parameter.requires_grad]
        return loss + self.weight_decay / 2 * torch.stack(squares).sum() if self.weight_decay else loss

    def configure_callbacks(self) -> list[Callback]:
        return [] if isinstance(self.solver, LowerOnly) else [FindingsCallback()]

    def on_train_start(self) -> None:
        """A tuning trains under x itself, and has no findings."""
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        if isinstance(self.solver, LowerOnly) and any(isinstance(callback, Rehearsal) for callback in callbacks):
            self.weights.copy_((self.x.detach() * self.trusted_classes[self.given_labels]).sigmoid())

    def setup(self, stage: str) -> None:
        """Take the number of samples and of classes from the data."""
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if len(self.x) and (stage != "fit" or isinstance(self.solver, LowerOnly)):
            return
        if not isinstance(data, NoisyLabelDataModule):
            raise SetupError(
                f"SampleReweighting got {'loaders or no data' if data is None else type(data).__name__}. Pass "
                "`NoisyLabelDataModule(train, trusted)` to `fit`, or `--data.train DIR --data.trusted DIR`."
            )
        if len(self.x):
            return self._check_samples(len(data.train))
        labels = data.train_labels()
        needed = max(len(data.classes or ()), int(max(labels.max(), data.trusted_labels.max())) + 1)
        if self._name is not None:
            self.model = named_models.build(self._name, needed, self.pretrained)
        logits, _ = predict(self, [next(iter(data.val_dataloader()))])
        if logits.ndim != 2 or logits.shape[1] < needed:
            raise SetupError(
                f"`model` returned logits of shape {tuple(logits.shape)}, but the data have {needed} classes. "
                f"It must return (batch, {needed})."
            )
        self._size(len(labels), logits.shape[1])
        self.given_labels.copy_(labels)
        self.suggested_labels.copy_(labels)
        self.trusted_classes[data.trusted_labels] = True
        if lacking := [data.class_name(label) for label in labels.unique().tolist() if not self.trusted_classes[label]]:
            warnings.warn(
                f"The trusted set has no sample of {', '.join(lacking)}, so only the model's own belief weighs "
                "the samples with such a label.",
                stacklevel=2,
            )

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._make_room(checkpoint["state_dict"])

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        self._make_room(state_dict)
        return super().load_state_dict(state_dict, *args, **kwargs)

    def _make_room(self, saved: Mapping[str, Tensor]) -> None:
        if "x" not in saved or "given_labels" not in saved:
            return
        if not len(self.x):
            if self._name is not None:
                self.model = named_models.build(self._name, len(saved["trusted_classes"]), self.pretrained)
            self._size(len(saved["x"]), len(saved["trusted_classes"]))
        elif self._in_trainer() and self.trainer.state.fn == "fit":
            self._check_samples(len(saved["x"]))

    def _check_samples(self, count: int) -> None:
        if count != len(self.x):
            raise SetupError(
                f"The weights are for {len(self.x)} samples in one place and {count} in another: the training "
                "set has changed since they were learned. Fit a new module on it, without `ckpt_path`."
            )

    def _size(self, samples: int, classes: int) -> None:
        like = next(self.model.parameters(), torch.empty(0)).detach()
        self.x = nn.Parameter(like.new_zeros(samples))
        self.register_buffer("weights", like.new_full((samples,), 0.5))
        self.register_buffer("given_labels", like.new_zeros(samples, dtype=torch.long))
        self.register_buffer("suggested_labels", like.new_zeros(samples, dtype=torch.long))
        self.register_buffer("trusted_classes", like.new_zeros(classes, dtype=torch.bool))
        if classes:
            self._add_accuracies(classes)


def _cross_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    return functional.cross_entropy(logits, labels.long())
