"""Learn weights from which a few samples teach a new task."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Literal, get_args

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities import move_data_to_device
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn
from torch.nn import functional

from lightning_bilevel.data.labelled import as_tensors
from lightning_bilevel.derivatives import randomness
from lightning_bilevel.errors import DivergenceError, SetupError, check_choice, check_count, check_number, quoted
from lightning_bilevel.problems.few_shot import adaptation
from lightning_bilevel.problems.few_shot.statistics import keeping_statistics
from lightning_bilevel.problems.few_shot.task_losses import TaskLosses, Weights, adapting
from lightning_bilevel.training.copying import copy_module

Hypergradient = Literal["unrolled", "first_order", "implicit"]
Samples = tuple[Any, Tensor]


class FewShotLearner(LightningModule):
    """x is a model's weights. Each task adapts a y of its own to its support set, and f is the loss on its query set.

    A batch is `{"support": (inputs, targets), "query": (inputs, targets)}`, with the tasks along the first axis of
    every tensor. It logs `loss` and, for class labels, `accuracy` on the query sets, under `train/`, `val/` and
    `test/`. No y outlives a step, so it is an ordinary LightningModule: override `configure_optimizers` as usual.

    References: Finn, Abbeel and Levine, 2017 (MAML); Rajeswaran, Finn, Kakade and Levine, 2019 (iMAML).

    Args:
        model: Any module. A dict of inputs goes in as keywords.
        loss: `loss(outputs, targets)`, a mean over one task's samples. None means cross-entropy for whole-number
            targets, and the squared error for others.
        hypergradient: "unrolled" differentiates the inner steps, and "first_order" ignores their curvature.
            "implicit" differentiates the minimum that they approach, in memory that does not grow with them.
        inner_steps: Of gradient descent on each task. None means 5, or 15 for "implicit".
        inner_rate: Their size. None means 0.3 for whole-number targets, and 0.01 for others.
            For "implicit" it is the largest size, and a task shortens steps that overshoot.
        adapted_layers: The layers or parameters that adapt, by name. None means all. The rest is shared.
        pull: For "implicit", each task's loss gains ½ · pull · ‖y - x‖². None means 2 over the inner steps' total.
        iterations: For "implicit", of conjugate gradients.
        learning_rate: Of Adam, for x.
        vectorise: Run the tasks of a batch together, where the model allows it.

    Example:
        >>> learner = FewShotLearner(nn.Linear(1, 1), inner_steps=100, inner_rate=0.2)
        >>> adapted = learner.adapt(torch.tensor([[0.0], [1.0]]), torch.tensor([[1.0], [3.0]]))
        >>> round(adapted(torch.tensor([2.0])).item(), 2)
        5.0
    """

    def __init__(
        self,
        model: nn.Module,
        loss: Any = None,
        hypergradient: Hypergradient = "unrolled",
        inner_steps: int | None = None,
        inner_rate: float | None = None,
        adapted_layers: list[str] | None = None,
        pull: float | None = None,
        iterations: int = 5,
        learning_rate: float = 1e-3,
        vectorise: bool = True,
    ) -> None:
        super().__init__()
        if not isinstance(model, nn.Module):
            raise SetupError(f"`model` got {quoted(model)}. Pass an instance of `torch.nn.Module`.")
        if loss is not None and not callable(loss):
            raise SetupError(f"`loss` got {quoted(loss)}. Pass a function of (outputs, targets), or None.")
        check_choice("hypergradient", hypergradient, get_args(Hypergradient))
        if pull is not None and hypergradient != "implicit":
            raise SetupError(f"`pull` applies to hypergradient='implicit' alone, not to {quoted(hypergradient)}.")
        self.model, self.loss, self.hypergradient = model, loss or _usual_loss, hypergradient
        usual_steps = 15 if hypergradient == "implicit" else 5
        self.inner_steps = usual_steps if inner_steps is None else check_count("inner_steps", inner_steps)
        self.inner_rate = None if inner_rate is None else check_number("inner_rate", inner_rate, above=0)
        self.adapted_layers = [adapted_layers] if isinstance(adapted_layers, str) else adapted_layers
        self.pull = None if pull is None else check_number("pull", pull, above=0)
        self.iterations = check_count("iterations", iterations)
        self.learning_rate = check_number("learning_rate", learning_rate, above=0)
        adapting(model, self.adapted_layers)
        self._losses = TaskLosses(model, self.loss, vectorise)
        self._seed = int(torch.randint(2**31, ()))
        self.save_hyperparameters(ignore=["model", "loss"])

    def forward(self, inputs: Any) -> Any:
        """The model's output before any adaptation."""
        return self.model(**inputs) if isinstance(inputs, Mapping) else self.model(inputs)

    def adapt(self, inputs: Any, targets: Tensor, steps: int | None = None) -> nn.Module:
        """A copy of the model that has learned one task's samples, in evaluation mode. The learner does not change.

        Its BatchNorm layers keep the statistics of those samples, so it labels one sample as it does in a batch.
        """
        count = self.inner_steps if steps is None else check_count("steps", steps, at_least=0)
        with torch.inference_mode(False), torch.enable_grad():
            twin = copy_module(self.model).eval()
            for name in self._losses.statistics:
                path, _, buffer = name.rpartition(".")
                setattr(twin.get_submodule(path), buffer, None)
                twin.get_submodule(path).track_running_stats = False  # type: ignore[assignment]
            samples = (as_tensors(inputs), torch.as_tensor(targets))
            task = apply_to_collection(samples, Tensor, lambda tensor: tensor[None])
            support = self._taken(move_data_to_device(task, next(twin.parameters()).device))
            losses, start = TaskLosses(twin, self.loss, vectorised=False), self._start(1)
            weights = self._adapted(lambda own: losses(own, *support)[0], start, support[1], count, graph=False)
            twin.load_state_dict({name: weight[0] for name, weight in weights.items()}, strict=False)
            with torch.no_grad(), keeping_statistics(twin):
                losses(weights, *support)
        return twin

    def query_loss(self, batch: Any) -> Tensor:
        """The mean over the tasks of the query loss after adaptation. Its gradient is the hypergradient."""
        return self._adapted_query(*self._unpack(batch), learning=True)[0]

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        loss = self._step("train", batch, batch_idx)
        if not loss.isfinite():
            raise DivergenceError(
                f"The query loss is {loss.item()} at step {self.global_step}. Lower `inner_rate`, and check the data "
                "for NaN. The weights keep their last values."
            )
        return loss

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        self._step("val", batch, batch_idx)

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self._step("test", batch, batch_idx)

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """Each task's outputs on its query set."""
        with torch.inference_mode(False), torch.enable_grad():
            return self._adapted_query(*self._unpack(batch), learning=False)[1].detach()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.learning_rate)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["dropout_seed"] = self._seed

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._seed = checkpoint.get("dropout_seed", self._seed)

    def _step(self, stage: str, batch: Any, batch_idx: int) -> Tensor:
        with self._seeded(batch_idx), torch.inference_mode(False), torch.enable_grad():
            support, query = self._unpack(batch)
            loss, outputs = self._adapted_query(support, query, learning=stage == "train")
        every = self.trainer.log_every_n_steps or 1  # type: ignore[attr-defined]
        due = batch_idx == 0 or (self.global_step + 1) % every == 0  # Logging costs as much as a step.
        if due or stage != "train":
            figures, targets = {f"{stage}/loss": loss.detach()}, query[1]
            if not targets.is_floating_point() and outputs.shape[:-1] == targets.shape:
                figures[f"{stage}/accuracy"] = (outputs.argmax(-1) == targets).float().mean()
            self.log_dict(figures, prog_bar=True, batch_size=len(targets), sync_dist=stage != "train")
        return loss

    def _adapted_query(self, support: Samples, query: Samples, learning: bool) -> tuple[Tensor, Tensor]:
        def support_loss(weights: Weights) -> Tensor:
            return self._losses(weights, *support)[0]

        start, form = self._start(len(support[1])), self.hypergradient if learning else None
        weights = self._adapted(support_loss, start, support[1], self.inner_steps, graph=form == "unrolled")
        if form == "first_order":
            weights = adaptation.straight_through(start, weights)
        elif form == "implicit":
            weights = {name: weight.requires_grad_() for name, weight in weights.items()}
        with torch.set_grad_enabled(learning):
            losses, outputs = self._losses(weights, *query)
        loss = losses.mean()
        if form == "implicit":
            gradients = torch.autograd.grad(loss, list(weights.values()), retain_graph=True, materialize_grads=True)
            pull = self._rates(support[1])[1]
            loss = loss + adaptation.implicit_term(support_loss, start, weights, gradients, pull, self.iterations)
        return loss, outputs

    def _adapted(
        self, support: adaptation.Support, start: Weights, targets: Tensor, steps: int, graph: bool
    ) -> Weights:
        rate, pull = self._rates(targets)
        if self.hypergradient == "implicit":
            return adaptation.minimise(support, start, steps, rate, pull)
        return adaptation.descend(support, start, steps, rate, graph)

    def _start(self, tasks: int) -> Weights:
        own = dict(self.model.named_parameters())
        return {name: own[name].expand(tasks, *own[name].shape) for name in adapting(self.model, self.adapted_layers)}

    def _rates(self, targets: Tensor) -> tuple[float, float]:
        """The inner steps' size, and the pull."""
        rate = self.inner_rate or (0.01 if targets.is_floating_point() else 0.3)
        return rate, self.pull or 2 / (rate * max(self.inner_steps, 4))

    def _unpack(self, batch: Any) -> tuple[Samples, Samples]:
        parts: Any = [batch.get("support"), batch.get("query")] if isinstance(batch, Mapping) else batch
        if isinstance(parts, Sequence) and len(parts) == 4:
            parts = parts[:2], parts[2:]
        if not (isinstance(parts, Sequence) and len(parts) == 2 and all(map(_is_pair, parts))):
            raise SetupError(
                'A batch must be {"support": (inputs, targets), "query": (inputs, targets)}, in which each tensor '
                "has the tasks along its first axis and their samples along its second. `FewShotDataModule` makes such."
            )
        if len(parts[0][1]) != len(parts[1][1]):
            raise SetupError(
                f"A batch has support sets of {len(parts[0][1])} tasks, but query sets of {len(parts[1][1])}."
            )
        return self._taken(parts[0]), self._taken(parts[1])

    def _taken(self, samples: Any) -> Samples:
        """In the model's precision, and free of the inference mode in which the Trainer evaluates."""
        dtype = next(self.model.parameters()).dtype

        def take(tensor: Tensor) -> Tensor:
            return tensor.to(dtype if tensor.is_floating_point() else tensor.dtype, copy=tensor.is_inference())

        inputs, targets = samples
        inputs = dict(inputs) if isinstance(inputs, Mapping) else inputs  # `vmap` knows no other mapping.
        inputs, targets = apply_to_collection((inputs, targets), Tensor, take)
        return inputs, targets

    @contextmanager
    def _seeded(self, batch_idx: int) -> Iterator[None]:
        """Dropout depends on the step alone, so that a resumed run goes on as an unbroken one."""
        turn = batch_idx % self.trainer.accumulate_grad_batches
        with randomness.preserved(sources := randomness.torch_sources(self.device)):
            for source in sources:
                source.seed(randomness.derive_seed(self._seed, self.global_rank, self.global_step, turn))
            yield


def _is_pair(part: Any) -> bool:
    return isinstance(part, Sequence) and len(part) == 2 and isinstance(part[1], Tensor) and part[1].ndim >= 2


def _usual_loss(outputs: Tensor, targets: Tensor) -> Tensor:
    if targets.is_floating_point():
        return functional.mse_loss(outputs.view_as(targets), targets)
    return functional.cross_entropy(outputs, targets.long())
