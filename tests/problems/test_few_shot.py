"""`FewShotLearner` and its data."""

import copy
from collections import UserDict

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.utils.checkpoint import checkpoint
from torch.utils.data import Dataset, TensorDataset

from benchmarks.problems.few_shot import saved_bytes
from lightning_bilevel import DivergenceError, FewShotDataModule, FewShotLearner, SetupError, SinusoidProblem
from lightning_bilevel.problems.few_shot.sinusoids import Sinusoids
from tests.support import QUIET, flat

FORMS = ["unrolled", "first_order", "implicit"]


def trainer(steps, **options):
    return L.Trainer(max_steps=steps, **{**QUIET, **options})


def network(*middle, outputs=1):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 6), *middle, nn.Tanh(), nn.Linear(6, outputs))


def tasks(count=3):
    inputs = torch.randn(2, count, 5, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    targets = inputs.sum(-1, keepdim=True).sin()
    return {"support": (inputs[0], targets[0]), "query": (inputs[1], targets[1])}


def clusters(classes, seed=0):
    """Two features tell the classes apart, and two are loud noise."""
    generator, labels = torch.Generator().manual_seed(seed), torch.arange(10 * classes) % classes
    centres = torch.randn(classes, 4, generator=generator) * torch.tensor([1, 1, 0, 0])
    noise = torch.randn(len(labels), 4, generator=generator) * torch.tensor([0.1, 0.1, 2, 2])
    return TensorDataset(centres[labels] + noise, labels)


def episodes(batch_size=4, **options):
    return FewShotDataModule(clusters(40), ways=3, queries=2, batch_size=batch_size, steps_per_epoch=5, **options)


def hypergradient(learner, batch):
    return parameters_to_vector(torch.autograd.grad(learner.query_loss(batch), list(learner.parameters())))


@pytest.mark.parametrize("layers", [None, ["2"]])
@pytest.mark.parametrize(
    "options", [{}, {"hypergradient": "implicit", "pull": 4.0, "inner_steps": 120, "iterations": 40}], ids=FORMS[::2]
)
def test_the_hypergradient_matches_finite_differences(options, layers):
    learner = FewShotLearner(network(), inner_rate=0.08, adapted_layers=layers, **options).double()
    found, start = hypergradient(learner, tasks()), flat(learner)
    for direction in torch.randn(2, len(start), dtype=torch.float64):
        sides = []
        for step in (1e-6, -1e-6):
            vector_to_parameters(start + step * direction, learner.parameters())
            sides.append(learner.query_loss(tasks()).item())
        assert float(found @ direction) == pytest.approx((sides[0] - sides[1]) / 2e-6, rel=1e-5)


def test_the_first_order_form_is_the_query_gradient_after_plain_sgd():
    learner, expected = FewShotLearner(network(), hypergradient="first_order", inner_rate=0.1).double(), 0
    for *support, inputs, targets in zip(*tasks()["support"], *tasks()["query"], strict=True):
        model = copy.deepcopy(learner.model)
        for _ in range(5):
            model.zero_grad()
            (model(support[0]) - support[1]).square().mean().backward()
            torch.optim.SGD(model.parameters(), 0.1).step()
        torch.testing.assert_close(flat(learner.adapt(*support)), flat(model))
        loss = (model(inputs) - targets).square().mean()
        expected += parameters_to_vector(torch.autograd.grad(loss, list(model.parameters()))) / 3
    torch.testing.assert_close(hypergradient(learner, tasks()), expected)


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(1, 6, batch_first=True)

    def forward(self, inputs):
        return self.lstm(inputs[..., None])[0][:, -1]


class Branching(nn.Module):
    def forward(self, inputs):
        return inputs if inputs.sum() > 0 else -inputs


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("layer", [nn.BatchNorm1d(6), Branching(), Recurrent()], ids=lambda layer: type(layer).__name__)
def test_a_batch_of_tasks_is_the_mean_of_each_alone(layer, form):
    learner = FewShotLearner(network(layer), hypergradient=form, inner_steps=2, iterations=2).double()
    before = copy.deepcopy(learner.state_dict())
    alone = [{name: [part[[task]] for part in pair] for name, pair in tasks().items()} for task in range(3)]
    expected = sum(hypergradient(learner, task) for task in alone) / 3
    torch.testing.assert_close(hypergradient(learner, tasks()), expected)
    torch.testing.assert_close(learner.state_dict(), before, rtol=0, atol=0)


def test_only_the_chosen_layers_adapt():
    learner = FewShotLearner(network(), adapted_layers=["2"])
    adapted = learner.adapt(torch.randn(5, 4), torch.randn(5))
    assert torch.equal(adapted[0].weight, learner.model[0].weight)
    assert not torch.equal(adapted[2].weight, learner.model[2].weight)


def test_only_unrolling_needs_more_memory_for_more_steps():
    def growth(form):
        learners = (SinusoidProblem(hypergradient=form, inner_steps=steps) for steps in (4, 20))
        few, many = (saved_bytes(learner, Sinusoids("", 2, 10)[0]) for learner in learners)
        return many / few

    assert growth("implicit") == 1 < growth("unrolled") / 3


def test_it_learns_to_learn_unseen_classes():
    learner = FewShotLearner(network(outputs=3), learning_rate=0.02)
    data = episodes(8, test=clusters(20, seed=1), evaluation_steps=10)
    before = trainer(0).test(learner, data, verbose=False)[0]["test/accuracy"]
    trainer(150).fit(learner, data)
    assert trainer(0).test(learner, data, verbose=False)[0]["test/accuracy"] > before + 0.25


@pytest.mark.parametrize("step", [5, 7])
def test_a_resumed_run_ends_on_the_same_bits(step):
    saver = ModelCheckpoint("saved", "{step}", every_n_train_steps=step, save_top_k=-1)
    unbroken = FewShotLearner(network(nn.Dropout(0.3), outputs=3), hypergradient="implicit", inner_steps=2)
    trainer(13, callbacks=[saver], enable_checkpointing=True).fit(unbroken, episodes(validation=clusters(5)))
    path = f"saved/step={step}.ckpt"
    resumed = FewShotLearner.load_from_checkpoint(path, model=network(nn.Dropout(0.3), outputs=3), weights_only=True)
    trainer(13).fit(resumed, episodes(validation=clusters(5)), ckpt_path=path)
    assert torch.equal(flat(resumed), flat(unbroken))


def test_a_task_has_its_classes_and_no_sample_twice():
    rows = torch.arange(60)
    data = FewShotDataModule(TensorDataset(rows, rows % 6 + 10), ways=3, shots=2, queries=4, steps_per_epoch=1)
    loader = data.train_dataloader()
    (first,), (second,) = loader, loader
    assert not torch.equal(first["support"][0], second["support"][0])
    for support, labels, query, answers in zip(*first["support"], *first["query"], strict=True):
        assert len({*support.tolist(), *query.tolist()}) == 18
        assert (labels.bincount().tolist(), answers.bincount().tolist()) == ([2] * 3, [4] * 3)
        pairs = set(zip((torch.cat([support, query]) % 6).tolist(), torch.cat([labels, answers]).tolist(), strict=True))
        assert len(pairs) == len({own for own, _ in pairs}) == 3


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: FewShotLearner(network(), adapted_layers=["head"]), "`adapted_layers` got 'head'.*Choose from 0, 2"),
        (lambda: FewShotLearner(network(), pull=1.0), "`pull` applies"),
        (lambda: FewShotLearner(network()).query_loss(tasks()["query"]), "A batch must be"),
        (lambda: FewShotLearner(network(), torch.sub).query_loss(tasks()), "must return a scalar"),
        (lambda: FewShotDataModule(clusters(4)).train_dataloader(), "Only 4 of the 4 classes.*needs 5"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(SetupError, match=message):
        mistake()


def test_a_run_that_blows_up_keeps_its_weights():
    learner = SinusoidProblem(inner_rate=1e9)
    start = flat(learner)
    with pytest.raises(DivergenceError, match="Lower `inner_rate`"):
        trainer(3).fit(learner)
    assert torch.equal(flat(learner), start)


def test_the_implicit_form_finds_the_minimum_from_a_rate_that_is_unstable():
    learner = FewShotLearner(nn.Linear(4, 1, bias=False), None, "implicit", 200, inner_rate=50.0, pull=1.0).double()
    inputs, targets = (part[0] for part in tasks()["support"])
    expected = torch.linalg.solve(
        0.4 * inputs.T @ inputs + torch.eye(4), 0.4 * inputs.T @ targets[:, 0] + flat(learner)
    )
    torch.testing.assert_close(flat(learner.adapt(inputs, targets)), expected, rtol=0, atol=1e-6)


def test_an_adapted_model_labels_one_sample_as_it_does_in_a_batch():
    inputs, labels = clusters(3).tensors
    inputs, learner = inputs.double(), FewShotLearner(network(nn.BatchNorm1d(6), outputs=3), inner_steps=30).double()
    model = learner.adapt(inputs[:15], labels[:15])
    torch.testing.assert_close(torch.cat([model(row[None]) for row in inputs]), model(inputs))
    support = (inputs[None, :15], labels[None, :15])
    torch.testing.assert_close(model(inputs[:15]), learner.predict_step({"support": support, "query": support})[0])


class Frugal(nn.Sequential):
    """Recomputes all but its last layer."""

    reentrant = False

    def forward(self, inputs):
        body = nn.Sequential(*list(self)[:-1])
        return self[-1](checkpoint(body, inputs.detach().requires_grad_(), use_reentrant=self.reentrant))


@pytest.mark.parametrize("form", FORMS)
def test_an_activation_checkpoint_gives_the_right_hypergradient_or_is_refused(form):
    plain, frugal = (
        FewShotLearner(model, hypergradient=form, adapted_layers=["2"]).double()
        for model in (network(), Frugal(*network()))
    )
    torch.testing.assert_close(hypergradient(frugal, tasks()), hypergradient(plain, tasks()))
    for reentrant in (False, True):
        model = Frugal(*network())
        model.reentrant = reentrant
        with pytest.raises(SetupError, match="activation checkpoint around layers that adapt"):
            FewShotLearner(model, hypergradient=form).double().query_loss(tasks())
        assert all(weight.isfinite().all() and weight.grad is None for weight in model.parameters())


class Animals(Dataset):
    def __init__(self, targets, label):
        self.targets, self.label = targets, label

    def __len__(self):
        return len(self.targets)

    def __getitem__(self, row):
        return torch.tensor([float(self.label(row))]), self.label(row)


@pytest.mark.parametrize("label", [lambda row: row % 15 // 5, lambda row: row // 50])
@pytest.mark.parametrize("form", [torch.Tensor.tolist, list, lambda targets: targets[:, None]])
def test_tasks_follow_the_labels_that_are_served(label, form):
    data = FewShotDataModule(Animals(form(torch.arange(150) % 15), label), ways=3, queries=1, batch_size=20)
    batch = next(iter(data.train_dataloader()))
    assert all(len(task.unique()) == 3 for task in batch["support"][0])
    assert torch.equal(batch["support"][0], batch["query"][0])


def test_a_tokenizer_s_lists_of_any_length():
    class Bag(nn.Embedding):
        def forward(self, input_ids, attention_mask):
            return (super().forward(input_ids) * attention_mask[..., None]).sum(-2)

    rows = [
        {"input_ids": [1 + i % 5] * (1 + i % 3), "attention_mask": [1] * (1 + i % 3), "label": i % 5} for i in range(30)
    ]
    learner = FewShotLearner(Bag(6, 3), inner_steps=50)
    assert learner.query_loss(next(iter(FewShotDataModule(rows, ways=3, queries=2).train_dataloader()))) < 0.2
    encoding = UserDict({key: [row[key] for row in rows[:3]] for key in ("input_ids", "attention_mask")})
    model = learner.adapt(encoding, [2, 0, 1])
    assert model(torch.tensor([[1], [2], [3]]), torch.ones(3, 1)).argmax(1).tolist() == [2, 0, 1]
