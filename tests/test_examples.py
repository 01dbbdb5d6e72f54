"""Every example runs, and every benchmark starts."""

import re
import runpy
from itertools import islice
from pathlib import Path
from unittest.mock import Mock

import pytest
import torch

from benchmarks.training import gpu_report, memory, networks
from lightning_bilevel import BOME, MEHA, TPHSD, SineProblem
from tests.images import write_cifar_like
from tests.support import REPOSITORY, Trace, fit, python

EXAMPLES = REPOSITORY / "examples"
BENCHMARKS = """solvers/scoreboard solvers/weight_decay solvers/everyday/__main__ solvers/bounded
solvers/networks/__main__ solvers/research/__main__
solvers/ablation solvers/network_race training/speed training/gpu_report tuning/__main__ tuning/ordinary
problems/few_shot comparison/all_solvers labels/quality labels/small labels/rounds verdicts weighing/__main__"""


@pytest.fixture
def run(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr("sys.argv", [name, *arguments])
        monkeypatch.syspath_prepend(EXAMPLES)
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_no_example_is_left_out():
    assert all(f"test_{path.stem}" in globals() for path in EXAMPLES.glob("*.py"))


@pytest.mark.slow
def test_demo():
    finished = python(EXAMPLES / "demo.py")
    assert finished.returncode == 0, finished.stderr
    assert "Solved" in finished.stderr
    wrong, found = map(int, re.search(r"Of the (\d+) lowest scores, (\d+) are", finished.stdout).groups())
    assert found > 0.85 * wrong and "The weights beat equal ones" in finished.stderr
    before, after = map(float, re.search(r"went from ([\d.]+) to ([\d.]+), on all", finished.stderr).groups())
    assert after < 0.7 * before
    assert "beat the starting ones" in finished.stderr
    assert "\r" not in finished.stdout + finished.stderr and "it/s" not in finished.stdout + finished.stderr
    assert finished.stdout.rstrip().endswith("tensorboard --logdir runs/demo")


@pytest.mark.slow
@pytest.mark.parametrize("name", [path.stem for path in EXAMPLES.glob("gallery/*.py") if path.stem != "common"])
def test_the_gallery(run, name, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES / "gallery")
    run(f"gallery/{name}", "--steps", "5")
    assert Path(f"runs/gallery/{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("rule", ["paper", "final"])
def test_paper_sine(run, rule):
    assert run("paper_sine", "--sizes", "10", "--steps", "3", "--trials", "4", "--rule", rule).count("\n| ") == 6
    assert len(Path("runs/paper_sine/forms.csv").read_text("utf-8").splitlines()) == 1 + 5 * 24 + 1


@pytest.mark.parametrize(
    "solver",
    [
        TPHSD(0.09, 0.07, 0.1, 0.06, 0.9, 2.0, restore_when_infeasible=True, hessian_product="exact"),
        TPHSD(0.09, 0.07, 0.3, 0.16, 0.0, 1.0, hessian_product="exact"),
        BOME(0.05, 0.03, inner_step=0.09, momentum=0.9, step_decay=0.1, barrier=0.1),
        MEHA(0.05, 0.03, inner_step=0.09, momentum=0.9, step_decay=0.1, penalty=2.0),
    ],
    ids=repr,
)
def test_sine_rules(solver):
    module, trace = SineProblem(10, seed=3, solver=solver).double(), Trace()
    rule = runpy.run_path(str(EXAMPLES / "sine_rules.py"))["RULES"][type(solver)]
    steps = torch.tensor([getattr(solver, name) for name in solver.step_arguments[:2]], dtype=torch.float64)
    points = list(islice(rule(solver, *steps, module.x.detach()[None].clone(), module.y.detach().clone()), 60))
    fit(module, 60, None, trace)
    torch.testing.assert_close(torch.stack(trace.points), torch.stack([torch.cat(point) for point in points]))


@pytest.mark.slow
def test_paper_cifar10(run, tmp_path):
    write_cifar_like(tmp_path / "data")
    assert "test/accuracy" in run("paper_cifar10", "--steps", "2", "--trials", "1")
    assert Path("runs/paper_cifar10/time.png").is_file()


@pytest.mark.slow
def test_mix_sources(run):
    said = run("mix_sources", "--target", "licence", "--steps", "16", "--rows", "50")
    assert "The share of licence grew the most." in said


def test_the_gpu_report_holds_the_tests_and_each_job_and_fails_with_them(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["gpu_report"])
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    with pytest.raises(SystemExit, match="sees no CUDA device"):
        gpu_report.main()

    def times(job):
        if job.size == 224:
            raise torch.OutOfMemoryError(f"at {REPOSITORY}/a.py")
        yield f"| {job} on {job.accelerator} |"

    monkeypatch.setattr(gpu_report, "torch", Mock(__version__="2", **{"cuda.device_count.return_value": 0}))
    monkeypatch.setattr(gpu_report, "prepare", Mock())
    monkeypatch.setattr(gpu_report, "_output", lambda *command: (1, " ".join(command[1:5])))
    monkeypatch.setattr(networks, "times", times)
    monkeypatch.setattr(networks, "memories", lambda job: [])
    with pytest.raises(SystemExit, match="1"):
        gpu_report.main()
    said = capsys.readouterr().out
    assert "Tests: FAILED" in said and "pytest -m gpu" in said and said.count("on cuda |") == 2
    assert "Failed with OutOfMemoryError: at ./a.py" in said


@pytest.mark.slow
def test_the_jobs_of_the_gpu_report_run():
    job = networks.Job(0, 4, steps=2)
    assert len(list(networks.times(job, turns=1))) == 3 and memory.peak(networks.fit_and_report, job) > 0


@pytest.mark.parametrize("name", BENCHMARKS.split())
def test_a_benchmark_starts(name, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [name, "--help"])
    with pytest.raises(SystemExit):
        runpy.run_path(str(REPOSITORY / "benchmarks" / f"{name}.py"), run_name="__main__")
    assert "--only" in capsys.readouterr().out
