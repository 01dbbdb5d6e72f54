"""Reads the command line, and turns a user's mistake into a message."""

import inspect
import json
import os
import re
import signal
import sys
from collections.abc import Mapping
from typing import Any

import torch
import yaml
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from lightning_bilevel.bars import is_watched
from lightning_bilevel.callbacks.final_checkpoint import FinalCheckpoint
from lightning_bilevel.cli import clean
from lightning_bilevel.cli.commands import BilevelTrainer
from lightning_bilevel.cli.config_files import flat_sections, inline_if_encoded
from lightning_bilevel.cli.saved_settings import SavedSettings
from lightning_bilevel.errors import BilevelError, SetupError
from lightning_bilevel.module import BilevelLightningModule

_DESCRIPTION = "Bilevel optimisation with PyTorch Lightning. For wrong labels, see `clean --help` and `correct --help`."


class BilevelCLI(LightningCLI):
    """LightningCLI, where a checkpoint's settings are defaults that a config or an option overrides."""

    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        return {**LightningCLI.subcommands(), **BilevelTrainer.COMMANDS}

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        words = [inline_if_encoded(word) for word in _joined_configs(sys.argv[1:] if args is None else args)]
        command = next((index + 1 for index, word in enumerate(words) if word in self.subcommands()), 0)

        if (_option(words, "--data.train") or _option(words, "--data.trusted")) and not _option(words, "--data"):
            words.insert(command, "--data=ImageFolderDataModule")

        self._flat = flat_sections(words)
        for key in self._flat:  # Their settings can be read only once the class is known.
            if (kind := _option(words, f"--{key}")) is not None:
                words.insert(command, f"--{key}={kind}")
            elif _option(words, "--ckpt_path") is None:
                raise SetupError(f"The config's `{key}` has no `class_path`. Name its class: `--{key} file.Class`.")

        def parse(defaults: Mapping[str, Any], words: list[str] = words) -> Any:
            options = [f"--{key}={v if isinstance(v, str) else json.dumps(v)}" for key, v in defaults.items()]
            self.config = parser.parse_args([*words[:command], *options, *words[command:]])
            return self.config[self.config.subcommand]

        path = _option(words, "--ckpt_path") or parse({}).get("ckpt_path")
        if path and str(path) not in ("best", "last", "hpc") and not str(path).startswith("registry"):
            saved = SavedSettings(str(path))
            # The first pass finds the classes, and with them the settings that they accept.
            chosen = parse(saved.classes(), _without(words, "--model.solver."))
            parse(saved.accepted_by(chosen))
        elif _option(words, "--ckpt_path"):
            parse({})
        # LightningCLI would now lay the checkpoint's settings over the user's, if it saw the path.
        options = self.config[self.config.subcommand]
        self._ckpt_path = options.get("ckpt_path")
        if self._ckpt_path:
            options["ckpt_path"] = None

    def before_instantiate_classes(self) -> None:
        if self._ckpt_path:
            self.config[self.config.subcommand]["ckpt_path"] = self._ckpt_path

    def instantiate_classes(self) -> None:
        try:
            super().instantiate_classes()
        except ValueError as error:
            raise SetupError(str(_expected(error) or error)) from error
        if self.subcommand in ("certify", "compare") and not isinstance(self.model, BilevelLightningModule):
            kind = type(self.model).__name__
            raise SetupError(f"`{self.subcommand}` takes a BilevelLightningModule, and {kind} is none.")

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        given = self.config[self.subcommand]["trainer"]
        if given["enable_progress_bar"] is None and "ProgressBar" not in str(given["callbacks"]) and not is_watched():
            kwargs["enable_progress_bar"] = False
        trainer = super().instantiate_trainer(**kwargs)
        trainer.callbacks.append(FinalCheckpoint())  # type: ignore[attr-defined]
        return trainer

    def before_tune(self) -> None:
        trainer = self._note_given_options()
        trainer.config = yaml.safe_load(self.parser.dump(self.config, skip_none=False))[self.subcommand]
        trainer.flat = self._flat

    before_weigh = before_tune

    def compare(self, model: BilevelLightningModule, **options: Any) -> None:
        """Hand over a way to build the model rather than the model, since each seed needs a start of its own."""
        self._note_given_options().compare(lambda: self._build()["model"], **options)

    def _build(self) -> Any:
        return self.parser.instantiate_classes(self.config)[self.subcommand]

    def _note_given_options(self) -> Any:
        """Built again, since the Trainer has taken over the first callbacks and loggers."""
        trainer: Any = self.trainer
        defaults, options = inspect.signature(Trainer).parameters, self._build()["trainer"]
        trainer.given = {name: value for name, value in options.items() if value != defaults[name].default}
        return trainer


def main(args: list[str] | None = None) -> None:
    """Run the command line. A user's mistake ends in a message and exit status 1, without a traceback."""
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())
    words = sys.argv[1:] if args is None else args
    try:
        if words and words[0] in clean.COMMANDS:
            return clean.COMMANDS[words[0]](words[1:])
        BilevelCLI(
            LightningModule,
            subclass_mode_model=True,
            trainer_class=BilevelTrainer,
            auto_configure_optimizers=False,
            save_config_kwargs={"overwrite": True},
            parser_kwargs={"prog": "lightning-bilevel", "description": _DESCRIPTION},
            args=args,
        )
    except SIGTERMException:  # It would exit with status 0.
        sys.exit(128 + signal.SIGTERM)
    except Exception as error:
        if (message := _expected(error)) is None:
            raise
        sys.exit(f"lightning-bilevel: error: {message}")


def _expected(error: BaseException | None) -> str | None:
    """The message of a user's mistake, however it is wrapped. A bug keeps its traceback."""
    while error is not None:
        if isinstance(error, BilevelError | MisconfigurationException):
            return str(error)
        if isinstance(error, OSError) and error.filename:
            return f"{error.strerror}: {error.filename}"
        if isinstance(error, RuntimeError) and str(error).startswith("Error(s) in loading state_dict"):
            return f"The checkpoint does not fit the model. {error}"
        if isinstance(error, torch.multiprocessing.ProcessRaisedException):
            ours = re.findall(r"^lightning_bilevel\.[\w.]+Error: (.*)", str(error), re.MULTILINE)
            return ours[-1] if ours else None
        error = error.__cause__
    return None


def _joined_configs(words: list[str]) -> list[str]:
    """Each config as one word with its option."""
    joined: list[str] = []
    for word in words:
        joined.append(f"--config={word}" if joined[-1:] in (["--config"], ["-c"]) and joined.pop() else word)
    return joined


def _option(words: list[str], name: str) -> str | None:
    """The last value of an option on the command line."""
    values = [
        word.partition("=")[2] if "=" in word else following
        for word, following in zip(words, [*words[1:], ""], strict=False)
        if word.partition("=")[0] == name
    ]
    return values[-1] if values and values[-1] != "null" else None


def _without(words: list[str], prefix: str) -> list[str]:
    """The command line less the options that start with `prefix`, and their values."""
    return [
        word
        for before, word in zip(["", *words], words, strict=False)
        if not (word.startswith(prefix) or (before.startswith(prefix) and "=" not in before))
    ]
