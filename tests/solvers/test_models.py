"""Real layers and real loaders train with the default solver and no option."""

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from benchmarks.solvers.hard import Formula
from lightning_bilevel import AdaptiveTPHSD, BilevelDataModule, LearnedWeightDecay
from tests.support import Regression, fit, flat, samples


class Wrap(nn.Module):
    """Features from `forward(layers, inputs)`, and a linear head."""

    def __init__(self, forward, *layers):
        super().__init__()
        self.function, self.layers, self.head = forward, nn.ModuleList(layers), nn.Linear(8, 2)

    def forward(self, inputs):
        return self.head(self.function(self.layers, inputs))


def chain(*layers):
    return Wrap(lambda held, inputs: held[0](inputs), nn.Sequential(*layers))


def with_unused_frozen_and_tied():
    first, second, frozen = nn.Linear(8, 8), nn.Linear(8, 8), nn.Linear(8, 8).requires_grad_(False)
    second.weight = first.weight
    return Wrap(lambda h, x: h[1](h[0](x).tanh()) + h[2](x), first, second, frozen, nn.Linear(3, 3))


def checkpointed(reentrant):
    inner = nn.Sequential(nn.Linear(8, 8), nn.Dropout(0.1), nn.Tanh())
    return Wrap(lambda h, x: checkpoint(h[1], h[0](x), use_reentrant=reentrant), nn.Linear(8, 8), inner)


def tokens(inputs):
    return (inputs > 0).long() + 2 * torch.arange(8)


def attention():
    layer = nn.TransformerEncoderLayer(8, 2, 16, dropout=0.0, batch_first=True)
    return Wrap(lambda h, x: h[1](h[0](tokens(x))).mean(1), nn.Embedding(16, 8), layer)


MODELS = {
    "unused, frozen and tied": with_unused_frozen_and_tied,
    "dropout": lambda: chain(nn.Linear(8, 32), nn.Tanh(), nn.Dropout(0.3), nn.Linear(32, 8)),
    "batch norm": lambda: chain(nn.Linear(8, 8), nn.BatchNorm1d(8), nn.GELU()),
    "relu and max-pooling": lambda: chain(nn.Linear(8, 16), nn.ReLU(), nn.MaxPool1d(2)),
    "lstm": lambda: Wrap(lambda h, x: h[0](x.view(-1, 2, 4))[0][:, -1], nn.LSTM(4, 8, batch_first=True)),
    "attention": attention,
    "hardsigmoid": lambda: chain(nn.Linear(8, 8), nn.Hardsigmoid()),
    "embedding bag": lambda: Wrap(lambda h, x: h[0](tokens(x)), nn.EmbeddingBag(16, 8)),
    "sparse embedding": lambda: Wrap(lambda h, x: h[0](tokens(x)).mean(1), nn.Embedding(16, 8, sparse=True)),
    "checkpoint": lambda: checkpointed(False),
    "reentrant checkpoint": lambda: checkpointed(True),
    "compiled": lambda: torch.compile(chain(nn.Linear(8, 8), nn.Tanh()), backend="aot_eager"),
}


def signs(count):
    inputs = torch.randn(count, 8)
    return TensorDataset(inputs, (inputs[:, 5] > 0).long())


TOO_STRONG = 0.05


def assert_learns(model, steps=120, compile_whole=False):
    """From a decay that is too strong, which must end at less than half of it."""
    module = LearnedWeightDecay(model, initial_decay=TOO_STRONG)
    data, (inputs, labels) = BilevelDataModule(signs(200), signs(400), 32), signs(500).tensors
    given = torch.compile(module, backend="aot_eager") if compile_whole else module
    fit(given, steps, data, report=True, limit_val_batches=0)
    with torch.no_grad():
        assert (module.eval()(inputs).argmax(1) == labels).float().mean() > 0.9
    assert module.decays()["model"] < TOO_STRONG / 2


@pytest.mark.parametrize("name", MODELS)
def test_a_model_learns_and_its_decay_falls(name):
    model = MODELS[name]()
    frozen = {key: p.clone() for key, p in model.named_parameters() if not p.requires_grad}
    assert_learns(model)
    assert all(torch.equal(model.get_parameter(key), value) for key, value in frozen.items())


def test_a_deep_batch_norm_network_trains_although_its_curvature_is_huge():
    blocks = [layer for _ in range(8) for layer in (nn.Linear(32, 32), nn.BatchNorm1d(32), nn.ReLU())]
    assert_learns(chain(nn.Linear(8, 32), *blocks, nn.Linear(32, 8)))


@pytest.mark.parametrize("hidden", [False, True])
def test_a_network_that_already_fits_its_data_is_not_taken_for_convex(hidden):
    model, inputs = (
        nn.Sequential(nn.Linear(8, 32), nn.ReLU(), nn.Linear(32, 2)) if hidden else nn.Linear(8, 2),
        torch.randn(64, 8),
    )
    rows = TensorDataset(inputs, model(inputs).detach() + 0.01)
    fit(module := LearnedWeightDecay(model, nn.MSELoss()), 3, BilevelDataModule(rows, rows, 64), limit_val_batches=0)
    assert module.solver_state.convexity.convex is not hidden


def test_a_module_compiled_as_a_whole():
    assert_learns(chain(nn.Linear(8, 8), nn.Tanh()), compile_whole=True)


class Stream(IterableDataset):
    def __iter__(self):
        return ({"inputs": inputs, "target": target} for inputs, target in samples(24, 0))


class OnDicts(Regression):
    def upper_loss(self, batch):
        return super().upper_loss((batch["inputs"], batch["target"]))

    def lower_loss(self, batch):
        return super().lower_loss((batch["inputs"], batch["target"]))


@pytest.mark.parametrize("kind", ["unequal", "unknown", "single"])
def test_dict_batches_from_loaders_of_any_length(kind):
    rows = list(Stream())
    loaders = {
        "unequal": {"upper": DataLoader(rows[:10], 4), "lower": DataLoader(rows, 8)},
        "unknown": {"upper": DataLoader(Stream(), 5), "lower": DataLoader(Stream(), 8)},
        "single": DataLoader(rows, 8),
    }[kind]
    module, (inputs, targets) = OnDicts(micro_batches=2), samples(24, 0).tensors
    module.x.data.fill_(0.3)  # Left alone, so strong a decay leaves at least 0.7 of the variance.
    assert fit(module, 80, loaders).global_step == 80
    assert functional.mse_loss(module.net(inputs), targets) < 0.4 * targets.var()


def test_a_lower_gradient_that_is_exactly_zero():
    module = Formula(lambda x, y: (y - 3) ** 2 + (x - 1) ** 2, lambda x, y: (y - x) ** 2, x=0, y=0)
    fit(module, 200)
    assert flat(module).tolist() == pytest.approx([2, 2], abs=1e-6)


@pytest.mark.parametrize(("selects", "y"), [(True, 3), (None, 0)])
def test_a_lower_loss_that_is_flat_everywhere(selects, y):
    solver = AdaptiveTPHSD(select_minimum=selects)
    module = Formula(lambda x, y: (y - 3) ** 2 + (x - 1) ** 2, lambda x, y: 0 * y, x=0, y=0, solver=solver)
    fit(module, 200)
    assert flat(module).tolist() == pytest.approx([1, y], abs=1e-6)


@pytest.mark.parametrize("unit", [1.0, 255.0])
def test_a_penalty_that_makes_up_much_of_the_lower_loss_is_not_weak_in_any_units(unit):
    """On raw pixels ‖v‖ starts so large that the penalty's gradient is lost in it, and the watchdog excused any x."""
    rows = TensorDataset(unit * torch.rand(400, 100), torch.randint(10, (400,)))
    weak = []
    for decay in (1e-6, 0.1):
        module = LearnedWeightDecay(
            nn.Sequential(nn.Linear(100, 32), nn.ReLU(), nn.Linear(32, 10)), initial_decay=decay
        )
        fit(module, 60, BilevelDataModule(rows, rows, 32), limit_val_batches=0)
        weak.append(module.solver_state.coordinates.scale.is_weak)
    assert weak == [True, False]
