"""The two callbacks that make an ordinary fit one of a tuning: the first sets it up, and the last runs a task."""

import math
import os
import pickle
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from lightning.pytorch import Callback, Trainer
from torch import Tensor
from torch.nn.parameter import is_lazy

from lightning_bilevel.derivatives import randomness
from lightning_bilevel.derivatives.batches import find_non_finite, is_pair, tensors_in
from lightning_bilevel.derivatives.blocks import Block
from lightning_bilevel.derivatives.distributed.ranks import Ranks
from lightning_bilevel.errors import SetupError
from lightning_bilevel.ordinary.adapter import NO_VALIDATION
from lightning_bilevel.training.checkpoints import make_loadable
from lightning_bilevel.training.history import History
from lightning_bilevel.training.loaders import Loaders
from lightning_bilevel.training.optimizer import run_of
from lightning_bilevel.training.side_runs import Rehearsal, patched, quiet_trainer
from lightning_bilevel.tuning.subject import Setting, Subject

_EXPLOSION, _LAST = 1000.0, 5
"""A training has exploded if its last 5 losses all exceed its first by 1,000 times that one's size."""


class Visit(NamedTuple):
    """The end of a fit, while its processes, devices and loaders are still in place.

    Attributes:
        trained: False after a rehearsal, and after a training that exploded.
        validated: The names that the validation loop logged.
    """

    trainer: Trainer
    module: Any
    loaders: Loaders
    first_y: Callable[[Block], Tensor]
    trained: bool
    validated: list[str]

    @property
    def ranks(self) -> Ranks:
        return Ranks(self.trainer.global_rank, self.trainer.world_size)

    def metric(self, name: str) -> float:
        """Its mean over the processes, since a module need not sync it. NaN if it was not logged."""
        values = self.ranks.gather(lambda: float(self.trainer.callback_metrics.get(name, math.nan)))
        return sum(values) / len(values)

    def save(self, path: str) -> None:
        own = self.module.on_save_checkpoint

        def hook(checkpoint: dict[str, Any]) -> None:
            own(checkpoint)
            make_loadable(checkpoint)

        with patched(self.module, on_save_checkpoint=hook):
            self.trainer.save_checkpoint(path, weights_only=True)


class Opening(Rehearsal):
    """Sets x and the seed before any other callback looks, and has the last weights validated.

    `steps` is 0 or 1 for a rehearsal, whose one step changes no weight.
    """

    def __init__(self, subject: Subject, setting: Setting, steps: int | None) -> None:
        self.subject, self.setting, self.steps, self.caller = subject, setting, steps, os.getpid()
        self.loaders: Loaders | None = None
        self.validated: list[str] = []
        self.start: Any = None
        self._first_loss: Tensor | None = None
        self._last_losses: deque[Tensor] = deque(maxlen=_LAST)
        self._stack: ExitStack | None = None

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        randomness.seed_host(0)  # A spawned process has generators of its own, and loggers too.
        self._stack = ExitStack()
        if os.getpid() != self.caller:
            self._stack.enter_context(quiet_trainer())

    def on_fit_start(self, trainer: Trainer, pl_module: Any) -> None:
        if self.setting.x is not None and self.subject.is_bilevel and hasattr(trainer.optimizers[0], "run"):
            block = run_of(trainer).problem.x
            block.write(self.setting.x.to(block.device, block.dtype))

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        assert self._stack is not None
        self.loaders = loaders = Loaders(trainer)
        self._stack.enter_context(loaders.undisturbed())
        loaders.rewind()
        self._find_upper_data(loaders)
        trainer.should_stop, seed = self.steps == 0, self.setting.seed
        if self.subject.is_bilevel:
            problem = run_of(trainer).problem
            self.start = problem.y.read().cpu()
            problem.seed = randomness.derive_seed(problem.seed, seed) if seed else problem.seed
        elif self.subject.learned:
            self.start = {p: p.detach().to("cpu", copy=True) for p in pl_module.parameters() if not is_lazy(p)}
        for source in randomness.torch_sources(pl_module.device)[1:]:
            self._stack.enter_context(randomness.preserved([source]))
            source.seed(seed)
        if seed:  # Only now, so that a DataModule splits its data as before.
            randomness.seed_host(seed)
            loaders.reshuffle(seed)

    def _find_upper_data(self, loaders: Loaders) -> None:
        """A bilevel module may take both levels' data from one batch. The validation batches then look different."""
        if self.subject.is_bilevel and loaders.is_paired():
            return
        validation = loaders.find_validation(self.subject.validation)
        if not self.subject.is_bilevel and validation is None:
            raise SetupError(NO_VALIDATION)
        if self.subject.is_bilevel and validation is not None:
            with randomness.preserved(randomness.HOST), loaders.undisturbed():
                own, other = (next(iter(source), None) for source in (loaders.sources()[0], validation))
            if is_pair(own) or len(list(tensors_in(own))) != len(list(tensors_in(other))):
                return
        loaders.validation = validation

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: Any, optimizer: Any) -> None:
        if self.steps == 1 and not self.subject.is_bilevel:
            pl_module.zero_grad()

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if isinstance(loss := outputs.get("loss") if isinstance(outputs, Mapping) else outputs, Tensor):
            self._first_loss = loss.detach() if self._first_loss is None else self._first_loss
            if trainer.current_epoch == 0 and not self.subject.is_bilevel:
                self._check_data(loss, batch, batch_idx)
            self._last_losses.append(loss.detach())
        if self.steps == 1 and self.subject.is_bilevel:
            run_of(trainer).problem.y.write(self.start.to(pl_module.device))
        last_epoch = trainer.current_epoch + 1 == trainer.max_epochs and trainer.is_last_batch
        ending = self.steps == 1 or last_epoch or trainer.global_step >= trainer.max_steps > 0
        if ending and (self.subject.objective.monitor or not self.subject.is_bilevel):
            trainer.should_stop, trainer.check_val_every_n_epoch = True, 1  # A Trainer validates before it stops.

    def _check_data(self, loss: Tensor, batch: Any, index: int) -> None:
        """Only the first loss that is not finite points to its cause."""
        if loss.isfinite().all() or (self._last_losses and not self._last_losses[-1].isfinite().all()):
            return
        if where := find_non_finite(batch, f"training batch {index}"):
            raise SetupError(f"The training loss is not finite. {where} Drop or fill such rows.")

    def on_validation_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._before = set(trainer.callback_metrics)

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        self.validated += [name for name in trainer.callback_metrics if name not in self._before]

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self.release()

    def release(self) -> None:
        if self._stack is not None and os.getpid() == self.caller:
            self._stack.close()

    def visit(self, trainer: Trainer, module: Any) -> Visit:
        def first_y(block: Block) -> Tensor:
            if not self.subject.is_bilevel:
                return block.flatten([self.start.get(p, p).to(p.device) for p in block.parameters])
            start: Tensor = History.of(module).start_of(module, block) if run_of(trainer).rearranged else self.start
            return start

        assert self.loaders is not None
        visit = Visit(trainer, module, self.loaders, first_y, False, self.validated)
        return visit._replace(trained=self.steps is None and not any(visit.ranks.gather(self._has_exploded)))

    def _has_exploded(self) -> bool:
        if self._first_loss is None:
            return False
        first, last = float(self._first_loss.mean()), [float(loss.mean()) for loss in self._last_losses]
        return not any(loss <= first + _EXPLOSION * (abs(first) or math.inf) for loss in last) and math.isfinite(first)


class Closing(Callback):
    """Runs the task after every other callback, and brings its result back from a spawned process."""

    def __init__(self, opening: Opening, task: Callable[[Visit], Any], solver: Any, folder: str) -> None:
        self.opening, self.task, self.solver = opening, task, solver
        self.mailbox, self.reached = Path(folder, "result"), Path(folder, "reached")
        self.results: list[Any] = []

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self.reached.parent.is_dir():
            self.reached.touch()
        if self.solver is not None:
            pl_module.solver = self.solver
        try:
            self.results = [self.task(self.opening.visit(trainer, pl_module))]
        finally:
            self.opening.release()
        if os.getpid() != self.opening.caller and trainer.local_rank == 0:
            self.mailbox.write_bytes(pickle.dumps(self.results))

    def collect(self) -> Any:
        results = pickle.loads(self.mailbox.read_bytes()) if self.mailbox.exists() else self.results
        if not results:
            raise SetupError("The Trainer's options leave nothing to train on. Check `limit_train_batches`.")
        return results[0]
