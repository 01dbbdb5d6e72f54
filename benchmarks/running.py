"""What the benchmarks share: a silent fit, and the rows of a table."""

import logging
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import lightning as L
import torch

from lightning_bilevel import BilevelLightningModule, ReportCallback


class Row(NamedTuple):
    what: str
    measured: str
    required: str = ""
    met: bool | None = None
    target: str = ""

    def __str__(self) -> str:
        verdict = {True: "met", False: "NOT MET", None: ""}[self.met]
        return f"| {self.what} | {self.measured} | {self.required} | {verdict} | {self.target} |"


def print_table(rows: Iterable[Row]) -> None:
    """Print each row as it is measured, and fail at the end if a required figure was missed."""
    prepare()
    print("| What | Measured | Required | | Target |\n|---|---|---|---|---|")
    missed = 0
    for row in rows:
        print(row, flush=True)
        missed += row.met is False
    sys.exit(f"Required figures not met: {missed}." if missed else 0)


def prepare() -> None:
    """One thread, and no chatter."""
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", module="lightning")
    for name in ("lightning.pytorch", "lightning.fabric", "lightning_bilevel"):
        logging.getLogger(name).setLevel(logging.WARNING)


def silent_trainer(steps: int, *callbacks: L.Callback, **options: Any) -> L.Trainer:
    silent = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "limit_val_batches": 0}
    return L.Trainer(
        max_steps=steps,
        enable_model_summary=False,
        callbacks=[*callbacks, ReportCallback(enabled=False)],
        **{"accelerator": "cpu", "devices": 1, **silent, **options},
    )


def fit_small(module: BilevelLightningModule, steps: int = 3000) -> Any:
    silent_trainer(steps, precision="64-true").fit(module)
    return module


def minimise(loss: Callable[[], torch.Tensor], parameters: Iterable[torch.Tensor], **options: Any) -> None:
    """In place, by torch's L-BFGS, which shares no code with the library."""
    optimizer = torch.optim.LBFGS(parameters, line_search_fn="strong_wolfe", **options)

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        (value := loss()).backward()
        return value

    optimizer.step(closure)


def percents(shares: list[float]) -> str:
    each = f" ({', '.join(f'{share:.1%}' for share in shares)})" if len(shares) > 1 else ""
    return f"{sum(shares) / len(shares):.1%}{each}"
