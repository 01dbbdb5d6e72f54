"""A module's own `configure_optimizers`, against the same training in plain Lightning."""

import copy
from functools import partial

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import BackboneFinetuning, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch import nn, optim
from torch.optim import lr_scheduler as schedulers
from torch.optim.optimizer import register_optimizer_step_post_hook
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.solvers.hard import Formula
from lightning_bilevel import BOME, AdaptiveTPHSD, BilevelAdapter, LowerOnly, SetupError, certify, refit, refit_gain
from tests.support import QUIET, Regression, callback, fit, flat, regression_data, samples
from tests.tuning_support import TRAIN, VALIDATION, Ridge

pytestmark = pytest.mark.filterwarnings("ignore:Checkpoint directory", "ignore:Be aware that when using")
LOADERS = DataLoader(samples(24, 1), 8), DataLoader(samples(24, 0), 24)


def stepwise(module):
    own = optim.AdamW(module.net.parameters(), 0.05, weight_decay=0.1)
    cosine = schedulers.CosineAnnealingLR(own, module.trainer.estimated_stepping_batches)
    return [own], [{"scheduler": cosine, "interval": "step", "frequency": 2}]


def by_epochs(module):
    groups = [{"params": module.net[0].parameters(), "lr": 0.1}, {"params": module.net[4].parameters(), "momentum": 0}]
    own = optim.SGD(groups, 0.02, momentum=0.9, weight_decay=0.05)
    return {"optimizer": own, "lr_scheduler": schedulers.CosineAnnealingLR(own, module.trainer.max_epochs)}


def on_plateau(module, monitor):
    own = optim.Adam(module.net.parameters(), 0.3)
    plateau = schedulers.ReduceLROnPlateau(own, factor=0.5, patience=0, threshold=0.3)
    return {"optimizer": own, "lr_scheduler": {"scheduler": plateau, "monitor": monitor}}


FORMS = {
    "one optimiser": lambda module: optim.Adam(module.net.parameters(), 0.05, weight_decay=0.1),
    "a part of the weights": lambda module: [optim.RMSprop(module.net[4].parameters(), 0.01)],
    "L-BFGS": lambda module: optim.LBFGS(module.net.parameters(), 0.5, max_iter=2),
    "a schedule by steps": stepwise,
    "groups and a schedule by epochs": by_epochs,
    "a plateau": partial(on_plateau, monitor="val_loss"),
    "a plateau in training": partial(on_plateau, monitor="train_loss"),
    "a late plateau": partial(on_plateau, monitor="late"),
}


class Configured:
    """A mixin, whose metric for a plateau is logged as late as Lightning allows."""

    def configure_optimizers(self):
        return FORMS[self.form](self)

    def validation_step(self, batch, _):
        self.log("val_loss", nn.functional.mse_loss(self.net(batch[0]), batch[1]))

    def on_train_epoch_end(self):
        if "val_loss" in self.trainer.callback_metrics:
            self.log("late", self.trainer.callback_metrics["val_loss"])


class Own(Configured, Regression):
    def __init__(self, form="one optimiser", **kwargs):
        super().__init__(**kwargs)
        self.form = form

    def lower_loss(self, batch):
        self.log("train_loss", loss := super().lower_loss(batch), on_step=False, on_epoch=True)
        return loss

    def val_dataloader(self):
        return LOADERS[1]


class Plain(Configured, L.LightningModule):
    def __init__(self, form):
        super().__init__()
        self.form, self.net = form, Regression().net
        self.register_buffer("decays", Regression().x.detach().exp())

    def training_step(self, batch, _):
        sizes = torch.stack([parameter.square().sum() for parameter in self.net.parameters()])
        loss = nn.functional.mse_loss(self.net(batch[0]), batch[1]) + self.decays @ sizes / 2
        self.log("train_loss", loss, on_step=False, on_epoch=True)
        return loss


def train(module, *callbacks, ckpt_path=None, **options):
    made = L.Trainer(max_epochs=4, callbacks=list(callbacks), **QUIET | options)
    made.fit(module, *LOADERS, ckpt_path=ckpt_path)
    return made


@pytest.mark.parametrize("form", FORMS)
def test_y_trains_as_under_plain_lightning(form):
    plain = Plain(form)
    rates = [group["lr"] for group in train(plain).optimizers[0].param_groups]
    wrapped = [] if "late" in form else [BilevelAdapter(Plain(form), ["decays"], solver=LowerOnly())]
    for module in (Own(form, solver=LowerOnly()), *wrapped):
        assert [group["lr"] for group in train(module).optimizers[0].param_groups] == pytest.approx(rates)
        torch.testing.assert_close(flat(getattr(module, "module", module).net), flat(plain.net), rtol=0, atol=2e-5)
    assert "plateau" not in form or rates[0] < 0.3


def test_the_default_solver_learns_x_beside_it():
    module, before = Own(), flat(Own())
    steps = []
    with register_optimizer_step_post_hook(lambda own, *_: steps.append(type(own))):
        fit(module, 100, regression_data())
    assert steps == [optim.Adam] * 100
    assert (flat(module) != before).all()


@pytest.mark.parametrize("form", FORMS)
def test_a_resumed_run_ends_on_the_same_bits(form):
    def run(module, *callbacks, **options):
        made = L.Trainer(max_epochs=6, callbacks=list(callbacks), **QUIET | {"enable_checkpointing": bool(callbacks)})
        (data := regression_data()).val_dataloader = lambda: LOADERS[1]
        made.fit(module, data, **options)
        return flat(module)

    by_step = ModelCheckpoint("steps", "{step}", every_n_train_steps=1, save_top_k=-1)
    unbroken = run(Own(form), by_step, ModelCheckpoint("epochs", "{epoch}", save_top_k=-1))
    # A checkpoint holds no metric, so an epoch's is whole only if all that it takes comes after the resume.
    steps = {"a plateau in training": [], "a plateau": [7], "a late plateau": [7]}.get(form, [7, 10])
    for path in ("epochs/epoch=1", *(f"steps/step={step}" for step in steps)):
        assert run(Own(form), ckpt_path=f"{path}.ckpt").equal(unbroken), path


@pytest.mark.parametrize("shared", [False, True])
def test_an_optimiser_over_x_gets_the_hypergradient(shared, messages):
    class Both(Formula):
        def configure_optimizers(self):
            return optim.SGD(self.parameters(), 0.1) if shared else [optim.SGD([p], 0.1) for p in self.parameters()]

    module = Both(lambda x, y: (y - 3) ** 2 + (x - 1) ** 2, lambda x, y: (y - x) ** 2 / 2, 0, -1)
    fit(module, 1)
    assert flat(module).tolist() == pytest.approx([0.2, -0.9])
    fit(module, 700, report=True)
    assert flat(module).tolist() == pytest.approx([2, 2], abs=1e-3)
    assert ("x had the weights' learning rate" in messages.getvalue()) == shared


@pytest.mark.parametrize("given_to", ["module", "solver"])
def test_a_coupled_weight_decay_is_part_of_the_lower_problem(given_to):
    """y = x / 2 under the decay, so f = (y - 3)² + (x - 1)² is least at x = 2."""
    sgd = partial(optim.SGD, lr=0.3, weight_decay=1.0)
    solver = AdaptiveTPHSD(sgd if given_to == "solver" else None, upper_optimizer=partial(optim.SGD, lr=0.05))
    module = Formula(lambda x, y: (y - 3) ** 2 + (x - 1) ** 2, lambda x, y: (y - x) ** 2 / 2, 0, -1, solver=solver)
    if given_to == "module":
        module.configure_optimizers = lambda: sgd([module.y])
    made = fit(module, 300)
    assert flat(module).tolist() == pytest.approx([2, 1], abs=1e-6)
    assert certify(module).solved
    made.save_checkpoint("saved.ckpt")
    loaded = Formula(module.f, module.g, 2, 1)
    assert not certify(loaded).feasible
    loaded.on_load_checkpoint(torch.load("saved.ckpt", weights_only=True))
    assert certify(loaded).feasible


@pytest.mark.parametrize(("form", "said"), [("a schedule by steps", True), ("one optimiser", False)])
def test_the_report_says_when_a_decay_is_ignored(form, said, messages):
    fit(Own(form), 5, regression_data(), report=True)
    assert ("AdamW's `weight_decay` shrinks y, but is no term of a loss" in messages.getvalue()) == said


def test_a_weight_that_no_optimiser_lists_is_no_part_of_y():
    class Head(Ridge):
        def __init__(self):
            super().__init__()
            self.scale = nn.Parameter(torch.ones((), dtype=torch.float64))

        def lower_loss(self, batch):
            return self.scale * super().lower_loss(batch)

        def configure_optimizers(self):
            return optim.LBFGS([self.y], line_search_fn="strong_wolfe", tolerance_change=0, tolerance_grad=0)

    fit(module := Head(), 3, DataLoader(TensorDataset(*TRAIN), 200))
    assert module.scale == 1 and certify(module, [VALIDATION], [TRAIN], max_iterations=2).feasible


def test_sparse_adam():
    class Embedded(Regression):
        def __init__(self):
            super().__init__(solver=LowerOnly())
            self.table = nn.Embedding(5, 1, sparse=True)

        def lower_loss(self, batch):
            return super().lower_loss(batch) + self.table(torch.tensor([1])).square().sum()

        def configure_optimizers(self):
            return [optim.SparseAdam(self.table.parameters()), optim.Adam(self.net.parameters())]

    before = (module := Embedded()).table.weight.clone()
    fit(module, 2, regression_data())
    assert (module.table.weight != before).flatten().tolist() == [False, True, False, False, False]


@pytest.mark.parametrize("solver", [AdaptiveTPHSD(optim.Adam), LowerOnly(optim.Adam)], ids=repr)
def test_two_optimisers_for_y_are_refused_but_a_wrapped_module_s_gives_way(solver):
    with pytest.raises(SetupError, match=r"two optimisers: Adam from `configure_optimizers`.*`lower_optimizer`"):
        fit(Own(solver=solver), 1, regression_data())
    problem = BilevelAdapter(Plain("groups and a schedule by epochs"), ["decays"], solver=solver)
    train(problem)
    assert problem.solver_state.step_size == 1e-3


def test_a_solver_with_its_own_rule_says_that_it_leaves_them_unused():
    with pytest.warns(UserWarning, match="BOME is an update rule of its own"):
        fit(Own(solver=BOME()), 1, regression_data())


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (lambda own: ([own], [schedulers.ReduceLROnPlateau(own)]), "without the name to watch"),
        (lambda own: ([own], [schedulers.StepLR(copy.deepcopy(own), 1)]), "scheduler without its optimiser"),
        (lambda own: ([own], [{"scheduler": schedulers.StepLR(own, 1), "interval": "batch"}]), "`interval` got"),
        (lambda own: {"optimizer": own, "lr_scheduler": schedulers.ReduceLROnPlateau(own), "monitor": "a"}, "'a'"),
    ],
)
def test_a_mistake_is_named(returned, message):
    module = Regression()
    module.configure_optimizers = lambda: returned(optim.Adam(module.net.parameters()))
    with pytest.raises(SetupError, match=message):
        fit(module, 6, regression_data())


def test_a_checkpoint_of_other_optimisers_is_refused():
    fit(Own(), 2, regression_data()).save_checkpoint("saved.ckpt")
    with pytest.raises(SetupError, match="gave 'Adam', but this module's gives 'RMSprop'"):
        fit(Own("a part of the weights"), 4, regression_data(), ckpt_path="saved.ckpt")


def test_a_subclass_can_build_on_what_its_parent_returns():
    class Slower(Own):
        def configure_optimizers(self):
            (own := super().configure_optimizers()).param_groups[0]["lr"] = 1e-4
            return own

    module = Slower()
    assert isinstance(module.configure_optimizers(), optim.Adam)
    fit(module, 2, regression_data())
    assert module.solver_state.step_size == 1e-4


def test_callbacks_see_and_set_the_real_rates():
    plain, module = Plain("one optimiser"), Own(solver=LowerOnly())
    logged = []
    for one in (plain, module):
        vars(one)["backbone"] = one.net[0]
        one.configure_optimizers = lambda one=one: optim.SGD(one.net[4].parameters(), 0.1)
        options = {"logger": CSVLogger("."), "log_every_n_steps": 1}
        made = train(one, BackboneFinetuning(1, verbose=False), LearningRateMonitor("epoch"), **options)
        logged.append(list(callback(made, LearningRateMonitor).lrs.values()))
    assert logged[0] == logged[1] and logged[0][-1] == pytest.approx([0.01, 0.02, 0.04])
    torch.testing.assert_close(flat(module.net), flat(plain.net))


@pytest.mark.parametrize("form", ["a schedule by steps", "groups and a schedule by epochs"])
def test_a_refit_repeats_the_schedule(form):
    train(module := Own(form, solver=LowerOnly()))
    torch.testing.assert_close(flat(refit(module, LOADERS[0])), flat(module))
    assert not refit_gain(module, LOADERS[0], seeds=2).helped


def test_the_adapter_forwards_configure_model():
    class Late(Plain):
        def configure_model(self):
            self.net = nn.Linear(4, 1)
            self.decays = self.decays[:2]

        def training_step(self, batch, _):
            return nn.functional.mse_loss(self.net(batch[0]), batch[1]) + self.decays[0] * self.net.bias.square().sum()

    train(problem := BilevelAdapter(Late("one optimiser"), ["decays"]))
    assert isinstance(problem.module.net, nn.Linear) and problem.solver_state.descent.peak_norm
