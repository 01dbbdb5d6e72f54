"""The two ways to a Hessian-vector product.

Each differentiates ⟨∇g, s⟩. Without `s_x` that gives Jw in x and in y, and with it Jᵀs in y alone.
"""

import math
from functools import partial
from typing import Any, get_args

import torch
from torch import Tensor
from torch.linalg import vector_norm

from lightning_bilevel.derivatives.blocks import Level, Pair
from lightning_bilevel.derivatives.constraints.region import Region
from lightning_bilevel.derivatives.gradients import Differentiator, Graph, LowerGradient
from lightning_bilevel.derivatives.passes import Edges, edges_of


def difference(
    engine: Differentiator, lower: LowerGradient, s_x: Tensor | None, s_y: Tensor, shift: float
) -> list[Tensor]:
    """Both gradients run without autocast, whose rounding would swamp their difference."""
    (x, y), prepared = lower.point, lower.preparation
    if prepared.base is None:
        prepared.base = engine.gradient("lower", lower.point, True, autocast=False)[1:]
    size, length = (vector_norm(y), vector_norm(s_y)) if s_x is None else (Pair(x, y).norm(), Pair(s_x, s_y).norm())
    if size.is_cpu:  # The numbers are at hand, and Python's arithmetic is far quicker.
        t: Any = shift * (1 + size.item()) / norm if (norm := length.item()) else math.inf
        step = partial(torch.add, alpha=t if t < torch.finfo(y.dtype).max else 0.0)
    else:
        t = size.add_(1).mul_(shift).div_(length)
        step = partial(torch.addcmul, tensor2=t.nan_to_num(posinf=0.0))
    # t is infinite for a zero s, whose product is then exactly zero.
    shifted = Pair(x if s_x is None else step(x, s_x), step(y, s_y))
    base = prepared.base
    if engine.problem.region.hulls:
        shifted, behind, fraction = _within_bounds(engine.problem.region, lower.point, shifted)
        t *= fraction
        base = base if behind is None else engine.gradient("lower", behind, True, autocast=False)[1:]
    _, *ahead = engine.gradient("lower", shifted, s_x is None, autocast=False)
    return [(a - b).div_(t) for a, b in zip(ahead, base[-len(ahead) :], strict=True)]


def _within_bounds(region: Region, point: Pair, shifted: Pair) -> tuple[Pair, Pair | None, float]:
    """Two ends for a fraction of the same difference. An entry that would leave its box steps back at the other end."""
    fraction, moves, blocked = 1.0, [], []
    for level, start, end in zip(get_args(Level), point, shifted, strict=True):
        moves.append(move := end - start)
        mask = region.clamp(level, end) != end
        if mask.any():
            low, high = region.hulls[level]
            onward, back = (torch.where(side, high - start, start - low) / move.abs() for side in (move > 0, move < 0))
            fraction = min(fraction, float(onward.maximum(back).where(mask & (low < high), 1.0).min()))
            mask &= back > onward
        blocked.append(mask)
    if fraction == 1 and not any(mask.any() for mask in blocked):
        return shifted, None, 1.0
    parts = list(zip(point, moves, blocked, strict=True))
    ahead = Pair(*(start + fraction * move * ~mask for start, move, mask in parts))
    return ahead, Pair(*(start - fraction * move * mask for start, move, mask in parts)), fraction


def double_backward(
    engine: Differentiator, lower: LowerGradient, s_x: Tensor | None, s_y: Tensor, only_x: bool = False
) -> list[Tensor]:
    """On the graph that `lower` left, or on a new one. With `only_x` it skips all that x does not act through."""
    passes, problem, lasting = engine.passes, engine.problem, lower.preparation.lasting
    along_x, blocks = s_x is not None, [problem.x] if only_x else passes.blocks(wrt_x=s_x is None)
    sizes, length = [block.size for block in blocks], None
    if passes.precision.autocast:  # A direction of unit length stays within float16's range.
        length = vector_norm(s_y) if s_x is None else Pair(s_x, s_y).norm()
        length = length.clamp_min(torch.finfo(length.dtype).tiny)
        s_x, s_y = None if s_x is None else s_x / length, s_y / length
    direction: list[Tensor | None] = [] if s_x is None else [*problem.x.unflatten(s_x)]
    direction += [None] * len(problem.y.parameters) if along_x and not s_y.any() else problem.y.unflatten(s_y)

    def again(edges: Edges) -> list[Tensor]:
        if not lasting:
            engine.graph = None
        return passes.flatten(passes.differentiate_again(edges[-len(direction) :], direction, blocks, lasting), blocks)

    def afresh(loss: Tensor) -> list[Tensor]:
        edges = edges_of(passes.differentiate("lower", loss, along_x, create_graph=True))
        if len(passes.parts["lower"]) == 1:
            engine.graph = Graph(lower, edges, along_x)
        return again(edges)

    graph, result = engine.graph, None
    with passes.twice_differentiable():
        if graph is not None and graph.of is lower and graph.with_x >= along_x:
            engine.spend("lower")
            result = problem.ranks.mean(lambda: again(graph.edges), sizes, engine.like)
        if result is None or engine.has_overflowed(result):
            del graph
            engine.spend("lower", 2)
            result = engine.mean("lower", lower.point, afresh, sizes)
    return result if length is None else [vector * length for vector in result]
