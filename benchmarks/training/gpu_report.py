"""Runs the GPU tests and the speed benchmark on a GPU, and prints a report to send to the maintainers."""

import argparse
import platform
import subprocess
import sys
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path

import torch

from benchmarks.running import prepare
from benchmarks.training import networks

REPOSITORY = Path(__file__).parents[2]


def _output(*command: str) -> tuple[int, str]:
    try:
        done = subprocess.run(command, cwd=REPOSITORY, capture_output=True, text=True, errors="replace")
    except OSError as error:
        return 1, str(error)
    return done.returncode, _impersonal(done.stdout + done.stderr).strip()


def _impersonal(text: str) -> str:
    return text.replace(str(REPOSITORY), ".").replace(str(Path.home()), "~")


def machine() -> Iterator[str]:
    failed, commit = _output("git", "describe", "--always", "--dirty")
    yield f"- lightning_bilevel at {'an unknown commit' if failed else commit}"
    yield f"- {platform.platform()}, Python {platform.python_version()}"
    yield f"- torch {torch.__version__}, CUDA {torch.version.cuda}, Lightning {version('lightning')}"
    for device in map(torch.cuda.get_device_properties, range(torch.cuda.device_count())):
        yield f"- {device.name}, {device.total_memory / 2**30:.0f} GiB"


def speed(jobs: list[networks.Job]) -> Iterator[str]:
    """A job that fails, as for want of memory, is a row of the report too."""
    yield "| What | Measured | Required | | Target |\n|---|---|---|---|---|"
    for job in jobs:
        try:
            yield from map(str, networks.times(job))
            torch.cuda.empty_cache()
            yield from map(str, networks.memories(job))
        except Exception as error:
            yield f"| {job} | Failed with {type(error).__name__}: {' '.join(_impersonal(str(error)).split())[:300]} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("tests", "speed"))
    only = parser.parse_args().only
    if not torch.cuda.is_available():
        sys.exit(f"torch {torch.__version__} sees no CUDA device, so there is nothing to report.")
    prepare()
    print("# GPU report\n", *machine(), sep="\n", flush=True)
    failed = 0
    if only != "speed":
        failed, said = _output(sys.executable, "-m", "pytest", "-m", "gpu", "-q", "--tb=short", "--disable-warnings")
        print(f"\n## Tests: {'FAILED' if failed else 'passed'}\n\n```\n{said}\n```", flush=True)
    if only != "tests":
        print("\n## Speed and memory, over plain training with Adam\n")
        for line in speed([networks.Job(size, 64, "cuda", noise=size > 0) for size in (32, 224, 0)]):
            print(line, flush=True)
    sys.exit(failed)


if __name__ == "__main__":
    main()
