"""An ordinary module as a bilevel problem."""

import copy

import lightning as L
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from lightning_bilevel import BOME, AdaptiveTPHSD, BilevelAdapter, SetupError, certify, compare, refit
from tests.ordinary_support import Classifier, LeastSquares, Skewed, blobs
from tests.support import fit, trainer
from tests.tuning_support import BEST, LEAST, TRAIN, VALIDATION, exact_loss


class Whole(L.LightningDataModule):
    def train_dataloader(self):
        return DataLoader(TensorDataset(*TRAIN), 200)

    def val_dataloader(self):
        return DataLoader(TensorDataset(*VALIDATION), 200)


@pytest.mark.slow
def test_fit_certify_and_refit_find_the_closed_form_s_best_decay():
    problem = BilevelAdapter(module := LeastSquares(), ["decay"])
    assert not certify(problem, [VALIDATION], [TRAIN]).solved
    fit(problem, 200, Whole())
    assert module.hparams.decay == pytest.approx(BEST, rel=0.05)
    assert certify(problem, [VALIDATION], [TRAIN]).solved
    assert refit(problem, Whole()).upper_loss(VALIDATION).item() == pytest.approx(LEAST, rel=1e-3)


@pytest.mark.slow
def test_compare_takes_it():
    def build():
        return BilevelAdapter(LeastSquares(), ["decay"])

    found = compare(build, Whole(), solvers=[AdaptiveTPHSD(), BOME()], seeds=1, max_steps=80, progress_bar=False)
    assert found.runs[0].final["bilevel/upper_loss"] < 1.02 * LEAST < exact_loss(0.01)


def test_the_losses_leave_the_metrics_the_lists_and_the_logs_alone():
    problem, batch = BilevelAdapter(module := Classifier(), ["class_weights"]), blobs(20, 0.5, 0).tensors
    assert torch.autograd.grad(problem.lower_loss(batch), problem.upper_parameters())[0].all()
    assert problem.upper_loss(batch).requires_grad
    assert (module.seen, module.accuracy.update_count, problem.followed) == ([], 0, "`val_loss`")


@pytest.mark.parametrize("whole", ["logged", "returned"])
def test_f_is_the_whole_loss_and_not_the_first_of_its_terms(whole):
    class Terms(Classifier):
        def validation_step(self, batch, batch_idx):
            logits = self.net(batch[0])
            self.log("val/size_loss", size := logits.square().mean())
            total = size + torch.nn.functional.cross_entropy(logits, batch[1])
            self.log("val/loss", total if whole == "logged" else total.detach())
            return total if whole == "returned" else None

    problem, batch = BilevelAdapter(module := Terms(), ["class_weights"]), blobs(20, 0.5, 0).tensors
    logits = module.eval().net(batch[0])
    wanted = logits.square().mean() + torch.nn.functional.cross_entropy(logits, batch[1])
    torch.testing.assert_close(problem.upper_loss(batch), wanted)


def test_forward_and_test_step_see_the_present_values():
    class Tested(Classifier):
        def forward(self):
            return self.class_weights

        def test_step(self, batch):
            self.log("weight", self.class_weights[0])

    problem = BilevelAdapter(Tested(), ["class_weights"])
    problem.x[0].data.fill_(3).log_()
    assert problem().tolist() == pytest.approx([3, 3])
    assert trainer(1).test(problem, DataLoader(blobs(20, 0.5, 0), 20), verbose=False) == [pytest.approx({"weight": 3})]


class AccuracyOnly(Classifier):
    def validation_step(self, batch, batch_idx):
        self.log("val_acc", (self.net(batch[0]).argmax(1) == batch[1]).float().mean())


def test_without_a_validation_loss_f_is_the_training_loss_under_the_starting_values():
    problem, batch = BilevelAdapter(module := AccuracyOnly(dropout=0.5), ["class_weights"]), blobs(20, 0.5, 0).tensors
    problem.x[0].data += 1
    twin = copy.deepcopy(module.net)
    twin[3].eval()
    torch.testing.assert_close(problem.upper_loss(batch), torch.nn.functional.cross_entropy(twin(batch[0]), batch[1]))


def test_another_upper_loss_can_be_named():
    batch = blobs(20, 0.5, 0).tensors
    problem = BilevelAdapter(Classifier(), ["class_weights"], upper_loss=lambda module, _: module.net[4].bias.sum())
    assert problem.upper_loss(batch) == problem.module.net[4].bias.sum()
    with pytest.raises(SetupError, match=r"`upper_loss` got 'val_acc'.*What has one is 'val_loss'"):
        BilevelAdapter(Classifier(), ["class_weights"], upper_loss="val_acc").upper_loss(batch)


def test_a_fit_weighs_the_rare_class_up_and_its_checkpoint_resumes():
    problem = BilevelAdapter(module := Classifier(), ["class_weights"])
    fit(problem, 150, Skewed()).save_checkpoint("saved.ckpt")
    assert module.class_weights[1] > 2 * module.class_weights[0]
    fit(again := BilevelAdapter(Classifier(), ["class_weights"]), 151, Skewed(), ckpt_path="saved.ckpt")
    torch.testing.assert_close(again.module.class_weights, module.class_weights, rtol=0.1, atol=0)


def test_a_fit_needs_validation_data():
    with pytest.raises(SetupError, match="no validation data"):
        fit(BilevelAdapter(Classifier(), ["class_weights"]), 2, Skewed().train_dataloader())
