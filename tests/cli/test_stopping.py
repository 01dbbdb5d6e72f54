"""A command that is killed fails, and says what it kept."""

import signal
from pathlib import Path

import pytest

from lightning_bilevel import SineProblem
from lightning_bilevel.cli import main
from tests.labels.support import write_shops


class Killed(SineProblem):
    def lower_loss(self, batch):
        if self.global_step == 3 and len([*Path().glob("*/runs/*.json"), *Path().glob("*/*/training_1.ckpt")]):
            signal.raise_signal(signal.SIGTERM)
        return super().lower_loss(batch)


def status(*words):
    with pytest.raises(SystemExit) as stop:
        main(list(words))
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    return stop.value.code


@pytest.fixture(autouse=True)
def plain(monkeypatch):
    monkeypatch.setattr("sys.argv", ["lightning-bilevel"])
    handler = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    yield
    signal.signal(signal.SIGTERM, handler)


@pytest.mark.parametrize(("words", "said"), [(["tune"], "1 trainings are kept"), (["compare"], "1 runs are kept")])
def test_tune_and_compare(words, said, messages, capsys):
    assert status(*words, "--model=tests.cli.test_stopping.Killed", "--trainer.max_steps=10") == 143
    assert said in messages.getvalue()
    assert "%|" not in "".join(capsys.readouterr())  # No bar without a terminal.


def test_clean(messages, monkeypatch):
    write_shops("shops.csv", "label")
    monkeypatch.setattr("torch.optim.Adam.step", lambda *_: signal.raise_signal(signal.SIGTERM))
    assert status("clean", "shops.csv") == 143
    assert "Stopped before the results were whole" in messages.getvalue()
    assert not Path("suspects.csv").exists()
