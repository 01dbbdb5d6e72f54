"""Each mistake stops the run at once, with a message that names the cause."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import lightning_bilevel
from lightning_bilevel import (
    BOME,
    F2SA,
    MEHA,
    SOBA,
    TPHSD,
    AdaptiveTPHSD,
    BilevelDataModule,
    BilevelLightningModule,
    DivergenceError,
    LowerOnly,
    SetupError,
    SineProblem,
    certify,
    refit,
)
from tests.support import Regression, fit, flat, regression_data, samples


def module_with(**changes):
    def build(self):
        BilevelLightningModule.__init__(self)
        self.x, self.y = nn.Parameter(torch.tensor(1.0)), nn.Parameter(torch.tensor([2.0, 3.0]))
        self.frozen = nn.Parameter(torch.tensor(0.0), requires_grad=False)

    methods = {
        "__init__": build,
        "upper_parameters": lambda self: [self.x],
        "upper_loss": lambda self, batch: self.y.square().sum(),
        "lower_loss": lambda self, batch: (self.y - self.x).square().sum(),
        **changes,
    }
    return type("Mine", (BilevelLightningModule,), {name: method for name, method in methods.items() if method})()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"upper_loss": None}, r"Mine does not define `upper_loss\(self, batch\)`"),
        ({"lower_loss": None}, "does not define `lower_loss"),
        ({"upper_parameters": None}, "does not define `upper_parameters"),
        ({"upper_loss": lambda self, _: None}, "`upper_loss` returned None"),
        ({"upper_loss": lambda self, _: 1.5}, "`upper_loss` returned a float"),
        ({"lower_loss": lambda self, _: self.y * self.x}, r"`lower_loss` returned a tensor of shape \(2,\).*mean"),
        ({"lower_loss": lambda self, _: self.y.sum().detach()}, "`lower_loss` returned a tensor that is detached"),
        ({"lower_loss": lambda self, _: (self.x - self.y).log().sum()}, "starting point `lower_loss` is nan"),
        ({"upper_loss": lambda self, _: (self.x - 1).sqrt()}, "starting point the gradient of `upper_loss` is inf"),
        ({"lower_loss": lambda self, _: self.x**2}, "`lower_loss` uses none of the lower parameters"),
        ({"lower_loss": lambda self, _: self.y.square().sum()}, "x, which neither `upper_loss` nor `lower_loss` uses"),
        ({"upper_parameters": lambda self: []}, "`upper_parameters` gave an empty set"),
        ({"upper_parameters": lambda self: self.parameters()}, "`lower_parameters` gave an empty set"),
        ({"upper_parameters": lambda self: [self.frozen]}, r"only frozen parameters \(frozen\)"),
        ({"upper_parameters": lambda self: [self.x * 2]}, "not a parameter of the module"),
        ({"upper_parameters": lambda self: self.named_parameters()}, "gave tuple where a parameter"),
        ({"lower_parameters": lambda self: self.parameters()}, "overlap: both returned x"),
        ({"configure_optimizers": lambda self: "Adam"}, "`configure_optimizers` returned 'Adam'"),
    ],
)
def test_a_wrong_module(changes, message):
    module = module_with(**changes)
    with pytest.raises(SetupError, match=message):
        fit(module, 3)
    assert flat(module).tolist() == [1, 2, 3, 0]


@pytest.mark.parametrize(
    ("build", "option", "value"),
    [
        (TPHSD, "objective_step", 0),
        (TPHSD, "feasibility_step", "1e-3"),
        (TPHSD, "momentum", 1.0),
        (TPHSD, "tolerance", float("nan")),
        (TPHSD, "hessian_product", "fd"),
        (AdaptiveTPHSD, "hold_back", "yes"),
        (BOME, "inner_steps", 0),
        (MEHA, "penalty_growth", 0.5),
        (F2SA, "penalty", -1),
        (SOBA, "lower_step", float("inf")),
        (SineProblem, "solver", "TPHSD"),
        (SineProblem, "micro_batches", 1.5),
        (SineProblem, "gradient_clip_val", -1),
        (BilevelDataModule, "batch_size", 0),
        (partial(certify, SineProblem()), "max_iterations", 0),
        (partial(refit, SineProblem()), "solver", TPHSD()),
    ],
)
def test_an_option_out_of_range(build, option, value):
    with pytest.raises(SetupError) as failure:
        build(**{option: value})
    assert str(failure.value).startswith(f"`{option}` got {value!r}")
    assert "Pass" in str(failure.value)


def test_an_optimiser_that_is_already_built_or_missing():
    with pytest.raises(SetupError, match=r"`lower_optimizer` got SGD.*partial"):
        AdaptiveTPHSD(lower_optimizer=torch.optim.SGD(Regression().parameters()))
    with pytest.raises(SetupError, match="`scheduler` was given without `optimizer`"):
        LowerOnly(scheduler=torch.optim.lr_scheduler.LinearLR)


FULL, EMPTY = DataLoader(samples(8, 0), 4), DataLoader(samples(3, 0), 4, drop_last=True)


@pytest.mark.filterwarnings("ignore:Total length of")
@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"val": FULL, "lower": FULL}, r"the keys \['val', 'lower'\]"),
        ({"lower": FULL}, r"the keys \['lower'\]"),
        ([FULL, FULL], "a list of 2"),
        ({"upper": EMPTY, "lower": FULL}, "upper loader is empty"),
        ({"upper": EMPTY, "lower": EMPTY}, "upper loader is empty"),
        (EMPTY, "training loader is empty"),
        (BilevelDataModule(samples(0, 0), samples(8, 0)), "`upper` got an empty dataset"),
        (BilevelDataModule(FULL, FULL), "`upper` got DataLoader"),
    ],
)
def test_wrong_data(data, message):
    with pytest.raises(SetupError, match=message):
        fit(Regression(), 3, data)


def test_an_empty_loader_of_unknown_length():
    class Nothing(torch.utils.data.IterableDataset):
        def __iter__(self):
            return iter(())

    with pytest.raises(SetupError, match="loader is empty"):
        fit(Regression(), 3, {"upper": DataLoader(Nothing()), "lower": FULL})


@pytest.mark.parametrize(("option", "ours"), [("gradient_clip_val",) * 2, ("accumulate_grad_batches", "micro_batches")])
def test_a_trainer_option_that_cannot_reach_the_solver(option, ours):
    with pytest.raises(SetupError, match=f"Pass `{ours}` to the module"):
        fit(Regression(), 3, regression_data(), **{option: 2})


def test_steps_that_are_too_long():
    module = Regression(solver=TPHSD(feasibility_step=100))
    with pytest.raises(DivergenceError, match="Lower `objective_step` and `feasibility_step`"):
        fit(module, 100, regression_data())
    assert flat(module).isfinite().all()


@pytest.mark.parametrize(
    "call",
    [
        lambda value: Regression(solver=value),
        lambda value: Regression(micro_batches=value),
        lambda value: lightning_bilevel.LearnedWeightDecay(value),
        lambda value: lightning_bilevel.FewShotLearner(value),
        lambda value: lightning_bilevel.compare(Regression, solvers=value),
        lambda value: lightning_bilevel.tune(value, max_steps=1),
    ],
)
def test_a_long_value_is_cut_short(call):
    with pytest.raises(SetupError) as error:
        call(list(range(10_000)))
    assert len(str(error.value)) < 400
