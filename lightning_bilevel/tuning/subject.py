"""What is tuned: the module and the data of each training, and where each name of `learn` and `search` leads."""

import copy
import inspect
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningDataModule, LightningModule
from torch import Tensor

from lightning_bilevel.data.paired import BilevelDataModule
from lightning_bilevel.derivatives.blocks import Block
from lightning_bilevel.derivatives.torch_compat.internals import uncompiled
from lightning_bilevel.errors import SetupError, check_choice, listing, quoted
from lightning_bilevel.module import BilevelLightningModule
from lightning_bilevel.ordinary.adapter import BilevelAdapter, UpperLoss
from lightning_bilevel.ordinary.building import UNKNOWN, Rebuilder, Recipe
from lightning_bilevel.ordinary.values import Learn, Learned, find_learned
from lightning_bilevel.solvers import Solver, storage
from lightning_bilevel.training.copying import copy_module
from lightning_bilevel.training.side_runs import untrained_copy
from lightning_bilevel.tuning.sampling import Space, check_space, middle

_DATA = "data."
_OPTIMIZER = ("solver.lower_optimizer.", "lower_optimizer.", "optimizer.", "")


class Setting(NamedTuple):
    """What one training runs under. None and an empty dict stand for the user's own values."""

    x: Tensor | None
    searched: dict[str, Any]
    seed: int = 0


class Objective(NamedTuple):
    """What picks the best training, and what the hypergradient follows."""

    monitor: str | None
    mode: str
    upper_loss: UpperLoss

    @property
    def sign(self) -> int:
        return -1 if self.mode == "max" else 1


class Outline(NamedTuple):
    """What a result must know of its job.

    Attributes:
        searched: The best training's searched values.
        learned: None for a bilevel module.
        arguments: For the values that a constructor takes, its name and the argument's.
    """

    searched: dict[str, Any]
    learned: list[Learned] | None
    arguments: dict[str, tuple[str, str]]
    space: Space
    mode: str
    sampler: Any


class Subject:
    """Attributes:
    start: The module of the first training. It is never trained itself.
    own: The user's own value for each name of `search`, where that is known.
    """

    def __init__(
        self, module: Any, data: Any, validation: Any, learn: Learn, search: Any, objective: Objective
    ) -> None:
        check_choice("mode", objective.mode, ("min", "max"))
        self.space, self.objective, self.validation = check_space(search), objective, validation
        self.own: dict[str, Any] = {}
        self._targets: dict[str, tuple[str, str]] = {}
        self._builder: Recipe | Rebuilder | None = None
        self.start = self._first_module(uncompiled(module))
        self.is_bilevel = isinstance(self.start, BilevelLightningModule)
        self.data = self._first_data(data)
        for name in self.space:
            self._place(name)
        self._check(learn)
        self.learned = [] if self.is_bilevel else find_learned(self.start, learn)
        if both := [value.name for value in self.learned if value.name in self.space]:
            raise SetupError(f"`learn` and `search` both name {listing(both)}. Leave it in one of them.")

    @property
    def has_x(self) -> bool:
        return self.is_bilevel or bool(self.learned)

    def module(self, setting: Setting) -> Any:
        """A new, untrained one. A bilevel module gets its x only in the fit, when it surely has its parameters."""
        values = self._values("module", setting)
        if isinstance(self._builder, Recipe):
            module = self._builder.build(self._required | values, setting.seed)
        elif values and self._builder is not None:
            module = self._builder.build(values)
            if self.is_bilevel and _same_solver(module, self._builder.plain):
                module.solver = self.start.solver
        else:
            module = self.untrained() if self.is_bilevel else copy_module(self.start)
        if values := self._values("optimizer", setting):
            module.solver = _with_optimizer(module.solver, values)
            if isinstance(module.hparams.get("solver"), dict):  # As the command line records it.
                module.hparams["solver"] = storage.describe(module.solver)
        if self.learned and setting.x is not None:
            adapter = self.problem(module)
            Block(adapter.upper_parameters(), setting.x.dtype).write(setting.x.to(module.device))
            adapter.write_values()
        for value in self.learned:
            if (parameter := value.parameter(module)) is not None:
                parameter.requires_grad_(False)
        return module

    def untrained(self) -> Any:
        if not self.is_bilevel:
            return self.start
        twin = untrained_copy(self.start)
        twin.solver = self.start.solver
        return twin

    def outline(self, searched: dict[str, Any], sampler: Any) -> Outline:
        calls = {
            "module": getattr(self.given_function, "__name__", "<").replace("<lambda>", "<"),
            "data": type(self.data).__name__,
        }
        calls["module"] = type(self.start).__name__ if calls["module"] == "<" else calls["module"]
        arguments = {
            name: (calls[owner], key)
            for name, (owner, key) in self._targets.items()
            if owner in calls and "." not in key
        }
        arguments |= {
            value.name: (calls["module"], value.name)
            for value in self.learned
            if value.in_hparams and not self.given_function
        }
        return Outline(
            searched, None if self.is_bilevel else self.learned, arguments, self.space, self.objective.mode, sampler
        )

    def datamodule(self, setting: Setting) -> Any:
        values = self._values("data", setting)
        return self._data_recipe().build(values) if values else self.data

    def problem(self, module: Any) -> Any:
        """The module as a bilevel problem."""
        if self.is_bilevel:
            return module
        adapter = BilevelAdapter(module, self.learned, *self.objective)
        adapter.first_values = [value.read(self.start) for value in self.learned]
        return adapter

    def thaw(self, module: Any) -> None:
        """Give the learned parameters the flags that the user's have."""
        for value in self.learned:
            if (parameter := value.parameter(module)) is not None:
                parameter.requires_grad_(value.parameter(self.start).requires_grad)  # type: ignore[union-attr]

    def _values(self, target: str, setting: Setting) -> dict[str, Any]:
        places = ((*self._targets[name], value) for name, value in setting.searched.items())
        return {key: value for owner, key, value in places if owner == target}

    def _first_module(self, given: Any) -> Any:
        self._required: dict[str, Any] = {}
        self.given_function = given if callable(given) and not isinstance(given, torch.nn.Module) else None
        if self.given_function is not None:
            self._builder = recipe = Recipe.of_function(given)
            if unset := [name for name in recipe.missing if name not in self.space]:
                raise SetupError(
                    f"`module` needs the arguments {listing(unset)}. Give each a default, or name it in `search`."
                )
            self._required = {name: middle(self.space[name]) for name in recipe.missing}
            given = recipe.build(self._required)
        if not isinstance(given, LightningModule):
            raise SetupError(f"`module` got {quoted(given)}. Pass a LightningModule, or a function that builds one.")
        return given

    def _first_data(self, given: Any) -> Any:
        self.data_function = given if callable(given) and not hasattr(given, "__iter__") else None
        data = given if self.data_function is None else Recipe.of_function(given).build({})
        if not self.is_bilevel and isinstance(data, BilevelDataModule):
            raise SetupError(
                "A BilevelDataModule serves pairs, which an ordinary module cannot take. Pass a DataModule with a "
                '`val_dataloader`, or {"upper": val_loader, "lower": train_loader}.'
            )
        if not self.is_bilevel and isinstance(data, Mapping) and data.keys() == {"upper", "lower"}:
            self.validation, data = data["upper"], data["lower"]
        return data

    def _data_recipe(self) -> Recipe:
        if self.data_function is not None:
            return Recipe.of_function(self.data_function)
        recipe = Recipe.of_instance(self.data) if isinstance(self.data, LightningDataModule) else None
        if recipe is None or recipe.missing:
            why = f"it does not keep {listing(recipe.missing)}" if recipe else "it is no DataModule"
            raise SetupError(
                f"`search` names an argument of `data`, but {why}. Pass a DataModule that calls "
                "`self.save_hyperparameters()`, or a function that builds the data."
            )
        return recipe

    def _place(self, name: str) -> None:
        """Find what takes a name of `search`, and the user's own value for it."""
        on_data, key = name.startswith(_DATA), name.removeprefix(_DATA)
        if on_data:
            recipe = self._data_recipe()
        else:
            recipe = self._builder if isinstance(self._builder, Recipe) else Recipe.of_instance(self.start)
        arguments = _optimizer_arguments(self.start.solver)[1] if self.is_bilevel and not on_data else {}
        keys = [bare for prefix in _OPTIMIZER if (bare := name.removeprefix(prefix)) in arguments]
        if recipe.takes(key):
            self._targets[name] = ("data" if on_data else "module", key)
            if not on_data and self._builder is None:
                self._builder = Rebuilder(self.untrained())
            saved = getattr(self.data if on_data else self.start, "hparams", {})
            found = [self._required.get(name, UNKNOWN), recipe.value(key), saved.get(key, UNKNOWN)]
        elif keys:
            self._targets[name], found = ("optimizer", keys[0]), [arguments[keys[0]]]
        else:
            known = [_DATA * on_data + known for known in recipe.names()]
            known += [f"lower_optimizer.{key}" for key in arguments]
            hint = "" if on_data else f" Those of the DataModule begin with `{_DATA}`."
            if self.is_bilevel and not (arguments or on_data):
                hint += " To search a learning rate, give the solver a `lower_optimizer`."
            raise SetupError(
                f"`search` names {quoted(name)}, but the arguments to choose from are {listing(known)}.{hint}"
            )
        if (own := next((value for value in found if value is not UNKNOWN), UNKNOWN)) is not UNKNOWN:
            self.own[name] = own

    def _check(self, learn: Learn) -> None:
        if self.is_bilevel and (learn or self.objective.upper_loss is not None):
            raise SetupError("A BilevelLightningModule names its own x and f. Leave out `learn` and `upper_loss`.")
        if self.is_bilevel and self.objective.monitor is None and self.objective.mode == "max":
            raise SetupError('`mode="max"` needs a `monitor`. The upper loss is always minimised.')
        if not (self.is_bilevel or learn or self.space):
            raise SetupError(
                f"There is nothing to tune in {type(self.start).__name__}. Name some values in `learn` or `search`."
            )


def _same_solver(first: Any, second: Any) -> bool:
    described = storage.describe(first.solver)
    return described == storage.describe(second.solver) and "'unsaved'" not in repr(described)


def _optimizer_slot(solver: Solver[Any]) -> str:
    return "lower_optimizer" if hasattr(solver, "lower_optimizer") else "optimizer"


def _optimizer_arguments(solver: Solver[Any]) -> tuple[Any, dict[str, Any]]:
    """The class of the lower optimiser and its arguments, as one that is built shows them."""
    if (build := getattr(solver, _optimizer_slot(solver), None)) is None:
        return None, {}
    built = build([torch.zeros(1, 1, requires_grad=True)])
    named = inspect.signature(type(built)).parameters
    return type(built), {name: value for name, value in built.defaults.items() if name in named}


def _with_optimizer(solver: Solver[Any], values: dict[str, Any]) -> Solver[Any]:
    twin, slot = copy.copy(solver), _optimizer_slot(solver)
    kind, arguments = _optimizer_arguments(solver)
    build = getattr(solver, slot)
    takes_them = isinstance(getattr(build, "func", build), type)
    setattr(twin, slot, partial(build, **values) if takes_them else partial(kind, **arguments | values))
    return twin
