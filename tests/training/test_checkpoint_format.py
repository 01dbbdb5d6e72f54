"""Checkpoints of each released format keep opening, and foreign ones get a clear error.

Each folder of `fixtures/` was written by the release of its format. Never write those files again: for a new format,
have `write_fixtures` fill a new folder.
"""

import shutil
from functools import partial
from pathlib import Path

import pytest
import torch

import lightning_bilevel
from lightning_bilevel import BOME, TPHSD, AdaptiveTPHSD, BoxProblem, SetupError, SineProblem, compare
from lightning_bilevel.solvers.storage import dump_state
from tests.support import SOLVERS, Regression, Trace, Weighted, fit, flat, labelled, regression_data
from tests.tuning.support import Ridge, losses, quiet_tune, ridge_data

pytestmark = pytest.mark.filterwarnings("ignore:Be aware that when using", "ignore:The loaded checkpoint was produced")

FIXTURES = Path(__file__).parent.parent / "fixtures"
ADAM, DECAY = partial(torch.optim.Adam, lr=0.01), partial(torch.optim.lr_scheduler.StepLR, step_size=5)
RUNS = {
    **{
        name: (lambda build=build: SineProblem(2, seed=0, solver=build()).double(), None)
        for name, build in SOLVERS.items()
    },
    "own-optimiser": (lambda: Regression(width=2, solver=AdaptiveTPHSD(ADAM, DECAY)), regression_data),
    "minibatches": (lambda: Regression(width=2), regression_data),
    "held-back": (Weighted, labelled),
    "bounds": (lambda: BoxProblem(seed=0).double(), None),
    "batch-norm": (lambda: Regression(width=2, batch_norm=True), regression_data),
}


def write_fixtures(folder):
    for name, (build, data) in RUNS.items():
        fit(build(), 40, data and data()).save_checkpoint(folder / f"{name}.ckpt")
    quiet_tune(Ridge(), ridge_data(), trainings=2, default_root_dir=folder)
    comparison(folder / "comparison")


def comparison(folder):
    solvers = [AdaptiveTPHSD(), TPHSD()]
    return compare(SineProblem, solvers=solvers, seeds=1, max_steps=10, folder=folder, progress_bar=False)


def test_a_tuning_of_format_2_goes_on(messages):
    shutil.copytree(FIXTURES / "format-2" / "tuning", "tuning")
    continued = quiet_tune(Ridge(), ridge_data(), trainings=3)
    assert "after training 2" in messages.getvalue()
    assert losses(continued)[2] < min(losses(continued)[:2])


def assert_holds(now, saved):
    if isinstance(saved, dict):
        for key, item in saved.items():
            assert_holds(now[key], item)
    elif isinstance(saved, list):
        for mine, item in zip(now, saved, strict=True):
            assert_holds(mine, item)
    elif isinstance(saved, torch.Tensor):
        assert torch.equal(now, saved)
    else:
        assert now == saved


def opened(name, version):
    """The checkpoint, and a module that has resumed from it without a step."""
    (build, data), path = RUNS[name], FIXTURES / f"format-{version}" / f"{name}.ckpt"
    saved, module = torch.load(path, weights_only=True), build()
    fit(module, 40, data and data(), ckpt_path=path)
    assert_holds(module.state_dict(), saved["state_dict"])
    if name != "held-back":
        assert type(type(module).load_from_checkpoint(path).solver) is type(module.solver)
    return saved["optimizer_states"][0]["solver_state"], dump_state(module.solver_state)


MIGRATED = ["AdaptiveTPHSD", "LowerOnly", "own-optimiser", "minibatches", "held-back"]
UNCHANGED = [(name, 2) for name in RUNS] + [(name, 1) for name in ("TPHSD", "BOME", "MEHA", "F2SA", "SOBA")]


@pytest.mark.parametrize(("name", "version"), UNCHANGED)
def test_a_state_opens_whole(name, version):
    saved, now = opened(name, version)
    assert_holds(now, saved)


@pytest.mark.parametrize("name", MIGRATED)
def test_format_1_is_migrated(name):
    saved, now = opened(name, 1)
    same = ("steps", "step_size", "phase", "tolerance", "switches", "restoring_steps", "lower_optimizer", "optimizer")
    assert_holds(now, {key: saved[key] for key in same if key in saved})
    assert now["descent"]["curvature"]["norm"] == saved["descent"]["curvature"] > 0
    if "multiplier" in saved:
        multiplier = saved["polish"]["lagrangian"]["multiplier"] if saved["polishing"] else saved["multiplier"]["value"]
        assert torch.equal(now["multiplier"]["value"], multiplier)
        assert now["restraint"]["crowding"] == saved["restraint"]["crowding"]


@pytest.mark.parametrize(("name", "version"), UNCHANGED + [(name, 1) for name in MIGRATED])
def test_a_run_goes_on_without_a_jump(name, version):
    (build, data), path = RUNS[name], FIXTURES / f"format-{version}" / f"{name}.ckpt"
    module, trace = build(), Trace()
    start = flat(module)
    module.load_state_dict(torch.load(path, weights_only=True)["state_dict"])
    there = flat(module)
    fit(module, 100, data and data(), trace, ckpt_path=path)
    assert module.solver_state.steps == 100
    steps = torch.stack([there, *trace.points[:5]]).diff(dim=0).norm(dim=1)
    assert steps.max() < 0.25 * (there - start).norm()


def test_a_migrated_run_reaches_the_answer():
    module = RUNS["AdaptiveTPHSD"][0]()
    fit(module, 200, ckpt_path=FIXTURES / "format-1" / "AdaptiveTPHSD.ckpt")
    torch.testing.assert_close((module.x.data, module.y.data), module.solution(), rtol=0, atol=1e-6)


def test_the_earlier_import_paths_still_work():
    from lightning_bilevel.refitting import refit

    from lightning_bilevel.certificate import certify
    from lightning_bilevel.comparison import compare

    assert (certify, compare, refit) == (lightning_bilevel.certify, lightning_bilevel.compare, lightning_bilevel.refit)


@pytest.fixture
def path():
    fit(Regression(solver=TPHSD()), 2, regression_data()).save_checkpoint("saved.ckpt")
    return "saved.ckpt"


def test_another_solvers_state_is_refused(path):
    with pytest.raises(SetupError, match="state of the solver TPHSD, but this module uses BOME"):
        fit(Regression(solver=BOME()), 4, regression_data(), ckpt_path=path)


def test_a_newer_format_is_refused(path):
    saved = torch.load(path)
    saved["bilevel"]["format_version"] = 3
    torch.save(saved, path)
    with pytest.raises(SetupError, match=r"format version 3.*Upgrade"):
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
