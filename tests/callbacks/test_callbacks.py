"""What a run shows: switches, charts, the progress bar and the closing report."""

import math

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from benchmarks.solvers.everyday import classic
from benchmarks.solvers.everyday.parts import Variant
from benchmarks.solvers.hard import CASES, Formula
from lightning_bilevel import (
    SOBA,
    TPHSD,
    AdaptiveTPHSD,
    LearnedWeightDecay,
    LowerOnly,
    ReportCallback,
    SineProblem,
    SwitchCallback,
)
from lightning_bilevel.callbacks.course import LossCurve
from tests.support import Regression, callback, fit, regression_data


def switching():
    return SineProblem(seed=0, solver=TPHSD(0.05, 0.1, tolerance=1.8, restore_when_infeasible=True)).double()


def test_tensorboard_has_every_name_and_each_switch_at_its_step():
    logger = TensorBoardLogger("logs")
    switches = callback(fit(switching(), 200, logger=logger, log_every_n_steps=97)).switches
    events = EventAccumulator(logger.log_dir).Reload()
    names = ("upper_loss", "lower_loss", "feasibility", "phase", "tolerance", "switches")
    assert {f"bilevel/{name}" for name in names} <= set(events.Tags()["scalars"])
    phases, counts, tolerances = (
        {event.step: event.value for event in events.Scalars(f"bilevel/{name}")}
        for name in ("phase", "switches", "tolerance")
    )
    assert len(switches) >= 2
    for number, (step, direction, reason) in enumerate(switches, 1):
        assert step in [event.step for event in events.Scalars(f"switch/{direction}/{reason}")]
        assert (phases[step], counts[step]) == (1 + number % 2, number)
        assert tolerances[step] == pytest.approx(1.8 / 2 ** ((number + 1) // 2))
    (layout,) = events.Tensors("custom_scalars__config__")
    assert b"bilevel/feasibility" in layout.tensor_proto.string_val[0]
    assert b"bilevel/tolerance" in layout.tensor_proto.string_val[0]


def test_without_a_logger_a_switch_is_still_told(messages):
    first = callback(fit(switching(), 50)).switches[0]
    assert f"Step {first.step}: TMG to FRG, because" in messages.getvalue()


def test_a_users_subclass_takes_the_callbacks_place():
    class Mine(SwitchCallback):
        pass

    plain, module, mine = switching(), switching(), Mine()
    expected = callback(fit(plain, 100)).switch_steps
    assert callback(fit(module, 100, None, mine)) is mine
    assert mine.switch_steps == expected
    assert module.solver_state.tolerance == plain.solver_state.tolerance


def test_the_progress_bar_shows_phase_feasibility_and_upper_loss(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")  # Older tqdm cuts the bar to this width, even without a terminal.
    fit(switching(), 3, None, TQDMProgressBar(), enable_progress_bar=True)
    shown = "".join(capsys.readouterr())
    assert all(name in shown for name in ("phase=FRG", "feasibility", "upper_loss"))


def report(module, steps, data=None):
    return callback(fit(module, steps, data, report=True), ReportCallback).text


def test_the_report_of_a_solved_problem():
    text = report(CASES["steep wall"].build(), 200)
    assert "1 switch" in text
    assert "Solved" in text


def test_the_report_names_a_maximum():
    module = SineProblem(1, solver=TPHSD()).double()
    module.x.data.fill_(math.pi / 2)
    module.y.data.fill_(2)
    assert "saddle or a maximum" in report(module, 10)


def test_the_report_says_when_x_saw_no_hypergradient():
    module = Regression(solver=TPHSD(tolerance=1e-6, restore_when_infeasible=True))
    text = report(module, 10, regression_data())
    assert "never left FRG, so x saw no hypergradient" in text
    assert "last batch of 8" in text


@pytest.mark.parametrize("batch_size", [8, 128])
def test_the_report_claims_no_gain_and_speaks_of_noise_only_on_minibatches(batch_size):
    text = report(Regression(), 10, regression_data(batch_size))
    assert "f alone says nothing of x. `refit_gain`" in text
    assert "learns x in both phases" in text
    assert ("minibatch's noise" in text) == (batch_size == 8)


def test_the_report_opens_with_f_and_x():
    module = Formula(lambda x, y: (y - 3) ** 2 + (x - 1) ** 2, lambda x, y: (y - x) ** 2, x=0, y=0)
    first, _, second, *rest = report(module, 200).splitlines()
    assert first.startswith("The upper loss was 10 at the start, ")
    assert first.endswith("and 2 at the end.")
    assert second == "  x: 0 -> 2"
    assert "Warning" not in "".join(rest)


def test_the_report_gives_x_in_the_users_units_and_remembers_its_start_over_a_resume():
    def build():
        return LearnedWeightDecay(nn.Linear(4, 1), nn.MSELoss(), initial_decay=5.0)

    made = fit(build(), 100, regression_data(), report=True)
    made.save_checkpoint("half.ckpt")
    opening = callback(made, ReportCallback).text.split(",")[0]
    text = callback(fit(build(), 200, regression_data(), report=True, ckpt_path="half.ckpt"), ReportCallback).text
    assert text.startswith(opening)
    assert "decay/model: 5 -> " in text


@pytest.mark.parametrize("solver", [AdaptiveTPHSD(), SOBA(1e-6)], ids=repr)
def test_a_fit_that_made_things_worse_warns_and_never_advises_its_own_solver(solver):
    module = Formula(lambda x, y: 1 + y**2 + x.abs(), lambda x, y: (y - 5 - x / 100) ** 2, 1, 0, solver=solver)
    with pytest.warns(UserWarning, match="made the upper loss worse"):
        text = report(module, 10)
    assert "made things worse" in text
    assert ("default solver" in text) == isinstance(solver, SOBA)


@pytest.mark.parametrize("start", [2.3, 15.0, 1e3])
@pytest.mark.parametrize(("end", "worse"), [(1.5, True), (0.52, False)])
def test_a_loss_that_triples_after_its_best_is_noticed_from_any_start(start, end, worse):
    course = LossCurve()
    for step, loss in enumerate([start, 0.5, end]):
        course.add(loss, step, window=1)
    assert course.worse_than_best == worse


def test_the_default_solver_is_not_advised_to_itself_at_a_maximum():
    module = SineProblem(1).double()
    module.x.data.fill_(math.pi / 2)
    module.y.data.fill_(2)
    text = report(module, 2)
    assert "Try another start" in text
    assert "Try AdaptiveTPHSD" not in text


def test_overfitting_is_told():
    job = classic.decay_perceptron(Variant())
    module = job.build(1e-6)
    module.solver = LowerOnly()
    assert "may have overfitted" in report(module, 300, job.data)


def test_a_disabled_report_lets_a_plain_module_train():
    class Plain(L.LightningModule):
        def __init__(self):
            super().__init__()
            self.weight = torch.nn.Parameter(torch.ones(()))

        def training_step(self, batch):
            return self.weight * batch

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.5)

    fit(module := Plain(), 1, torch.ones(1))
    assert module.weight == 0.5
