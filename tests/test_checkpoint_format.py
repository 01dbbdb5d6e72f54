"""Checkpoints of each released format keep opening, and foreign ones get a clear error.

`fixtures/format-1/` was written by `write_fixtures`. Never write those files again: a new format gets a new folder.
"""

from functools import partial
from pathlib import Path

import pytest
import torch

from lightning_bilevel import BOME, TPHSD, AdaptiveTPHSD, SetupError, SineProblem
from lightning_bilevel.solvers.storage import dump_state
from tests.support import SOLVERS, Regression, fit, flat, regression_data

pytestmark = pytest.mark.filterwarnings("ignore:Be aware that when using", "ignore:The loaded checkpoint was produced")

FIXTURES = Path(__file__).parent / "fixtures"
ADAM, DECAY = partial(torch.optim.Adam, lr=0.01), partial(torch.optim.lr_scheduler.StepLR, step_size=5)
RUNS = {
    **{
        name: (lambda build=build: SineProblem(2, seed=0, solver=build()).double(), None)
        for name, build in SOLVERS.items()
    },
    "own-optimiser": (lambda: Regression(width=2, solver=AdaptiveTPHSD(ADAM, DECAY)), regression_data),
}


def write_fixtures(folder):
    for name, (build, data) in RUNS.items():
        fit(build(), 40, data and data()).save_checkpoint(folder / f"{name}.ckpt")


def assert_holds(now, saved):
    if isinstance(saved, dict):
        for key, item in saved.items():
            assert_holds(now[key], item)
    elif isinstance(saved, torch.Tensor):
        assert torch.equal(now, saved)
    else:
        assert now == saved


@pytest.mark.parametrize("name", RUNS)
def test_format_1_opens_whole_and_trains_on(name):
    (build, data), path = RUNS[name], FIXTURES / "format-1" / f"{name}.ckpt"
    saved, module = torch.load(path, weights_only=True), build()
    assert type(type(module).load_from_checkpoint(path).solver) is type(module.solver)
    fit(module, 40, data and data(), ckpt_path=path)
    assert_holds(module.state_dict(), saved["state_dict"])
    assert_holds(dump_state(module.solver_state), saved["optimizer_states"][0]["solver_state"])
    fit(module, 45, data and data(), ckpt_path=path)
    assert module.solver_state.steps == 45


@pytest.fixture
def path():
    fit(Regression(solver=TPHSD()), 2, regression_data()).save_checkpoint("saved.ckpt")
    return "saved.ckpt"


def test_another_solvers_state_is_refused(path):
    with pytest.raises(SetupError, match="state of the solver TPHSD, but this module uses BOME"):
        fit(Regression(solver=BOME()), 4, regression_data(), ckpt_path=path)


def test_a_newer_format_is_refused(path):
    saved = torch.load(path)
    saved["bilevel"]["format_version"] = 2
    torch.save(saved, path)
    with pytest.raises(SetupError, match=r"format version 2.*Upgrade"):
        Regression.load_from_checkpoint(path)


def test_a_solver_given_beside_the_checkpoint_wins(path):
    assert type(Regression.load_from_checkpoint(path, solver=BOME()).solver) is BOME


def test_a_missing_optimiser_is_refused():
    with pytest.raises(SetupError, match="`lower_optimizer` Adam, but this one has none"):
        fit(Regression(width=2), 45, regression_data(), ckpt_path=FIXTURES / "format-1" / "own-optimiser.ckpt")


def test_a_lambda_does_not_stop_the_weights_from_loading():
    module = Regression(solver=AdaptiveTPHSD(lambda parameters: torch.optim.SGD(parameters, 0.1)))
    fit(module, 2, regression_data()).save_checkpoint("saved.ckpt")
    loaded = Regression.load_from_checkpoint("saved.ckpt", weights_only=True)
    assert torch.equal(flat(loaded), flat(module))
    with pytest.raises(SetupError, match="could not bring back the solver's `lower_optimizer`"):
        fit(loaded, 2, regression_data())
