"""Learn how much of each data source to train on."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from lightning_bilevel.derivatives.batches import count_rows
from lightning_bilevel.errors import SetupError, check_count, check_number, quoted
from lightning_bilevel.problems.supervised import SupervisedProblem


class SourceMixture(SupervisedProblem):
    """Trains a model on `Σ shareₛ · lossₛ` over several sources, and learns the shares from the loss on a target.

    Give it a `SourceMixtureDataModule`. A batch is (inputs, targets), or a dict as Hugging Face's models take it.
    A dict goes in as keywords. The model's own `.loss` then counts, unless `loss` is given, which gets its "labels".

    Args:
        model: Any module.
        sources: Their names, or how many there are in a list.
        loss: `loss(outputs, targets)`, a mean over the batch. None means cross-entropy, or the model's own.
        initial_shares: In the order of the sources, and on any scale. None means equal ones.
        initial_decay: Also learn one weight decay, from this value. None means no decay.
        num_classes: For a classifier, to log its accuracy on the target.
    """

    def __init__(
        self,
        model: nn.Module,
        sources: int | list[str],
        loss: Any = None,
        initial_shares: list[float] | None = None,
        initial_decay: float | None = None,
        num_classes: int | None = None,
        **kwargs: Any,
    ) -> None:
        if loss is not None and not callable(loss):
            raise SetupError(f"`loss` got {quoted(loss)}. Pass a function of (outputs, targets), or None.")
        super().__init__(model=model, loss=loss or nn.functional.cross_entropy, num_classes=num_classes, **kwargs)
        self._own_loss = loss is None
        self.sources = sources = _names(sources)
        like = next((weight for weight in model.parameters() if weight.requires_grad), None)
        if like is None:
            raise SetupError("`model` has no trainable parameter, so there is nothing to train on the mixture.")
        initial_shares = None if initial_shares is None else _shares(initial_shares, len(sources))
        logits = torch.tensor(initial_shares or [1.0] * len(sources), dtype=torch.float64).log()
        self.x = nn.Parameter((logits - logits.mean()).to(like))
        self.log_decay = None
        if initial_decay is not None:
            self.log_decay = nn.Parameter(
                like.new_tensor(math.log(check_number("initial_decay", initial_decay, above=0)))
            )
        self.save_hyperparameters(ignore=["model", "loss"])

    def shares(self) -> dict[str, float]:
        """The learned shares by name. They add up to 1."""
        return dict(zip(self.sources, self.x.detach().softmax(0).tolist(), strict=True))

    def upper_parameters(self) -> list[Tensor]:
        return [self.x] if self.log_decay is None else [self.x, self.log_decay]

    def upper_values(self) -> dict[str, Tensor]:
        shares = {f"share/{name}": share for name, share in zip(self.sources, self.x.detach().softmax(0), strict=True)}
        return shares if self.log_decay is None else {**shares, "decay": self.log_decay.detach().exp()}

    def upper_loss(self, batch: Any) -> Tensor:
        return self._loss_of(batch)

    def lower_loss(self, batch: Any) -> Tensor:
        if not isinstance(batch, Mapping) or batch.keys() != set(self.sources):
            got = f"the sources {list(batch)}" if isinstance(batch, Mapping) else f"a {type(batch).__name__}"
            raise SetupError(
                f"SourceMixture has the sources {self.sources}, but its training batch has {got}. Pass a "
                "`SourceMixtureDataModule`, and its `names` as the module's `sources`."
            )
        losses = torch.stack(self._losses([batch[name] for name in self.sources]))
        mixed = (losses * self.x.softmax(0)).sum()
        if self.log_decay is None:
            return mixed
        squares = [weight.square().sum() for weight in self.model.parameters() if weight.requires_grad]
        return mixed + self.log_decay.exp() * torch.stack(squares).sum() / 2

    def on_train_epoch_end(self) -> None:
        super().on_train_epoch_end()
        self.log_dict(self.upper_values(), sync_dist=True)

    def _losses(self, batches: Sequence[Any]) -> list[Tensor]:
        """In one forward pass where the inputs are tensors of one shape."""
        inputs = [None if isinstance(batch, Mapping) else self._unpack(batch)[0] for batch in batches]
        tensors = [rows for rows in inputs if isinstance(rows, Tensor)]
        if len(tensors) == len(batches) and len({(rows.shape[1:], rows.dtype) for rows in tensors}) == 1:
            outputs, sizes = self(torch.cat(tensors)), [len(rows) for rows in tensors]
            if isinstance(outputs, Tensor) and len(outputs) == sum(sizes):
                pieces = zip(outputs.split(sizes), batches, strict=True)
                return [self._scalar(self.loss(piece, batch[1])) for piece, batch in pieces]
        return [self._loss_of(batch) for batch in batches]

    def _loss_of(self, batch: Any) -> Tensor:
        if not isinstance(batch, Mapping):
            inputs, targets = self._unpack(batch)
            return self._scalar(self.loss(self(inputs), targets))
        if self._own_loss:
            outputs = self.model(**batch)
            loss = outputs.get("loss") if isinstance(outputs, Mapping) else getattr(outputs, "loss", None)
            if loss is None:
                raise SetupError(
                    f'The model gave no `.loss` for a batch with the keys {quoted(list(batch))}. Add "labels" to the '
                    "samples, or pass `loss`."
                )
            return self._scalar(loss)
        if "labels" not in batch:
            raise SetupError(f'`loss` needs the batch\'s "labels", but its keys are {quoted(list(batch))}.')
        outputs = self({key: value for key, value in batch.items() if key != "labels"})
        return self._scalar(self.loss(outputs, batch["labels"]))

    def _evaluate(self, stage: str, batch: Any) -> None:
        if self.accuracy and not isinstance(batch, Mapping):
            return super()._evaluate(stage, batch)
        self.log(f"{stage}/loss", self._loss_of(batch), batch_size=count_rows(batch), sync_dist=True)

    @staticmethod
    def _scalar(loss: Tensor) -> Tensor:
        if loss.ndim:
            raise SetupError(f"`loss` returned a tensor of shape {tuple(loss.shape)}. Return the mean over the batch.")
        return loss


def _names(sources: Any) -> list[str]:
    if isinstance(sources, str) or not isinstance(sources, Iterable):
        return [str(index) for index in range(check_count("sources", sources, at_least=2))]
    names = list(sources)
    if not all(isinstance(name, str | int) for name in names) or not 2 <= len(set(map(str, names))) == len(names):
        raise SetupError("`sources` must be at least two different names, such as the DataModule's `names`.")
    return [str(name) for name in names]


def _shares(shares: Any, count: int) -> list[float]:
    values = shares.tolist() if hasattr(shares, "tolist") else shares
    if not isinstance(values, list | tuple) or len(values) != count:
        raise SetupError(
            f"`initial_shares` got {quoted(shares)}. Pass a list with a number for each of the {count} sources."
        )
    return [check_number("initial_shares", share, above=0) for share in values]
