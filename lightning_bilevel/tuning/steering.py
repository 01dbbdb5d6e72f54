"""The x of the next training, from the hypergradient at the end of this one."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from lightning_bilevel.implicit.scale import FEW
from lightning_bilevel.tuning.evaluator import TrialEvaluator
from lightning_bilevel.tuning.search import Search, Trial
from lightning_bilevel.tuning.trials import Beginning, measure_trial, safeguard_step

SMALL = 0.01
"""A gain under this fraction of f's scale is a small one."""
_USEFUL = 0.5
"""Beside a search, a training whose f is this fraction above the least says nothing of x."""
_CLEAR, _PROBE = 0.05, 2.0
"""A side is explored once f has risen there by this fraction of its scale. Otherwise a probe goes 2 units further."""


@dataclass
class Steering:
    """On its own x follows `Search`, and probes widely where that stalls. Beside a search it takes Rprop's steps.

    Attributes:
        joint: Whether other values are searched in the same trainings.
        gain: The fall of f to expect at `next_x`.
        tried: The x and the f of each training.
        probed: The sides that have been probed since the last clear gain.
    """

    beginning: Beginning
    next_x: Tensor
    joint: bool
    search: Search | None = None
    gain: float = math.inf
    tried: list[tuple[Tensor, float]] = field(default_factory=list)
    probed: list[int] = field(default_factory=list)

    @property
    def scale(self) -> float:
        return self.search.scale if self.search else 0.0

    def measure(self, evaluator: TrialEvaluator, first_y: Tensor, trained: bool) -> Trial:
        search, least = self.search, self._least()
        known = None if search is None or search.scales.provisional else search.scales
        trial, scales = measure_trial(evaluator, first_y, trained, self.beginning, known, self._useful())
        if search is None:
            self.search = Search.start(scales, trial, self.beginning.loss, self.joint)
        elif trial.loss < least:
            search.scales = scales
        return trial

    def advance(self, evaluator: TrialEvaluator, trial: Trial, overfits: bool) -> None:
        """Take in what `measure` gave, and set `next_x`."""
        search, usable = self.search, not (trial.dead or overfits) and trial.loss <= self._useful()
        assert search is not None
        if trial.loss < self._least() - SMALL * self.scale:
            self.probed = []
        self.tried.append((trial.x, trial.loss))

        def after(step: Tensor) -> Tensor:
            return safeguard_step(evaluator, search.scales, search.centre.x, step, self.beginning)

        if self.joint:
            if trial is not search.centre and (usable or search.centre.dead):
                search.follow(trial)
            best = min(range(len(self.tried)), key=lambda index: self.tried[index][1])
            back = search.scales.between(search.centre.x, self.tried[best][0])
            trust = 0.5 ** ((len(self.tried) - 1 - best) // 2)  # With each two misses, x stays nearer to the best.
            self.next_x = after(trust * search.propose().step + (1 - trust) * back)
            return
        if trial is not search.centre:
            search.observe(trial, overfits)
        step, self.gain = search.propose()
        self.next_x = after(step)
        if self.next_x.equal(search.centre.x) and not search.misses:  # At a bound, one look inwards checks the sign.
            self.next_x = after(-step)
        if self._was_tried(self.next_x):
            self.gain = 0.0
        while self._has_stalled() and (probe := self._probe(search)) is not None:
            if not self._was_tried(x := after(probe)):
                self.next_x, self.gain = x, math.inf
                return

    def state_dict(self) -> dict[str, Any]:
        return {**vars(self), "beginning": list(self.beginning), "search": self.search and self.search.state_dict()}

    @classmethod
    def from_state_dict(cls, saved: dict[str, Any]) -> "Steering":
        search = saved["search"] and Search.from_state_dict(saved["search"])
        return cls(**{**saved, "beginning": Beginning(*saved["beginning"]), "search": search})

    def _least(self, leaving_out: int = 0) -> float:
        return min((loss for _, loss in self.tried[: len(self.tried) - leaving_out]), default=math.inf)

    def _useful(self) -> float:
        return self._least() + _USEFUL * abs(self._least()) if self.joint else math.inf

    def _was_tried(self, x: Tensor) -> bool:
        return any(torch.allclose(x, tried, rtol=1e-6, atol=0) for tried, _ in self.tried)

    def _has_stalled(self) -> bool:
        """Whether little is to be expected, or the last two trainings neither gained nor clearly lost."""
        small, earlier = SMALL * self.scale, self._least(leaving_out=2)
        flat = all(earlier - small < loss < earlier + _CLEAR * self.scale for _, loss in self.tried[-2:])
        return self.gain < small or flat

    def _probe(self, search: Search) -> Tensor | None:
        """A step of all entries past every training so far: towards a stronger x first, and then a weaker one."""
        if len(self.next_x) > FEW:
            return None
        centre, growth = search.centre, search.scales.growth
        direction = growth.where(growth != 0, 1.0)
        places = [(float((search.scales.between(centre.x, x) * direction).mean()), loss) for x, loss in self.tried]
        for side in (side for side in (1, -1) if side not in self.probed):
            self.probed.append(side)
            if not any(side * at > 0 and loss > centre.loss + _CLEAR * self.scale for at, loss in places):
                return side * direction * (max(side * at for at, _ in places) + _PROBE)
        return None
