"""Pretrained models, with the default solver and no option, against plain Adam on the same batches."""

import pytest
import torch
from torch.nn import functional

from benchmarks.solvers.everyday.parts import digits
from benchmarks.solvers.networks import development, unseen
from benchmarks.solvers.networks.parts import Task
from benchmarks.solvers.networks.scoring import adam, fitted

pytestmark = pytest.mark.slow


def resnet18(_):
    import timm

    def picture(pixels):
        return functional.interpolate(2 * pixels.view(-1, 1, 8, 8) - 1, 32).expand(-1, 3, -1, -1)

    model = timm.create_model("hf-hub:timm/resnet18.a1_in1k", pretrained=True, num_classes=10).train()
    return Task(model, [(picture(pixels), labels) for pixels, labels in digits(0, 700, 500)], 32, 80)


@pytest.mark.parametrize(
    ("make", "steps", "best", "accuracy"),
    [(resnet18, 80, 3e-3, 0.9), (development.minilm, 60, 3e-4, 0.65), (unseen.distilgpt2, 16, 3e-4, 0.2)],
)
def test_it_is_fine_tuned_about_as_well_as_by_adam_at_its_best_rate(make, steps, best, accuracy):
    task = make(None)._replace(steps=steps)
    reference = adam(task, 0, best)
    assert reference.accuracy > accuracy
    torch.manual_seed(0)
    ours = fitted(task, 0, per="layer")
    assert ours.loss < 1.25 * reference.loss + 0.05, (ours, reference)
    assert ours.accuracy > reference.accuracy - 0.05, (ours, reference)
