"""Loads a frozen model from timm, from Hugging Face or from a folder, and says what to do where that fails."""

import importlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from lightning_bilevel.data.cache import fingerprint
from lightning_bilevel.errors import SetupError


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise SetupError(
            f"Images and text need the package {name} ({error}). Install the extra `models`: in a clone of "
            'lightning_bilevel, run `pip install ".[models]"`.'
        ) from error


@contextmanager
def loading(model: str) -> Iterator[None]:
    try:
        yield
    except SetupError:
        raise
    except Exception as error:  # Each library and each HTTP client has errors of its own.
        advice = (
            "Check the name and the network. Without a network, download it elsewhere and pass its folder as --model."
        )
        if Path(model).is_dir():
            advice = "Its folder needs config.json and the weights, and for text the tokenizer's files."
        reason = next(iter(str(error).strip().splitlines()), type(error).__name__)
        raise SetupError(f"The model {model} could not be loaded. {advice} The cause: {reason}") from error


def settings(model: str, file: str) -> dict[str, Any]:
    """One of the model's JSON files."""
    path = Path(model, file) if Path(model).is_dir() else Path(library("huggingface_hub").hf_hub_download(model, file))
    found: dict[str, Any] = json.loads(path.read_bytes())
    return found


def transformer(model: str) -> Any:
    transformers = library("transformers")
    transformers.logging.set_verbosity_error()  # It would list the weights of a head that we leave out.
    transformers.logging.disable_progress_bar()
    return frozen(transformers.AutoModel.from_pretrained(model, dtype=torch.float32, trust_remote_code=False))


def frozen(network: Any) -> Any:
    return network.eval().requires_grad_(False).to(device())


def device() -> torch.device:
    return torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")


def identity(model: str) -> str:
    """For the cache: a folder's model may be trained further under the same name."""
    folder = Path(model)
    return (
        fingerprint(sorted(path for path in folder.resolve().iterdir() if path.is_file())) if folder.is_dir() else model
    )
