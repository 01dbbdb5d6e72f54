"""Checkpoints of each released format keep opening, and foreign ones get a clear error.

Each folder of `fixtures/` was written by the release of its format. Never write those files again: for a new format,
have `write_fixtures` fill a new folder.
"""

import json
import shutil
from functools import partial
from pathlib import Path

import fsspec
import pandas as pd
import pytest
import torch
from optuna.distributions import CategoricalDistribution

from lightning_bilevel import (
    BOME,
    TPHSD,
    AdaptiveTPHSD,
    BoxProblem,
    SampleReweighting,
    SetupError,
    SineProblem,
    compare,
)
from lightning_bilevel.cli import main
from lightning_bilevel.comparison import RunRecord
from lightning_bilevel.solvers.storage import dump_state
from tests.images import write_colours
from tests.ordinary_support import RATES, Classifier, Skewed, brief_tune
from tests.support import SOLVERS, Regression, Trace, Weighted, fit, flat, labelled, regression_data
from tests.tuning_support import VALIDATION, Ridge, losses, outcomes, quiet_tune, ridge_data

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
    write_tuning(folder)
    comparison(folder / "comparison")


def write_tuning(folder):
    """By way of a URL, since a study names the folders of its workers."""
    quiet_tune(Ridge(), ridge_data(), trainings=2, default_root_dir="memory://fixture")
    fsspec.filesystem("memory").get("/fixture/tuning", str(folder / "tuning"), recursive=True)


def comparison(folder):
    solvers = [AdaptiveTPHSD(), TPHSD()]
    return compare(SineProblem, solvers=solvers, seeds=1, max_steps=10, folder=folder, progress_bar=False)


def contents(folder):
    return {path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("version", [2, 3, 4])
def test_what_a_tuning_s_folder_holds_stays_readable(version):
    folder = FIXTURES / f"format-{version}" / "tuning" / "version_0"
    kept, table = Ridge.load_from_checkpoint(folder / "best.ckpt"), pd.read_csv(folder / "trainings.csv")
    assert kept.upper_loss(VALIDATION).item() == pytest.approx(table.upper_loss.min())


@pytest.mark.parametrize("version", [3, 4])
def test_an_earlier_tuning_goes_on_as_if_it_had_never_stopped_and_loses_no_file(version, monkeypatch):
    shutil.copytree(released := FIXTURES / f"format-{version}" / "tuning", "tuning")
    found = quiet_tune(Ridge(), ridge_data(), trainings=4, resume=True)
    assert found.folder == str(Path("tuning/version_0").absolute())
    assert losses(found)[:2] == pytest.approx(
        list(pd.read_csv(released / "version_0/trainings.csv").upper_loss), rel=1e-14
    )
    if version == 3:  # It had held no rows out.
        monkeypatch.setattr("lightning_bilevel.training.folds.LEAST_ROWS", 1000)
    assert losses(found) == pytest.approx(losses(quiet_tune(Ridge(), ridge_data(), trainings=4)), rel=1e-3)
    assert contents("tuning/version_0/after_2_trainings") < contents(released)
    assert {(released / "version_0" / name).read_bytes() for name in RESULT} <= contents("tuning")


RESULT = ("best.ckpt", "trainings.csv", "tuning.png")
JOINT = {"learn": ["class_weights"], "search": RATES | {"data.batch_size": CategoricalDistribution([32, 64])}}


def test_a_search_of_format_3_keeps_its_trainings_its_checks_and_its_module():
    """The fixture is this very call at the release of that format."""
    shutil.copytree(released := FIXTURES / "format-3" / "search", "tuning")
    table = pd.read_csv(released / "version_0/trainings.csv")
    for other in ({"search": RATES}, {"learn": ()}, {"monitor": "val_acc"}):
        with pytest.raises(SetupError, match="cannot be continued"):
            brief_tune(Classifier(), Skewed(), trainings=6, resume=True, **JOINT | other)
    assert contents("tuning") == contents(released)
    found = brief_tune(Classifier(), Skewed(), trainings=6, resume=True, **JOINT)
    assert outcomes(found) == list(table.outcome) and found.helped is None
    assert "has seen every validation row" in found.verdict
    for name in ("lr", "data.batch_size", "class_weights[1]"):
        assert [training.values[name] for training in found.trainings] == pytest.approx(list(table[name]))
    saved = torch.load(released / "version_0/best.ckpt")["state_dict"]
    torch.testing.assert_close(found.module.state_dict(), saved, rtol=0, atol=0)
    assert len(brief_tune(Classifier(), Skewed(), trainings=7, resume=True, **JOINT).study.trials) == 5
    assert contents(released) <= contents("tuning")


def test_a_folder_of_format_2_has_no_record_of_its_job_and_is_left_alone(messages):
    shutil.copytree(FIXTURES / "format-2" / "tuning", "tuning")
    quiet_tune(Ridge(), ridge_data(), trainings=3, resume=True)
    assert "no tuning under" in messages.getvalue()
    assert contents("tuning/version_0") == contents(FIXTURES / "format-2" / "tuning")


@pytest.mark.parametrize("version", [2, 3])
def test_an_earlier_comparison_stays_readable_and_is_not_overwritten(version):
    shutil.copytree(released := FIXTURES / f"format-{version}" / "comparison", "comparison")
    runs = [RunRecord(**json.loads(path.read_text())) for path in sorted(released.glob("runs/*.json"))]
    assert [(run.name, run.steps) for run in runs] == [("AdaptiveTPHSD", 10), ("TPHSD", 10)]
    final = comparison("comparison").runs[1].final
    assert {name: final[name] for name in runs[1].final} == pytest.approx(runs[1].final)
    assert contents(released) < contents("comparison")


class Tiny(torch.nn.Sequential):
    def __init__(self):
        super().__init__(torch.nn.AdaptiveAvgPool2d(1), torch.nn.Flatten(), torch.nn.Linear(3, 3))


def test_the_class_paths_that_the_command_line_saved_in_formats_1_and_2_lead_to_their_classes(monkeypatch, brief):
    monkeypatch.setattr("sys.argv", ["lightning-bilevel"])
    write_colours(Path("train"), 5)
    short = ["--data.image_size=8", "--data.batch_size=2", "--model.report_accuracies=false", "--trainer.max_steps=1"]
    main(["fit", "--model=SampleReweighting", f"--model.model={__name__}.Tiny", "--data.train=train", *short])
    saved = torch.load(next(Path("lightning_logs").rglob("last.ckpt")))
    saved["hyper_parameters"]["_class_path"] = "lightning_bilevel.problems.reweighting.module.SampleReweighting"
    saved["datamodule_hyper_parameters"]["_class_path"] = "lightning_bilevel.data.folders.ImageFolderDataModule"
    torch.save(saved, "old.ckpt")
    main(["fit", "--ckpt_path=old.ckpt", f"--model.model={__name__}.Tiny", "--trainer.max_steps=2"])
    assert SampleReweighting.load_from_checkpoint("old.ckpt", model={"class_path": f"{__name__}.Tiny"}).x.equal(
        saved["state_dict"]["x"]
    )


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


MIGRATED_1 = ["AdaptiveTPHSD", "LowerOnly", "own-optimiser", "minibatches", "held-back"]
MIGRATED = [(name, 1) for name in MIGRATED_1]
MIGRATED += [(name, version) for name in (*MIGRATED_1, "bounds", "batch-norm") for version in (2, 3)]
UNCHANGED = [
    *((name, 1) for name in ("TPHSD", "BOME", "MEHA", "F2SA", "SOBA")),
    *((name, version) for name in RUNS for version in (2, 3) if (name, version) not in MIGRATED),
    *((name, 4) for name in RUNS),
]


@pytest.mark.parametrize(("name", "version"), UNCHANGED)
def test_a_state_opens_whole(name, version):
    saved, now = opened(name, version)
    assert_holds(now, saved)


@pytest.mark.parametrize(("name", "version"), MIGRATED)
def test_an_earlier_state_is_migrated(name, version):
    saved, now = opened(name, version)
    if version == 3:
        if "coordinates" in saved:
            saved["coordinates"]["x_per_sample"] = saved["coordinates"].pop("crowding")
        assert_holds(now, {key: item for key, item in saved.items() if key != "descent"})
        assert_descent(saved["descent"], now["descent"])
        return
    same = ("steps", "step_size", "phase", "tolerance", "switches", "restoring_steps", "lower_optimizer", "optimizer")
    assert_holds(now, {key: saved[key] for key in same if key in saved})
    assert now["descent"]["peak_norm"] == saved["descent"]["peak_slope"] > 0
    if "multiplier" in saved:
        assert now["coordinates"]["x_per_sample"] == saved["restraint"]["crowding"]
    (assert_format_1 if version == 1 else assert_format_2)(saved, now)


def assert_format_1(saved, now):
    assert now["descent"]["curvature"]["norm"] == saved["descent"]["curvature"] > 0
    if "multiplier" in saved:
        multiplier = saved["polish"]["lagrangian"]["multiplier"] if saved["polishing"] else saved["multiplier"]["value"]
        assert torch.equal(now["multiplier"]["value"], multiplier)


def assert_descent(saved, now):
    """The range test and the spread of H between batches are gone, with the steps that they sized."""
    moved = ("count", "next_measurement", "curvature", "range_test")
    assert_holds(now, {key: item for key, item in saved.items() if key not in moved})
    assert_holds(now["curvature"], {key: saved["curvature"][key] for key in ("vector", "norm")})
    assert now["curvature"]["count"] == saved["count"]


def assert_format_2(saved, now):
    assert_descent({key.replace("slope", "norm"): item for key, item in saved["descent"].items()}, now["descent"])
    assert_holds(now, {key: saved[key] for key in ("noise", "multiplier") if key in saved})
    if watchdog := saved.get("watchdog"):
        assert_holds(now["watchdog"], {"start": watchdog["start"], "kept": watchdog["point"]})
        assert_holds(now["coordinates"]["centre"], saved["restraint"]["centre"])


@pytest.mark.parametrize(("name", "version"), UNCHANGED + MIGRATED)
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


@pytest.mark.parametrize(("name", "version"), [run for run in MIGRATED if run[0] in ("AdaptiveTPHSD", "bounds")])
def test_a_migrated_run_reaches_the_answer(name, version):
    module = RUNS[name][0]()
    fit(module, 200, ckpt_path=FIXTURES / f"format-{version}" / f"{name}.ckpt")
    torch.testing.assert_close((module.x.data, module.y.data), module.solution(), rtol=0, atol=1e-6)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_migrated_run_on_minibatches_goes_on_training(version):
    module, data = RUNS["minibatches"][0](), regression_data()
    module.load_state_dict(torch.load(path := FIXTURES / f"format-{version}" / "minibatches.ckpt")["state_dict"])
    before = module.upper_loss(data.lower.tensors)
    fit(module, 300, data, ckpt_path=path)
    assert module.upper_loss(data.lower.tensors) < 0.9 * before


@pytest.fixture
def path():
    fit(Regression(solver=TPHSD()), 2, regression_data()).save_checkpoint("saved.ckpt")
    return "saved.ckpt"


def test_another_solvers_state_is_refused(path):
    with pytest.raises(SetupError, match="state of the solver TPHSD, but this module uses BOME"):
        fit(Regression(solver=BOME()), 4, regression_data(), ckpt_path=path)


def test_a_newer_format_is_refused(path):
    saved = torch.load(path)
    saved["bilevel"]["format_version"] = 5
    torch.save(saved, path)
    with pytest.raises(SetupError, match=r"format version 5.*Upgrade"):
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
