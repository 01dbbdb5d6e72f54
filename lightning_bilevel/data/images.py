"""Reads folders of images, one folder a class, as people really keep them."""

import os
import unicodedata
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from lightning_bilevel.errors import SetupError

# HEIC is listed so that such a file is named as unreadable, and not passed over, where Pillow lacks the plugin.
_EXTENSIONS = frozenset(
    [
        ".jpg",
        ".jpeg",
        ".jpe",
        ".jfif",
        ".png",
        ".bmp",
        ".gif",
        ".tif",
        ".tiff",
        ".webp",
        ".ppm",
        ".pgm",
        ".pbm",
        ".avif",
        ".jp2",
        ".heic",
        ".heif",
    ]
)
_CLUTTER = {"__MACOSX", "@eaDir", "__pycache__", "$RECYCLE.BIN"}


class LabelledFile(NamedTuple):
    path: Path
    label: str


def list_images(folder: Path) -> list[LabelledFile]:
    """Every image under `folder/<class>/`, at any depth, in an order that no file system decides.

    Hidden files and folders, files that are no images, and files outside a class's folder are left out.
    """
    if not folder.is_dir():
        raise SetupError(f"{folder} is not a folder. Pass one that holds a folder of images for each class.")
    found = []
    for root, folders, files in os.walk(folder, followlinks=True):
        folders[:] = [name for name in folders if not name.startswith(".") and name not in _CLUTTER]
        place = Path(root)
        if inside := place.relative_to(folder).parts:
            label = _composed(inside[0])
            found += [LabelledFile(place / name, label) for name in files if _is_image(name)]
    if not found:
        raise SetupError(f"{folder} has no images in class folders. Lay them out as {folder}/<class>/<image>.")
    return sorted(found, key=lambda file: (file.label, _composed(str(file.path))))


def read_images(paths: Sequence[Path], size: int) -> Tensor:
    """Decode to uint8 RGB of shape (len(paths), 3, size, size), and name the files that are broken."""
    images = np.empty((len(paths), 3, size, size), dtype=np.uint8)

    def read_some(start: int) -> list[str]:
        broken = []
        for index in range(start, min(start + 256, len(paths))):
            try:
                images[index] = np.asarray(_read(paths[index], size)).transpose(2, 0, 1)
            except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
                broken.append(f"{paths[index]} ({error})")
        return broken

    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        broken = [name for some in pool.map(read_some, range(0, len(paths), 256)) for name in some]
    if broken:
        listing = "".join(f"\n  {name}" for name in broken[:20]) + ("\n  ..." if len(broken) > 20 else "")
        raise SetupError(f"{len(broken)} of the images cannot be read. Replace or remove them:{listing}")
    return torch.from_numpy(images)


def _read(path: Path, size: int) -> Image.Image:
    with Image.open(path) as file:
        image = ImageOps.exif_transpose(file)
    if image.mode.startswith("I"):  # Converting 16-bit grey directly would clip it to white.
        image = Image.fromarray((np.asarray(image) / 257).round().clip(0, 255).astype(np.uint8))
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    image = image.convert("RGB")
    return image if image.size == (size, size) else ImageOps.fit(image, (size, size), Image.Resampling.BILINEAR)


def _is_image(name: str) -> bool:
    return not name.startswith(".") and os.path.splitext(name)[1].lower() in _EXTENSIONS


def _composed(name: str) -> str:
    """macOS spells an accent as two code points where other systems use one."""
    return unicodedata.normalize("NFC", name)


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
