"""Meta-Weight-Net (Shu and others, 2019): a small network weighs each sample by its loss."""

import torch
from common import accuracy, digits, fit, save
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from lightning_bilevel import BilevelDataModule, BilevelLightningModule, LowerOnly, Solver


class MetaWeightNet(BilevelLightningModule):
    def __init__(self, solver: Solver | None = None) -> None:
        super().__init__(solver=solver)
        self.classifier = nn.Sequential(nn.Linear(64, 32), nn.GELU(), nn.Linear(32, 10))
        self.weigher = nn.Sequential(nn.Linear(1, 20), nn.ReLU(), nn.Linear(20, 1), nn.Sigmoid())

    def upper_parameters(self) -> list[Tensor]:
        return list(self.weigher.parameters())

    def upper_loss(self, batch: list[Tensor]) -> Tensor:
        return cross_entropy(self.classifier(batch[0]), batch[1])

    def lower_loss(self, batch: list[Tensor]) -> Tensor:
        losses = cross_entropy(self.classifier(batch[0]), batch[1], reduction="none")
        decay = sum(weight.square().sum() for weight in self.classifier.parameters())
        return (self.weigher(losses.detach()[:, None])[:, 0] * losses).mean() + 0.0005 * decay


train, trusted, test = digits(600, 200)
wrong = torch.rand(600) < 0.4
train.tensors[1].add_(wrong * torch.randint(1, 10, (600,))).remainder_(10)
module, plain = MetaWeightNet(), MetaWeightNet(LowerOnly())
for one in (module, plain):
    fit(one, BilevelDataModule(trusted, train, 100, steps_per_epoch=100), 1000)

axes = (figure := Figure(figsize=(7, 3), layout="tight")).subplots()
with torch.no_grad():
    losses = cross_entropy(module.classifier(train.tensors[0]), train.tensors[1], reduction="none")
    for name, rows in (("right label", ~wrong), ("wrong label", wrong)):
        axes.plot(losses[rows], module.weigher(losses[rows, None]), ".", label=name)
    learned, fixed = (accuracy(one.classifier(test.tensors[0]), test.tensors[1]) for one in (module, plain))
axes.set(xlabel="loss", ylabel="weight", title=f"{learned} on the test split, and {fixed} with the weights unlearned")
axes.legend()
save(figure, "meta_weight_net")
