"""Gradients and Hessian-vector products of a module's two losses, as flat vectors.

The `Oracle` hides autograd, autocast, random state, BatchNorm and ranks from the solvers and from `implicit/`.
"""

from lightning_bilevel.derivatives.blocks import Pair
from lightning_bilevel.derivatives.budget import OutOfBudget
from lightning_bilevel.derivatives.gradients import LowerGradient
from lightning_bilevel.derivatives.oracle import OUTSIDE_DOMAIN, NonFinite, Oracle
from lightning_bilevel.derivatives.problem import Problem

__all__ = ["OUTSIDE_DOMAIN", "LowerGradient", "NonFinite", "Oracle", "OutOfBudget", "Pair", "Problem"]
