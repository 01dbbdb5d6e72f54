"""`FewShotLearner` against pretraining, and its meta-step against `higher` and TorchOpt, where they are installed."""

import argparse
import copy
import importlib.util
import string
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median
from typing import Any

import lightning as L
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import TensorDataset

from benchmarks.running import Row, print_table
from lightning_bilevel import FewShotDataModule, FewShotLearner, SinusoidProblem
from lightning_bilevel.problems.few_shot.sinusoids import Sinusoids
from lightning_bilevel.training.side_runs import SILENT

FORMS = ("unrolled", "first_order", "implicit")


def trainer(steps: int) -> L.Trainer:
    return L.Trainer(max_steps=steps, accelerator="cpu", limit_val_batches=0, **SILENT)


def tested(learner: FewShotLearner, name: str, data: Any = None) -> float:
    return trainer(0).test(learner, datamodule=data, verbose=False)[0][f"test/{name}"]


def pretrain(model: nn.Module, batches: Iterator[tuple[Tensor, Tensor]], loss: Callable[..., Tensor]) -> None:
    optimizer = torch.optim.Adam(model.parameters(), 1e-3)
    for inputs, targets in batches:
        optimizer.zero_grad()
        loss(model(inputs), targets).backward()
        optimizer.step()


def sinusoids(paths: argparse.Namespace) -> Iterator[Row]:
    torch.manual_seed(0)
    pooled, tasks = SinusoidProblem().model, Sinusoids("pooled", 25, 10)
    pretrain(pooled, (tasks[step]["query"] for step in range(3000)), functional.mse_loss)
    for form in FORMS:
        torch.manual_seed(0)
        trainer(paths.steps).fit(learner := SinusoidProblem(hypergradient=form))
        ours = tested(learner, "loss")
        learner.model.load_state_dict(pooled.state_dict())
        theirs = tested(learner, "loss")
        yield Row(f"Sinusoids, {form}", f"{ours:.3f} against {theirs:.3f}", "half", ours <= theirs / 2)


def glyphs(folder: Path) -> list[TensorDataset]:
    """Characters in every font of a folder, shifted at random. Every third one is kept for testing."""
    from PIL import Image, ImageDraw, ImageFont
    from torchvision.transforms.functional import to_tensor

    fonts = [ImageFont.truetype(file, 13) for file in sorted(folder.glob("DejaVu*.ttf")) if "Display" not in file.name]
    letters = string.digits + string.ascii_uppercase + "abdefghijkmnqrtyαβγδεζηθλμξπσφψωБДЖЗИЛЦЧШЮЯ#$%&?@"
    generator, sets = torch.Generator().manual_seed(0), ([], [])
    for label, letter in enumerate(letters):
        for font in fonts * 2:
            image, shift = Image.new("L", (16, 16)), 3 * torch.rand(2, generator=generator) + 6.5
            ImageDraw.Draw(image).text(shift.tolist(), letter, 255, font, "mm")
            sets[label % 3 == 0].append((to_tensor(image), torch.tensor(label)))
    return [TensorDataset(*map(torch.stack, zip(*samples, strict=True))) for samples in sets]


def convolutions(outputs: int) -> nn.Sequential:
    blocks = [(nn.Conv2d(width, 16, 3, 2, 1), nn.BatchNorm2d(16), nn.SiLU()) for width in (1, 16)]
    return nn.Sequential(*blocks[0], *blocks[1], nn.Flatten(), nn.Linear(256, outputs))


def images(paths: argparse.Namespace) -> Iterator[Row]:
    """The baseline learns all training classes at once, and then gets a new head of zeros."""
    import matplotlib

    seen, unseen = glyphs(Path(matplotlib.get_data_path(), "fonts", "ttf"))
    data = FewShotDataModule(seen, test=unseen, batch_size=4, evaluation_steps=150)
    torch.manual_seed(0)
    pooled = convolutions(int(seen.tensors[1].max()) + 1)
    pretrain(pooled, (seen[torch.randint(len(seen), (120,))] for _ in range(paths.steps)), functional.cross_entropy)
    pooled[-1] = nn.Linear(256, 5)
    nn.init.zeros_(pooled[-1].weight)
    for form in FORMS:
        torch.manual_seed(0)
        trainer(paths.steps).fit(learner := FewShotLearner(convolutions(5), hypergradient=form), data)
        ours, theirs = (tested(own, "accuracy", data) for own in (learner, FewShotLearner(pooled, hypergradient=form)))
        yield Row(f"Unseen characters, 5-way 1-shot, {form}", f"{ours:.1%} against {theirs:.1%}", "more", ours > theirs)


def saved_bytes(learner: FewShotLearner, batch: Any) -> int:
    """The most that autograd holds at one time."""
    sizes = {"now": 0, "most": 0}

    class Held:
        def __init__(self, tensor: Tensor) -> None:
            self.tensor = tensor.detach()
            sizes["now"] += tensor.nbytes
            sizes["most"] = max(sizes.values())

        def __del__(self) -> None:
            sizes["now"] -= self.tensor.nbytes

    with torch.autograd.graph.saved_tensors_hooks(Held, lambda held: held.tensor):
        learner.query_loss(batch).backward()
    return sizes["most"]


def memory(paths: argparse.Namespace) -> Iterator[Row]:
    for form in ("implicit", "unrolled"):
        learners = (SinusoidProblem(hypergradient=form, inner_steps=steps) for steps in (5, 100))
        few, many = (saved_bytes(learner, Sinusoids("", 25, 10)[0]) for learner in learners)
        limit = ("1×", many <= few) if form == "implicit" else ()
        yield Row(f"Autograd's memory at 100 inner steps over 5, {form}", f"{many / few:.2f}×", *limit)


def with_higher(learner: FewShotLearner, batch: Any) -> None:
    import higher

    inner = torch.optim.SGD(learner.model.parameters(), learner.inner_rate)
    for *support, inputs, targets in zip(*batch["support"], *batch["query"], strict=True):
        with higher.innerloop_ctx(learner.model, inner, copy_initial_weights=False) as (model, optimizer):
            for _ in range(learner.inner_steps):
                optimizer.step(learner.loss(model(support[0]), support[1]))
            (learner.loss(model(inputs), targets) / len(batch["query"][0])).backward()


def with_torchopt(learner: FewShotLearner, batch: Any) -> None:
    import torchopt

    model = learner.model
    optimizer, start = torchopt.MetaSGD(model, learner.inner_rate), torchopt.extract_state_dict(model)
    for *support, inputs, targets in zip(*batch["support"], *batch["query"], strict=True):
        for _ in range(learner.inner_steps):
            optimizer.step(learner.loss(model(support[0]), support[1]))
        (learner.loss(model(inputs), targets) / len(batch["query"][0])).backward()
        torchopt.recover_state_dict(model, start)


def speed(paths: argparse.Namespace) -> Iterator[Row]:
    """The hypergradient of one batch, in turns. The peers' must equal ours."""
    samples = (torch.randn(8, 5, 1, 16, 16), torch.arange(5).repeat(8, 1))
    jobs = {
        "25 sinusoids": (SinusoidProblem(inner_rate=0.01), Sinusoids("", 25, 10)[0]),
        "8 image tasks": (FewShotLearner(convolutions(5), inner_rate=0.1), {"support": samples, "query": samples}),
    }
    for job, (learner, batch) in jobs.items():
        for name, peer, least in (("higher", with_higher, 1.5), ("torchopt", with_torchopt, 1.0)):
            if importlib.util.find_spec(name) is None:
                yield Row(f"{job}: {name}", "not installed")
                continue
            twins, ratios = [copy.deepcopy(learner) for _ in range(2)], []
            for _ in range(15):
                began = time.perf_counter()
                twins[0].query_loss(batch).backward()
                between = time.perf_counter()
                peer(twins[1], batch)
                ratios.append((time.perf_counter() - between) / (between - began))
            torch.testing.assert_close(*(twin.model[-1].weight.grad for twin in twins), rtol=0.02, atol=0.02)
            ratio = median(ratios)
            yield Row(f"{job}: {name}'s time over ours", f"{ratio:.1f}×", f"{least}×", ratio >= least, "3×")


if __name__ == "__main__":
    sections = {section.__name__: section for section in (speed, memory, sinusoids, images)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument("--steps", type=int, default=1500)
    arguments = parser.parse_args()
    print_table(row for name in arguments.only for row in sections[name](arguments))
