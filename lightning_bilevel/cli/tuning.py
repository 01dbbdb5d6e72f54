"""`tune` and `weigh` from a config, and the config that holds the tuned values."""

import copy
import logging
from collections.abc import Collection
from typing import Any

import torch
import yaml
from lightning.pytorch import LightningDataModule, LightningModule
from lightning.pytorch.cli import instantiate_class
from lightning.pytorch.utilities import rank_zero_only

from lightning_bilevel.cli.configured import Config, Configured, holder, long, short
from lightning_bilevel.errors import SetupError, listing, quoted
from lightning_bilevel.module import BilevelLightningModule
from lightning_bilevel.tuning import Tuning, tune
from lightning_bilevel.weighing import weigh

log = logging.getLogger(__name__)

_OPTIMIZATION = ("optimizer", "lr_scheduler")
_OF_FIT = ("seed_everything", "trainer", "model", "data", *_OPTIMIZATION)
_BAD_SPEC = (TypeError, KeyError, ValueError, AttributeError, ImportError)
_PLACES = ("model.", "", "model.solver.", "model.solver.lower_optimizer.", "model.solver.optimizer.")
"""What may stand before a name of `learn` or `search` in the config."""


def weigh_config(config: Config, module: Any, data: Any, options: dict[str, Any]) -> None:
    weigh(_read("weigh", config, module, options)[1], data, **options)


def _read(command: str, config: Config, module: Any, options: dict[str, Any]) -> tuple[Config, Any]:
    """The part of the config that is for `fit`, and what builds its module with its optimiser."""
    if config.get("ckpt_path") is not None:
        raise SetupError(f"`{command}` trains from the start each time, so it takes no `ckpt_path`.")
    config = {key: short(config[key]) for key in _OF_FIT if config.get(key) is not None}
    optimization = {key: config[key] for key in _OPTIMIZATION if key in config}
    if "max_steps" not in options and "max_epochs" not in options:
        raise SetupError(
            f"`{command}` needs `--trainer.max_steps` or `--trainer.max_epochs`: the length of each training."
        )
    is_bilevel = isinstance(module, BilevelLightningModule)
    if optimization and (is_bilevel or "optimizer" not in optimization):
        raise SetupError("`lr_scheduler` needs an `optimizer`, and a bilevel module takes both from its solver.")
    return config, module if is_bilevel else Configured(LightningModule, config["model"], optimization)


def tune_config(config: Config, flat: Collection[str], module: Any, data: Any, options: dict[str, Any]) -> None:
    """`flat` names the sections that the user's files give without a class. They are written back that way."""
    config, module = _read("tune", config, module, options)
    search = {name: _distribution(name, given, config) for name, given in (options["search"] or {}).items()}
    if "data" in config and any(name.startswith("data.") for name in search):
        data = Configured(LightningDataModule, config["data"], {})
    built = {name: options[name] and _instance(name, options[name]) for name in ("sampler", "pruner")}
    options = {**options, **built, "search": search or None, "learn": options["learn"] or ()}
    _write_tuned(tune(module, data, **options), config, flat)


def _place(config: Config, name: str) -> Config | None:
    return next((found for start in _PLACES if (found := holder(config, start + name)) is not None), None)


def _instance(name: str, spec: Config) -> Any:
    try:
        return instantiate_class((), spec)
    except _BAD_SPEC as error:
        raise SetupError(f"`{name}` got {quoted(spec)}. {type(error).__name__}: {quoted(str(error), 200)}") from error


def _distribution(name: str, given: Any, config: Config) -> Any:
    """A range is of integers if both its ends are, unless the config's own value is a float."""
    from optuna import distributions

    spec = {"choices": given} if isinstance(given, list) else given
    try:
        if "class_path" in spec:
            return instantiate_class((), spec)
        if "choices" in spec:
            return distributions.CategoricalDistribution(**spec)
        own = (_place(config, name) or {}).get(name.rpartition(".")[2])
        whole = isinstance(spec["low"], int) and isinstance(spec["high"], int) and not isinstance(own, float)
        return (distributions.IntDistribution if whole else distributions.FloatDistribution)(**spec)
    except _BAD_SPEC as error:
        raise SetupError(
            f"`search` got {quoted(given)} for {quoted(name)}. Give it `low` and `high`, with `log` or `step` if you "
            f"like, or a list of `choices`. {type(error).__name__}: {quoted(str(error), 200)}"
        ) from error


@rank_zero_only
def _write_tuned(found: Tuning, config: Config, flat: Collection[str]) -> None:
    from lightning_bilevel.tuning.folder import TUNED, Folder  # It imports Optuna, which is slow.

    config, left_out = copy.deepcopy(config), []
    for name, value in found.values.items():
        name = found._arguments.get(name, name)
        if (place := _place(config, name)) is None:
            left_out.append(name)
        else:
            place[name.rpartition(".")[2]] = value.tolist() if torch.is_tensor(value) else value
    tuned = long(config)
    tuned |= {key: tuned[key]["init_args"] for key in flat if key in tuned}
    note = f"No constructor takes {listing(left_out)}, so only best.ckpt has that." if left_out else ""
    text = (f"# {note}\n" if note else "") + yaml.safe_dump(tuned, sort_keys=False)
    Folder(found.folder).write(TUNED, text.encode())
    log.info("%s", f"The config with the tuned values is {found.folder}/{TUNED}. {note}".strip())
