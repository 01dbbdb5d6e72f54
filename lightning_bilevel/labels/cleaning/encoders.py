"""Images and text as the features of a frozen pretrained model."""

import inspect
import math
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import Any

import torch
from PIL import Image
from torch import Tensor

from lightning_bilevel.data.images import UNREADABLE, read_what_opens
from lightning_bilevel.errors import SetupError
from lightning_bilevel.labels.cleaning import pretrained
from lightning_bilevel.labels.cleaning.feature_cache import digest, encoded

IMAGE_MODEL = "facebook/dinov2-small"
TEXT_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
_SMALL_SIDE, _LARGE_SIDE = 96, 224
_MOST_TOKENS = 256


class TextEncoder:
    """The mean of a text's tokens."""

    def __init__(self, model: str | None = None) -> None:
        self.model = model = model or TEXT_MODEL
        with pretrained.loading(model):
            network = pretrained.transformer(model)
            if network.main_input_name != "input_ids":
                raise SetupError(f"{model} is not a model for text. Pass one as --model, such as {TEXT_MODEL}.")
            self._network = network.get_encoder() if network.config.is_encoder_decoder else network
            self._tokenizer = pretrained.library("transformers").AutoTokenizer.from_pretrained(model)
        if self._tokenizer.pad_token is None:
            self._tokenizer.pad_token = self._tokenizer.eos_token
        self._longest = min(_MOST_TOKENS, getattr(network.config, "max_position_embeddings", _MOST_TOKENS))

    def encode(self, texts: Sequence[str]) -> Tensor:
        order = torch.tensor([len(text) for text in texts]).argsort(stable=True)  # So that a batch has little padding.
        ordered = [" ".join(texts[place].split()) or "." for place in order.tolist()]
        keys = [digest(text.encode(errors="replace")) for text in ordered]
        features = encoded(pretrained.identity(self.model), keys, lambda some: self._mean([ordered[i] for i in some]))
        return features[order.argsort()]

    def _mean(self, texts: list[str]) -> Tensor:
        tokens = self._tokenizer(texts, padding=True, truncation=True, max_length=self._longest, return_tensors="pt")
        tokens = tokens.to(pretrained.device())
        mask: Tensor = tokens["attention_mask"]
        states: Tensor = self._network(input_ids=tokens["input_ids"], attention_mask=mask).last_hidden_state
        return ((states * mask[..., None]).sum(1) / mask.sum(1, keepdim=True).clamp_min(1)).cpu()


class ImageEncoder:
    """The pooled last layer, for squares of `side` pixels: `size` if given, and else the model's nearest to `usual`."""

    def __init__(self, model: str | None, size: int | None, usual: int) -> None:
        self.model = model = model or IMAGE_MODEL
        with pretrained.loading(model):
            local = Path(model).is_dir()
            if not local and "/" not in model:
                usual = self._from_timm(model, usual)
            elif "architecture" in pretrained.settings(model, "config.json"):
                usual = self._from_timm(f"{'local-dir' if local else 'hf-hub'}:{model}", usual)
            else:
                usual = self._from_transformers(model, usual)
        self.side = size or usual
        try:
            self._features(torch.zeros(1, 3, self.side, self.side))
        except (RuntimeError, AssertionError, ValueError) as error:
            raise SetupError(f"{model} cannot take {self.side} pixels. Pass another --image_size: {error}") from error

    def encode(self, paths: Sequence[Path]) -> tuple[Tensor, dict[int, str]]:
        """A row for each file, and the reason for each that cannot be read, whose row is NaN."""
        keys, reasons = [_key(path) for path in paths], {}

        def encode_some(some: list[int]) -> Tensor:
            images, broken = read_what_opens([paths[place] for place in some], self.side)
            reasons.update({keys[some[index]]: reason for index, reason in broken.items()})
            return self._features(images).index_fill(0, torch.tensor(list(broken), dtype=torch.long), math.nan)

        features = encoded(f"{pretrained.identity(self.model)} {self.side}", keys, encode_some)
        return features, {place: reasons[key] for place, key in enumerate(keys) if key in reasons}

    def _from_timm(self, name: str, usual: int) -> int:
        network = pretrained.library("timm").create_model(name, pretrained=True, num_classes=0)
        config = network.pretrained_cfg
        self._forward, self._mean, self._std = pretrained.frozen(network), config["mean"], config["std"]
        return int(config["input_size"][-1]) if config.get("fixed_input_size") else usual

    def _from_transformers(self, name: str, usual: int) -> int:
        network = pretrained.transformer(name)
        network = getattr(network, "vision_model", network)
        if "pixel_values" not in (taken := inspect.signature(network.forward).parameters):
            raise SetupError(f"{name} is not a model for images. Pass one as --model, such as {IMAGE_MODEL}.")
        options = {option: True for option in ["interpolate_pos_encoding"] if option in taken}
        config = pretrained.settings(name, "preprocessor_config.json")
        self._mean, self._std = config.get("image_mean", [0.5] * 3), config.get("image_std", [0.5] * 3)
        self._forward = lambda pixels: _pooled(network(pixel_values=pixels, **options).last_hidden_state)
        patch = getattr(network.config, "patch_size", 1)
        return patch * round(usual / patch) if isinstance(patch, int) else usual

    def _features(self, images: Tensor) -> Tensor:
        mean, std = (255 * torch.tensor(values).view(-1, 1, 1) for values in (self._mean, self._std))
        features: Tensor = self._forward(((images - mean) / std).to(pretrained.device()))
        return features.cpu()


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


def _pooled(states: Any) -> Any:
    """A feature map's mean, or a transformer's first token beside the mean of the others."""
    return states.mean((2, 3)) if states.ndim == 4 else torch.cat([states[:, 0], states[:, 1:].mean(1)], 1)


def _key(path: Path) -> str:
    try:
        return digest(path.read_bytes())
    except OSError:
        return str(path)
