"""Every path may be an fsspec URL."""

from pathlib import Path

import fsspec
import pytest
import torch

from lightning_bilevel import TPHSD, CIFAR10DataModule, ImageFolderDataModule, SineProblem, compare
from lightning_bilevel.cli import main
from tests.images import write_cifar_like, write_colours
from tests.labels.support import linear, noisy_blobs, write_shops
from tests.support import fit

pytestmark = [pytest.mark.usefixtures("brief"), pytest.mark.filterwarnings("ignore")]


@pytest.fixture(autouse=True)
def memory(monkeypatch):
    monkeypatch.setattr("sys.argv", ["lightning-bilevel"])
    yield (system := fsspec.filesystem("memory"))
    system.store.clear()
    assert not list(Path().glob("memory*"))


def test_a_config_a_resume_and_a_certificate(memory, capsys):
    memory.pipe("/sine.yaml", b"model: SineProblem\ntrainer: {default_root_dir: 'memory://runs', logger: false}")
    last = "memory://runs/checkpoints/last.ckpt"
    main(["fit", "--config", "memory://sine.yaml", "--model.n=3", "--trainer.max_steps=2"])
    main(["fit", "--config", "memory://sine.yaml", "--ckpt_path", last, "--trainer.max_steps=4"])
    assert torch.load(memory.open(last))["global_step"] == 4
    main(["certify", "--ckpt_path", last, "--max_iterations=2"])
    assert "Certificate" in capsys.readouterr().out


def test_the_suspects_and_a_comparison(memory):
    fit(module := linear(report_accuracies=False), 2, noisy_blobs()[0], default_root_dir="memory://runs")
    assert module.csv_path == "memory://runs/suspects.csv" and memory.cat(module.csv_path).count(b"\n") == 301
    compare(SineProblem, solvers=[TPHSD()], seeds=1, max_steps=2, folder="memory://race")
    assert b"TPHSD" in memory.cat("/race/summary.md") and memory.cat("/race/steps.png").startswith(b"\x89PNG")


def test_data_comes_from_a_url_and_follows_its_changes(memory):
    write_colours(Path("photos"), 5)
    write_cifar_like(Path("cifar"))
    write_shops("shops.csv", label="label")
    for name in ("photos", "cifar", "shops.csv"):
        memory.put(name, f"/{name}", recursive=True)
    data = ImageFolderDataModule("memory://photos", image_size=4)
    data.setup("fit")
    first, *rest = data.paths
    memory.rm(first)
    data.setup("fit")
    assert data.paths == rest
    (cifar := CIFAR10DataModule("memory://cifar")).setup()
    assert len(cifar.test) == len(list(Path("cifar").glob("**/test/*/*")))
    main(["clean", "memory://shops.csv", "--output", "memory://found"])
    assert memory.ls("/found", detail=False) == ["/found/suspects.csv", "/found/suspects.html"]
