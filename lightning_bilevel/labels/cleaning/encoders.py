"""Images and text as the features of a frozen pretrained model, through that model's own processor and pooling."""

import inspect
import logging
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median
from typing import Any

import torch
from PIL import Image
from torch import Tensor

from lightning_bilevel.data.images import UNREADABLE, read_what_opens
from lightning_bilevel.errors import SetupError
from lightning_bilevel.labels.cleaning import pretrained
from lightning_bilevel.labels.cleaning.extras import library
from lightning_bilevel.labels.cleaning.feature_cache import digest, encoded, file_digest

log = logging.getLogger(__name__)

IMAGE_MODEL = "facebook/dinov2-small"
TEXT_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
_SMALL_SIDE, _LARGE_SIDE = 96, 224
_MOST_TOKENS, _MOST_CHARACTERS = 256, 10_000
_SAMPLE = 100
"""The texts whose unknown tokens are counted."""
_NAMED = 1000


class TextEncoder:
    """Any model that Sentence Transformers can load."""

    def __init__(self, model: str | None = None) -> None:
        self.model = model = model or TEXT_MODEL
        with pretrained.loading(model):
            if model != TEXT_MODEL and pretrained.transformer(model)[0].main_input_name != "input_ids":
                raise SetupError(f"{model} is not a model for text. Pass one as --model, such as {TEXT_MODEL}.")
            self._network = pretrained.sentence_transformer(model)
            self._tokenizer = tokenizer = self._network.tokenizer
            if len(tokenizer) <= len(set(tokenizer.all_special_tokens)):
                raise SetupError(f"{model} has no tokenizer, so every word would be unknown. Save one into its folder.")
            tokenizer.pad_token, tokenizer.padding_side = tokenizer.pad_token or tokenizer.eos_token, "right"
            longest = self._network.max_seq_length or 0
            self._network.max_seq_length = longest if 0 < longest < _MOST_TOKENS else _MOST_TOKENS
            self._features(["a", "a " * _MOST_TOKENS])

    def encode(self, texts: Sequence[str]) -> Tensor:
        order = torch.tensor([len(text) for text in texts]).argsort(stable=True)  # So that a batch has little padding.
        # A lone surrogate, which JSON can hold, would stop the tokenizer.
        cut = (texts[place][:_MOST_CHARACTERS].encode(errors="replace").decode() for place in order.tolist())
        ordered = [" ".join(text.split()) or "." for text in cut]
        self._warn_if_unknown(ordered[:: max(len(ordered) // _SAMPLE, 1)])
        keys = [digest(text.encode()) for text in ordered]
        features = encoded(
            pretrained.identity(self.model), keys, lambda some: self._features([ordered[i] for i in some])
        )
        return features[order.argsort()]

    def _features(self, texts: list[str]) -> Tensor:
        features: Tensor = self._network.encode(texts, convert_to_tensor=True, show_progress_bar=False)
        return features.float().cpu().clone()

    def _warn_if_unknown(self, texts: list[str]) -> None:
        rows = self._tokenizer(texts, add_special_tokens=False, truncation=True, max_length=_MOST_TOKENS)["input_ids"]
        tokens = [token for row in rows for token in row]
        if 2 * (unknown := tokens.count(self._tokenizer.unk_token_id)) > len(tokens):
            log.warning(
                "%.0f%% of the tokens are unknown to %s. Pass a --model for this language, such as "
                "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2.",
                100 * unknown / len(tokens),
                self.model,
            )


class ImageEncoder:
    """For squares of `side` pixels: `size` if given, and else the model's nearest to `usual`."""

    def __init__(self, model: str | None, size: int | None, usual: int) -> None:
        self.model = model = model or IMAGE_MODEL
        self._forward: Callable[[Tensor], Tensor]
        with pretrained.loading(model):
            local = Path(model).is_dir()
            if not local and "/" not in model:
                self.side = self._from_timm(model, size, usual)
            elif "architecture" in pretrained.settings(model, "config.json"):
                self.side = self._from_timm(f"{'local-dir' if local else 'hf-hub'}:{model}", size, usual)
            else:
                self.side = self._from_transformers(model, size, usual)
        try:
            self._forward(torch.zeros(1, 3, self.side, self.side, dtype=torch.uint8))
        except (RuntimeError, AssertionError, ValueError) as error:
            raise SetupError(f"{model} cannot take {self.side} pixels. Pass another --image_size: {error}") from error

    def encode(self, paths: Sequence[Path]) -> tuple[Tensor, dict[int, str]]:
        """A row for each file, and the reason for each that cannot be read, whose row is NaN."""
        keys, reasons = list(map(file_digest, paths)), {}

        def encode_some(some: list[int]) -> Tensor:
            images, broken = read_what_opens([paths[place] for place in some], self.side)
            reasons.update({keys[some[index]]: reason for index, reason in broken.items()})
            return self._forward(images).cpu().index_fill(0, torch.tensor(list(broken), dtype=torch.long), math.nan)

        features = encoded(f"{pretrained.identity(self.model)} {self.side}", keys, encode_some)
        return features, {place: reasons[key] for place, key in enumerate(keys) if key in reasons}

    def _from_timm(self, name: str, size: int | None, usual: int) -> int:
        timm = library("timm")
        network = pretrained.frozen(timm.create_model(name, pretrained=True, num_classes=0))
        config = network.pretrained_cfg
        side = size or (int(config["input_size"][-1]) if config.get("fixed_input_size") else usual)
        whole = {"input_size": (3, side, side), "crop_pct": 1.0}
        transform = timm.data.create_transform(**{**timm.data.resolve_data_config(config), **whole})
        self._forward = lambda images: network(transform(images / 255).to(pretrained.device()))
        return side

    def _from_transformers(self, name: str, size: int | None, usual: int) -> int:
        network, has_pooler = pretrained.transformer(name)
        network = getattr(network, "vision_model", network)
        if "pixel_values" not in (taken := inspect.signature(network.forward).parameters):
            raise SetupError(f"{name} is not a model for images. Pass one as --model, such as {IMAGE_MODEL}.")
        options = {option: True for option in ["interpolate_pos_encoding"] if option in taken}
        processor = library("transformers").AutoImageProcessor.from_pretrained(name, trust_remote_code=False)
        if hasattr(network.config, "mask_ratio"):  # A masked autoencoder would see a random part.
            network.config.mask_ratio = 0.0

        def forward(images: Tensor) -> Any:
            given = {"do_resize": False, "do_center_crop": False, "input_data_format": "channels_first"}
            pixels = processor(list(images), return_tensors="pt", **given)["pixel_values"]
            with torch.random.fork_rng(devices=[]):
                return _pooled(network(pixel_values=pixels.to(pretrained.device()), **options), has_pooler)

        self._forward, patch = forward, getattr(network.config, "patch_size", 1)
        return size or (patch * round(usual / patch) if isinstance(patch, int) else usual)


def encode_images(
    paths: Sequence[Path], model: str | None, size: int | None, fate: str
) -> tuple[Tensor, dict[int, str]]:
    """As `ImageEncoder.encode`. It names the files that cannot be read, after the words of their `fate`."""
    encoder = ImageEncoder(model, size, usual_side(paths))
    log.info("%s images, through %s at %d pixels.", f"{len(paths):,}", encoder.model, encoder.side)
    features, broken = encoder.encode(paths)
    if broken:
        reasons = [f"\n  {paths[place]} ({reason[:200]})" for place, reason in broken.items()]
        log.warning("%s, as %d cannot be read:%s", fate, len(broken), "".join(reasons[:_NAMED]))
    return features, broken


def usual_side(paths: Sequence[Path]) -> int:
    """Small images gain little from a large square, which takes five times as long."""
    sides = []
    for path in paths[:: max(len(paths) // 50, 1)]:
        try:
            with Image.open(path) as image:
                sides.append(min(image.size))
        except UNREADABLE:
            continue  # The encoder names it.
    return _LARGE_SIDE if sides and 2 * median(sides) > _SMALL_SIDE + _LARGE_SIDE else _SMALL_SIDE


def _pooled(outputs: Any, has_pooler: bool) -> Any:
    """The model's own, or else the mean of its last layer."""
    if has_pooler and (pooled := getattr(outputs, "pooler_output", None)) is not None:
        return pooled.flatten(1)
    states = outputs.last_hidden_state
    return states.mean((2, 3)) if states.ndim == 4 else states.mean(1)
