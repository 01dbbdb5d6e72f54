import gc
import io
import logging
import os
from pathlib import Path
from unittest.mock import Mock

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Spare the garbage collector the objects of the imports, which it would scan again and again."""
    gc.freeze()


def pytest_runtest_setup(item):
    for mark in item.iter_markers("gpu"):
        if torch.cuda.device_count() < (count := mark.kwargs.get("count", 1)) or not torch.cuda.is_available():
            pytest.skip(f"needs {count} CUDA device{'s' * (count > 1)}")


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Each test runs in a folder of its own, from one seed, and leaves no setting behind."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HF_HOME", os.environ.get("HF_HOME", str(Path.home() / ".cache" / "huggingface")))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / ".cache"))
    environment = dict(os.environ)
    torch.manual_seed(0)
    yield
    torch.set_default_dtype(torch.float32)
    os.environ.clear()
    os.environ.update(environment)


@pytest.fixture
def repository():
    return Path(__file__).parent.parent


@pytest.fixture
def messages():
    """What the library tells the user, as a text stream."""
    handler, logger = logging.StreamHandler(io.StringIO()), logging.getLogger("lightning_bilevel")
    logger.addHandler(handler)
    yield handler.stream
    logger.removeHandler(handler)


@pytest.fixture
def brief(monkeypatch):
    """Labels are judged by a few small heads, for tests that are about something else."""
    monkeypatch.setattr("lightning_bilevel.labels.reweighting.forest._TREES", 20)
    monkeypatch.setattr("lightning_bilevel.labels.reweighting.heads._HIDDEN_UNITS", 4)


@pytest.fixture
def colour_model(monkeypatch):
    """Stands in for timm and the hub: every model gives an image's mean colour. Lists the sizes of its batches."""
    network, batches = torch.nn.Sequential(torch.nn.AdaptiveAvgPool2d(1), torch.nn.Flatten()), []
    network.pretrained_cfg = {"mean": (0.5,) * 3, "std": (0.5,) * 3}
    network.register_forward_hook(lambda _, __, output: batches.append(len(output)))
    data = Mock(resolve_data_config=dict, create_transform=lambda **_: torch.nn.Identity())
    timm = Mock(create_model=lambda *_, **__: network, data=data)
    monkeypatch.setattr("lightning_bilevel.labels.cleaning.encoders.library", lambda _: timm)
    monkeypatch.setattr("lightning_bilevel.labels.cleaning.pretrained.settings", lambda *_: {"architecture": "colours"})
    return batches
