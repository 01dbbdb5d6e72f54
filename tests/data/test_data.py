"""The paired DataModule and CIFAR-10."""

import pickle
import tarfile
from unittest.mock import patch
from urllib.error import URLError

import numpy as np
import pytest
import torch
from torch.utils.data import Dataset, TensorDataset

from lightning_bilevel import BilevelDataModule, CIFAR10DataModule, SetupError
from tests.images import write_cifar_like


def numbers(count):
    return TensorDataset(torch.arange(count))


def epoch(data, level):
    return torch.cat([pair[level][0] for pair in data.train_dataloader()]).tolist()


def test_an_epoch_is_one_pass_over_the_larger_set_while_the_smaller_is_reshuffled():
    data = BilevelDataModule(numbers(8), numbers(24), batch_size=4)
    assert sorted(epoch(data, "lower")) == list(range(24))
    upper = epoch(data, "upper")
    assert sorted(upper[:8]) == sorted(upper[8:16]) == list(range(8))
    assert upper[:8] != upper[8:16]
    assert epoch(BilevelDataModule(numbers(8), numbers(24), batch_size=4, seed=1), "upper") != upper


class Augmented(Dataset):
    def __len__(self):
        return 10

    def __getitem__(self, index):
        return (torch.rand(()) + np.random.rand() + index,)


def test_random_transforms_depend_on_the_seed_alone():
    plain, ahead = (BilevelDataModule(Augmented(), Augmented(), 4, num_workers=workers) for workers in (0, 1))
    assert epoch(plain, "lower") == epoch(ahead, "lower") != epoch(plain, "upper")


@pytest.fixture
def official(tmp_path):
    """The layout of the official archive, with two images a batch."""
    folder, generator = tmp_path / "unpacked" / "cifar-10-batches-py", np.random.default_rng(0)
    folder.mkdir(parents=True)
    for number, name in enumerate([*(f"data_batch_{n}" for n in range(1, 6)), "test_batch"]):
        batch = {"data": generator.integers(256, size=(2, 3072), dtype=np.uint8), "labels": [number, 9]}
        (folder / name).write_bytes(pickle.dumps(batch, protocol=2))
    (tmp_path / "packed").mkdir()
    with tarfile.open(tmp_path / "packed" / "cifar-10-python.tar.gz", "w:gz") as archive:
        archive.add(folder, folder.name)
    return batch


def loaded(root, **options):
    data = CIFAR10DataModule(root, **options)
    data.prepare_data()
    data.setup()
    return data


@pytest.mark.parametrize("root", ["packed", "unpacked"])
def test_the_official_files(official, root):
    data = loaded(root)
    assert (len(data.upper), len(data.lower)) == (2, 8)
    assert data.test.images[1, 2, 0, 5] == official["data"][1, 2 * 1024 + 5]
    assert data.test[:][1].tolist() == [5, 9]


def test_a_cut_archive_is_named(official, tmp_path):
    archive = tmp_path / "packed" / "cifar-10-python.tar.gz"
    archive.write_bytes(archive.read_bytes()[:9000])
    with pytest.raises(SetupError, match=r"cifar-10-python\.tar\.gz is not a whole copy"):
        loaded("packed")


def test_folders_are_decoded_once_and_split_by_the_seed(tmp_path):
    first = loaded(write_cifar_like(tmp_path / "cifar"))
    with patch("lightning_bilevel.data.cifar10.read_images", side_effect=AssertionError):
        again, other = loaded("cifar"), loaded("cifar", seed=1)
    assert torch.equal(first.upper.images, again.upper.images)
    assert not torch.equal(first.upper.images, other.upper.images)
    assert len(torch.cat([first.upper.images, first.lower.images]).unique(dim=0)) == 30
    (tmp_path / "cifar" / "test" / "red" / "red-0.png").unlink()
    assert len(loaded("cifar").test) == 11


def test_it_downloads_through_torchvision(official, tmp_path):
    with patch("torchvision.datasets.CIFAR10", lambda root, download: (tmp_path / "packed").rename(root)):
        assert len(loaded("new").test) == 2


def test_without_data_or_a_network_it_says_what_to_put_where():
    with (
        patch("torchvision.datasets.CIFAR10", side_effect=URLError("no route")),
        pytest.raises(
            SetupError, match=r"no CIFAR-10 in .*nowhere.*no route.*cifar-10-python\.tar\.gz.*train/<class>/"
        ),
    ):
        loaded("nowhere")
