"""Every example runs, and every benchmark starts."""

import re
import runpy
from pathlib import Path

import pytest

from tests.images import write_cifar_like
from tests.support import REPOSITORY, python

EXAMPLES = REPOSITORY / "examples"


@pytest.fixture
def run(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr("sys.argv", [name, *arguments])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_no_example_is_left_out():
    assert all(f"test_{path.stem}" in globals() for path in EXAMPLES.glob("*.py"))


def test_demo():
    finished = python(EXAMPLES / "demo.py")
    assert finished.returncode == 0, finished.stderr
    assert "Solved" in finished.stderr
    found, wrong, mistaken = map(int, re.search(r"Found (\d+) of the (\d+) .* flagged (\d+)", finished.stdout).groups())
    assert found > 0.85 * wrong > 10 * mistaken
    none, _, reweighted = map(
        float, re.findall(r"([\d.]+)% (?:with|after)", finished.stdout.rpartition("Accuracy:")[2])
    )
    assert reweighted > none + 5
    before, after = map(float, re.search(r"went from ([\d.]+) to ([\d.]+)\. Keep", finished.stderr).groups())
    assert after < 0.97 * before
    assert finished.stdout.rstrip().endswith("tensorboard --logdir runs/demo")


def test_paper_sine(run):
    assert run("paper_sine", "--sizes", "10", "--steps", "5", "--trials", "2").count("1 of 1 finished") == 6


def test_paper_cifar10(run, tmp_path):
    write_cifar_like(tmp_path / "data")
    assert "test/accuracy" in run("paper_cifar10", "--steps", "2", "--trials", "1")
    assert Path("runs/paper_cifar10/time.png").is_file()


@pytest.mark.slow
def test_mix_sources(run):
    said = run("mix_sources", "--target", "licence", "--steps", "20", "--trainings", "2")
    assert "The most weight went to licence." in said
    equal, learned = map(float, re.findall(r"shares: ([\d.]+)", said))
    assert learned < equal


@pytest.mark.parametrize("name", ["scoreboard", "speed", "weight_decay", "everyday/__main__", "tuning/__main__"])
def test_a_benchmark_starts(name, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [name, "--help"])
    with pytest.raises(SystemExit):
        runpy.run_path(str(REPOSITORY / "benchmarks" / f"{name}.py"), run_name="__main__")
    assert "--only" in capsys.readouterr().out
