"""A y that is one linear layer: how it is recognised, its metric, and the steps that the metric shapes."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint
from torch.utils.data import TensorDataset

from lightning_bilevel import AdaptiveTPHSD, BilevelDataModule, BilevelLightningModule
from lightning_bilevel.derivatives import Oracle, Problem
from lightning_bilevel.derivatives.batches import Part
from lightning_bilevel.derivatives.passes import Precision
from lightning_bilevel.solvers.adaptive.metric import Metric
from lightning_bilevel.solvers.adaptive.upper import measure_unit
from tests.support import Trace, fit, flat


class Form(BilevelLightningModule):
    """g = the mean of ½‖predict(inputs, *y)‖², plus a penalty. y has the given shapes."""

    def __init__(self, predict, *shapes, **kwargs):
        super().__init__(**kwargs)
        self.predict, self.x = predict, nn.Parameter(torch.zeros(()))
        self.y = nn.ParameterList(torch.randn(shape) for shape in shapes)

    def upper_parameters(self):
        return [self.x]

    def upper_loss(self, batch):
        return self.y[0].sum()

    def lower_loss(self, batch):
        return self.predict(batch, *self.y).float().square().sum() / len(batch) / 2 + self.x * self.y[0].sum()


def oracle_of(module, inputs, **options):
    return Oracle(Problem(module), {"lower": [Part(inputs, 1.0)]}, **options)


LINEAR = {
    "nn.Linear": (functional.linear, (3, 5), (3,)),
    "no bias": (functional.linear, (3, 5)),
    "square": (functional.linear, (5, 5), (5,)),
    "the bias first": (lambda a, b, w: a @ w + b, (3,), (5, 3)),
    "a transpose": (lambda a, w: a @ w.T, (5, 5)),
    "two transposes": (lambda a, w: a @ w.mT.t(), (5, 5)),
    "a vector": (lambda a, w, b: a @ w + b, (5,), ()),
    "one input": (lambda a, w, b: functional.linear(a[:, :1], w, b), (3, 1), (3,)),
    "fixed features": (lambda a, w: a.tanh() @ w, (5, 3)),
    "sequences": (lambda a, w, b: functional.linear(a.view(-1, 1, 5), w, b), (3, 5), (3,)),
    "a checkpoint": (lambda *given: checkpoint(functional.linear, *given, use_reentrant=False), (3, 5), (3,)),
}
OTHER = {
    "two layers": (lambda a, w, u: (a @ w).tanh() @ u, (5, 3), (3, 2)),
    "three parameters": (lambda a, w, b, c: a @ w * c + b, (5, 3), (3,), (3,)),
    "a transformed weight": (lambda a, w: a @ w.exp(), (5, 3)),
    "learned inputs": (lambda a, w, b: (a + b.sum()) @ w, (5, 3), (3,)),
    "sparse inputs": (lambda a, w: torch.mm(a.to_sparse(), w), (5, 3)),
    "inputs of zero": (lambda a, w: (0 * a) @ w, (5, 3)),
    "no product": (lambda a, w: a * w, (5,)),
}


def skewed(rows=40):
    return torch.randn(rows, 5) @ torch.randn(5, 5) + 1


@pytest.mark.parametrize("name", LINEAR)
def test_the_metric_of_least_squares_inverts_the_hessian(name):
    oracle = oracle_of(Form(*LINEAR[name]), skewed())
    metric, lower = Metric.measure(oracle), oracle.lower(products=True, precise=True)
    identity = torch.eye(len(oracle.y))
    hessian = torch.stack([oracle.product(lower, column).y for column in identity])
    metric.floor = 0.03
    inverse = torch.stack([metric.solve(column, shift=0.02) for column in identity])
    expected = hessian / torch.linalg.matrix_norm(hessian, 2) + 0.05 * identity
    torch.testing.assert_close(inverse @ expected, identity, rtol=0, atol=3e-3)


@pytest.mark.parametrize("name", OTHER)
def test_other_forms_have_no_metric(name):
    assert not Metric.measure(oracle_of(Form(*OTHER[name]), skewed())).known


def test_mixed_precision_finds_the_same_metric():
    module, inputs = Form(*LINEAR["nn.Linear"]), skewed()
    plain, mixed = (Metric.measure(oracle_of(module, inputs, precision=Precision(t))) for t in (None, torch.bfloat16))
    torch.testing.assert_close(mixed.values[-3:], plain.values[-3:], rtol=0.02, atol=0)


def test_wide_inputs_give_the_top_of_their_spectrum():
    inputs = torch.randn(2000, 300) / torch.arange(1, 301)
    exact = torch.linalg.eigvalsh(inputs.T @ inputs)
    metric = Metric.measure(oracle_of(Form(functional.linear, (2, 300)), inputs))
    torch.testing.assert_close(metric.values[-5:], exact[-5:] / exact[-1], rtol=0.03, atol=0)


@pytest.mark.parametrize(
    ("predict", "micro_batches", "method"),
    [
        (functional.linear, 1, "exact"),
        (functional.linear, 2, "finite_difference"),
        (lambda a, w: torch.cdist(a @ w.T, a[:, :3] + 1, p=1.5), 1, "finite_difference"),
    ],
    ids=["plain", "micro-batches", "no double backward"],
)
def test_products_take_double_backward_where_it_is_sure_and_cheap(predict, micro_batches, method):
    assert oracle_of(Form(predict, (3, 5), micro_batches=micro_batches), skewed())._choice().method == method


@pytest.mark.parametrize("sparse", [torch.Tensor.to_sparse, torch.Tensor.to_sparse_csr])
def test_sparse_inputs_have_the_right_product(sparse):
    inputs = skewed()
    oracle = oracle_of(Form(lambda a, w, b: functional.linear(sparse(a), w, b), (1, 5), (1,)), inputs)
    padded, w = functional.pad(inputs, (0, 1), value=1.0), torch.randn(6)
    product = oracle.product(oracle.lower(products=True), w).y
    torch.testing.assert_close(product, padded.T @ (padded @ w) / 40, rtol=0.01, atol=0.01)


class Weighted(BilevelLightningModule):
    """Logistic regression with a weight for each of 400 samples."""

    def __init__(self, bias=0.0, decay=1e-3, dropout=0.0, **kwargs):
        super().__init__(**kwargs)
        self.x, self.head = nn.Parameter(torch.zeros(400)), nn.Linear(30, 1)
        self.decay, self.dropout = decay, nn.Dropout(dropout)
        nn.init.zeros_(self.head.weight)
        nn.init.constant_(self.head.bias, bias)

    def upper_parameters(self):
        return [self.x]

    def losses(self, inputs, labels):
        return functional.binary_cross_entropy_with_logits(self.head(inputs)[:, 0], labels, reduction="none")

    def upper_loss(self, batch):
        return self.losses(*batch).mean()

    def lower_loss(self, batch):
        inputs, labels, rows = batch
        penalty = self.decay * self.head.weight.square().sum()
        return (self.x[rows].sigmoid() * self.losses(self.dropout(inputs), labels)).mean() + penalty


def labelled(batch_size=400, scale=1.0):
    """Inputs whose variances span a factor of 100. The first 140 training labels are wrong."""
    generator = torch.Generator().manual_seed(0)
    sources = torch.randn(600, 30, generator=generator)
    inputs, labels = scale * sources * torch.logspace(0, -1, 30), (sources.sum(1) > 0).float()
    labels[:140] = 1 - labels[:140]
    lower = TensorDataset(inputs[:400], labels[:400], torch.arange(400))
    return BilevelDataModule(TensorDataset(inputs[400:], labels[400:]), lower, batch_size)


def share_right(module):
    return ((module.x < 0) == (torch.arange(400) < 140)).float().mean()


def without_metric(monkeypatch):
    monkeypatch.setattr(Metric, "measure", lambda oracle: Metric())


def test_a_few_steps_go_further_than_they_would_without_it(monkeypatch):
    shaped, plain = Weighted(), Weighted()
    fit(shaped, 8, labelled())
    without_metric(monkeypatch)
    fit(plain, 8, labelled())
    trusted = labelled().upper.tensors
    assert shaped.upper_loss(trusted) < 0.7 * plain.upper_loss(trusted)
    assert share_right(shaped) > 0.8


@pytest.mark.parametrize(
    ("options", "scale"),
    [({}, 1), ({"bias": 50.0}, 1), ({"decay": 10.0}, 1), ({}, 1000)],
    ids=["plain", "a saturated start", "a penalty that outweighs the data", "huge inputs"],
)
def test_a_long_run_ends_as_well_as_without_it(options, scale, monkeypatch):
    shaped, plain = Weighted(**options), Weighted(**options)
    fit(shaped, 200, labelled(scale=scale))
    without_metric(monkeypatch)
    fit(plain, 200, labelled(scale=scale))
    assert shaped.solver_state.descent.metric.known
    assert share_right(shaped) > share_right(plain) - 0.03


@pytest.mark.parametrize("decay", [1e-3, 100.0])
def test_the_first_step_finds_the_norm_and_the_mean_of_the_hessian(decay):
    module, data = Weighted(decay=decay), labelled()
    fit(module, 1, data)
    inputs = functional.pad(data.lower.tensors[0], (0, 1), value=1.0)
    values = torch.linalg.eigvalsh(inputs.T @ inputs / 400 / 8 + torch.diag(torch.tensor([2 * decay] * 30 + [0])))
    descent = module.solver_state.descent
    assert descent.curvature == pytest.approx(values[-1].item(), rel=0.15)
    assert descent.metric.floor == pytest.approx((values.mean() / values[-1]).item(), abs=0.12)


@pytest.mark.parametrize("weigh", [torch.sigmoid, torch.exp, lambda x: (10 * x).exp(), lambda x: (x / 10).sigmoid()])
def test_the_rough_unit_of_x_is_near_the_full_one(weigh):
    module = Weighted()
    module.lower_loss = lambda batch: (weigh(module.x) * module.losses(*batch[:2])).mean()
    oracle = oracle_of(module, labelled().lower.tensors)
    assert measure_unit(oracle, 1.0, oracle.lower().y) == pytest.approx(measure_unit(oracle, 1.0), rel=0.3)


def test_micro_batches_take_the_same_steps():
    whole, pieces = (Weighted(solver=AdaptiveTPHSD(hessian_product="exact"), micro_batches=n).double() for n in (1, 3))
    for module in (whole, pieces):
        fit(module, 12, labelled())
    torch.testing.assert_close(flat(pieces), flat(whole), rtol=0, atol=1e-8)


@pytest.mark.parametrize(("dropout", "batch_size"), [(0.3, 400), (0.0, 200)], ids=["dropout", "lower minibatches"])
def test_noise_takes_the_first_step_back(dropout, batch_size):
    module, trace = Weighted(dropout=dropout), Trace()
    fit(module, 300, labelled(batch_size), trace)
    assert trace.points[0].any()
    assert not trace.points[1].any()
    assert not module.solver_state.descent.metric.known
    assert share_right(module) > 0.75


@pytest.mark.parametrize("step", [1, 2, 5])
@pytest.mark.parametrize("loss", ["upper_loss", "lower_loss"])
def test_it_recovers_from_a_non_finite_opening_step(loss, step):
    module = Weighted()
    sound = getattr(module, loss)
    setattr(module, loss, lambda batch: sound(batch) * (torch.nan if module.global_step == step else 1.0))
    fit(module, 40, labelled())
    assert module.solver_state.descent.retreats >= 1
    assert share_right(module) > 0.8


@pytest.mark.parametrize(
    ("options", "precision"),
    [
        ({}, "bf16-mixed"),
        ({"gradient_clip_val": 0.02}, "32-true"),
        ({"solver": AdaptiveTPHSD(hessian_product="finite_difference")}, "bf16-mixed"),
        ({"solver": AdaptiveTPHSD(upper_optimizer=partial(torch.optim.Adam, lr=0.3, eps=1e-12))}, "32-true"),
    ],
    ids=["mixed precision", "clipping", "a difference under mixed precision", "an optimiser for x"],
)
def test_it_works_with_the_other_options(options, precision):
    module = Weighted(**options)
    fit(module, 40, labelled(), precision=precision)
    assert module.solver_state.descent.metric.known
    assert share_right(module) > 0.8


def test_upper_minibatches_never_measure_it(monkeypatch):
    monkeypatch.delattr(Metric, "measure")
    module = Weighted()
    fit(module, 3, labelled(64))
    assert module.solver_state.restraint.active
