"""The solver's state in the two kinds of checkpoint that `ModelParallelStrategy` writes.

In a folder of shards, each process writes its own part, as an opaque entry of the optimiser's state. For a single
file, the parts are gathered on the first process, as the weights are.
"""

from collections.abc import Mapping
from itertools import count
from typing import Any

import torch.distributed as dist

from lightning_bilevel.derivatives.distributed import sharding
from lightning_bilevel.errors import SetupError
from lightning_bilevel.training.optimizer import SolverOptimizer
from lightning_bilevel.training.run import Run


class ShardedOptimizer(SolverOptimizer):
    """Gives its state in the layout that `torch.distributed.checkpoint` expects of any optimiser."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.state[run.problem.x.parameters[0]] = {}  # With none, torch would set gradients and take a step.
        self._key = f"solver_state_of_rank_{run.problem.ranks.rank}"

    def part(self) -> dict[str, Any]:
        return {"ranks": self.run.problem.ranks.size, "run": sharding.pack(self.run.state_dict())}

    def state_dict(self) -> dict[str, Any]:
        numbers = count()
        groups: list[Any] = [{"params": [next(numbers) for _ in group["params"]]} for group in self.param_groups]
        state: dict[int, Any] = {number: {} for group in groups for number in group["params"]}
        # Torch looks into a dict, but saves a tuple as one object. Before a load it asks for the keys to fill, and
        # for a tensor to take the device from.
        state[0][self._key] = (self.part() if self.run.state.steps else self.run.problem.x.zeros()[:1],)
        return {"state": state, "param_groups": groups}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for entry in state_dict["state"].values():
            if self._key in entry and isinstance(entry[self._key][0], Mapping):
                _load(self.run, entry[self._key][0])


def gather_into(checkpoint: dict[str, Any], optimizer: ShardedOptimizer) -> None:
    """Call on every process as a sharded fit saves."""
    if "optimizer_states" not in checkpoint or any(map(sharding.is_sharded, checkpoint["state_dict"].values())):
        return
    parts: list[Any] | None = None if dist.get_rank() else [None] * dist.get_world_size()
    dist.gather_object(optimizer.part(), parts)
    checkpoint["bilevel"]["shards"] = parts
    for saved in checkpoint["optimizer_states"]:
        saved["state"] = {name: {} for name in saved.get("state", ())}


def load_gathered(parts: list[Any], run: Run | None) -> None:
    """`run` is None unless the fit is a sharded one, which alone is set up before it loads."""
    if run is None or len(parts) != run.problem.ranks.size:
        raise _other_layout(len(parts), 1 if run is None else run.problem.ranks.size)
    _load(run, parts[run.problem.ranks.rank])


def _load(run: Run, part: Mapping[str, Any]) -> None:
    if part["ranks"] != run.problem.ranks.size:
        raise _other_layout(part["ranks"], run.problem.ranks.size)
    run.load_state_dict(sharding.unpack(part["run"], run.problem.y.parameters[-1]))


def _other_layout(saved: int, now: int) -> SetupError:
    return SetupError(
        f"The checkpoint's solver state is sharded over {saved} processes, but this fit shards y over {now}. Resume "
        "with as many, or load the weights alone and fit without `ckpt_path`."
    )
