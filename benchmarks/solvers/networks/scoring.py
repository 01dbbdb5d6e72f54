"""One training of a task, by the library or by plain torch, and its score on the test split."""

import copy
import time
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from benchmarks.running import silent_trainer
from benchmarks.solvers.networks.parts import Task
from lightning_bilevel import BilevelDataModule, LearnedWeightDecay

_WARM_UP = 0.05


class Score(NamedTuple):
    """In evaluation mode. Only a classifier has an accuracy."""

    loss: float
    accuracy: float
    seconds: float
    decay: float


def fitted(task: Task, seed: int, **options: Any) -> Score:
    """`Trainer.fit` with a learned decay. `options` are for `LearnedWeightDecay`."""
    module = LearnedWeightDecay(copy.deepcopy(task.model), task.loss, initial_decay=task.decay, **options)
    began = time.process_time()
    silent_trainer(task.steps).fit(module, _data(task, seed))
    decay = torch.stack(list(module.decays().values())).median().item()
    return _score(task, module.model, time.process_time() - began, decay)


def adam(task: Task, seed: int, rate: float) -> Score:
    """On the same batches and under the starting decay, with a linear warm-up and a linear decay to zero."""
    model, warm_up = copy.deepcopy(task.model), max(1, int(_WARM_UP * task.steps))
    optimizer = torch.optim.Adam([p for p in model.parameters() if p.requires_grad], weight_decay=task.decay)
    began = time.process_time()
    for step, pair in enumerate(_data(task, seed).train_dataloader()):
        inputs, targets = pair["lower"]
        optimizer.param_groups[0]["lr"] = rate * min((step + 1) / warm_up, (task.steps - step) / (task.steps - warm_up))
        optimizer.zero_grad()
        task.loss(_outputs(model, inputs), targets).backward()
        optimizer.step()
    return _score(task, model, time.process_time() - began, task.decay)


def _data(task: Task, seed: int) -> BilevelDataModule:
    train, validation = (TensorDataset(*rows) for rows in task.splits[:2])
    return BilevelDataModule(validation, train, task.batch_size, seed, steps_per_epoch=task.steps)


def _outputs(model: nn.Module, inputs: Tensor) -> Tensor:
    outputs = model(inputs)
    return getattr(outputs, "logits", outputs)


def _score(task: Task, model: nn.Module, seconds: float, decay: float) -> Score:
    inputs, targets = task.splits[2]
    with torch.no_grad():
        outputs = _outputs(model.eval(), inputs)
    accuracy = torch.nan if targets.is_floating_point() else (outputs.argmax(-1) == targets).float().mean().item()
    return Score(task.loss(outputs, targets).nan_to_num(torch.inf).item(), accuracy, seconds, decay)
