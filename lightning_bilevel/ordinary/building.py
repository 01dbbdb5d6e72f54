"""A module or a DataModule built again, with other arguments for its constructor."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities import AttributeDict
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from lightning_bilevel.derivatives import randomness
from lightning_bilevel.derivatives.torch_compat.internals import count_writes, uncompiled
from lightning_bilevel.errors import SetupError, quoted
from lightning_bilevel.ordinary.paths import UNKNOWN, defaults, entries, lookup, replaced
from lightning_bilevel.training.copying import copy_module

_PLAIN = (bool, int, float, str, type(None))
_SAMPLE, _UNLIKELY = 100_000, 1e-5


class Recipe:
    """A function and its arguments. A dotted name reaches into an argument: a dict, a `partial` or a config object.

    Attributes:
        missing: The arguments whose values are not known.
    """

    def __init__(self, function: Callable[..., Any], arguments: Mapping[str, Any], missing: Sequence[str] = ()) -> None:
        self.function, self.arguments, self.missing = function, dict(arguments), missing

    @staticmethod
    def of_instance(instance: Any) -> "Recipe":
        """From its `hparams`, and else from attributes of the same names."""
        kind, named = type(instance), defaults(type(instance))
        saved = {n: value for n, value in {**instance.hparams_initial, **instance.hparams}.items() if n[:1] != "_"}
        known = {name: value for name, value in entries(instance).items() if name in named}
        known |= {name: value for name, value in saved.items() if name in named or _takes_any(kind)}
        missing = [name for name in named if name not in known]
        if len(missing) == 1 and saved.keys() - named.keys():  # `save_hyperparameters(config)` spreads a config out.
            known = {name: known[name] for name in named if name in known} | {missing.pop(): AttributeDict(saved)}
        return Recipe(kind, known, missing)

    def names(self) -> list[str]:
        arguments = defaults(self.function) | self.arguments
        configs = {name: item for name, item in arguments.items() if not isinstance(item, nn.Module)}
        return [*arguments, *(f"{name}.{key}" for name, item in configs.items() for key in entries(item))]

    def resolve(self, name: str) -> str:
        """The full name of an argument, or "". It may be given without that of the one config that holds it."""
        takes_any = not isinstance(self.function, type) and _takes_any(self.function) and "." not in name
        head, arguments = name.partition(".")[0], defaults(self.function) | self.arguments
        if takes_any or name in arguments:
            return name
        if self.value(name) is not UNKNOWN:  # A layer's attribute is no argument, and may have no effect.
            return "" if isinstance(arguments[head], nn.Module) else name
        full = [f"{key}.{name}" for key, item in arguments.items() if not isinstance(item, nn.Module | partial)]
        found = [one for one in full if self.value(one) is not UNKNOWN]
        return found[0] if len(found) == 1 else ""

    def value(self, name: str) -> Any:
        return lookup(defaults(self.function) | self.arguments, name)

    def build(self, values: Mapping[str, Any], seed: int = 0) -> Any:
        """On the same random numbers each time. A module shares no weights with another."""
        arguments = dict(self.arguments)
        for name, value in values.items():
            head, *inner = name.split(".")
            arguments[head] = replaced(arguments.get(head, self.value(head)), inner, value)
        with randomness.seeded(seed):
            built = uncompiled(self.function(**{name: _own(value) for name, value in arguments.items()}))
        return copy_module(built) if isinstance(built, nn.Module) and not isinstance(self.function, type) else built


class Rebuilder:
    """Variants of a module. Each keeps what the user's own has, wherever the other arguments make no difference."""

    def __init__(self, module: LightningModule) -> None:
        self.module, self.recipe = module, Recipe.of_instance(module)
        if self.recipe.missing:
            raise self._refusal(f"they lack `{'`, `'.join(self.recipe.missing)}`")
        try:
            self.plain = self.recipe.build({})
        except Exception as error:
            raise self._refusal(f"its constructor raised {type(error).__name__}: {error}") from error
        own, plain = _contents(module), _contents(self.plain)
        for name, item in plain.items():
            if isinstance(item, Tensor) and not _same_shape(item, own.get(name)):
                raise self._refusal(f"its `{name}` was changed after it was built")
        if added := [name for name, _ in module.named_parameters() if name not in plain]:
            raise self._refusal(f"its `{added[0]}` was added after it was built")

    def check_unchanged(self, name: str) -> None:
        """An argument that has two values cannot be reported as the first training's."""
        own, plain = (lookup(module, name.rpartition(".")[2]) for module in (self.module, self.plain))
        if isinstance(own, _PLAIN) and isinstance(plain, _PLAIN) and own != plain:
            raise SetupError(
                f"The module's attribute for `{name}` is {quoted(own)}, but its `hparams` give {quoted(plain)}. Pass "
                "the value to its constructor, rather than setting it afterwards."
            )

    def build(self, values: Mapping[str, Any]) -> Any:
        """So weights that were loaded after the constructor ran, and layers that were frozen then, are not lost."""
        variant = self.recipe.build(values)
        plain, new = _contents(self.plain), _contents(variant)
        layers = dict(variant.named_modules(remove_duplicate=False))
        for name, own in _contents(self.module).items():
            path, _, attribute = name.rpartition(".")
            if not isinstance(own, Tensor):
                if path in layers and plain.get(name, UNKNOWN) == new.get(name, UNKNOWN):
                    setattr(layers[path], attribute, own)
            elif name in plain and _same_shape(plain[name], new.get(name)) and not is_lazy(own):
                if own.is_leaf and plain[name].requires_grad == new[name].requires_grad:
                    new[name].requires_grad_(own.requires_grad)
                if not own.is_meta and torch.equal(plain[name], new[name]):
                    new[name].data = own.detach().to(new[name].device, copy=True)
        return variant.to(self.module.device)

    def redraw(self, variant: Any, own: Any, values: Mapping[str, Any], seed: int, spared: set[int]) -> None:
        """Give a variant the random weights of another seed. Those that it has from `own` stay if that loaded any."""
        first, other = (dict(self.recipe.build(values, number).named_parameters()) for number in (0, seed))
        weights, users = dict(variant.named_parameters()), dict(own.named_parameters())
        shaped = [n for n, w in weights.items() if _same_shape(w, first.get(n)) and not (is_lazy(w) or w.is_meta)]
        drawn = [name for name in shaped if id(weights[name]) not in spared and not first[name].equal(other[name])]
        carried = [name for name in drawn if not first[name].equal(weights[name].to(first[name]))]
        is_fresh = all(name in users and _is_as_drawn(users[name], first[name]) for name in carried)
        for name in drawn if is_fresh else set(drawn).difference(carried):
            weights[name].data = other[name].detach().to(weights[name])

    def followers(self, name: str) -> list[str]:
        """The buffers and attributes that the constructor sets to one of its numeric arguments."""
        value = torch.as_tensor(self.recipe.value(name), dtype=torch.float64)
        other = 0.75 * value + 0.01
        given = other.to(torch.get_default_dtype()) if torch.is_tensor(self.recipe.value(name)) else other.tolist()
        before, after = _contents(self.plain), _contents(self.recipe.build({name: given}))
        return [path for path in before if holds(before[path], value) and holds(after.get(path), other)]

    def _refusal(self, why: str) -> SetupError:
        kind = type(self.module).__name__
        return SetupError(
            f"{kind} cannot be built again from its `hparams`: {why}. Call `self.save_hyperparameters()` in its "
            "constructor, or pass a function that builds it: its class, or the like of "
            f"`lambda lr=0.001: {kind}(..., lr=lr)`."
        )


def holds(item: Any, value: Tensor) -> bool:
    """Whether a tensor or a float is this value, up to rounding."""
    if not isinstance(item, Tensor | float) or (isinstance(item, Tensor) and (is_lazy(item) or item.is_meta)):
        return False
    item = torch.as_tensor(item).detach().cpu().double()
    return item.shape == value.shape and torch.allclose(item, value.cpu().double(), rtol=1e-5, atol=0)


def _contents(module: nn.Module) -> dict[str, Any]:
    """The parameters, the buffers and each layer's public numbers and words, by their dotted names."""
    contents: dict[str, Any] = {
        f"{path}.{name}".lstrip("."): item
        for path, layer in module.named_modules(remove_duplicate=False)
        for name, item in vars(layer).items()
        if isinstance(item, _PLAIN) and not name.startswith("_")
    }
    return contents | dict(module.named_buffers(remove_duplicate=False)) | dict(module.named_parameters())


def _is_as_drawn(own: Tensor, drawn: Tensor) -> bool:
    """Loading and training count as writes. One through `.data` does not, but it shows in the distribution."""
    from scipy.stats import ks_2samp  # Slow to import.

    samples = (tensor.detach().flatten()[:_SAMPLE].real.cpu().double() for tensor in (own, drawn))
    return count_writes(own) == count_writes(drawn) and ks_2samp(*samples, method="asymp").pvalue > _UNLIKELY


def _same_shape(first: Any, second: Any) -> bool:
    if not (isinstance(first, Tensor) and isinstance(second, Tensor) and is_lazy(first) == is_lazy(second)):
        return False
    return is_lazy(first) or first.shape == second.shape


def _own(argument: Any) -> Any:
    """A constructor may change a network or a dict that it is given."""
    if isinstance(argument, nn.Module):
        return copy_module(argument)
    if isinstance(argument, Tensor):
        return argument.detach().clone()
    return copy.copy(argument) if isinstance(argument, dict) else argument


def _takes_any(function: Callable[..., Any]) -> bool:
    return any(option.kind == option.VAR_KEYWORD for option in inspect.signature(function).parameters.values())
