"""Builds the module, the data and the Trainer's options of a training from the user's own, with some values changed."""

import copy
import inspect
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any, Literal, NamedTuple

import torch
from lightning.pytorch import Trainer
from torch import Tensor
from torch.nn.parameter import is_lazy

from lightning_bilevel.data.paired import BilevelDataModule
from lightning_bilevel.derivatives.blocks import Block, listed
from lightning_bilevel.derivatives.torch_compat.internals import uncompiled
from lightning_bilevel.errors import SetupError, listing, quoted
from lightning_bilevel.module import BilevelLightningModule
from lightning_bilevel.ordinary import overrides
from lightning_bilevel.ordinary.adapter import BilevelAdapter
from lightning_bilevel.ordinary.building import Rebuilder, Recipe
from lightning_bilevel.ordinary.loss_values import holding
from lightning_bilevel.ordinary.paths import UNKNOWN, defaults, lookup
from lightning_bilevel.ordinary.steps import UpperLoss
from lightning_bilevel.ordinary.values import Learn, find_learned
from lightning_bilevel.solvers import Solver, storage
from lightning_bilevel.training import loss_context
from lightning_bilevel.training.copying import copy_module
from lightning_bilevel.training.history import History
from lightning_bilevel.training.packages import is_a
from lightning_bilevel.training.side_runs import untrained_copy

Owner = Literal["module", "data", "trainer", "solver", "override"]
_SOLVER = ("solver.lower_optimizer.", "lower_optimizer.", "optimizer.", "")


class Setting(NamedTuple):
    """What one training runs under. No `params` and no x stand for the user's own values.

    With `blind`, not even its validation loop and its callbacks see the rows that are held out.
    """

    params: Mapping[str, Any] = {}
    x: Tensor | None = None
    seed: int = 0
    blind: bool = False


class Objective(NamedTuple):
    """The metric that scores a training, and the loss that its hypergradient follows."""

    monitor: str | None = None
    mode: str | None = "min"
    upper_loss: UpperLoss = None

    @property
    def sign(self) -> int:
        return -1 if self.mode == "max" else 1


class Factory:
    """`module` and `data` are objects or functions. `required` has values for a function's arguments that lack one.

    Attributes:
        start: The module of the first training. It is never trained itself.
        targets: For each name that may be changed: what takes it, and under which name.
        own: The user's own value for each, where that is known.
        found: The rate, the decay and dropout of the user's fit, once a dry run has shown them.
        holds_out: Whether some of the validation rows are kept for a verdict.
        in_loss: The learned values that are part of the loss, by name.
        loss_settings: The user's own settings for the searched values that are, by their dotted names.
    """

    def __init__(
        self,
        module: Any,
        data: Any,
        validation: Any,
        options: dict[str, Any],
        learn: Learn = (),
        required: Mapping[str, Any] | None = None,
    ) -> None:
        self.validation, self.options, self.objective = validation, options, Objective()
        self.targets: dict[str, tuple[Owner, str]] = {}
        self.own: dict[str, Any] = {}
        self.found: dict[str, overrides.Own] = {}
        self.holds_out = False
        self.in_loss: list[str] = []
        self.loss_settings: dict[str, Any] = {}
        self.functions: dict[Owner, Recipe] = {}
        self._rebuilder: Rebuilder | None = None
        self.start = self._first_module(uncompiled(module), required or {})
        self.is_bilevel = isinstance(self.start, BilevelLightningModule)
        self.data = self._first_data(data)
        if self.is_bilevel and learn:
            raise SetupError("A BilevelLightningModule names its own x and f. Leave out `learn` and `upper_loss`.")
        self.learned = find_learned(self.start, learn)

    @property
    def has_x(self) -> bool:
        return self.is_bilevel or bool(self.learned)

    def locate(self, name: str) -> None:
        """Find what takes a name of `search`, and the user's own value for it."""
        head, _, tail = name.partition(".")
        recipe, solver = self.recipe("module"), _solver_arguments(self.start.solver)[1] if self.is_bilevel else {}
        of_solver = [bare for prefix in _SOLVER if (bare := name.removeprefix(prefix)) in solver]
        owner: Owner
        if head != "data" and (key := recipe.resolve(name)):
            if "module" not in self.functions:
                self._rebuilder = self._rebuilder or Rebuilder(self._untrained())
                self._rebuilder.check_unchanged(key)
            owner, own = "module", recipe.value(key)
            own = self.start.hparams.get(key, UNKNOWN) if own is UNKNOWN else own
        elif head == "data" and (key := self.recipe("data").resolve(tail)):
            owner, own = "data", self.recipe("data").value(key)
        elif head == "trainer" and (key := tail) in defaults(Trainer):
            owner, own = "trainer", (defaults(Trainer) | self.options)[key]
        elif of_solver:
            owner, key, own = "solver", of_solver[0], solver[of_solver[0]]
        elif (key := name) in overrides.OVERRIDES:
            owner, own = "override", UNKNOWN
        else:
            raise self.refusal(name, [f"lower_optimizer.{key}" for key in solver] or overrides.OVERRIDES)
        self.targets[name] = owner, key
        self.own |= {} if own is UNKNOWN else {name: own}

    def refusal(self, name: str, others: Iterable[str]) -> SetupError:
        if name.startswith("data."):
            known, hint = [f"data.{key}" for key in self.recipe("data").names()], ""
        else:
            known = [*self.recipe("module").names(), *others]
            hint = " Those of the DataModule begin with `data.`, and those of the Trainer with `trainer.`."
            hint += " The solver's rate is that of its `lower_optimizer`." if self.is_bilevel else ""
        return SetupError(f"`search` names {quoted(name)}, but the names to choose from are {listing(known)}.{hint}")

    def recipe(self, owner: Owner) -> Recipe:
        if owner in self.functions or owner == "module":
            return self.functions.get(owner) or Recipe.of_instance(self.start)
        recipe = Recipe.of_instance(self.data) if is_a(self.data, "LightningDataModule") else None
        if recipe is None or recipe.missing:
            why = f"it does not keep {listing(recipe.missing)}" if recipe else "it is no DataModule"
            raise SetupError(
                f"`search` names an argument of `data`, but {why}. Pass a DataModule that calls "
                "`self.save_hyperparameters()`, or a function that builds the data."
            )
        return recipe

    def values(self, owner: Owner, setting: Setting) -> dict[str, Any]:
        places = ((*self.targets[name], value) for name, value in setting.params.items())
        return {key: value for taker, key, value in places if taker == owner}

    def module(self, setting: Setting) -> Any:
        """A new, untrained one. A bilevel module gets its x only in the fit, when it surely has its parameters."""
        values = self.values("module", setting)
        if "module" in self.functions:
            module = self.functions["module"].build(values, setting.seed)
        elif values and self._rebuilder is not None:
            module = self._rebuilder.build(values)
            if self.is_bilevel and _same_solver(module, self._rebuilder.plain):
                module.solver = self.start.solver
        else:
            module = self._untrained() if self.is_bilevel else copy_module(self.start)
        if setting.seed and "module" not in self.functions:
            self._redraw(module, values, setting.seed)
        if values := self.values("solver", setting):
            module.solver = _with_optimizer(module.solver, values)
            if isinstance(module.hparams.get("solver"), dict):  # As the command line records it.
                module.hparams["solver"] = storage.describe(module.solver)
        overrides.hold(module, self.values("override", setting), self.found)
        if self.learned and setting.x is not None:
            adapter = self.problem(module)
            Block(adapter.upper_parameters(), setting.x.dtype).write(setting.x.to(module.device))
            adapter.write_values()
        for parameter in (value.parameter(module) for value in self.learned):
            if parameter is not None:
                parameter.requires_grad_(False)
        return module

    @contextmanager
    def own_loss(self, module: Any) -> Iterator[None]:
        """In here the module's loss is the one of the user's own values."""
        with ExitStack() as stack:
            stack.enter_context(holding(module, self.loss_settings))
            for value in (value for value in self.learned if value.name in self.in_loss):
                stack.enter_context(value.bound(module, value.read(self.start).to(value.read(module))))
            yield

    def has_random_start(self) -> bool:
        """Whether another seed may give other starting weights."""
        first, other = (list(self.module(Setting(seed=seed)).parameters()) for seed in (0, 1))
        is_built = not (loss_context.overrides(self.start, "configure_model") or any(map(is_lazy, first)))
        return not (is_built and all(map(torch.equal, first, other)))

    def datamodule(self, setting: Setting) -> Any:
        values = self.values("data", setting)
        return self.recipe("data").build(values) if values else self.data

    def problem(self, module: Any) -> Any:
        """The module as a bilevel problem."""
        if self.is_bilevel:
            return module
        adapter = BilevelAdapter(module, self.learned, *self.objective)
        adapter.first_values = [value.read(self.start) for value in self.learned]
        return adapter

    def released(self, module: Any, steps: int) -> Any:
        """A trained module as the user gets it. A copy holds neither the Trainer nor the solver's state."""
        kept = copy.copy(module).to(self.start.device)
        kept.zero_grad()
        if "validation_step" not in vars(self.start):
            vars(kept).pop("validation_step", None)
        for value in self.learned:
            if (parameter := value.parameter(kept)) is not None:
                parameter.requires_grad_(value.parameter(self.start).requires_grad)  # type: ignore[union-attr]
        if self.is_bilevel:
            History.of(kept).steps = History.of(module).steps or max(steps, 0)
        return kept

    def _redraw(self, module: Any, values: dict[str, Any], seed: int) -> None:
        """Other starting weights for the copy of an instance, if its constructor can give them. x stays."""
        with suppress(SetupError):
            rebuilder = self._rebuilder = self._rebuilder or Rebuilder(self._untrained())
            x: list[Any] = [lookup(module, path) for value in self.learned for path in value.paths]
            x += listed(module.upper_parameters(), "upper_parameters") if self.is_bilevel else []
            rebuilder.redraw(module, self.start, values, seed, set(map(id, x)))

    def _untrained(self) -> Any:
        if not self.is_bilevel:
            return self.start
        twin = untrained_copy(self.start)
        twin.solver = self.start.solver
        return twin

    def _first_module(self, given: Any, required: Mapping[str, Any]) -> Any:
        if callable(given) and not isinstance(given, torch.nn.Module):
            missing = [name for name, default in defaults(given).items() if default is UNKNOWN]
            if unset := [name for name in missing if name not in required]:
                raise SetupError(
                    f"`module` needs the arguments {listing(unset)}. Give each a default, or name it in `search`."
                )
            self.functions["module"] = Recipe(given, {name: required[name] for name in missing})
            given = self.functions["module"].build({})
        if not is_a(given, "LightningModule"):
            raise SetupError(f"`module` got {quoted(given)}. Pass a LightningModule, or a function that builds one.")
        return given

    def _first_data(self, data: Any) -> Any:
        if callable(data) and not hasattr(data, "__iter__"):
            data = self.functions.setdefault("data", Recipe(data, {})).build({})
        if not self.is_bilevel and isinstance(data, BilevelDataModule):
            raise SetupError(
                "A BilevelDataModule serves pairs, which an ordinary module cannot take. Pass a DataModule with a "
                '`val_dataloader`, or {"upper": val_loader, "lower": train_loader}.'
            )
        if not self.is_bilevel and isinstance(data, Mapping) and data.keys() == {"upper", "lower"}:
            self.validation, data = data["upper"], data["lower"]
        return data


def _same_solver(first: Any, second: Any) -> bool:
    described = storage.describe(first.solver)
    return described == storage.describe(second.solver) and "'unsaved'" not in repr(described)


def _optimizer_slot(solver: Solver[Any]) -> str:
    return "lower_optimizer" if hasattr(solver, "lower_optimizer") else "optimizer"


def _solver_arguments(solver: Solver[Any]) -> tuple[Any, dict[str, Any]]:
    """The class of the lower optimiser and its arguments, as one that is built shows them."""
    if (build := getattr(solver, _optimizer_slot(solver), None)) is None:
        return None, {}
    built = build([torch.zeros(1, 1, requires_grad=True)])
    named = inspect.signature(type(built)).parameters
    return type(built), {name: value for name, value in built.defaults.items() if name in named}


def _with_optimizer(solver: Solver[Any], values: dict[str, Any]) -> Solver[Any]:
    twin, slot = copy.copy(solver), _optimizer_slot(solver)
    kind, arguments = _solver_arguments(solver)
    build = getattr(solver, slot)
    takes_them = isinstance(getattr(build, "func", build), type)
    setattr(twin, slot, partial(build, **values) if takes_them else partial(kind, **arguments | values))
    return twin
