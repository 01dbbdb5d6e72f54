"""CIFAR-10 in memory, from a download, the official archive, or folders of images."""

import io
import os
import pickle
import tarfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_bilevel.data.cache import cached, home
from lightning_bilevel.data.images import NormalisedImages, read_images
from lightning_bilevel.data.listing import list_images
from lightning_bilevel.data.paired import BilevelDataModule
from lightning_bilevel.data.streams import in_order
from lightning_bilevel.errors import SetupError, check_number
from lightning_bilevel.files import is_url, local_copy

CLASSES = ("airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck")
_MEAN, _STD = (0.4914, 0.4822, 0.4465), (0.2470, 0.2435, 0.2616)
_ARCHIVE, _UNPACKED = "cifar-10-python.tar.gz", "cifar-10-batches-py"
_BATCHES = {"train": [f"data_batch_{number}" for number in range(1, 6)], "test": ["test_batch"]}


class CIFAR10DataModule(BilevelDataModule):
    """CIFAR-10, with a seeded validation split as the upper data and the rest as the lower.

    The images are by Alex Krizhevsky, Vinod Nair and Geoffrey Hinton. They are decoded once, cached in
    `root`, and served from memory.

    Args:
        root: A folder that holds `cifar-10-python.tar.gz`, the unpacked `cifar-10-batches-py`, or
            `train/<class>/` and `test/<class>/`. With none of these, torchvision downloads the archive.
        batch_size: Samples of each level in a step, on each process.
        val_fraction: The fraction of the training images that goes to the upper level.
        seed: Decides the split and the order.
        download: Whether to download what is missing.
    """

    def __init__(
        self,
        root: str | os.PathLike = "data",  # type: ignore[type-arg]  # The CLI needs the bare class.
        batch_size: int = 128,
        val_fraction: float = 0.2,
        seed: int = 0,
        download: bool = True,
    ) -> None:
        super().__init__(batch_size=batch_size, seed=seed)
        root = os.fspath(root)  # A Path among the hyperparameters would break a weights-only load.
        self.save_hyperparameters(logger=False)
        self._source = root
        self.root = Path(root).expanduser()
        self.val_fraction = check_number("val_fraction", val_fraction, above=0, below=1)
        self.download = download
        self.test: NormalisedImages | None = None

    def prepare_data(self) -> None:
        if self._find() is None and self.download:
            from torchvision.datasets import CIFAR10  # Slow to import, and needed only here.

            try:
                CIFAR10(str(self.root), download=True)
            except (OSError, RuntimeError) as error:
                raise self._missing(f", and the download failed ({error})") from error
        if self.test is None and self.trainer is not None and self.trainer.world_size > 1:
            self._load()  # One process fills the cache for all.

    def setup(self, stage: str | None = None) -> None:
        if self.test is not None:
            return
        data = self._load()
        order = torch.randperm(len(data["train_labels"]), generator=torch.Generator().manual_seed(self.seed))
        cut = max(1, round(self.val_fraction * len(order)))

        def dataset(split: str, rows: Tensor | slice) -> Any:
            return NormalisedImages(data[split][rows], data[f"{split}_labels"][rows], mean=_MEAN, std=_STD)

        self.upper, self.lower = dataset("train", order[:cut]), dataset("train", order[cut:])
        self.test = dataset("test", slice(None))

    def val_dataloader(self) -> Any:
        return in_order(self.upper, 500)

    def test_dataloader(self) -> Any:
        return in_order(self.test, 500)

    def _find(self) -> Path | None:
        if is_url(self._source):
            self.root, self._source = local_copy(self._source, home()), ""
        if self.root.is_file():
            return self.root
        for folder in (self.root, self.root / "cifar10"):
            if (folder / "train").is_dir() or (folder / "test_batch").is_file():
                return folder
        return next((path for path in (self.root / _UNPACKED, self.root / _ARCHIVE) if path.exists()), None)

    def _load(self) -> dict[str, Tensor]:
        source = self._find()
        if source is None:
            raise self._missing("")
        if (source / "train").is_dir():
            return _from_folders(source)
        files = [source] if source.is_file() else [source / name for names in _BATCHES.values() for name in names]
        try:
            return cached("cifar10-decoded", files, lambda: _from_batches(source), files[0].parent)
        except (OSError, EOFError, KeyError, ValueError, tarfile.TarError, zlib.error, pickle.UnpicklingError) as error:
            raise SetupError(
                f"{source} is not a whole copy of CIFAR-10's Python version ({type(error).__name__}: {error}). "
                "Replace it, or delete it to download it again."
            ) from error

    def _missing(self, how: str) -> SetupError:
        return SetupError(
            f"There is no CIFAR-10 in {self.root.resolve()}{how}. Put {_ARCHIVE} from "
            "https://www.cs.toronto.edu/~kriz/cifar.html there, or the folders train/<class>/ and test/<class>/ "
            "of images, or point `root` (--data.root) at a folder that has one of them."
        )


def _from_folders(root: Path) -> dict[str, Tensor]:
    splits = {split: list_images(root / split) for split in ("train", "test")}
    names = sorted({file.label.casefold() for files in splits.values() for file in files})
    if len(names) > len(CLASSES):
        raise SetupError(f"{root} has {len(names)} classes, {', '.join(names)}, but CIFAR-10 has 10.")
    classes = list(CLASSES) if set(names) <= set(CLASSES) else names

    def decode() -> dict[str, Tensor]:
        data = {}
        for split, files in splits.items():
            data[split] = read_images([file.path for file in files], 32)
            data[f"{split}_labels"] = torch.tensor([classes.index(file.label.casefold()) for file in files])
        return data

    return cached("cifar10-decoded", [file.path for files in splits.values() for file in files], decode, root)


def _from_batches(source: Path) -> dict[str, Tensor]:
    wanted = {name for names in _BATCHES.values() for name in names}
    if source.is_dir():
        raw = {name: (source / name).read_bytes() for name in wanted}
    else:
        with tarfile.open(source) as archive:
            members = ((Path(member.name).name, member) for member in archive)
            raw = {name: file.read() for name, m in members if name in wanted and (file := archive.extractfile(m))}
    data = {}
    for split, names in _BATCHES.items():
        loaded = [_ArrayUnpickler(io.BytesIO(raw[name]), encoding="latin1").load() for name in names]
        batches = [{k.decode() if isinstance(k, bytes) else k: v for k, v in batch.items()} for batch in loaded]
        data[split] = torch.from_numpy(np.concatenate([batch["data"] for batch in batches])).reshape(-1, 3, 32, 32)
        data[f"{split}_labels"] = torch.tensor([label for batch in batches for label in batch["labels"]])
    return data


class _ArrayUnpickler(pickle.Unpickler):
    """The official files are pickles. This builds NumPy arrays from them, and runs nothing else."""

    def find_class(self, module: str, name: str) -> Any:
        arrays = module.split(".")[0] == "numpy" and name in ("ndarray", "dtype", "_reconstruct", "_frombuffer")
        if not arrays and (module, name) != ("_codecs", "encode"):
            raise pickle.UnpicklingError(f"it holds {module}.{name}, which is no array")
        return super().find_class(module, name)
