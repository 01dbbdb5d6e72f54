"""Where a release of torch lacks one of the internals that the library uses, the results are the same."""

from types import SimpleNamespace

import pytest
import torch

from lightning_bilevel import TPHSD
from lightning_bilevel.derivatives.survey import graph_nodes
from lightning_bilevel.derivatives.torch_compat import internals
from tests.support import Regression, fit, flat, regression_data


@pytest.mark.parametrize("lacking", ["saved", "leaves", "_foreach_copy_"])
def test_a_fit_ends_at_the_same_point(lacking, monkeypatch):
    def trained():
        module = Regression(batch_norm=True, solver=TPHSD(hessian_product="exact")).double()
        fit(module, 5, regression_data())
        return flat(module)

    expected = trained()
    if lacking == "_foreach_copy_":
        monkeypatch.setattr(internals, "torch", SimpleNamespace(autograd=torch.autograd))
    else:
        monkeypatch.setattr(internals, lacking, lambda *_: None)
    torch.testing.assert_close(trained(), expected, rtol=0, atol=1e-12)


def test_a_node_that_tells_nothing():
    node = SimpleNamespace(next_functions=())
    assert internals.saved(node, "input") is None
    assert internals.leaves([node]) is None


def test_a_custom_function_is_known_by_its_name_too(monkeypatch):
    class Twice(torch.autograd.Function):
        forward = backward = staticmethod(lambda _, tensor: 2 * tensor)

    nodes = list(graph_nodes([Twice.apply(torch.ones((), requires_grad=True).exp())]))
    assert list(map(internals.is_custom, nodes)) == [True, False, False]
    monkeypatch.delattr(torch.autograd.function, "BackwardCFunction")
    assert list(map(internals.is_custom, nodes)) == [True, False, False]
