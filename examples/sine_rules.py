"""TPHSD, BOME and MEHA on the sine problem, for thousands of step sizes and starts at once.

A test holds each rule to the library's solver. x has a last axis of 1, and y one of n. The step sizes broadcast.
"""

from collections.abc import Iterator
from itertools import count

import torch
from torch import Tensor

from lightning_bilevel import BOME, MEHA, TPHSD

C = 2.0
Points = Iterator[tuple[Tensor, Tensor]]


def total(terms: Tensor) -> Tensor:
    return terms.sum(-1, keepdim=True)


def upper_loss(x: Tensor, y: Tensor) -> Tensor:
    return (x.abs().clamp_max(1) + total((y - C).square()) / y.shape[-1])[..., 0]


def figures(x: Tensor, y: Tensor) -> Tensor:
    """f, g and the feasibility, along a new first axis."""
    return torch.stack([upper_loss(x, y), (x - C + y).sin().sum(-1), (x - C + y).cos().norm(dim=-1)])


def upper_gradient(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    return x.sign() * (x.abs() <= 1), (y - C).mul_(2 / y.shape[-1])


def lower_gradient(x: Tensor, y: Tensor) -> Tensor:
    return (y + (x - C)).cos_()


def tphsd(form: TPHSD, first: Tensor, second: Tensor, x: Tensor, y: Tensor) -> Points:
    (m_x, m_y), in_tmg, tolerance = upper_gradient(x, y), torch.ones_like(x).bool(), torch.full_like(x, form.tolerance)
    for k in count(1):
        m_x, m_y = (m.lerp_(d, 1 - form.momentum) for m, d in zip((m_x, m_y), upper_gradient(x, y), strict=True))
        v = lower_gradient(x, y)
        u_y = (y + (x - C)).sin_().mul_(v).neg_()
        u_x, size = total(u_y), v.norm(dim=-1, keepdim=True)
        stalled = u_x.hypot(u_y.norm(dim=-1, keepdim=True)) < tolerance * size
        leaves = in_tmg & (stalled | (size > tolerance) & form.restore_when_infeasible)
        in_tmg, tolerance = (
            torch.where(in_tmg, ~leaves, size <= tolerance),
            torch.where(leaves, tolerance / 2, tolerance),
        )
        eta, theta = first * k**-form.objective_decay, second * k**-form.feasibility_decay
        x = x - eta * m_x - theta * u_x * in_tmg
        y = y.addcmul(m_y, -eta).addcmul_(u_y, -theta * in_tmg).addcmul_(v, -theta * ~in_tmg)
        yield x, y


def bome(form: BOME, first: Tensor, second: Tensor, x: Tensor, y: Tensor) -> Points:
    velocity_x, velocity_y = torch.zeros_like(x), torch.zeros_like(y)
    for k in count(1):
        (d_x, d_y), v, ahead = upper_gradient(x, y), lower_gradient(x, y), y + (x - C)
        for _ in range(form.inner_steps):
            ahead.sub_(ahead.cos(), alpha=form.inner_step)
        q_x = total(v) - total(ahead.cos_())
        square = q_x.square() + total(v.square())
        weight = (form.barrier - (d_x * q_x + total(d_y * v)) / square).clamp_min(0).nan_to_num(0.0, 0.0)
        velocity_x = form.momentum * velocity_x + d_x + weight * q_x
        velocity_y.mul_(form.momentum).add_(d_y).addcmul_(v, weight)
        x, y = x - first * k**-form.step_decay * velocity_x, y.addcmul(velocity_y, -second * k**-form.step_decay)
        yield x, y


def meha(form: MEHA, first: Tensor, second: Tensor, x: Tensor, y: Tensor) -> Points:
    velocity_x, velocity_y, ahead = torch.zeros_like(x), torch.zeros_like(y), y.clone()
    for k in count(1):
        (d_x, d_y), penalty = upper_gradient(x, y), form.penalty * k**form.penalty_growth
        ahead.sub_(lower_gradient(x, ahead).add_(ahead - y, alpha=form.proximal_weight), alpha=form.inner_step)
        velocity_x = (
            form.momentum * velocity_x + d_x / penalty + total(lower_gradient(x, y)) - total(lower_gradient(x, ahead))
        )
        x = x - first * k**-form.step_decay * velocity_x
        velocity_y.mul_(form.momentum).add_(d_y, alpha=1 / penalty).add_(lower_gradient(x, y))
        y = y.addcmul(velocity_y.add_(ahead - y, alpha=form.proximal_weight), -second * k**-form.step_decay)
        yield x, y


RULES = {TPHSD: tphsd, BOME: bome, MEHA: meha}
