"""Loads a frozen model from timm, from Hugging Face or from a folder, and says what to do where that fails."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from lightning_bilevel.data.cache import fingerprint
from lightning_bilevel.errors import SetupError, listing
from lightning_bilevel.labels.cleaning.extras import library

_OPTIONAL = re.compile(r"(^|\.)(pooler|decoder|lm_head|mask_token)\b")
"""Weights that the features can do without."""
_POOLING = 2
"""Changes with the way that features are taken, so that the cache serves no others."""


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


def transformer(model: str) -> tuple[Any, bool]:
    """The network, and whether its pooler, if it has one, came with trained weights."""
    options = {"dtype": torch.float32, "trust_remote_code": False, "output_loading_info": True}
    with _quiet() as transformers:
        network, report = transformers.AutoModel.from_pretrained(model, **options)
    missing = sorted(report["missing_keys"])
    if needed := [name for name in missing if not _OPTIONAL.search(name)]:
        raise SetupError(
            f"{model} lacks {len(needed)} of its weights, such as {listing(needed, 2)}, which would be random. Save "
            "the whole model with `save_pretrained`."
        )
    return frozen(network), not any("pooler" in name for name in missing)


def sentence_transformer(model: str) -> Any:
    with _quiet():
        build = library("sentence_transformers").SentenceTransformer
        return frozen(build(model, device=str(device()), trust_remote_code=False).float())


@contextmanager
def _quiet() -> Iterator[Any]:
    """transformers would list the weights of a head that we leave out, and draw random ones for what is missing."""
    transformers = library("transformers")
    level, had_bar = transformers.logging.get_verbosity(), transformers.logging.is_progress_bar_enabled()
    try:
        transformers.logging.set_verbosity_error()
        transformers.logging.disable_progress_bar()
        with torch.random.fork_rng(devices=[]):
            yield transformers
    finally:
        transformers.logging.set_verbosity(level)
        if had_bar:
            transformers.logging.enable_progress_bar()


def frozen(network: Any) -> Any:
    return network.eval().requires_grad_(False).to(device())


def device() -> torch.device:
    return torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")


def identity(model: str) -> str:
    """For the cache: a folder's model may be trained further under the same name."""
    folder = Path(model)
    name = fingerprint(sorted(filter(Path.is_file, folder.resolve().rglob("*")))) if folder.is_dir() else model
    return f"{name} {_POOLING}"
