"""One or two folders of images as the data of `SampleReweighting`."""

import os
from pathlib import Path
from typing import Any

import torch

from lightning_bilevel import files
from lightning_bilevel.data import class_names
from lightning_bilevel.data.cache import cached, fingerprint, home
from lightning_bilevel.data.images import ImageFiles, NormalisedImages, read_images
from lightning_bilevel.data.listing import LabelledFile, list_both
from lightning_bilevel.errors import SetupError, check_count
from lightning_bilevel.labels.noisy import NoisyLabelDataModule

_IMAGENET_MEAN, _IMAGENET_STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
_MEMORY_LIMIT = 4 * 2**30


class ImageFolderDataModule(NoisyLabelDataModule):
    """Reads `train/<class>/` and `trusted/<class>/`, and writes nothing into them.

    Each image is turned upright, laid on white, scaled and cropped to a square, and normalised as for
    ImageNet. Up to 4 GiB of them are decoded once, cached and served from memory. More are read as needed.

    Args:
        train: The folder whose labels may be wrong.
        trusted: The folder whose labels are right, if there is one. A file that is in both counts here alone.
        image_size: The side of the square.
        batch_size: Images of each folder in a step, on each process.
        held_back: The fraction of each trusted class that the solver never sees.
        seed: Decides that split, and the order.
        num_workers: Processes that load batches ahead, for a folder too large for memory.
    """

    def __init__(
        self,
        train: str | os.PathLike,  # type: ignore[type-arg]  # The CLI needs the bare class.
        trusted: str | os.PathLike | None = None,  # type: ignore[type-arg]
        image_size: int = 64,
        batch_size: int = 128,
        held_back: float = 0.2,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        super().__init__(batch_size=batch_size, held_back=held_back, seed=seed, num_workers=num_workers)
        # A Path would break a weights-only load.
        train, trusted = os.fspath(train), None if trusted is None else os.fspath(trusted)
        self.save_hyperparameters(logger=False)
        given = [folder for folder in (train, trusted) if folder is not None]
        self.folders: list[Any] = [f if files.is_url(f) else Path(f).expanduser().absolute() for f in given]
        self.image_size = check_count("image_size", image_size)
        self._listed: object = None

    def setup(self, stage: str | None = None) -> None:
        if self.train is None or stage == "fit":
            self._read_folders()
        super().setup(stage)

    def _read_folders(self) -> None:
        """Each fit lists them again, since files may have been moved to their right class."""
        local = [files.local_copy(folder, home()) for folder in self.folders]
        train, trusted = list_both(*local)
        if (listed := (train, trusted, fingerprint(file.path for file in train + trusted))) != self._listed:
            trusted = _spelled_like(train, trusted)
            if trusted and {file.label for file in train}.isdisjoint(file.label for file in trusted):
                raise SetupError(
                    f"{self.folders[0]} and {self.folders[1]} have no class in common: one has '{train[0].label}' "
                    f"and the other '{trusted[0].label}'. Give the class folders the same names in both."
                )
            self.classes = sorted({file.label for file in train + trusted})
            if len(self.classes) < 2:
                raise SetupError(f"{self.folders[0]} has the one class '{train[0].label}'. It needs two or more.")
            self.paths = [str(files.origin_of(file.path, local[0], self.folders[0])) for file in train]
            self.train = self._images(local[0], train)
            self.trusted = self._images(local[1], trusted) if trusted else None
            self._listed = listed

    def _images(self, folder: Path, listed: list[LabelledFile]) -> NormalisedImages:
        paths, size = [file.path for file in listed], self.image_size
        number = {name: index for index, name in enumerate(self.classes or ())}
        labels = torch.tensor([number[file.label] for file in listed])
        if 3 * size * size * len(paths) > _MEMORY_LIMIT:
            return NormalisedImages(ImageFiles(paths, size), labels, mean=_IMAGENET_MEAN, std=_IMAGENET_STD)
        decoded = cached(f"pixels-{size}", paths, lambda: {"images": read_images(paths, size)}, folder, in_place=False)
        return NormalisedImages(decoded["images"], labels, mean=_IMAGENET_MEAN, std=_IMAGENET_STD)


def _spelled_like(train: list[LabelledFile], trusted: list[LabelledFile]) -> list[LabelledFile]:
    """Join a trusted class to the one training class that differs from it only in case or spaces."""
    ours, theirs = ({file.label for file in listed} for listed in (train, trusted))
    spelling, unmatched = {}, list(ours - theirs)
    for name in theirs - ours:
        if (place := class_names.find(name, unmatched)) is not None:
            spelling[name] = unmatched[place]
    renamed = [LabelledFile(file.path, spelling.get(file.label, file.label)) for file in trusted]
    return sorted(renamed, key=lambda file: file.label)
