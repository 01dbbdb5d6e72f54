"""What the judging of labels loses when one ingredient is taken out. It uses no trusted set but in the first row."""

import argparse
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest.mock import patch

import torch
from sklearn.metrics import average_precision_score

from benchmarks.labels import sets
from benchmarks.running import Row, print_table
from benchmarks.solvers.cleaning_data import Task, f1
from lightning_bilevel.labels.reweighting import cross_fitting, heads, noise
from lightning_bilevel.labels.reweighting.cross_fitting import NARROW, CrossFit, Rows


def held_fixed(part: str) -> AbstractContextManager[Any]:
    """EM, with one part of the noise kept at its first guess."""
    improved = noise.Noise.improved

    def partly(self: noise.Noise, logits: torch.Tensor, *labels: Any) -> noise.Noise:
        *labels, iterations = labels
        kept = {part: getattr(self, part)}
        for _ in range(iterations):
            self = improved(self, logits, *labels, 1)._replace(**kept)
        return self

    return patch.object(noise.Noise, "improved", partly)


def at_face_value() -> AbstractContextManager[Any]:
    rounds = heads.Heads.rounds

    def believing(self: heads.Heads, evidence: Any) -> Iterator[None]:
        return rounds(self, lambda rows: noise.certain(evidence(rows).argmax(1), self.linear.shape[2]))

    return patch.object(heads.Heads, "rounds", believing)


OMISSIONS = {
    "Nothing": nullcontext,
    "The prior of even errors": lambda: patch.object(noise, "_EVEN_ERRORS", 0),
    "The prior on the share of errors": lambda: patch.object(noise, "_usual", lambda counts: counts),
    "Scaling the features": lambda: patch.object(heads, "_relevance", lambda rows, *_: torch.ones(rows.shape[1])),
    "Fitting the noise matrix": lambda: held_fixed("log_matrix"),
    "Fitting the temperature": lambda: held_fixed("sharpness"),
    "Training under the noise": at_face_value,
    "Levelling the lengths": lambda: patch.object(cross_fitting, "_levelled", lambda features: features),
    "The allowance for overconfidence": lambda: patch.object(noise, "discounted", lambda log_odds, *_: log_odds),
}


def measure(task: Task, trusted: bool = False) -> str:
    parts = (task.train, task.trusted) if trusted else (task.train,)
    features, labels = (torch.cat(columns) for columns in zip(*parts, strict=True))
    known = torch.arange(len(labels)) >= len(task.wrong)
    found = CrossFit(Rows.of(features, labels, known), nonlinear=features.shape[1] <= NARROW).verdicts()
    if not task.wrong.any():
        return f"{int(found.flagged.sum())} flagged"
    return f"{average_precision_score(task.wrong, found.log_odds):.3f}, {f1(found.flagged, task.wrong):.3f}"


def rows(paths: argparse.Namespace) -> Iterator[Row]:
    tasks = [sets.cifar10n(paths, "random1"), sets.text(paths, 0.2), sets.table(paths, "Satellite", 0.2)]
    tasks.append(sets.cifar10n(paths, "clean"))
    yield Row("Taken out", "CIFAR-10N random1; WordNet; Satellite; clean CIFAR-10")
    yield Row("Nothing, with a trusted set", "; ".join(measure(task, trusted=True) for task in tasks))
    for name, omission in OMISSIONS.items():
        with omission():
            yield Row(name, "; ".join(map(measure, tasks)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    sets.add_paths(parser)
    print_table(rows(parser.parse_args()))


if __name__ == "__main__":
    main()
