"""The command line and the shipped configs."""

import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml

from lightning_bilevel import CIFAR10Problem, SineProblem
from lightning_bilevel.cli import main
from lightning_bilevel.cli.config_files import inline_if_encoded
from tests.images import write_cifar_like
from tests.support import REPOSITORY, slow

pytestmark = pytest.mark.filterwarnings("ignore:Be aware that when using", "ignore:Checkpoint directory")

CONFIGS = REPOSITORY / "configs"


@pytest.fixture(autouse=True)
def no_arguments(monkeypatch):
    monkeypatch.setattr("sys.argv", ["lightning-bilevel"])


def fit(*arguments, root="out"):
    """Run `fit`, and return the path and the contents of its last checkpoint."""
    main(["fit", *map(str, arguments), f"--trainer.default_root_dir={root}", "--trainer.enable_progress_bar=false"])
    (path,) = Path(root).rglob("last.ckpt")
    return path, torch.load(path, weights_only=True)


def state_of(checkpoint):
    return checkpoint["optimizer_states"][0]


@pytest.mark.slow
def test_the_sine_config(capsys):
    path, saved = fit("--config", CONFIGS / "sine.yaml")
    assert [entry.name for entry in Path().iterdir()] == ["out"]
    assert saved["global_step"] == 2500
    assert state_of(saved)["solver_state"]["switches"]
    assert state_of(saved)["figures"]["upper_loss"] == pytest.approx(1, abs=0.02)
    assert state_of(saved)["figures"]["feasibility"] < 1e-2
    _, resumed = fit("--ckpt_path", path, "--trainer.max_steps=2501", root="more")
    assert resumed["state_dict"]["y"].dtype == torch.float64
    main(["certify", f"--ckpt_path={path}"])
    assert "min_curvature  1" in capsys.readouterr().out


def test_the_best_sine_config_solves_both_levels():
    figures = state_of(fit("--config", CONFIGS / "sine_best.yaml")[1])["figures"]
    assert figures["upper_loss"] == pytest.approx(1, abs=0.1)
    assert figures["lower_loss"] == pytest.approx(-50, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["quartic", "flat_bottom"])
def test_a_degenerate_problems_config(name):
    assert state_of(fit("--config", CONFIGS / f"{name}.yaml")[1])["figures"]["upper_loss"] < 1e-6


def test_the_bounds_config(capsys):
    path, saved = fit("--config", CONFIGS / "bounds.yaml")
    assert state_of(saved)["figures"]["upper_loss"] == pytest.approx(1.25)
    main(["certify", f"--ckpt_path={path}"])
    assert "Solved" in capsys.readouterr().out


@pytest.mark.slow
def test_the_lasso_config():
    assert (fit("--config", CONFIGS / "lasso.yaml", "--trainer.max_steps=300")[1]["state_dict"]["y"] == 0).sum() > 60


def test_the_few_shot_config_fits_resumes_and_tests(capsys):
    options = ["--config", CONFIGS / "few_shot.yaml", "--model.hypergradient=implicit", "--model.inner_steps=2"]
    _, unbroken = fit(*options, "--trainer.max_steps=5", root="whole")
    path, _ = fit(*options, "--trainer.max_steps=3")
    _, resumed = fit("--ckpt_path", path, "--trainer.max_steps=5", root="more")
    torch.testing.assert_close(resumed["state_dict"], unbroken["state_dict"], rtol=0, atol=0)
    main(["test", f"--ckpt_path={path}", "--trainer.limit_test_batches=1"])
    assert "test/loss" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["cifar10", slow("cifar10_best"), slow("cifar10_adaptive")])
def test_a_cifar10_config_fits_resumes_tests_and_certifies(name, tmp_path, capsys):
    options = ["--config", CONFIGS / f"{name}.yaml", "--data.root", write_cifar_like(tmp_path / "images")]
    path, _ = fit(*options, "--trainer.max_steps=2")
    assert fit("--ckpt_path", path, "--trainer.max_steps=3", root="more")[1]["global_step"] == 3
    main(["test", *map(str, options), f"--ckpt_path={path}"])
    main(["certify", f"--ckpt_path={path}", "--max_iterations=2"])
    shown = capsys.readouterr().out
    assert "test/accuracy" in shown
    assert "on 6 upper and 24 lower samples" in shown
    solver = CIFAR10Problem.load_from_checkpoint(path, weights_only=True).solver
    if name != "cifar10_adaptive":
        assert solver.restore_when_infeasible
    else:
        assert solver.lower_optimizer([torch.zeros(1)]).defaults["momentum"] == 0.9


def test_an_option_beside_a_checkpoint_wins_and_the_rest_comes_from_the_checkpoint():
    path, _ = fit(
        "--model=SineProblem",
        "--model.n=3",
        "--model.solver=TPHSD",
        "--model.solver.momentum=0.5",
        "--trainer.max_steps=2",
    )
    _, saved = fit(
        "--ckpt_path", path, "--model.solver.objective_step=0.25", "--model.c=7", "--trainer.max_steps=4", root="more"
    )
    solver = saved["bilevel"]["solver"]["init_args"]
    assert (solver["objective_step"], solver["momentum"]) == (0.25, 0.5)
    assert (saved["hyper_parameters"]["c"], saved["hyper_parameters"]["n"]) == (7, 3)


YAML = """# Réglages
seed_everything: 1
model:
  class_path: SineProblem
  init_args:
    solver:
      class_path: TPHSD
      init_args:
        objective_step: 0.001
trainer:
  max_steps: 3
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_yaml_file_as_editors_save_it(encoding):
    Path("clean.yaml").write_text(YAML.partition("\n")[2])
    Path("saved.yaml").write_bytes(YAML.replace("0.001", "1e-3").replace("\n", "\r\n").encode(encoding))
    clean, saved = (fit("--config", f"{name}.yaml", root=name)[1]["state_dict"] for name in ("clean", "saved"))
    torch.testing.assert_close(saved, clean, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit --model SineProblem --model.n 0", "`n` got 0"),
        ("fit --model SineProblem --model.solver TPHSD --model.solver.momentum 2", "`momentum` got 2"),
        ("fit --model SineProblem --model.size 3", "size"),
        ("fit --model SinProblem", "SinProblem"),
        ("fit --model QuarticProblem --model.solver SOBA --model.solver.lower_step 1e6", "diverged"),
        ("fit --model SineProblem --trainer.gradient_clip_val 1", "to the module"),
        ("fit --model SineProblem --trainer.precision 12", "precision"),
        ("fit --model SineProblem --trainer.accelerator abacus", "abacus"),
        ("fit --model CIFAR10Problem --data CIFAR10DataModule --data.download false", "There is no CIFAR-10"),
        ("fit --model CIFAR10Problem", "Pass data"),
        ("fit --config=absent.yaml", "absent.yaml"),
        ("fit --config broken.yaml", "not valid YAML"),
        ("fit --model SampleReweighting --data.train a --data.trusted b", "is not a folder"),
        ("test --model SineProblem --ckpt_path absent.ckpt", "absent.ckpt"),
        ("test --model SineProblem --ckpt_path broken.yaml", "broken.yaml"),
        ("certify --model SineProblem", "needs `--ckpt_path`"),
        ("compare --model SineProblem --seeds 0", "`seeds` got 0"),
    ],
)
def test_a_mistake_prints_a_message(arguments, message, capsys):
    Path("broken.yaml").write_text("model: [")
    with pytest.raises(SystemExit) as stop:
        main(arguments.split())
    assert stop.value.code
    assert message in f"{stop.value.code}{capsys.readouterr().err}"


class Terminated(SineProblem):
    def on_train_batch_end(self, *_):
        if self.global_step == 3:
            signal.raise_signal(signal.SIGTERM)


def test_sigterm_leaves_a_checkpoint():
    handler = signal.getsignal(signal.SIGTERM)
    with pytest.raises(SystemExit, match="143"):
        fit("--model=tests.cli.test_cli.Terminated", "--trainer.max_steps=50")
    signal.signal(signal.SIGTERM, handler)
    assert torch.load(next(Path("out").rglob("last.ckpt")))["global_step"] == 3


def test_compare(capsys):
    options = (
        "--model SineProblem --solvers [TPHSD,SOBA] --seeds 2 --trainer.max_steps 5 --trainer.default_root_dir out"
    )
    main(["compare", *options.split()])
    assert "| SOBA   | 2 of 2 finished" in capsys.readouterr().out
    lines = Path("out/comparison/curves.csv").read_text().splitlines()
    starts = [line.rpartition(",")[2] for line in lines if '"bilevel/upper_loss",0,' in line]
    assert starts[0] == starts[2] != starts[1] == starts[3]


@pytest.mark.slow
def test_the_installed_command_finds_a_module_in_the_current_directory():
    Path("mine.py").write_text(
        "from lightning_bilevel import QuarticProblem\n\nclass Mine(QuarticProblem):\n    pass\n"
    )
    command = shutil.which("lightning-bilevel", path=Path(sys.executable).parent)
    subprocess.run([command, "fit", "--model", "mine.Mine", "--trainer.max_steps", "7"], check=True)
    assert torch.load("lightning_logs/version_0/checkpoints/last.ckpt")["global_step"] == 7


def test_a_repeated_key_is_refused_with_its_lines():
    Path("twice.yaml").write_text("model: SineProblem\ntrainer:\n  max_steps: 7\n  max_steps: 9\n")
    with pytest.raises(SystemExit, match="`max_steps` twice, in lines 3 and 4"):
        main(["fit", "--config", "twice.yaml"])


def test_a_config_reaches_the_parser_in_ascii_and_means_the_same():
    Path("accent.yaml").write_text("# café\nname: Köln\nrate: 1e-3\n", encoding="utf-8")
    text = inline_if_encoded("--config=accent.yaml").removeprefix("--config=")
    assert text.isascii() and yaml.safe_load(text)["name"] == "Köln" and "rate: 1e-3" in text


class BuiltInSetup(SineProblem):
    def setup(self, stage):
        self.y = torch.nn.Parameter(torch.zeros_like(self.y))


def test_certify_sets_a_module_up_before_it_loads_the_weights_and_not_after(capsys):
    path, _ = fit(f"--model={__name__}.BuiltInSetup", "--trainer.max_steps=100", "--trainer.precision=64-true")
    capsys.readouterr()
    main(["certify", f"--ckpt_path={path}"])
    assert "Solved" in capsys.readouterr().out
