"""`SampleReweighting` beside cleanlab: the ranking, the flagged set, and the test accuracy after cleaning."""

import argparse
import tempfile
import time
from collections.abc import Iterator
from typing import NamedTuple

import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score, log_loss
from sklearn.model_selection import cross_val_predict
from torch import Tensor
from torch.utils.data import TensorDataset

from benchmarks.labels import sets
from benchmarks.running import Row, print_table, silent_trainer
from benchmarks.solvers.cleaning_data import Task, f1
from lightning_bilevel import NoisyLabelDataModule, SampleReweighting

SCOREBOARD_C = 0.003


class Findings(NamedTuple):
    """`weights` are what the method offers for training: ours are probabilities, and cleanlab drops samples."""

    doubt: Tensor
    flagged: Tensor
    weights: Tensor
    seconds: float


class Score(NamedTuple):
    precision: float
    f1: float
    accuracy: float
    flagged: int
    seconds: float

    def __str__(self) -> str:
        return f"{self.precision:.3f}, {self.f1:.3f}, {self.accuracy:.1%}; {self.flagged} flagged; {self.seconds:.0f} s"


def ours(task: Task, trusted: bool) -> Findings:
    torch.manual_seed(0)
    began, (features, labels) = time.process_time(), task.train
    module = SampleReweighting(torch.nn.Linear(features.shape[1], int(labels.max()) + 1), report_accuracies=False)
    data = NoisyLabelDataModule(TensorDataset(*task.train), TensorDataset(*task.trusted) if trusted else None)
    with tempfile.TemporaryDirectory() as folder:
        silent_trainer(300, default_root_dir=folder).fit(module, data)
    flagged = torch.zeros_like(task.wrong).index_fill(0, module.suspects, True)
    return Findings(-module.weights, flagged, module.weights, time.process_time() - began)


def cleanlab(task: Task, model: object) -> Findings:
    from cleanlab.filter import find_label_issues
    from cleanlab.rank import get_label_quality_scores

    began, (features, labels) = time.process_time(), (part.numpy() for part in task.train)
    beliefs = cross_val_predict(model, features, labels, cv=5, method="predict_proba")
    flagged = torch.tensor(find_label_issues(labels, beliefs, n_jobs=1))
    doubt = -torch.tensor(get_label_quality_scores(labels, beliefs))
    return Findings(doubt, flagged, (~flagged).float(), time.process_time() - began)


def logistic(strength: float) -> LogisticRegression:
    return LogisticRegression(C=strength, max_iter=500)


def best_strength(task: Task) -> float:
    """C by the cross-validated likelihood of the given labels."""
    features, labels = (part.numpy() for part in task.train)

    def loss(strength: float) -> float:
        return log_loss(labels, cross_val_predict(logistic(strength), features, labels, cv=3, method="predict_proba"))

    return min((0.001, 0.003, 0.01, 0.03, 0.1, 1.0), key=loss)


def accuracy(task: Task, weights: Tensor, strength: float) -> float:
    return logistic(strength).fit(*task.train, sample_weight=weights.numpy()).score(*task.test)


def score(task: Task, found: Findings, strength: float) -> Score:
    precision = average_precision_score(task.wrong, found.doubt) if task.wrong.any() else float("nan")
    harmonic, count = f1(found.flagged, task.wrong), int(found.flagged.sum())
    return Score(precision, harmonic, accuracy(task, found.weights, strength), count, found.seconds)


def contest(name: str, task: Task, strength: float) -> Iterator[Row]:
    untouched = accuracy(task, torch.ones(len(task.wrong)), strength)
    yield Row(f"{name}: no cleaning", f"{untouched:.1%}; {int(task.wrong.sum())} wrong")
    theirs = score(task, cleanlab(task, logistic(strength)), strength)
    yield Row(f"{name}: cleanlab", str(theirs))
    for trusted, (more_precision, more_f1) in ((True, (0.02, 0.03)), (False, (0, -0.01))):
        found = score(task, ours(task, trusted), strength)
        least = theirs.precision + more_precision, theirs.f1 + more_f1, max(theirs.accuracy, untouched) * trusted
        required = f"{least[0]:.3f}, {least[1]:.3f}" + f", {least[2]:.1%}" * trusted
        met = all(value >= bound for value, bound in zip(found, least, strict=False))
        what = f"{name}: ours, {'with' if trusted else 'without'} the trusted set"
        yield Row(what, str(found), required, met, "+ 0.08 in both") if task.wrong.any() else Row(what, str(found))


def images(paths: argparse.Namespace) -> Iterator[Row]:
    for name in (*sets.PEOPLE, "clean"):
        yield from contest(f"CIFAR-10N {name}", sets.cifar10n(paths, name, paths.first_row), SCOREBOARD_C)


def text(paths: argparse.Namespace) -> Iterator[Row]:
    for share in (0.2, 0.0):
        task = sets.text(paths, share)
        yield from contest(f"WordNet, {share:.0%} moved", task, best_strength(task))


def tables(paths: argparse.Namespace) -> Iterator[Row]:
    """cleanlab gets boosted trees too, which is what a user would give it for a table."""
    from sklearn.ensemble import HistGradientBoostingClassifier

    for name, share in (("Satellite", 0.2), ("LetterRecognition", 0.2), ("Satellite", 0.0)):
        task, what = sets.table(paths, name, share), f"{name}, {share:.0%} moved"
        yield from contest(what, task, strength := best_strength(task))
        trees = cleanlab(task, HistGradientBoostingClassifier(early_stopping=True, random_state=0))
        yield Row(f"{what}: cleanlab on boosted trees", str(score(task, trees, strength)))


def main() -> None:
    sections = {section.__name__: section for section in (images, text, tables)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument("--first-row", type=int, default=0, help="of CIFAR-10N")
    sets.add_paths(parser)
    arguments = parser.parse_args()
    print_table(row for name in arguments.only for row in sections[name](arguments))


if __name__ == "__main__":
    main()
