"""Which logged metric picks the best training, and which way is better."""

import re
from collections.abc import Sequence
from typing import Any

from lightning_bilevel.errors import SetupError, listing
from lightning_bilevel.ordinary.steps import RETURNED_LOSS, VALIDATION_LOSS
from lightning_bilevel.training.packages import is_a

_LOWER = re.compile(r"loss|error|perplexity|(?<![a-z])(err|r?mse|mae|s?mape|nll|ppl|bpd|[wc]er|fid)(?![a-z])", re.I)
_HIGHER = re.compile(
    r"accuracy|precision|recall|auroc|f1|dice|jaccard|reward|corr|bleu|rouge|psnr|ssim|ndcg"
    r"|(?<![a-z])(b?acc|(roc|pr)?auc|m?iou|m?ap|r2|mcc|mrr|kappa|hits?)(?![a-z])",
    re.I,
)


def choose_monitor(validated: Sequence[str], callbacks: Sequence[Any], mode: str | None, learns: bool) -> str | None:
    """For a user who named none. None means the loss that the hypergradient follows."""
    names = [name for name in validated if not (name.endswith("_epoch") and name[:-6] in validated)]
    names = [name for name in names if name != RETURNED_LOSS] or names
    losses = [] if mode == "max" else [name for name in names if "loss" in name.lower()]
    plain = ["val_loss"] if "val_loss" in losses else list(filter(VALIDATION_LOSS.fullmatch, losses))
    watched = list({one.monitor for one in _watchers(callbacks) if one.monitor in validated})
    for found in (plain, losses, watched):
        if len(found) == 1:
            return found[0]
    if learns and mode != "max":
        return None
    if len(names) == 1 and not (mode == "max" and _LOWER.search(names[0])):
        return names[0]
    advice = f"Validation logs {listing(names)}." if names else "It takes a `validation_step` that logs it."
    raise SetupError(f"Pass `monitor`, the metric that picks the best training. {advice}")


def evident_mode(monitor: str | None, callbacks: Sequence[Any]) -> str | None:
    """By a callback that maximises it, by its name, or else by a callback whose `mode` may be the default."""
    modes = [one.mode for one in _watchers(callbacks) if monitor is not None and one.monitor == monitor]
    is_low, is_high = (pattern.search(monitor or "loss") for pattern in (_LOWER, _HIGHER))
    if "max" in modes or (is_high and not is_low):
        return "max"
    return "min" if modes or (is_low and not is_high and "neg" not in (monitor or "")) else None


def _watchers(callbacks: Sequence[Any]) -> list[Any]:
    return [callback for callback in callbacks if is_a(callback, "EarlyStopping", "ModelCheckpoint")]
