"""Solvers and their states as primitives and tensors, which a weights-only load accepts."""

import copy
import inspect
import sys
from collections.abc import Iterator, Mapping
from dataclasses import is_dataclass
from functools import partial
from typing import Any, NoReturn, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from lightning_bilevel.errors import SetupError
from lightning_bilevel.solvers.base import Solver

T = TypeVar("T")


def fork(state: T) -> T:
    """A copy whose fields can be assigned without touching the original. Tensors are shared."""
    twin = object.__new__(type(state))
    vars(twin).update(
        {name: fork(item) if hasattr(item, "__dataclass_fields__") else item for name, item in vars(state).items()}
    )
    return twin


def dump_state(state: Any) -> Any:
    if is_dataclass(state):
        return {name: dump_state(item) for name, item in vars(state).items()}
    return copy.deepcopy(state.state_dict()) if hasattr(state, "state_dict") else state


def load_state(state: Any, saved: Mapping[str, Any], like: Tensor) -> None:
    """Fill a freshly started state. Tensors move to the device and type of `like`."""
    for name, stored in saved.items():
        fresh = getattr(state, name)
        if is_dataclass(fresh):
            load_state(fresh, stored, like)
        elif hasattr(fresh, "load_state_dict"):
            fresh.load_state_dict(stored)
        elif fresh is None and isinstance(stored, Mapping) and "optimizer" in stored:
            raise SetupError(
                f"The checkpoint's solver has the `{name}` {stored['kind']}, but this one has none. "
                "Resume with the same one, or fit without `ckpt_path`."
            )
        elif isinstance(fresh, Tensor) and isinstance(stored, Tensor) and fresh.numel() not in (0, stored.numel()):
            raise SetupError(
                f"The checkpoint's solver state `{name}` has {stored.numel()} elements where this module "
                f"needs {fresh.numel()}. Resume with the same upper, lower and frozen parameters."
            )
        else:
            setattr(state, name, _moved(stored, like))


def move_state(state: Any, device: torch.device, dtype: torch.dtype) -> None:
    """In place. A torch optimiser puts what it loads beside its parameters."""
    for name, item in vars(state).items():
        if is_dataclass(item):
            move_state(item, device, dtype)
        elif hasattr(item, "load_state_dict"):
            item.load_state_dict(item.state_dict())
        else:
            setattr(state, name, _moved(item, torch.empty(0, dtype=dtype, device=device)))


def _moved(stored: Any, like: Tensor) -> Any:
    if isinstance(stored, Tensor):
        return stored.to(like.device, like.dtype if stored.is_floating_point() else None)
    if type(stored) is dict:
        return {name: _moved(item, like) for name, item in stored.items()}
    return [_moved(item, like) for item in stored] if isinstance(stored, list) else stored


class Unsaved:
    """Stands for a solver or an option that a checkpoint could not hold, such as a lambda.

    The module still loads and predicts. Only training with it is refused.
    """

    def __init__(self, what: str) -> None:
        self.what = what

    def __call__(self, *args: Any) -> NoReturn:
        raise SetupError(
            f"The checkpoint could not bring back {self.what}. Pass the solver again, as in "
            "`load_from_checkpoint(path, solver=...)`. A checkpoint holds imported solver classes, and "
            "optimisers given as a class or a `functools.partial`, but no lambda."
        )


def class_path(kind: type) -> str:
    """For the library's own classes their public name, which stays when their file moves."""
    exported = getattr(sys.modules["lightning_bilevel"], kind.__qualname__, None) is kind
    return f"{'lightning_bilevel' if exported else kind.__module__}.{kind.__qualname__}"


def describe(solver: Solver[Any] | Unsaved) -> dict[str, Any]:
    """A solver in the form that a YAML config gives it."""
    if isinstance(solver, Unsaved):
        return {"unsaved": solver.what}
    names = [
        name
        for kind in type(solver).__mro__
        if issubclass(kind, Solver) and _forwards_to(type(solver), kind)
        for name, option in inspect.signature(kind).parameters.items()
        if option.kind not in (option.VAR_KEYWORD, option.VAR_POSITIONAL)
    ]
    if missing := [name for name in names if not hasattr(solver, name)]:
        return {"unsaved": f"{type(solver).__name__}, which keeps no attribute `{missing[0]}`"}
    options = {name: _describe_option(getattr(solver, name), name) for name in names}
    return {"class_path": class_path(type(solver)), "init_args": options}


def _forwards_to(kind: type, ancestor: type) -> bool:
    """Whether every constructor between two classes passes its keywords on."""
    between = kind.__mro__[: kind.__mro__.index(ancestor)]
    return all(inspect.getfullargspec(vars(step)["__init__"]).varkw for step in between if "__init__" in vars(step))


def _describe_option(value: Any, name: str) -> Any:
    if _is_plain(value := _from_numpy(value)):
        return value
    if isinstance(value, Unsaved):
        return {"unsaved": value.what}
    kind, options = value, {}
    if isinstance(value, partial) and not value.args:
        kind, options = value.func, value.keywords
    elif isinstance(value, partial) and "jsonargparse" in getattr(value.func, "__module__", ""):
        kind, options = value.args[0], value.keywords  # The CLI wraps the class in its own instantiator.
    options = {key: _from_numpy(option) for key, option in options.items()}
    if isinstance(kind, type) and issubclass(kind, Optimizer | LRScheduler) and _is_plain(list(options.values())):
        return {"class_path": class_path(kind), "init_args": dict(options)}
    return {"unsaved": f"the solver's `{name}`"}


def _from_numpy(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _is_plain(value: Any) -> bool:
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def rebuild(description: Mapping[str, Any]) -> Solver[Any] | Unsaved:
    """The solver that `describe` described. Only classes that are already imported are looked up."""
    if "unsaved" in description:
        return Unsaved(description["unsaved"])
    kind = _find(description["class_path"], Solver)
    if kind is None:
        return Unsaved(f"the solver {description['class_path']}, whose module is not imported")
    options = description.get("init_args", {})
    solver: Solver[Any] = kind(**{name: _rebuild_option(value) for name, value in options.items()})
    return solver


def _rebuild_option(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return value
    if "unsaved" in value:
        return Unsaved(value["unsaved"])
    kind = _find(value["class_path"], Optimizer) or _find(value["class_path"], LRScheduler)
    if kind is None:
        return Unsaved(f"{value['class_path']}, whose module is not imported")
    return partial(kind, **value.get("init_args", {}))


def _find(path: str, base: type) -> type | None:
    module, _, name = path.rpartition(".")
    exported = getattr(sys.modules.get(module), name, None)
    if isinstance(exported, type) and issubclass(exported, base):
        return exported
    return next((kind for kind in reversed(list(_subclasses(base))) if class_path(kind) == path), None)


def _subclasses(base: type) -> Iterator[type]:
    kind: type
    for kind in base.__subclasses__():
        yield kind
        yield from _subclasses(kind)
