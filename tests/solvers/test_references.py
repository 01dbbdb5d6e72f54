"""Every solver with given steps follows its plain float64 reference."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.solvers.hard import CASES, Formula
from lightning_bilevel import BOME, F2SA, MEHA, SOBA, TPHSD, BilevelLightningModule, SineProblem
from tests.solvers import references
from tests.support import Trace, callback, fit, flat, slow


def trace(solver, steps, seed=0):
    module, seen = SineProblem(n=10, seed=seed, solver=solver).double(), Trace()
    start = flat(module).numpy()
    switches = callback(fit(module, steps, None, seen))
    return start, torch.stack(seen.points).numpy(), switches


@pytest.mark.parametrize("prose", [False, True])
@pytest.mark.parametrize(("product", "error"), [("exact", 1e-10), ("finite_difference", 1e-4)])
def test_tphsd(prose, product, error):
    options = (0.05, 0.1, 0.6, 0.35, 0.9, 1.8, prose)
    start, points, switches = trace(TPHSD(*options, hessian_product=product), 400)
    expected, expected_switches = references.tphsd(start, 400, *options)
    assert {switch.direction for switch in switches.switches} == {"TMG_to_FRG", "FRG_to_TMG"}
    assert switches.switch_steps == expected_switches
    assert np.abs(points - expected).max() < error


BOME_OPTIONS = {"inner_step": 0.2, "inner_steps": 3, "barrier": 0.5}
MEHA_OPTIONS = {"inner_step": 0.1, "proximal_weight": 1.5, "penalty": 0.5, "penalty_growth": 0.3}


@pytest.mark.parametrize(
    ("kind", "reference", "options"),
    [
        (BOME, references.bome, {**BOME_OPTIONS, "barrier_form": "gradient", "momentum": 0.0, "step_decay": 0.0}),
        (BOME, references.bome, {**BOME_OPTIONS, "barrier_form": "gap", "momentum": 0.5, "step_decay": 0.2}),
        (MEHA, references.meha, MEHA_OPTIONS),
        (F2SA, references.f2sa, {"inner_steps": 3, "penalty": 1.0, "penalty_increment": 0.05}),
        (SOBA, references.soba, {"step_decay": 0.25}),
    ],
)
def test_baseline(kind, reference, options):
    options = {"upper_step": 0.01, "lower_step": 0.03, **options}
    solver = kind(**options)
    solver.hessian_product = "exact"
    start, points, _ = trace(solver, 100)
    assert np.abs(points - np.array(list(reference(start, 100, **options)))).max() < 1e-10


@pytest.mark.parametrize("kind", [BOME, MEHA, slow(F2SA), SOBA])
def test_a_baselines_defaults_reach_a_known_answer(kind):
    module = Formula(lambda x, y: (y - 3) ** 2 / 2 + (x - 1) ** 2 / 2, CASES["kinks"].lower, x=0, y=-1, solver=kind())
    fit(module, 400)
    assert flat(module).tolist() == pytest.approx([2, 2], abs=0.1)


def test_bome_guards_its_division():
    module = Formula(lambda x, y: x**2, CASES["kinks"].lower, x=1, y=1, solver=BOME(upper_step=0.25))
    fit(module, 1)
    assert flat(module).tolist() == [0.5, 1.0]


class Scripted(BilevelLightningModule):
    """At step k, ‖v‖ and ‖u‖/‖v‖ are the k-th pair of a script, wherever the parameters are."""

    def __init__(self, script, **kwargs):
        super().__init__(**kwargs)
        self.script = script
        self.x, self.y = (torch.nn.Parameter(torch.zeros((), dtype=torch.float64)) for _ in range(2))

    def upper_parameters(self):
        return [self.x]

    def upper_loss(self, batch):
        return self.x

    def lower_loss(self, batch):
        slope, curvature = self.script[self.global_step]
        offset = self.y - self.y.detach()
        return slope * offset + curvature * offset**2 / 2


LEVELS = st.sampled_from([2.0**-power for power in range(-1, 6)])  # Powers of two, so that ties are exact.


@given(st.lists(st.tuples(LEVELS, LEVELS), min_size=1, max_size=30), st.booleans())
def test_the_switching_rule_on_random_sequences(script, prose):
    expected, in_tmg, tolerance = [], True, 1.0
    for k, (slope, curvature) in enumerate(script):
        leaves = (curvature < tolerance or (prose and slope > tolerance)) if in_tmg else slope <= tolerance
        if leaves:
            expected.append(k)
            tolerance, in_tmg = tolerance / (2 if in_tmg else 1), not in_tmg
    module = Scripted(script, solver=TPHSD(tolerance=1.0, restore_when_infeasible=prose, hessian_product="exact"))
    assert callback(fit(module, len(script))).switch_steps == expected
    assert module.solver_state.tolerance == tolerance


def test_exponents_outside_the_theorem_get_a_warning():
    with pytest.warns(UserWarning, match="theorem does not cover"):
        assert TPHSD(objective_decay=0.2, feasibility_decay=0.5).feasibility_decay == 0.5
