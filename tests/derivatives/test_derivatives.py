"""Gradients and Hessian products, against dense matrices."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from benchmarks.solvers.hard import Formula
from lightning_bilevel import TPHSD, BilevelLightningModule, SetupError, certify
from lightning_bilevel.derivatives import Oracle, Problem
from lightning_bilevel.derivatives.batches import Part
from lightning_bilevel.derivatives.blocks import Block
from lightning_bilevel.derivatives.finite import FiniteChecks
from tests.support import Regression, fit, flat, regression_data, samples

SHAPES = st.lists(st.lists(st.integers(1, 3), max_size=3), min_size=1, max_size=3)


class Tangled(BilevelLightningModule):
    def __init__(self, upper_shapes, lower_shapes):
        super().__init__()
        self.xs, self.ys = (nn.ParameterList(torch.randn(s) for s in shapes) for shapes in (upper_shapes, lower_shapes))
        self.register_buffer("mixing", torch.randn(5, len(flat(self))))

    def g(self, z):
        return (self.mixing @ z).sin().sum()

    def upper_parameters(self):
        return self.xs

    def upper_loss(self, batch):
        return self.ys[0].sum()

    def lower_loss(self, batch):
        return self.g(torch.cat([parameter.reshape(-1) for parameter in self.parameters()]))


def oracle_of(module, product="auto", batch=None):
    return Oracle(Problem(module, hessian_product=product), {"upper": [Part(batch, 1.0)], "lower": [Part(batch, 1.0)]})


@given(SHAPES, SHAPES, st.sampled_from([("exact", 1e-11), ("finite_difference", 1e-4)]), st.integers(0, 1000))
def test_products_match_the_dense_hessian(upper_shapes, lower_shapes, kind, seed):
    torch.manual_seed(seed)
    module = Tangled(upper_shapes, lower_shapes).double()
    oracle = oracle_of(module, kind[0])
    jacobian = torch.autograd.functional.hessian(module.g, flat(module))[:, len(oracle.x) :]
    w, s = torch.randn_like(oracle.y), torch.randn_like(flat(module))
    lower = oracle.lower(products=True)
    for found, expected, along in (
        (oracle.product(lower, w).joined(), jacobian @ w, w),
        (oracle.transposed_product(lower, oracle.origin.like(s)), jacobian.T @ s, s),
    ):
        assert (found - expected).norm() <= kind[1] * (1 + jacobian.norm()) * along.norm()
    assert not oracle.product(lower, 0 * w).joined().any()


def test_a_finite_difference_replays_the_dropout():
    batch, products = [tensor.double() for tensor in samples(16, 0).tensors], []
    for kind in ("exact", "finite_difference"):
        oracle = oracle_of(Regression(dropout=0.5, batch_norm=True).double(), kind, batch)
        products.append(oracle.product(oracle.lower(products=True), torch.ones_like(oracle.y)).joined())
    assert (products[0] - products[1]).norm() < 1e-4 * products[0].norm()


@pytest.mark.parametrize(
    ("activation", "method", "reason"),
    [
        (nn.Tanh(), "finite_difference", "of double backward"),
        (nn.ReLU(), "exact", "kinks"),
        (nn.Hardsigmoid(), "finite_difference", "no double backward"),
    ],
)
def test_auto_says_which_product_it_took(activation, method, reason, messages):
    module = Regression(solver=TPHSD())
    module.net[2] = activation
    fit(module, 2, regression_data())
    assert module.hessian_product == method
    assert reason in messages.getvalue()


def test_auto_rejects_a_difference_that_rounding_spoils():
    module = Formula(lambda x, y: x * y, lambda x, y: 1e9 * y + (y - x) ** 2, 1, 2, solver=TPHSD(1e-12, 1e-12))
    fit(module, 1)
    assert module.hessian_product == "exact"


def test_exact_without_a_double_backward_is_refused():
    module = Regression(solver=TPHSD(hessian_product="exact"))
    module.net[2] = nn.Hardsigmoid()
    with pytest.raises(SetupError, match=r"hessian_product='exact'.*'finite_difference'"):
        fit(module, 2, regression_data())


def test_the_tilt_adds_a_linear_term_of_the_given_norm():
    module = Formula(lambda x, y: x * y, lambda x, y: (y - x) ** 2, x=[1, 2], y=[1, 2], tilt=1e-3)
    assert certify(module).feasibility == pytest.approx(1e-3)


def test_clipping_bounds_the_step():
    solver = TPHSD(1.0, 1e-9)
    module = Formula(lambda x, y: 30 * x + 40 * y, lambda x, y: (y - x) ** 2, 0, 0, solver=solver, gradient_clip_val=5)
    fit(module, 1)
    assert flat(module).tolist() == pytest.approx([-3, -4])


def test_a_block_follows_parameters_whose_storage_is_swapped_or_not_contiguous():
    parameters = [nn.Parameter(torch.randn(2, 3, 2, 2)), nn.Parameter(torch.randn(3))]
    block = Block(parameters, torch.float32)
    block.read()
    parameters[0].data = torch.randn(2, 3, 2, 2).contiguous(memory_format=torch.channels_last)
    assert torch.equal(block.read(), torch.cat([parameter.reshape(-1) for parameter in parameters]))
    block.write(torch.arange(27.0))
    assert torch.equal(parameters[0], torch.arange(24.0).view(2, 3, 2, 2))
    assert parameters[1].tolist() == [24, 25, 26]


@pytest.mark.parametrize("size", [1, 64, 65, 5000])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
def test_one_bad_entry_is_found_and_named_in_a_vector_of_any_size(size, bad):
    checks, vector = FiniteChecks(), torch.ones(size)
    checks.add("sound", vector, vector[0])
    checks.add("spoilt", vector, vector.index_fill(0, torch.tensor(size - 1), bad))
    numbers, (name, _) = checks.read([torch.tensor(2.0)])
    assert (numbers, name) == ([2.0], "spoilt")
    assert checks.read([torch.tensor(3.0)]) == ([3.0], None)


def test_an_attribute_that_was_none_can_become_a_layer_and_none_again():
    module = Regression()
    module.head = None
    module.head = nn.Linear(1, 1)
    assert "head.weight" in module.state_dict()
    module.head = None
    assert "head.weight" not in module.state_dict()
