"""The map A, the exact penalty, its callback and its solver."""

import csv
from pathlib import Path

import pytest
import torch
from lightning.pytorch.loggers import CSVLogger
from torch.func import functional_call, grad, jacrev

from benchmarks.solvers.ridge import RidgeProblem
from lightning_bilevel import (
    TPHSD,
    ConstraintDissolving,
    DissolvingCallback,
    FlatBottomProblem,
    QuarticProblem,
    SineProblem,
    certify,
    dissolve,
)
from tests.support import Regression, fit, flat, regression_data, samples


def test_the_map_and_the_penalty_equal_dense_algebra():
    module, upper, lower = Regression(width=2).double(), samples(24, 0).tensors, samples(40, 1).tensors
    shapes, z = {name: parameter.shape for name, parameter in module.net.named_parameters()}, flat(module)
    count = len(module.x)

    def error(y, data):
        pieces = y.split([shape.numel() for shape in shapes.values()])
        weights = {name: piece.view(shape) for (name, shape), piece in zip(shapes.items(), pieces, strict=True)}
        outputs = functional_call(module.net, weights, data[0].double())
        return (outputs - data[1]).square().mean(), torch.stack([piece @ piece for piece in pieces])

    def g(z):
        loss, sizes = error(z[count:], lower)
        return loss + z[:count].exp() @ sizes / 2

    v, jacobian = grad(g)(z)[count:], jacrev(grad(g))(z)[count:].T
    image = z - jacobian @ torch.linalg.solve(jacobian.T @ jacobian, v)

    found = dissolve(module, [upper], [lower], penalty=3.0)
    assert found.converged
    assert torch.equal(flat(module), z)
    assert found.value == pytest.approx(float(error(image[count:], upper)[0] + 1.5 * v @ v), rel=1e-7)
    module.load_state_dict(found.parameters)
    torch.testing.assert_close(flat(module), image, rtol=0, atol=1e-7)


def test_a_feasible_point_stays_and_its_penalty_is_f():
    module = SineProblem(3).double()
    module.x.data, module.y.data = module.solution()
    found = dissolve(module)
    assert found.value == pytest.approx(1.0)
    torch.testing.assert_close(found.parameters["y"], module.y.data)


def near_the_sine_optimum(solver):
    module = SineProblem(3, seed=0, solver=solver).double()
    module.x.data, module.y.data = module.x.data / 5 - 1.5, module.y.data / 5 + 2
    return module


@pytest.mark.parametrize(
    "build",
    [
        near_the_sine_optimum,
        lambda solver: QuarticProblem(seed=0, solver=solver).double(),
        lambda solver: FlatBottomProblem(seed=0, solver=solver).double(),
    ],
    ids=["sine", "quartic", "flat bottom"],
)
def test_the_solver_ends_where_tphsd_does(build):
    ours, published = build(ConstraintDissolving()), build(TPHSD(0.1, 0.2, 0.3, 0.16))
    fit(ours, 120)
    fit(published, 500)
    torch.testing.assert_close((ours.x.data, ours.y.data), ours.solution(), rtol=0, atol=1e-3)
    torch.testing.assert_close(flat(ours), flat(published), rtol=0, atol=0.02)


def test_settings_that_are_far_too_large_never_raise_a_smooth_penalty():
    module, watch = RidgeProblem(solver=ConstraintDissolving(3000.0, 3000.0)), DissolvingCallback(3000.0, 1)
    fit(module, 8, None, watch)
    assert list(watch.values.values()) == sorted(watch.values.values(), reverse=True)
    assert watch.values[7] < watch.values[0] / 2


def test_the_solver_accepts_a_maximum_of_g_and_the_certificate_does_not():
    module = SineProblem(1, solver=ConstraintDissolving()).double()
    module.x.data.fill_(1.4), module.y.data.fill_(2.1)
    fit(module, 60)
    assert module.lower_loss(None).item() == pytest.approx(1.0)
    assert certify(module).feasible
    assert not certify(module).solved


def test_the_callback_logs_a_penalty_that_falls():
    module, watch = near_the_sine_optimum(TPHSD(0.1, 0.2)), DissolvingCallback(every_n_steps=20)
    fit(module, 61, None, watch, logger=CSVLogger("logs"))
    assert list(watch.values) == [0, 20, 40, 60]
    assert list(watch.values.values()) == sorted(watch.values.values(), reverse=True)
    assert watch.values[60] == pytest.approx(dissolve(module).value)
    rows = csv.DictReader(next(Path("logs").glob("**/metrics.csv")).read_text().splitlines())
    logged = {int(row["step"]): float(value) for row in rows if (value := row["bilevel/exact_penalty"])}
    assert logged == pytest.approx(watch.values)


@pytest.mark.parametrize("solver", [None, TPHSD()])
def test_watching_changes_no_step(solver):
    ends = []
    for callbacks in ([], [DissolvingCallback(every_n_steps=3, iterations=2)]):
        torch.manual_seed(0)
        fit(module := Regression(dropout=0.2, batch_norm=True, solver=solver), 12, regression_data(), *callbacks)
        ends.append(module.state_dict())
    torch.testing.assert_close(*ends, rtol=0, atol=0)
