"""Oracles over small formulas, outside any Trainer."""

from benchmarks.solvers.hard import Formula
from lightning_bilevel.derivatives import Oracle, Problem
from lightning_bilevel.derivatives.batches import Part

PARTS = {"upper": [Part(None, 1.0)], "lower": [Part(None, 1.0)]}


def follow(x, y):
    return (y - x) ** 2 / 2


def oracles(lower=follow, x=0.0, y=1.0, upper=lambda x, y: x.sum() + y.sum(), steps=1, dtype=None, **hooks):
    """The module, and an oracle for each step. A hook is a function of the module."""
    module = Formula(upper, lower, x, y).to(dtype)
    for name, hook in hooks.items():
        setattr(module, name, hook.__get__(module))
    problem = Problem(module)
    return module, (Oracle(problem, PARTS, clock=clock, horizon=steps) for clock in range(steps))


def one_oracle(*arguments, **options):
    return next(oracles(*arguments, **options)[1])
