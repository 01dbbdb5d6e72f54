"""Learn how far to believe each training label."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback
from lightning.pytorch.callbacks import WeightAveraging
from torch import Tensor, nn
from torch.nn import functional

from lightning_bilevel.derivatives.distributed.sharding import sum_of_squares
from lightning_bilevel.errors import SetupError, check_number
from lightning_bilevel.labels.noisy import NoisyLabelDataModule
from lightning_bilevel.labels.reweighting import checks, named_models
from lightning_bilevel.labels.reweighting.findings import FindingsCallback
from lightning_bilevel.problems.supervised import SupervisedProblem
from lightning_bilevel.solvers import LowerOnly
from lightning_bilevel.training.side_runs import LossesOnly


class SampleReweighting(SupervisedProblem):
    """Trains a classifier on labels that may be wrong, and finds those that are.

    The lower loss is mean(sigmoid(xᵢ) · cross-entropyᵢ) plus weight decay, and the upper loss is the trusted
    set's cross-entropy. Fit it with a `NoisyLabelDataModule` or an `ImageFolderDataModule`. The fit ends by judging
    each label on the classifier's features, filling the attributes below and writing `suspects.csv`. Under
    `LowerOnly`, and so in a `refit`, the model trains with `weights`.

    Args:
        model: A classifier that returns logits, or the name of one in torchvision.
        pretrained: For a name, start from torchvision's ImageNet weights.
        weight_decay: As in `torch.optim.SGD`.
        report_accuracies: End with refits, which say whether the weights helped and about double the time.

    Attributes:
        weights: For each training sample, the probability that its label is right.
        suggested_labels: The likeliest other class for a suspect, and the given label for the rest.
        threshold: A suspect's weight is under this. It aims at the best F1.
        accuracies: "no_cleaning", "trusted_only" and "reweighted", on the samples that were held back.
        csv_path: Where the CSV was written: a `Path`, or a URL.
    """

    weights: Tensor
    suggested_labels: Tensor
    given_labels: Tensor
    trusted_classes: Tensor
    threshold: Tensor
    in_lower: Tensor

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
        self.csv_path: Path | str | None = None
        self._size(0, 0)
        self.register_load_state_dict_pre_hook(_add_threshold)
        self.save_hyperparameters(ignore=[] if self._name else ["model"])

    @property
    def suspects(self) -> Tensor:
        """The indices of the labels that look wrong, the most suspect first."""
        order = self.weights.argsort(stable=True)
        return order[((self.weights < self.threshold) & (self.suggested_labels != self.given_labels))[order]]

    @property
    def wrong_probabilities(self) -> Tensor:
        """For each training sample, the probability that its label is wrong."""
        return 1 - self.weights

    @property
    def estimated_wrong(self) -> float:
        """How many of the labels are wrong, suspects or not."""
        return float(self.wrong_probabilities.float().sum())

    def upper_parameters(self) -> list[Tensor]:
        return [self.x]

    def upper_loss(self, batch: Any) -> Tensor:
        inputs, labels = self._unpack(batch)
        return self.loss(self(inputs), labels)

    def lower_loss(self, batch: Any) -> Tensor:
        inputs, labels, rows = batch
        logits, labels = self(inputs), labels.long()
        self._count_training(logits, labels)
        weights = self.weights[rows] if isinstance(self.solver, LowerOnly) else self._weights_of_x(rows, labels)
        loss = (weights * functional.cross_entropy(logits, labels, reduction="none")).mean()
        trained = (parameter for parameter in self.model.parameters() if parameter.requires_grad)
        return loss + self.weight_decay / 2 * sum_of_squares(trained) if self.weight_decay else loss

    def configure_callbacks(self) -> list[Callback]:
        if any(isinstance(callback, WeightAveraging) for callback in self.trainer.callbacks):  # type: ignore[attr-defined]
            raise SetupError(
                "WeightAveraging cannot run with SampleReweighting: it copies the module before the data have sized "
                "it, and its checkpoints would lose the findings. Train your classifier with `weights` instead."
            )
        return [] if isinstance(self.solver, LowerOnly) else [FindingsCallback()]

    def on_train_start(self) -> None:
        """A tuning trains under x itself, and has no findings."""
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        if isinstance(self.solver, LowerOnly) and any(isinstance(callback, LossesOnly) for callback in callbacks):
            rows = torch.arange(len(self.x), device=self.x.device)
            self.weights.copy_(self._weights_of_x(rows, self.given_labels).detach())

    def setup(self, stage: str) -> None:
        """Take the number of samples and of classes from the data."""
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if len(self.x) and (stage != "fit" or isinstance(self.solver, LowerOnly)):
            if stage == "fit" and isinstance(data, NoisyLabelDataModule):
                self._check_samples(len(data.train))
            return
        if not isinstance(data, NoisyLabelDataModule):
            raise SetupError(
                f"SampleReweighting got {'loaders or no data' if data is None else type(data).__name__}. Pass "
                "`NoisyLabelDataModule(train)` to `fit`, or `--data.train DIR`."
            )
        labels = data.train_labels()
        needed = max(len(data.classes or ()), int(max(labels.max(), data.upper.labels.max())) + 1)
        if len(self.x):
            self._check_samples(len(labels))
        elif self._name is not None:
            self.model = named_models.build(self._name, needed, self.pretrained)
        classes = checks.count_outputs(self, data, needed, self._name)
        checks.check_inputs(self, data)
        if not len(self.x):
            self._size(len(labels), classes)
        if not torch.equal(self.given_labels.cpu(), labels):
            self._start_over(labels)
        self.accuracies = {}
        self.in_lower.fill_(True)[data.stand_ins] = False
        self.trusted_classes.fill_(False)[data.trusted_labels] = True
        lacking = [data.class_name(label) for label in labels.unique().tolist() if not self.trusted_classes[label]]
        if lacking and data.trusted is not None:
            warnings.warn(
                f"The trusted set has no sample of {', '.join(lacking)}, so such labels are judged by the training "
                "set alone.",
                stacklevel=2,
            )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["accuracies"] = dict(self.accuracies)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint["state_dict"]
        self._make_room(saved)
        if self._in_trainer() and self.trainer.state.fn == "fit" and "given_labels" in saved:
            self._check_samples(len(saved["given_labels"]))
            if len(changed := (saved["given_labels"].cpu() != self.given_labels.cpu()).nonzero()):
                raise SetupError(
                    f"{len(changed)} labels differ from the checkpoint's, first in row {int(changed[0])}: the training "
                    "set has changed since it was saved. Fit without `ckpt_path`."
                )
        self.accuracies = dict(checkpoint.get("accuracies", {}))

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        self._make_room(state_dict)
        return super().load_state_dict(state_dict, *args, **kwargs)

    def _weights_of_x(self, rows: Tensor, labels: Tensor) -> Tensor:
        # The trusted set would vote down a whole class that it lacks, so those weights stay put.
        return (self.x.index_select(0, rows) * self.trusted_classes[labels]).sigmoid() * self.in_lower[rows]

    def _start_over(self, labels: Tensor) -> None:
        """What was learned about other labels says nothing of these."""
        self.x.data.zero_()
        self.weights.fill_(0.5)
        self.given_labels.copy_(labels)
        self.suggested_labels.copy_(labels)

    def _make_room(self, saved: Mapping[str, Tensor]) -> None:
        if "x" in saved and "given_labels" in saved and not len(self.x):
            if self._name is not None:
                self.model = named_models.build(self._name, len(saved["trusted_classes"]), self.pretrained)
            self._size(len(saved["x"]), len(saved["trusted_classes"]))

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
        self.register_buffer("threshold", like.new_full((), 0.5))
        self.register_buffer("in_lower", like.new_ones(samples, dtype=torch.bool), persistent=False)
        if classes:
            self._add_accuracies(classes)


def _add_threshold(module: nn.Module, saved: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """Format 1 has no threshold, and used ½."""
    if f"{prefix}weights" in saved:
        saved.setdefault(f"{prefix}threshold", torch.tensor(0.5))


def _cross_entropy(logits: Tensor, labels: Tensor) -> Tensor:
    return functional.cross_entropy(logits, labels.long())
