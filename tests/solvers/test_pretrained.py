"""Pretrained models and BatchNorm, with the default solver and no option."""

import inspect

import pytest
import torch
from sklearn.datasets import load_digits
from torch.nn import functional
from torch.utils.data import TensorDataset

from benchmarks.solvers import networks
from lightning_bilevel import BilevelDataModule, LearnedWeightDecay
from tests.support import fit

pytestmark = pytest.mark.slow


def test_resnet18():
    import timm

    digits = load_digits()
    images = functional.interpolate(torch.tensor(digits.images).float()[:, None] / 8 - 1, 32).expand(-1, 3, -1, -1)
    labels = torch.tensor(digits.target)
    model = timm.create_model("hf-hub:timm/resnet18.a1_in1k", pretrained=True, num_classes=10).train()
    module, counted = LearnedWeightDecay(model, per="layer"), int(model.bn1.num_batches_tracked)
    data = BilevelDataModule(TensorDataset(images[:300], labels[:300]), TensorDataset(images[600:], labels[600:]), 32)
    fit(module, 80, data, limit_val_batches=0)
    assert model.bn1.num_batches_tracked == counted + 80
    assert (module.eval()(images[300:600]).argmax(1) == labels[300:600]).float().mean() > 0.7


def test_distilgpt2():
    import transformers

    name = "distilbert/distilgpt2"
    ids = torch.tensor(transformers.AutoTokenizer.from_pretrained(name)(inspect.getsource(inspect)).input_ids)
    rows = ids[: 300 * 33].view(300, 33)[torch.randperm(300)]
    upper, lower, test = (TensorDataset(part[:, :-1], part[:, 1:]) for part in rows.split([60, 220, 20]))
    model = transformers.AutoModelForCausalLM.from_pretrained(name)
    module = LearnedWeightDecay(
        model, lambda logits, targets: functional.cross_entropy(logits.mT, targets), initial_decay=1e-6
    )

    def score():
        with torch.no_grad():
            return module.eval().upper_loss(test.tensors)

    before = score()
    fit(module.train(), 10, BilevelDataModule(upper, lower, 4), limit_val_batches=0)
    assert score() < before - 0.1


@pytest.mark.parametrize(
    ("name", "steps", "seed", "per"),
    [
        ("resnet18", 80, 1, "model"),
        ("transformer", 60, 0, "model"),
        ("batch_norm", 100, 1, "layer"),
        ("batch_norm", 1000, 0, "model"),
    ],
)
def test_a_real_network_is_no_worse_in_evaluation_mode_than_with_x_left_alone(name, steps, seed, per):
    learned, alone = (networks.trained(networks.NETWORKS[name], steps, seed, learn, per) for learn in (True, False))
    assert not networks.is_clearly_worse(learned, alone), (learned, alone)
    assert alone.accuracy > (0.5 if name == "transformer" else 0.8)  # Chance is a quarter, or a tenth.
