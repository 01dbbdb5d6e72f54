"""`tune` on modules that know nothing of this library."""

import math
from functools import partial

import lightning as L
import optuna
import pytest
import torch
from lightning.pytorch.callbacks import LearningRateFinder
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution
from torch import nn

from lightning_bilevel import AdaptiveTPHSD, SetupError, learnable
from tests.ordinary.test_adapter import AccuracyOnly, Whole
from tests.ordinary_support import RATES, Classifier, LeastSquares, Skewed, brief_tune
from tests.support import trainer
from tests.tuning_support import LEAST, Ridge, exact_loss, outcomes, ridge_data


@pytest.fixture(autouse=True)
def no_plot(request, monkeypatch):
    if "plot" not in request.node.name:
        monkeypatch.setattr("lightning_bilevel.tuning.saving._plot", lambda *_: b"")


def validated(module, name="val_loss"):
    return trainer(1).validate(module, Skewed(), verbose=False)[0][name]


def test_learned_and_searched_values_together_with_their_plot():
    module = Classifier()
    found = brief_tune(module, Skewed(), max_steps=40, trainings=7, learn=["class_weights"], search=RATES)
    assert found.trainings[0].values == {"lr": 0.03, "class_weights[0]": 1.0, "class_weights[1]": 1.0}
    common, rare = found.values["class_weights"]
    assert rare > 4 * common
    assert found.helped and "The new values beat the starting ones." in str(found)
    assert outcomes(found)[5:] == ["another seed"] * 2
    loaded = Classifier.load_from_checkpoint(found.checkpoint)
    assert type(found.module) is Classifier
    assert {name: loaded.hparams[name] for name in found.values} == found.values
    assert validated(loaded) == pytest.approx(found.score) == validated(found.module)
    assert found.study.best_value == found.trainings[found.best].search_score
    assert optuna.visualization.matplotlib.plot_slice(found.study).get_xlabel() == "lr"
    pasted = eval(found.summary().splitlines()[-1])
    torch.testing.assert_close(pasted.class_weights, loaded.class_weights, rtol=1e-3, atol=0)
    assert (module.hparams.lr, module.seen, module.class_weights.tolist()) == (0.03, [], [1, 1])


def test_a_number_in_hparams_reaches_the_closed_form_s_best():
    found = brief_tune(LeastSquares(), Whole(), max_steps=40, trainings=6, learn="decay")
    assert exact_loss(found.values["decay"]) < 1.005 * LEAST


def test_a_training_is_the_user_s_own_fit_and_the_hypergradient_leaves_no_trace():
    found = brief_tune(module := Classifier(), Skewed(), max_steps=15, trainings=1, learn=["class_weights"])
    torch.manual_seed(0)
    trainer(15, num_sanity_val_steps=0).fit(module, Skewed())
    torch.testing.assert_close(found.module.state_dict(), module.state_dict(), rtol=0, atol=0)
    assert found.module.seen == module.seen


def test_values_that_change_nothing_are_not_said_to_help():
    class Reseeded(Classifier):
        def __init__(self, luck=0):
            super().__init__()
            self.save_hyperparameters()

        def on_train_start(self):
            torch.rand(self.hparams.luck)

    found = brief_tune(
        Reseeded(), Skewed(), trainings=8, search={"luck": IntDistribution(0, 1000)}, sampler=grid(luck=range(1, 9))
    )
    assert "better" in outcomes(found) and not found.helped


def grid(**values):
    return optuna.samplers.GridSampler({name: list(choices) for name, choices in values.items()}, seed=0)


def test_integers_choices_and_the_data_s_arguments_and_no_training_twice():
    search = {"width": IntDistribution(8, 16, step=8), "data.batch_size": CategoricalDistribution([32, 64])}
    found = brief_tune(Classifier(), Skewed(), max_steps=None, max_epochs=1, trainings=9, search=search)
    tried = [tuple(trial.params.values()) for trial in found.study.trials]
    assert sorted(tried) == [(8, 32), (8, 64), (16, 32), (16, 64)]
    assert "every value was tried" in found.reason
    assert found.module.net[0].out_features == found.values["width"]
    assert found.module.seen == [found.values["data.batch_size"]] * (640 // found.values["data.batch_size"])


def test_accuracy_picks_the_training_and_a_loss_gives_the_gradient():
    found = brief_tune(AccuracyOnly(), Skewed(), max_steps=30, learn=["class_weights"], monitor="val_acc", mode="max")
    assert found.score == max(training.monitored for training in found.trainings) > found.trainings[0].score + 0.1
    assert validated(found.module, "val_acc") == pytest.approx(found.score)
    assert "followed the loss of `training_step` on the validation data" in str(found)


class Brittle(Classifier):
    def training_step(self, batch, batch_idx):
        if self.hparams.width == 1 and self.global_step == 3:
            raise MemoryError("too wide")
        return super().training_step(batch, batch_idx) * (math.nan if self.hparams.width == 2 else 1)


def test_a_training_that_raises_or_explodes_is_a_failed_trial_unless_the_first_raises():
    options = {"search": {"width": CategoricalDistribution([1, 2, 8])}, "learn": ["class_weights"]}
    found = brief_tune(Brittle(), Skewed(), sampler=grid(width=[1, 2]), **options)
    assert sorted(outcomes(found)) == ["diverged", "failed", "start"]
    assert [trial.state.name for trial in found.study.trials] == ["COMPLETE", "FAIL", "FAIL"]
    assert "MemoryError: too wide" in str(found)
    with pytest.raises(MemoryError):
        brief_tune(Brittle(width=1), Skewed(), **options)


def test_the_rate_of_a_bilevel_module_s_lower_optimiser():
    module = Ridge(solver=AdaptiveTPHSD(partial(torch.optim.SGD, lr=1e-3)))
    found = brief_tune(module, ridge_data(), search={"lower_optimizer.lr": RATES["lr"]}, trainings=4)
    assert found.module.solver.lower_optimizer.keywords["lr"] == found.values["lower_optimizer.lr"] != 1e-3
    assert found.values["decay"] != 0.01
    assert module.solver.lower_optimizer.keywords["lr"] == 1e-3


class Regularised(Classifier):
    def __init__(self, dropout=0.6, smoothing=0.5):
        super().__init__()
        self.save_hyperparameters()
        self.net[3], self.loss = learnable.Dropout(dropout), learnable.CrossEntropyLoss(label_smoothing=smoothing)

    def training_step(self, batch, batch_idx):
        return self.loss(self.net(batch[0]), batch[1])


def test_the_learnable_forms_follow_the_constructor_s_arguments():
    data = Skewed()
    data.train = data.validation
    found = brief_tune(Regularised(), data, max_steps=40, learn=["dropout", "smoothing"])
    assert found.values["dropout"] == pytest.approx(found.module.net[3].p.item()) and found.values["dropout"] < 0.6
    assert found.values["smoothing"] == pytest.approx(found.module.loss.label_smoothing.item())
    assert found.values["smoothing"] < 0.25


class Wrapper(Classifier):
    def __init__(self, net, lr=0.03):
        super().__init__(lr)
        self.hparams.pop("net", None)  # First, or Lightning 2.6.0 keeps it in `hparams_initial`.
        self.save_hyperparameters(ignore="net")
        self.net = net


class Hidden(LeastSquares):
    def __init__(self, body, lr=0.03):
        L.LightningModule.__init__(self)
        self.net, self.lr = body, lr


def test_a_function_builds_a_module_that_its_hparams_cannot():
    found = brief_tune(lambda lr=0.001: Wrapper(nn.Linear(4, 2), lr), Skewed(), search=RATES)
    assert found.trainings[0].values == {"lr": 0.001}
    assert found.module.hparams.lr == found.values["lr"] != 0.001


def test_weights_that_were_loaded_after_the_constructor_start_every_training():
    module = Classifier()
    module.net[0].requires_grad_(False).weight.fill_(0.25)
    found = brief_tune(module, Skewed(), search=RATES, sampler=grid(lr=[0.1]), trainings=2, monitor="train_loss")
    assert found.best == 1
    assert (found.module.net[0].weight == 0.25).all()


class NoTraining(L.Callback):
    def on_train_batch_end(self, trainer, *_):
        assert trainer.global_step < 3


class Stepping(Ridge):
    def training_step(self, batch, batch_idx):
        return self.lower_loss(batch)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learn": ["weights"]}, "`learn` names 'weights'.*'class_weights'"),
        ({"search": {"rate": RATES["lr"]}}, "`search` names 'rate'.*'lr'"),
        ({"search": {"data.size": RATES["lr"]}}, "`search` names 'data.size'.*'data.batch_size'"),
        ({"learn": ["lr"]}, "no gradient for 'lr'.*Move it to `search`"),
        ({"learn": ["dropout"]}, "no gradient for 'dropout'.*Move it to `search`"),
        ({"learn": {"class_weights": (2, 3)}}, "around its own value"),
        ({"learn": ["lr"], "search": RATES}, "both name 'lr'"),
        ({"search": {"lr": (0.1, 1)}}, "Optuna's distributions"),
        ({"search": RATES, "data": Skewed().train_dataloader()}, "no validation data"),
        ({"search": RATES, "monitor": "accuracy"}, "never logged.*'val_loss', 'val_acc'"),
        ({"search": RATES, "mode": "highest"}, "`mode` got"),
        ({"search": RATES, "max_steps": None}, "`max_steps` or `max_epochs`"),
        ({"search": RATES, "module": Hidden(nn.Linear(4, 2))}, "cannot be built again.*pass a function"),
        ({"search": {"dropout": FloatDistribution(0, 1)}, "sampler": "TPE"}, "`sampler` got"),
        ({"search": {}}, "nothing to tune"),
        ({"search": RATES, "callbacks": LearningRateFinder()}, "LearningRateFinder would overwrite 'lr'"),
        ({"search": {"trainer.clip": RATES["lr"]}}, "`search` names 'trainer.clip'"),
        ({"pruner": optuna.pruners.MedianPruner}, "`pruner` got"),
        ({"storage": "tune.db"}, "database URL"),
        ({"storage": "nosql://tune"}, "`storage` cannot be opened"),
        ({"timeout": -1}, "`timeout` got"),
        ({"module": Stepping, "data": ridge_data()}, "training_step"),
    ],
)
def test_a_mistake_is_named_before_the_first_training(options, message):
    with pytest.raises(SetupError, match=message):
        brief_tune(**{"module": Classifier(), "data": Skewed(), "callbacks": NoTraining(), **options})
