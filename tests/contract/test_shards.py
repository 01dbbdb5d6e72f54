"""y sharded over two CPU processes on loopback."""

import contextlib

import pytest
import torch

from lightning_bilevel import SetupError
from lightning_bilevel.derivatives import randomness
from tests.contract.two_shards import ALL, Sharded, evaluated, trained
from tests.support import python

pytestmark = [
    pytest.mark.slow,
    pytest.mark.xdist_group("shards"),
    pytest.mark.filterwarnings("ignore:.*neither loss used"),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with contextlib.chdir(folder := tmp_path_factory.mktemp("shards")):
        finished = python("-m", "tests.contract.two_shards")
    assert finished.returncode == 0, finished.stderr
    return folder


@pytest.fixture(scope="module")
def ranks(folder):
    return [torch.load(folder / f"{rank}.pt") for rank in (0, 1)]


@pytest.mark.parametrize("name", ALL)
def test_two_shards_end_where_one_process_does(ranks, name):
    alone = trained(Sharded(solver=ALL[name]()), 8)
    torch.testing.assert_close(ranks[0][name]["state"], ranks[1][name]["state"], rtol=0, atol=0)
    torch.testing.assert_close(ranks[0][name]["state"], alone["state"], rtol=0, atol=1e-3)
    assert ranks[0][name]["switches"] == alone["switches"]


@pytest.mark.parametrize("name", ["AdaptiveTPHSD-folder", "Adam-folder", "Adam-file"])
def test_a_resume_ends_on_the_same_bits(ranks, name):
    torch.testing.assert_close(*ranks[1][name], rtol=0, atol=0)


def test_each_rank_holds_half_of_the_state(ranks):
    whole = trained(Sharded(width=200), 8)["size"]
    assert all(0.4 * whole < rank["wide"]["size"] < 0.6 * whole for rank in ranks)


def test_certify_refit_and_a_continued_tuning_agree_with_one_process(ranks, folder):
    sharded, alone = ranks[0]["evaluated"], evaluated(8, slice(None))
    # An unfinished iteration, on differences in one case and on exact products in the other.
    assert sharded.pop("stationarity") == pytest.approx(alone.pop("stationarity"), rel=0.2)
    torch.testing.assert_close(sharded, alone, rtol=0.02, atol=2e-3)
    assert [path.name for path in folder.glob("tuning/*")] == ["version_0"]


def test_a_penalty_that_stays_a_dtensor_is_explained(ranks):
    assert "sum_of_squares" in ranks[0]["penalty"]


def test_one_process_loads_the_weights_of_a_single_file_but_does_not_resume_from_it(folder):
    path = folder / "Adam-file/step=5.ckpt"
    assert not Sharded.load_from_checkpoint(path).net[0].weight.equal(Sharded().net[0].weight)
    with pytest.raises(SetupError, match="sharded over 2 processes"):
        trained(Sharded(solver=ALL["Adam"]()), 8, ckpt_path=path)


def test_any_range_of_a_random_vector_can_be_drawn_alone():
    whole = randomness.normal(torch.empty(200_000), "here")
    assert randomness.normal_range(60_000, 80_000, 200_000, torch.float32, ["here"]).equal(whole[60_000:140_000])
    assert not whole[:100].equal(whole[2**16 :][:100])
