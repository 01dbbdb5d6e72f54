"""Judges the samples, and writes the two files."""

import logging
from collections.abc import Callable
from pathlib import Path

import torch

from lightning_bilevel import files
from lightning_bilevel.bars import is_watched
from lightning_bilevel.data.csv_files import write_csv
from lightning_bilevel.labels.cleaning.page import render
from lightning_bilevel.labels.cleaning.samples import Samples
from lightning_bilevel.labels.reweighting import accuracies
from lightning_bilevel.labels.reweighting.cross_fitting import CrossFit
from lightning_bilevel.labels.reweighting.noise import Verdicts
from lightning_bilevel.labels.reweighting.suspects import free_paths

log = logging.getLogger(__name__)

_FINDINGS = ("label", "suggested_label", "probability_wrong", "suspect")


def clean(
    samples: Samples, title: str, output: files.Location, seed: int, shown: Callable[[Path], object] = str
) -> None:
    """`shown` gives the name under which the user knows a file."""
    trusted = torch.arange(len(samples.labels)) >= len(samples.places)
    fit = CrossFit(samples.features, samples.labels, trusted, samples.tabular, seed, progress_bar=is_watched())
    verdicts = fit.verdicts()
    table, page = free_paths(output, ".csv", ".html")
    _write_table(table, samples, verdicts, shown)
    log.info("%s", verdicts)
    kept = ~trusted
    kept[: len(samples.places)] = ~verdicts.flagged
    judges = trusted if trusted.any() else ~trusted
    trials = {"no_cleaning": ~trusted, "dropped": kept}
    hits = {name: (fit.plain_logits(used).argmax(1) == samples.labels)[judges] for name, used in trials.items()}
    effect = accuracies.describe(hits, bool(trusted.any()))
    with files.opened(page, "x") as stream:
        stream.write(render(title, samples, verdicts, effect, Path(table).name))
    log.info("%s\nReview the suspects in %s. %s has every sample, the most suspect first.", effect, page, table)


def _write_table(path: files.Location, samples: Samples, verdicts: Verdicts, shown: Callable[[Path], object]) -> None:
    width = len(samples.places[0])
    header = [*samples.header[:width], *_FINDINGS]
    header += [f"{name} (input)" if name in header else name for name in samples.header[width:]]
    given, suggested, weights, flagged = (
        column.tolist() for column in (samples.labels, verdicts.suggested_labels, verdicts.weights, verdicts.flagged)
    )
    rows = (
        [
            *(str(shown(place)) if isinstance(place, Path) else place for place in samples.places[row]),
            samples.classes[given[row]],
            samples.classes[suggested[row]],
            round(1 - weights[row], 6),
            int(flagged[row]),
            *samples.cells[row],
        ]
        for row in verdicts.weights.argsort(stable=True).tolist()
    )
    with files.opened(path, "x") as stream:
        write_csv(stream, header, rows)
