"""What `weigh` found: as an object, in words, and in its folder."""

import io
import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from lightning_bilevel import files
from lightning_bilevel.data.csv_files import write_csv
from lightning_bilevel.errors import SetupError, quoted
from lightning_bilevel.gain import Gain
from lightning_bilevel.ordinary.call import Result
from lightning_bilevel.weighing.sampler import WEIGHTS, WeightedSampler
from lightning_bilevel.weighing.trainings import Outcome, Units

if TYPE_CHECKING:
    import pandas as pd

_NAMED, _BARS = 10, 30


@dataclass(frozen=True)
class Weighing(Result):
    """The result of `weigh`. `print` it.

    Attributes:
        module: The weighed training if it `helped`, and else the plain one.
        weights: The weight of each training sample, in the dataset's order and with a mean of 1. Unless it `helped`,
            they are those of your own sampler. For streams there is one for each source.
        shares: Each group's share of the draws under them. It is empty without `groups`.
        table: A row for each sample or group. It has its `weight`, the `learned_weight` whatever the verdict, its
            `loss` at the end of the weighed training, and a `score` from 0 to 1 that is lowest for the most harmful.
        gain: That of the weighed training over the plain one, on rows that the weights never saw.
        folder: Where the checkpoint, the table, the weights, the plot and TensorBoard's logs are.
    """

    module: Any
    weights: Tensor
    shares: dict[Any, float]
    table: "pd.DataFrame" = field(repr=False)
    gain: Gain
    folder: str
    _has_rows: bool = field(repr=False)

    def sampler(self, dataset: Any = None) -> WeightedSampler:
        """For the DataLoader of a later training. If `dataset` is given, one of another length is refused."""
        if not self._has_rows:
            raise SetupError("Streams have no index for a sampler to draw. Mix them by `shares`.")
        return WeightedSampler(self.weights, dataset)

    def summary(self) -> str:
        """The verdict, and the shares or the most harmful samples."""
        table, lines = self.table, [self.verdict]
        if not self.helped:
            lines.append("So `module` is the plain training, and the weights are left as they were.")
        broken, worst = table.index[table.score == 0], table[table.score > 0].nsmallest(_NAMED, "score")
        if len(broken):
            lines.append(f"The loss is not finite for {len(broken):,} samples, which are left out: {_names(broken)}.")
        if self.shares and len(table) <= _BARS:
            rows = zip(table.index, table.first_share, table.learned_share, strict=True)
            lines += [
                "The shares, at first and as learned:",
                *(f"  {a:6.1%} {b:6.1%}  {quoted(key)}" for key, a, b in rows),
            ]
        else:
            lines.append(f"The lowest scores are those of the {table.index.name}s {_names(worst.index)}.")
        return "\n".join(lines)

    def __str__(self) -> str:
        return f"{self.summary()}\nThe table, the weights, the checkpoint and the logs are in {self.folder}"


def result_of(module: Any, weighed: list[Outcome], units: Units, gain: Gain, folder: str) -> Weighing:
    """The learned weights are the mean over the seeds."""
    import pandas as pd  # Slow to import.

    sound, sizes, mass = (~units.is_broken).double(), units.unit.bincount(), units.unit.bincount(units.start)
    runs = [factors / (mass @ factors) for one in weighed if (factors := one.factors) is not None]
    learned = torch.stack(runs or [sound]).mean(0)
    weights, learned_weights = (units.start * one[units.unit] for one in (learned if gain.helped else sound, learned))
    weights, learned_weights = weights / weights.mean(), learned_weights / learned_weights.mean()
    index = pd.RangeIndex(len(sizes), name="sample") if units.keys is None else pd.Index(units.keys, name="group")
    table = pd.DataFrame(index=index)
    table["weight"], table["learned_weight"] = (
        (units.unit.bincount(one) / sizes).numpy() for one in (weights, learned_weights)
    )
    table["loss"] = math.nan if weighed[0].losses is None else weighed[0].losses.numpy()
    table["score"], shares = pd.Series(learned.numpy(), index).rank(pct=True), {}
    if units.keys is None:  # A weight rests on a few noisy looks. A sample that is seldom drawn also keeps a high loss.
        table["score"] = (table.score + table.loss.rank(ascending=False, pct=True).fillna(table.score)) / 2
        table.loc[units.is_broken.numpy(), "score"] = 0
    else:
        parts = sizes.numpy() / len(weights)
        table["share"], table["first_share"] = table.weight * parts, (mass / mass.sum()).numpy()
        table["learned_share"] = table.learned_weight * parts
        shares = dict(zip(units.keys, table.share.tolist(), strict=True))
    return Weighing(module, weights, shares, table, gain, folder, units.has_rows)


def _names(keys: Any) -> str:
    return ", ".join(map(quoted, keys[:_NAMED].tolist())) + (" and more" if len(keys) > _NAMED else "")


def save(found: Weighing) -> None:
    with files.opened(f"{found.folder}/{WEIGHTS}", "wb") as stream:
        torch.save(found.weights, stream)
    with files.opened(f"{found.folder}/weights.csv", "w") as stream:
        write_csv(stream, [found.table.index.name, *found.table], found.table.itertuples(name=None))
    with files.opened(f"{found.folder}/weights.png", "wb") as stream:
        stream.write(_plot(found))


def _plot(found: Weighing) -> bytes:
    from matplotlib.figure import Figure  # Slow to import.

    table, axes = found.table, (figure := Figure(figsize=(7, 4), layout="tight")).subplots()
    if found.shares and len(table) <= _BARS:
        for shift, column, label in ((-0.2, "first_share", "at first"), (0.2, "learned_share", "learned")):
            axes.barh([place + shift for place in range(len(table))], table[column], 0.4, label=label)
        axes.set_yticks(range(len(table)), [quoted(key, 30) for key in table.index], parse_math=False)
        axes.set(xlabel="share of the draws", ylim=axes.get_ylim()[::-1])
        axes.legend()
    else:
        axes.hist(table.learned_weight, 50, range=(0, max(table.learned_weight.max(), 1.0)))
        axes.set(xlabel="learned weight", ylabel=f"{table.index.name}s")
    figure.savefig(stream := io.BytesIO(), format="png", dpi=90)
    return stream.getvalue()
