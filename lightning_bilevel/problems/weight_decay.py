"""Learn the weight decay of any model on a validation set."""

import math
from typing import Any, Literal, get_args

import torch
from torch import Tensor, nn

from lightning_bilevel.derivatives.distributed.sharding import is_sharded, sharded_layers, sum_of_squares
from lightning_bilevel.errors import SetupError, check_choice, check_number, quoted
from lightning_bilevel.problems.supervised import SupervisedProblem

Per = Literal["model", "layer", "weight"]
Form = Literal["exp", "square"]


def _squares(weight: Tensor) -> Tensor:
    """‖weight‖². The fused kernels of `mse_loss` differentiate it in half the time of `square().sum()`."""
    if is_sharded(weight):
        return sum_of_squares(weight)
    return nn.functional.mse_loss(weight, weight.new_zeros(()).expand_as(weight), reduction="sum")


class LearnedWeightDecay(SupervisedProblem):
    """Trains a model on `loss + ½ Σ decayᵢ · weightᵢ²`, and learns the decays from the validation loss.

    Batches are (inputs, targets): validation data for the upper level, training data for the lower.

    Args:
        model: Any module. All its trainable parameters decay.
        loss: `loss(outputs, targets)`, a mean over the batch. None means cross-entropy.
        per: One decay for the whole "model", one for each "layer", or one for each "weight".
        initial_decay: Where every decay starts.
        form: The decay is exp(x), which spans orders of magnitude, or x², as in the paper.
        penalty_in_upper: Add the penalty to the upper loss too, as the paper does. The best decay is then 0.
        num_classes: For a classifier, to log accuracies.
    """

    def __init__(
        self,
        model: nn.Module,
        loss: Any = None,
        per: Per = "model",
        initial_decay: float = 1e-3,
        form: Form = "exp",
        penalty_in_upper: bool = False,
        num_classes: int | None = None,
        **kwargs: Any,
    ) -> None:
        if loss is not None and not callable(loss):
            raise SetupError(f"`loss` got {quoted(loss)}. Pass a function of (outputs, targets), or None.")
        super().__init__(model=model, loss=loss or nn.functional.cross_entropy, num_classes=num_classes, **kwargs)
        check_choice("per", per, get_args(Per))
        check_choice("form", form, get_args(Form))
        check_number("initial_decay", initial_decay, above=0)
        self.form = form
        self.penalty_in_upper = penalty_in_upper
        weights = {name: weight for name, weight in model.named_parameters() if weight.requires_grad}
        if not weights:
            raise SetupError("`model` has no trainable parameter, so there is nothing to decay.")
        group_of = {
            name: {"model": "model", "layer": name.rpartition(".")[0] or name, "weight": name}[per] for name in weights
        }
        self._groups = list(dict.fromkeys(group_of.values()))
        self._index = {name: self._groups.index(group) for name, group in group_of.items()}
        start = math.log(initial_decay) if form == "exp" else math.sqrt(initial_decay)
        like = next(iter(weights.values()))
        shapes = [weights[group].shape if per == "weight" else () for group in self._groups]
        self.x = nn.ParameterList(like.new_full(shape, start) for shape in shapes)
        self._save_options()

    def _save_options(self) -> None:
        self.save_hyperparameters(ignore=["model", "loss"])

    def decays(self) -> dict[str, Tensor]:
        """The learned decays by name, on the scale of `weight_decay` in `torch.optim.SGD`."""
        return {group: self._decay(x.detach()) for group, x in zip(self._groups, self.x, strict=True)}

    def penalty(self) -> Tensor:
        """½ Σ decayᵢ · weightᵢ²."""
        decays = [self._decay(x) for x in self.x]
        if any(decay.ndim for decay in decays) and sharded_layers(self.model):
            raise SetupError("`per='weight'` makes x as large as the sharded model. Pass 'layer' or 'model'.")
        terms = []
        for name, weight in self.model.named_parameters():
            # Pruning renames a weight.
            if (index := self._index.get(name, self._index.get(name.removesuffix("_orig")))) is not None:
                decay = decays[index]
                terms.append((decay * weight.square()).sum() if decay.ndim else decay * _squares(weight))
        return torch.stack(terms).sum() / 2

    def upper_parameters(self) -> list[Tensor]:
        return list(self.x)

    def upper_values(self) -> dict[str, Tensor]:
        return {f"decay/{name}": decay for name, decay in self.decays().items()}

    def upper_loss(self, batch: Any) -> Tensor:
        inputs, targets = self._unpack(batch)
        loss = self.loss(self(inputs), targets)
        return loss + self.penalty() if self.penalty_in_upper else loss

    def lower_loss(self, batch: Any) -> Tensor:
        inputs, targets = self._unpack(batch)
        outputs = self.lower_forward(inputs)
        self._count_training(outputs, targets)
        return self.loss(outputs, targets) + self.penalty()

    def lower_forward(self, inputs: Any) -> Tensor:
        """The model's output for the lower loss. Override it to train a smoothed form of the model."""
        outputs: Tensor = self(inputs)
        return outputs

    def on_train_epoch_end(self) -> None:
        super().on_train_epoch_end()
        self.log_dict({f"decay/{name}": decay.mean() for name, decay in self.decays().items()}, sync_dist=True)

    @property
    def _is_logarithmic(self) -> bool:
        """It spares the solver the search for the scale of x. A subclass may have given x another part to play."""
        hooks = ("upper_parameters", "lower_loss", "penalty", "_decay")
        own = all(getattr(getattr(self, h), "__func__", None) is getattr(LearnedWeightDecay, h) for h in hooks)
        return own and self.form == "exp"

    def _decay(self, x: Tensor) -> Tensor:
        return x.exp() if self.form == "exp" else x.square()
