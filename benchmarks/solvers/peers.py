"""Classifiers under Betty and BOAT, which are no dependencies. To install them:

pip install --no-deps --ignore-requires-python -r benchmarks/solvers/peers.txt
"""

import importlib.util
import itertools
import logging
import math
import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from benchmarks.solvers.cleaning_data import DECAY, Task, zero_linear

Steps = Iterator[Tensor]
"""Takes one step of x at each turn, and yields x."""
Batches = tuple[Tensor, ...] | Iterator[tuple[Tensor, ...]]
"""One full batch, or minibatches without end."""


def installed() -> bool:
    return all(map(importlib.util.find_spec, ("betty", "boat_torch", "higher")))


class Weights(nn.Module):
    def __init__(self, samples: int) -> None:
        super().__init__()
        self.x = nn.Parameter(torch.zeros(samples))

    def forward(self, losses: Tensor, squares: Tensor) -> Tensor:
        return (self.x.sigmoid() * losses).mean() + DECAY * squares


class Decay(nn.Module):
    def __init__(self, start: float) -> None:
        super().__init__()
        self.x = nn.Parameter(torch.tensor(math.log(start)))

    def forward(self, losses: Tensor, squares: Tensor) -> Tensor:
        return losses.mean() + self.x.exp() * squares / 2


class Parts(NamedTuple):
    weights: nn.Module
    """It has the parameter x, and makes g of the samples' losses and ‖y‖²."""
    model: nn.Module
    upper: Batches
    lower: Batches


def cleaning(task: Task) -> Parts:
    return Parts(Weights(len(task.wrong)), zero_linear(task.train[0].shape[1]), task.trusted, task.train)


def upper_loss(batch: dict[str, Tensor], weights: Any, model: Any, **options: Any) -> Tensor:
    return functional.cross_entropy(model(batch["features"], **options), batch["labels"])


def lower_loss(batch: dict[str, Tensor], weights: Any, model: Any, **options: Any) -> Tensor:
    losses = functional.cross_entropy(model(batch["features"], **options), batch["labels"], reduction="none")
    return weights(losses, sum(p.square().sum() for p in options.get("params", model.parameters())))


def _stream(batches: Batches) -> Iterator[dict[str, Tensor]]:
    for features, labels in itertools.repeat(batches) if isinstance(batches, tuple) else batches:
        yield {"features": features, "labels": labels}


def _parts(parts: Parts, x_rate: float, y_rate: float, momentum: float) -> tuple[Any, ...]:
    weights, model, *batches = parts
    upper, lower = map(_stream, batches)
    adam = torch.optim.Adam(weights.parameters(), x_rate, eps=1e-12)
    return weights, model, upper, lower, adam, torch.optim.SGD(model.parameters(), y_rate, momentum)


def betty(kind: str, inner: int, parts: Parts, *rates: float) -> Steps:
    from betty.configs import Config, EngineConfig
    from betty.engine import Engine
    from betty.problems import ImplicitProblem

    weights, model, upper, lower, adam, sgd = _parts(parts, *rates)

    class Upper(ImplicitProblem):
        def training_step(self, batch: Any) -> Tensor:
            return upper_loss(batch, self.module, self.lower.module)

    class Lower(ImplicitProblem):
        def training_step(self, batch: Any) -> Tensor:
            return lower_loss(batch, self.upper.module, self.module)

    logging.disable(logging.INFO)
    settings = Config(type=kind, unroll_steps=inner, cg_iterations=inner, neumann_iterations=inner)
    above = Upper(name="upper", module=weights, optimizer=adam, train_data_loader=upper, config=Config())
    below = Lower(name="lower", module=model, optimizer=sgd, train_data_loader=lower, config=settings)
    links = {"u2l": {above: [below]}, "l2u": {below: [above]}}
    engine = Engine(problems=[above, below], dependencies=links, config=EngineConfig(strategy="cpu"))
    while True:
        for _ in range(inner):
            engine.global_step += 1
            engine.train_step()
        yield weights.x


def boat(kind: str, inner: int, parts: Parts, *rates: float) -> Steps:
    import boat_torch

    weights, model, upper, lower, adam, sgd = _parts(parts, *rates)
    first_order = kind == "MESO"
    settings = {
        "fo_op": kind if first_order else None,
        "gm_op": None if first_order else ["NGD"],
        "na_op": None if first_order else [kind],
        "lower_level_model": model,
        "upper_level_model": weights,
        "lower_level_var": list(model.parameters()),
        "upper_level_var": list(weights.parameters()),
        "lower_level_opt": sgd,
        "upper_level_opt": adam,
        "lower_iters": inner,
        "device": "cpu",
        "copy_last_param": True,
        "loss_log_path": os.devnull,
        **dict.fromkeys(("accumulate_grad", "return_grad", "fo_ol_batch_input"), False),
        "GDA": {"alpha_init": 0.0, "alpha_decay": 0.0},
        "RGT": {"truncate_iter": 0},
        "CG": {"tolerance": 1e-10, "k": inner},
        "MESO": {"eta": rates[1], "gamma_1": 0.01, "c0": 0.2, "y_hat_lr": rates[1]},
    }
    losses = {f"{level}_level_loss": {"function": f"{__name__}.{level}_loss"} for level in ("upper", "lower")}
    problem = boat_torch.Problem(settings, losses).build_ll_solver().build_ul_solver()
    for step in itertools.count():
        problem.run_iter(next(lower), next(upper), step)
        yield weights.x


METHODS: dict[str, Callable[..., Steps]] = {  # The quicker ones first, which lets the race cut the others short.
    "BOAT, conjugate gradients (10)": partial(boat, "CG", 10),
    "BOAT, conjugate gradients (15)": partial(boat, "CG", 15),
    "BOAT, conjugate gradients (20)": partial(boat, "CG", 20),
    "BOAT, conjugate gradients (5)": partial(boat, "CG", 5),
    "BOAT, conjugate gradients (2)": partial(boat, "CG", 2),
    "Betty, conjugate gradients (2)": partial(betty, "cg", 2),
    "Betty, conjugate gradients (5)": partial(betty, "cg", 5),
    "Betty, conjugate gradients (10)": partial(betty, "cg", 10),
    "Betty, finite difference": partial(betty, "darts", 1),
    "BOAT, unrolling (5)": partial(boat, "RAD", 5),
    "BOAT, MEHA": partial(boat, "MESO", 1),
}
_SGD = ((2.0, 0.7), (2.0, 0.8), (3.0, 0.8), (3.0, 0.5), (1.0, 0.9), (1.5, 0.0))
RATES = [(x_rate, *sgd) for x_rate in (2.0, 1.0, 3.0, 0.5, 0.25) for sgd in _SGD]
"""Adam's rate for x, and SGD's rate and momentum for y."""
