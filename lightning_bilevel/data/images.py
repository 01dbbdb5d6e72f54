"""Decodes images, in the formats that people really keep them in."""

import struct
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from PIL import ExifTags, Image, ImageOps, ImageStat
from torch import Tensor

from lightning_bilevel.errors import SetupError

UNREADABLE = (OSError, ValueError, SyntaxError, EOFError, MemoryError, struct.error, Image.DecompressionBombError)
"""What Pillow raises for a broken file."""
_LARGEST = 4096
"""A larger image is shrunk at once, since what follows takes several times its memory."""
_WHITES = (1, 255, 4095, 65535)
_OUTLIERS = 1
"""The percentage of the brightest pixels that have no say in which value is white."""
_LIGHT = 200
"""Shapes that are this light on average are laid on black, and others on white."""
_TURNS = dict(zip(range(2, 9), map(Image.Transpose, (0, 3, 1, 5, 4, 6, 2)), strict=True))
"""By EXIF's orientation."""
_OVERSHOOT = 0.25
"""Filters push floats a little beyond their range."""


def read_images(paths: Sequence[Path], size: int) -> Tensor:
    """Decode to uint8 RGB of shape (len(paths), 3, size, size), and name the files that are broken."""
    images, broken = read_what_opens(paths, size)
    if broken:
        names = [f"\n  {paths[index]} ({reason})" for index, reason in sorted(broken.items())]
        listing = "".join(names[:20]) + ("\n  ..." if len(names) > 20 else "")
        raise SetupError(f"{len(broken)} of the images cannot be read. Replace or remove them:{listing}")
    return images


def read_what_opens(paths: Sequence[Path], size: int) -> tuple[Tensor, dict[int, str]]:
    """As `read_images`, with a broken image left black, and the reason for each by its index."""
    images, broken = np.zeros((len(paths), 3, size, size), dtype=np.uint8), {}
    threads = torch.get_num_threads()

    def read_some(start: int) -> None:
        for index in range(start, len(paths), threads):
            try:
                image = read_image(paths[index], size)
                if image.size != (size, size):
                    image = ImageOps.fit(image, (size, size), Image.Resampling.BILINEAR)
                images[index] = np.asarray(image).transpose(2, 0, 1)
            except UNREADABLE as error:
                broken[index] = str(error) or type(error).__name__

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(read_some, range(threads)))
    return torch.from_numpy(images), broken


def read_image(path: Path, size: int) -> Image.Image:
    """Upright RGB. A large JPEG is decoded no finer than a side of `size` needs."""
    with Image.open(path) as file:
        file.draft(None, (2 * size, 2 * size))
        file.load()
        turn = _turn(file)
        file.thumbnail((max(2 * size, _LARGEST),) * 2, reducing_gap=None)
        image = file.copy() if turn is None else file.transpose(turn)
    if image.mode.startswith(("I", "F")):
        image = _eight_bit(image)
    if image.has_transparency_data:
        image = image.convert("RGBA")
        shapes = ImageStat.Stat(image.convert("L"), image.getchannel("A"))
        ground = "black" if shapes.sum[0] > _LIGHT * shapes.count[0] else "white"
        image = Image.alpha_composite(Image.new("RGBA", image.size, ground), image)
    return image.convert("RGB")


def _turn(image: Image.Image) -> Image.Transpose | None:
    """Only this one tag is read, since the others may hold anything."""
    try:
        return _TURNS.get(image.getexif().get(ExifTags.Base.Orientation, 1))
    except (*UNREADABLE, TypeError):
        return None


def _eight_bit(image: Image.Image) -> Image.Image:
    """Deep grey does not say which value is white, so take the smallest usual range that holds nearly all pixels.

    Just past one range, white rises smoothly to the next, so that two images that are alike stay so.
    """
    pixels = np.asarray(image, dtype=np.float64)
    slack, low, high = (_OVERSHOOT if image.mode == "F" else 0), pixels.min(), pixels.max()
    bright = max(np.percentile(pixels, 100 - _OUTLIERS, method="lower"), 0) / (1 + slack) or high
    ranges = (min(below * (bright / below) ** 2, above) for below, above in pairwise(_WHITES) if bright > below)
    white = max(ranges, default=1)
    if not (high <= _WHITES[-1] * (1 + slack) and low >= -slack * white):
        raise ValueError(f"its pixels run from {low:g} to {high:g}; save it with 8 or 16 bits, or as floats in 0..1")
    return Image.fromarray((pixels * (255 / white)).round().clip(0, 255).astype(np.uint8))


class ImageFiles:
    """Stands in for the tensor that `read_images` would give, and decodes only what is asked for."""

    def __init__(self, paths: Sequence[Path], size: int) -> None:
        self.paths, self.size = paths, size

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int | slice | Tensor) -> Tensor:
        if isinstance(index, slice):
            return read_images(self.paths[index], self.size)
        return read_images([self.paths[int(index)]], self.size)[0]

    def index_select(self, dim: int, index: Tensor) -> Tensor:
        return read_images([self.paths[row] for row in index.tolist()], self.size)


class NormalisedImages:
    """A dataset of uint8 images, which turns a whole batch to floats at once.

    Args:
        images: Of shape (N, 3, height, width).
        columns: What a sample has besides its image, such as its label.
        mean: Of each channel, on a scale of 0 to 1.
        std: Of each channel.
    """

    batched = True

    def __init__(
        self, images: Tensor | ImageFiles, *columns: Tensor, mean: Sequence[float], std: Sequence[float]
    ) -> None:
        self.images = images
        self.columns = columns
        self._mean = 255 * torch.tensor(mean, dtype=torch.float32).view(3, 1, 1)
        self._scale = 1 / (255 * torch.tensor(std, dtype=torch.float32).view(3, 1, 1))

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, index: int | slice | Tensor) -> tuple[Tensor, ...]:
        many = isinstance(index, Tensor) and index.ndim == 1
        pixels = self.images.index_select(0, torch.as_tensor(index)) if many else self.images[index]
        return pixels.float().sub_(self._mean).mul_(self._scale), *(column[index] for column in self.columns)
