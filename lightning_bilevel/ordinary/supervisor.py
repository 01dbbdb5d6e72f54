"""The callback that makes an ordinary fit repeatable, and finds the weights that the user would keep from it."""

import atexit
import copy
import math
import os
import pickle
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

from lightning.pytorch import Callback, Trainer
from torch import Tensor
from torch.nn.parameter import is_lazy

from lightning_bilevel.derivatives import randomness
from lightning_bilevel.derivatives.batches import find_non_finite, is_pair, tensors_in
from lightning_bilevel.derivatives.blocks import Block
from lightning_bilevel.derivatives.distributed import sharding
from lightning_bilevel.derivatives.distributed.ranks import Ranks, end_processes
from lightning_bilevel.errors import SetupError
from lightning_bilevel.ordinary.adapter import NO_VALIDATION
from lightning_bilevel.ordinary.factory import Factory, Setting
from lightning_bilevel.ordinary.overrides import Overrides, Own
from lightning_bilevel.ordinary.steps import split_loader_index
from lightning_bilevel.ordinary.validation import validate
from lightning_bilevel.training.checkpoints import make_loadable
from lightning_bilevel.training.folds import FoldLoader, Folds
from lightning_bilevel.training.history import History
from lightning_bilevel.training.loaders import Loaders, each_loader
from lightning_bilevel.training.optimizer import run_of
from lightning_bilevel.training.packages import is_a
from lightning_bilevel.training.side_runs import LossesOnly, patched, quiet_trainer

T = TypeVar("T")

_EXPLOSION, _LAST = 1000.0, 5
"""A training has exploded if its last 5 losses all exceed its first by 1,000 times that one's size."""


class Fit(NamedTuple):
    """A fit at its end, while its processes, devices and loaders are still in place.

    Attributes:
        trained: False after a dry run, and after a training that exploded.
        validated: The names that the validation loop logged.
        found: The rate, the decay and dropout that the module had by itself.
        score: The monitored metric on the rows of the fit's own validation, or NaN.
        validate: The same on any folds of the validation rows, or with None on those again.
    """

    trainer: Trainer
    module: Any
    loaders: Loaders
    first_y: Callable[[Block], Tensor]
    trained: bool
    validated: list[str]
    found: dict[str, Own]
    score: float
    validate: Callable[[Folds | None], float]


def planned_steps(trainer: Trainer) -> int:
    """The length of a fit, or a guess if it is by epochs and its loader has no length."""
    steps = trainer.max_steps if trainer.max_steps > 0 else trainer.estimated_stepping_batches
    return int(steps) if 0 < steps < math.inf else trainer.global_step or 1000


def mean_metric(trainer: Trainer, name: str, ranks: Ranks) -> float:
    """Its mean over the processes, since a module need not sync it. A `KeyError` if it was not logged."""
    own = float(trainer.callback_metrics[name])
    return sum(ranks.gather(lambda: own)) / ranks.size


class Supervisor(LossesOnly, Generic[T]):
    """It comes first, so that it sets x and the seed before another callback looks. `steps` are those of a dry run.

    Under an `EarlyStopping` or a `ModelCheckpoint` on the monitored metric, the best validation's weights count.
    Otherwise those count that the fit leaves, once the module's own `on_train_end` has run.

    Attributes:
        folder: A temporary one, through which a spawned process answers.
        solver: The one to give back to a bilevel module.
        ended: The task's result and the score, if this process has them.
    """

    overrides: Overrides
    folder: str
    user_callbacks: list[Callback]

    def __init__(
        self, factory: Factory, setting: Setting, task: Callable[[Fit], T], steps: int | None, checkpoint: str | None
    ) -> None:
        self.factory, self.setting, self.task, self.steps, self.checkpoint = factory, setting, task, steps, checkpoint
        self.solver: Any = None
        self.ended: tuple[T, float] | None = None
        self._caller, self._stack, self._monitor = os.getpid(), ExitStack(), factory.objective.monitor
        self._validated: list[str] = []
        self._losses: deque[Tensor] = deque(maxlen=_LAST)
        self._best_score = math.nan
        self.release()

    def release(self) -> None:
        """Let go of the generators, and of all that is as large as the module."""
        self._stack.close()
        self._loaders: Any = None
        self._start: Any = None
        self._scored: Any = None
        self._best: dict[str, Any] | None = None

    def has_trained(self) -> bool:
        return Path(self.folder, "trained").exists()

    def collect(self) -> tuple[T, float]:
        mailbox = Path(self.folder, "result")
        if (ended := pickle.loads(mailbox.read_bytes()) if mailbox.exists() else self.ended) is None:
            raise SetupError("The Trainer's options leave nothing to train on. Check `limit_train_batches`.")
        return ended

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        randomness.seed_host(0)  # A spawned process has generators of its own, and loggers too.
        if os.getpid() != self._caller:
            self._stack.enter_context(quiet_trainer())
            atexit.register(end_processes)

    def on_fit_start(self, trainer: Any, pl_module: Any) -> None:
        watchers = (one for one in trainer.callbacks if is_a(one, "EarlyStopping", "ModelCheckpoint"))
        self._keeps_best = self._monitor is not None and any(one.monitor == self._monitor for one in watchers)
        if self.setting.x is not None and self.factory.is_bilevel and hasattr(trainer.optimizers[0], "run"):
            problem = run_of(trainer).problem
            problem.x.write(problem.region.prox("upper", self.setting.x.to(problem.x.device, problem.x.dtype), 0.0))

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._loaders = loaders = Loaders(trainer)
        self._stack.enter_context(loaders.undisturbed())
        loaders.rewind()
        self._find_upper_data(loaders)
        trainer.should_stop, seed = self.steps == 0, self.setting.seed
        if self.factory.is_bilevel:
            problem = run_of(trainer).problem
            self._start = problem.y.read().cpu()
            problem.seed = randomness.derive_seed(problem.seed, seed) if seed else problem.seed
        elif self.factory.learned:
            self._start = {p: p.detach().to("cpu", copy=True) for p in pl_module.parameters() if not is_lazy(p)}
        for source in randomness.torch_sources(pl_module.device)[1:]:
            self._stack.enter_context(randomness.preserved([source]))
            source.seed(seed)
        if self.factory.holds_out and (part := loaders.upper_part()) is not None:
            loaders.folds = part.searched().folds
        self._first_loss: Tensor | None = None

    def _find_upper_data(self, loaders: Loaders) -> None:
        """A bilevel module may take both levels' data from one batch. The validation batches then look different."""
        loaders.limit = self.factory.options.get("limit_val_batches") or None
        if self.factory.is_bilevel and loaders.is_paired():
            return
        validation = loaders.find_validation(self.factory.validation, split_loader_index(self._monitor)[1])
        if not self.factory.is_bilevel and validation is None:
            raise SetupError(NO_VALIDATION)
        if self.factory.is_bilevel and validation is not None:
            with randomness.preserved(randomness.HOST), loaders.undisturbed():
                own, other = loaders.first_batch(), next(iter(validation), None)
            if is_pair(own) or len(list(tensors_in(own))) != len(list(tensors_in(other))):
                return
        loaders.validation = validation

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int) -> None:
        if isinstance(loss := outputs.get("loss") if isinstance(outputs, Mapping) else outputs, Tensor):
            self._first_loss = loss.detach() if self._first_loss is None else self._first_loss
            if trainer.current_epoch == 0 and not self.factory.is_bilevel:
                self._check_data(loss, batch, batch_idx)
            self._losses.append(loss.detach())
        last_epoch = trainer.current_epoch + 1 == trainer.max_epochs and trainer.is_last_batch
        ending = self.steps == 1 or last_epoch or trainer.global_step >= trainer.max_steps > 0
        if ending and (self._monitor or not self.factory.is_bilevel):
            trainer.should_stop, trainer.check_val_every_n_epoch = True, 1  # A Trainer validates before it stops.

    def _check_data(self, loss: Tensor, batch: Any, index: int) -> None:
        """Only the first loss that is not finite points to its cause."""
        if loss.isfinite().all() or (self._losses and not self._losses[-1].isfinite().all()):
            return
        if where := find_non_finite(batch, f"training batch {index}"):
            raise SetupError(f"The training loss is not finite. {where} Drop or fill such rows.")

    def on_validation_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._before = set(trainer.callback_metrics)

    def on_validation_batch_start(self, trainer: Trainer, pl_module: Any, *_: Any, **__: Any) -> None:
        self._batch = ExitStack()
        self._batch.enter_context(self.factory.own_loss(pl_module))

    def on_validation_batch_end(self, *_: Any, **__: Any) -> None:
        self._batch.close()

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        """The metrics are not ready yet, but `WeightAveraging` is about to swap the validated weights out."""
        if self._monitor is not None:
            self._scored = _on_host(pl_module.state_dict()) if self._keeps_best else _checksums(pl_module)

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._validated += [name for name in trainer.callback_metrics if name not in self._before]
        if self._keeps_best and not trainer.sanity_checking:
            score, sign = self._score(trainer), self.factory.objective.sign
            if math.isfinite(score) and not sign * score >= sign * self._best_score:
                self._best, self._best_score = self._scored, score

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        """The module's own hook runs after those of all callbacks."""
        hook = partial(self._finish, trainer, pl_module, pl_module.on_train_end, restore := ExitStack())
        restore.enter_context(patched(pl_module, on_train_end=hook))

    def _finish(self, trainer: Trainer, module: Any, own_hook: Callable[[], None], restore: ExitStack) -> None:
        restore.close()
        if self.steps is None:  # It may look for what only a whole training leaves.
            own_hook()
        with suppress(FileNotFoundError):  # It is on another machine.
            Path(self.folder, "trained").touch()
        if self.solver is not None:
            module.solver = self.solver
        ranks, score, validate = Ranks.of(trainer), self._score(trainer), partial(self._validate, trainer)
        trained = self.steps is None and (self._best is not None or not any(ranks.gather(self._has_exploded)))
        if self._best is not None:
            module.load_state_dict(self._best)
            score = self._best_score
        elif trained and self._monitor in self._validated and not self._keeps_best:
            is_stale = any(ranks.gather(lambda: self._scored != _checksums(module)))  # As after averaging.
            score = validate(None) if is_stale else score
        trained &= self._monitor is None or math.isfinite(score)
        if trained and self.checkpoint is not None:
            _save(trainer, module, self.checkpoint)
        first_y = partial(self._first_y, trainer, module)
        score = score if trained or self.steps else math.nan
        fit = Fit(
            trainer, module, self._loaders, first_y, trained, self._validated, self.overrides.found, score, validate
        )
        self.ended = self.task(fit), score
        if os.getpid() != self._caller and trainer.local_rank == 0:
            Path(self.folder, "result").write_bytes(pickle.dumps(self.ended))

    def _validate(self, trainer: Any, folds: Folds | None) -> float:
        ranks, loaders = Ranks.of(trainer), each_loader(trainer.val_dataloaders)
        parts = [FoldLoader.around(one, ranks, self._loaders.limit) for one in loaders]
        parts = parts if folds is None else [part.of(folds) for part in parts]
        batches = parts if self.steps is None else [list(islice(part, 2)) for part in parts]
        with self.factory.own_loss(trainer.lightning_module):
            return validate(trainer, batches, self.factory.objective.monitor or "", self.user_callbacks)

    def _score(self, trainer: Trainer) -> float:
        logged = self._monitor is not None and self._monitor in trainer.callback_metrics
        return mean_metric(trainer, self._monitor or "", Ranks.of(trainer)) if logged else math.nan

    def _first_y(self, trainer: Trainer, module: Any, block: Block) -> Tensor:
        if not self.factory.is_bilevel:
            return block.flatten([self._start.get(p, p).to(p.device) for p in block.parameters])
        start: Tensor = History.of(module).start_of(module, block) if run_of(trainer).rearranged else self._start
        return start.to(block.device)

    def _has_exploded(self) -> bool:
        if self._first_loss is None:
            return False
        first, last = float(self._first_loss.mean()), [float(loss.mean()) for loss in self._losses]
        return not any(loss <= first + _EXPLOSION * (abs(first) or math.inf) for loss in last) and math.isfinite(first)


def _on_host(state: dict[str, Any]) -> dict[str, Any]:
    twin = copy.copy(state)  # With the layers' versions, which are an attribute.
    twin.update({k: v.to("cpu", copy=True) if type(v) is Tensor else copy.deepcopy(v) for k, v in state.items()})
    return twin


def _checksums(module: Any) -> list[complex]:
    return [sharding.local(weight).detach().sum().item() for weight in module.parameters() if not is_lazy(weight)]


def _save(trainer: Trainer, module: Any, path: str) -> None:
    own = module.on_save_checkpoint

    def hook(checkpoint: dict[str, Any]) -> None:
        own(checkpoint)
        make_loadable(checkpoint)

    with patched(module, on_save_checkpoint=hook):
        trainer.save_checkpoint(path, weights_only=True)
