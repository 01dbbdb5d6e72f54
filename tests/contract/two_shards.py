"""Runs every solver on two shards. `test_shards.py` starts this, and reads what each rank leaves."""

import os
from functools import partial

import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import ModelParallelStrategy
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.nn import functional

from lightning_bilevel import AdaptiveTPHSD, BilevelError, LowerOnly, certify, refit, sum_of_squares, tune
from lightning_bilevel.derivatives.batches import tensors_in
from lightning_bilevel.derivatives.distributed.sharding import is_sharded, pack
from lightning_bilevel.solvers.storage import dump_state
from tests.support import SOLVERS, Regression, callback, fit, regression_data, samples

STEPS = 8
ALL = {**SOLVERS, "Adam": lambda: AdaptiveTPHSD(partial(torch.optim.Adam, lr=0.01))}


class Sharded(Regression):
    """One layer is a unit of its own, the last has a single row, and `offset` is not sharded at all."""

    def __init__(self, dropout=0.0, width=7, **kwargs):
        super().__init__(dropout=dropout, width=width, **kwargs)
        self.offset = nn.Parameter(torch.zeros(1))
        self.solver.hessian_product = "finite_difference"

    def configure_model(self):
        if self.device_mesh is not None:
            for part in (self.net[0], self.net):
                fully_shard(part, mesh=self.device_mesh["data_parallel"])

    def upper_loss(self, batch):
        return functional.mse_loss(self.net(batch[0]) + self.offset, batch[1])

    def lower_loss(self, batch):
        return self.upper_loss(batch) + self.x[0].exp() * sum_of_squares(self.net.parameters()) / 2


class PlainPenalty(Sharded):
    def lower_loss(self, batch):
        return self.x[0].exp() * sum(p.square().sum() for p in self.net.parameters()) + self.upper_loss(batch)


def sharding(**options):
    return {"strategy": ModelParallelStrategy(2, 1, **options), "devices": 2}


def weights(module):
    return {name: t.full_tensor() if is_sharded(t) else t for name, t in module.state_dict().items()}


def state_size(module):
    return sum(tensor.numel() for tensor in tensors_in(pack(dump_state(module.solver_state))))


def trained(module, batch_size, *callbacks, steps=STEPS, **options):
    torch.manual_seed(0)
    made = fit(module, steps, regression_data(batch_size), *callbacks, **options)
    return {"state": weights(module), "switches": callback(made).switch_steps, "size": state_size(module)}


def evaluated(batch_size, rows, **options):
    module, data = Sharded(), regression_data(batch_size)
    trained(module, batch_size, **options)
    found = certify(
        module, *([[part[rows] for part in samples(*s).tensors]] for s in ((24, 0), (40, 1))), max_iterations=5
    )
    tuning = {"max_steps": STEPS, "accelerator": "cpu", "logger": False, "resume": True}
    tune(Sharded(), data, trainings=1, **tuning, **sharding() if options else {})
    tuned = tune(Sharded(), data, trainings=2, **tuning, **sharding() if options else {})
    return {
        "certificate": torch.tensor([found.feasibility, found.upper_gradient_norm, found.min_curvature]),
        "stationarity": found.stationarity,
        "refit": weights(refit(module, data)),
        "tuned": weights(tuned.module),
    }


def main():
    found = {}
    for name, solver in ALL.items():
        found[name] = trained(Sharded(solver=solver()), 4, report=name == "AdaptiveTPHSD", **sharding())
    for name, shards in (("AdaptiveTPHSD", True), ("Adam", True), ("Adam", False)):
        key = f"{name}-{'folder' if shards else 'file'}"
        saver = ModelCheckpoint(key, "{step}", every_n_train_steps=5)
        options = partial(sharding, save_distributed_checkpoint=shards)
        unbroken, resumed = (Sharded(0.2, solver=ALL[name]()) for _ in range(2))
        found[key] = [
            trained(unbroken, 4, saver, enable_checkpointing=True, **options()),
            trained(resumed, 4, ckpt_path=f"{key}/step=5.ckpt", **options()),
        ]
    found["wide"] = trained(Sharded(width=200), 4, **sharding())
    found["evaluated"] = evaluated(4, slice(int(os.environ["LOCAL_RANK"]), None, 2), **sharding())
    try:
        trained(PlainPenalty(solver=LowerOnly()), 4, **sharding())
    except BilevelError as error:
        found["penalty"] = str(error)
    torch.save(found, f"{os.environ['LOCAL_RANK']}.pt")


if __name__ == "__main__":
    main()
