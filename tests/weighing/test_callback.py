"""`DataWeighting` in a user's own Trainer."""

import copy
from itertools import islice

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from sklearn.metrics import average_precision_score
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils import data
from torch.utils.data import DataLoader

from lightning_bilevel import DataWeighting, SetupError
from tests.support import trainer
from tests.weighing.support import BAD, ROWS, Net, blobs, noisy, validation

pytestmark = pytest.mark.filterwarnings("ignore:You're resuming", "ignore:Your `IterableDataset`")


def weighed(module, loader, groups=None, *callbacks, steps=32, held=None, ckpt_path=None, **options):
    made = trainer(steps, callback := DataWeighting(groups), *callbacks, **options)
    made.fit(module, loader, held or validation(), ckpt_path=ckpt_path)
    return callback


def test_the_influence_is_the_change_of_each_sample_s_own_loss_along_the_step():
    callback, (inputs, labels) = (
        weighed(module := Net().double(), noisy(), steps=1, precision="64-true"),
        blobs(37, 2)[:],
    )
    batch, influence, before = [inputs.double(), labels], callback.influence, copy.deepcopy(module.state_dict())
    with influence.session(0):
        influence.aim(validation())
        together = influence.of_rows(batch, 37)[0]
        alone = [influence.of_batch([column[row, None] for column in batch])[0] for row in range(37)]
        held = [blobs(150, 1)[:][0].double(), blobs(150, 1)[:][1]]
        change, loss = influence.of_batch(held)
    assert together.tolist() == pytest.approx(alone, rel=0.01, abs=1e-4)
    assert change == pytest.approx(2 * 0.05 * loss, rel=0.01)
    torch.testing.assert_close(module.state_dict(), before, rtol=0, atol=0)


class Raw(Net):
    """It has no layer, and cannot take a single row."""

    def __init__(self):
        super().__init__()
        self.net, self.weight = None, nn.Parameter(torch.zeros(4, 3))

    def training_step(self, batch):
        return cross_entropy((batch[0] @ self.weight).squeeze(), batch[1].squeeze()[:])


class Lazy(Net):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.LazyLinear(8), nn.ReLU(inplace=True), nn.LazyLinear(3))


class Recurrent(Net):
    """Time comes first, the batch is a dict, and the loss has no `reduction`."""

    def __init__(self):
        super().__init__()
        self.net, self.head = nn.GRU(4, 8), nn.Linear(8, 3)

    def training_step(self, batch):
        logs = self.head(self.net(batch["steps"])[0]).log_softmax(2).mean(0)
        return {"loss": -logs.gather(1, batch["label"][:, None]).mean(), "note": logs.max().item()}

    def validation_step(self, batch):
        self.log("val_loss", self.training_step(batch)["loss"], batch_size=len(batch["label"]))

    @staticmethod
    def collate(samples):
        inputs, labels = data.default_collate(samples)
        return {"steps": inputs.expand(2, -1, -1), "label": labels}


@pytest.mark.parametrize(
    ("kind", "loading", "options"),
    [
        (Net, {"num_workers": 1}, {"accumulate_grad_batches": 2}),
        (Net, {"shuffle": False, "drop_last": True}, {"precision": "bf16-mixed"}),
        (Net, {}, {"precision": "bf16-true"}),
        (Lazy, {}, {"num_sanity_val_steps": 0}),
        (Raw, {}, {"steps": 128}),
        (Recurrent, {"collate_fn": Recurrent.collate}, {}),
    ],
)
def test_it_finds_the_bad_samples(kind, loading, options):
    held = DataLoader(blobs(150, 1), 50, collate_fn=loading.get("collate_fn"))
    weights = weighed(kind(), noisy(**loading), held=held, **options).weights
    assert average_precision_score(BAD, -weights) > 0.85


@pytest.mark.gpu
def test_it_finds_them_on_a_gpu():
    loader, held = noisy(collate_fn=Recurrent.collate), DataLoader(blobs(150, 1), 50, collate_fn=Recurrent.collate)
    weights = weighed(Recurrent(), loader, held=held, accelerator="cuda", precision="16-mixed").weights
    assert average_precision_score(BAD, -weights) > 0.85


def test_an_epoch_keeps_its_length_and_the_user_s_sampler_is_the_start():
    class Counting(Net):
        def on_train_batch_start(self, batch, index):
            sizes.append(len(batch[0]))

    sizes, own = [], torch.arange(ROWS) % 4
    callback = weighed(Counting(), noisy(sampler=data.WeightedRandomSampler(own, 120)), steps=6)
    assert sizes == [50, 50, 20] * 2
    assert (
        not callback.weights[own == 0].any() and callback.weights[own == 3].sum() > 2 * callback.weights[own == 1].sum()
    )


def test_rows_outside_a_subset_sampler_are_never_drawn():
    weights = weighed(Net(), noisy(sampler=data.SubsetRandomSampler(range(300)))).weights
    assert not weights[300:].any() and average_precision_score(BAD[:300], -weights[:300]) > 0.85


def test_a_dataset_of_ready_batches_has_a_weight_for_each():
    batches = [blobs(20, number, number % 3 == 0)[:] for number in range(18)]
    weights = weighed(Net(), DataLoader(batches, batch_size=None, shuffle=True), steps=90).weights
    assert weights[::3].max() < min(weights[1::3].min(), weights[2::3].min())


class Stream(data.IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return iter(self.rows)


class SizedStream(Stream):
    def __len__(self):
        return len(self.rows)


PARTS = [blobs(300, 2, 1), blobs(100, 3)]


@pytest.mark.parametrize(
    ("dataset", "groups", "good"),
    [
        (data.ConcatDataset(PARTS), "datasets", 1),
        (data.ConcatDataset(PARTS), ["scraped"] * 300 + ["checked"] * 100, "checked"),
        (data.ChainDataset([Stream(part) for part in PARTS]), "datasets", 1),
        (data.ChainDataset([SizedStream(part) for part in PARTS]), "datasets", 1),
    ],
)
def test_the_share_goes_to_the_good_source(dataset, groups, good):
    assert weighed(Net(), DataLoader(dataset, 50), groups).shares[good] > 0.85


def test_an_epoch_of_streams_has_as_many_samples_as_they_have():
    callback = weighed(Net(), DataLoader(data.ChainDataset([Stream(part) for part in PARTS]), 50), "datasets", steps=1)
    assert len(list(islice(callback.data.loader(), 20))) == 8


@pytest.mark.parametrize(("step", "workers"), [(13, 0), (16, 0), (13, 1)])
def test_a_resumed_training_ends_with_the_same_weights(step, workers):
    saver, modules = ModelCheckpoint("kept", "{step}", every_n_train_steps=step, save_top_k=-1), [Net(0.2), Net(0.2)]
    options = {"steps": 26, "enable_checkpointing": True, "check_val_every_n_epoch": 100, "num_sanity_val_steps": 0}
    first = weighed(modules[0], noisy(num_workers=workers), None, saver, **options)
    second = weighed(modules[1], noisy(num_workers=workers), ckpt_path=f"kept/step={step}.ckpt", **options)
    assert first.weights.std() > 0.1 and first.weights.equal(second.weights)
    torch.testing.assert_close(modules[0].state_dict(), modules[1].state_dict(), rtol=0, atol=0)


class Buckets(data.BatchSampler):
    pass


@pytest.mark.parametrize(
    ("loader", "groups", "message"),
    [
        (noisy, [0, 1], "one key for each of 400"),
        (noisy, "datasets", "ConcatDataset"),
        (noisy, [0] * ROWS, "only one key"),
        (lambda: {"only": noisy()}, None, "Pass it bare"),
        (lambda: DataLoader(Stream(PARTS[0]), 50), None, "A stream has no index"),
        (lambda: DataLoader(PARTS[0], batch_sampler=Buckets(range(300), 50, False)), None, "how often Buckets draws"),
        (lambda: [noisy(), noisy()], None, "Only one training loader"),
    ],
)
def test_what_cannot_be_weighed_is_refused(loader, groups, message):
    with pytest.raises(SetupError, match=message):
        weighed(Net(), loader(), groups)
