"""The paper's CIFAR-10 problem."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn
from torch.nn import functional

from lightning_bilevel.errors import check_number
from lightning_bilevel.problems.weight_decay import LearnedWeightDecay, Per


class LeNet(nn.Module):
    """LeNet-5 for 32 × 32 colour images, with Kaiming initialisation.

    It pools by averaging, so that with a smooth activation its loss is smooth.
    """

    def __init__(self, num_classes: int = 10) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(3, 6, 5)
        self.conv2 = nn.Conv2d(6, 16, 5)
        self.fc1 = nn.Linear(400, 120)
        self.fc2 = nn.Linear(120, 84)
        self.fc3 = nn.Linear(84, num_classes)
        for name, parameter in self.named_parameters():
            if name.endswith("weight"):
                nn.init.kaiming_normal_(parameter, nonlinearity="relu")
            else:
                nn.init.zeros_(parameter)

    def forward(self, images: Tensor, activation: Callable[[Tensor], Tensor] = functional.relu) -> Tensor:
        hidden = functional.avg_pool2d(activation(self.conv1(images)), 2)
        hidden = functional.avg_pool2d(activation(self.conv2(hidden)), 2)
        logits: Tensor = self.fc3(activation(self.fc2(activation(self.fc1(hidden.flatten(1))))))
        return logits


class CIFAR10Problem(LearnedWeightDecay):
    """One LeNet, run with GELU on the training split and with ReLU on the validation split.

    The penalty is r = ½ Σ xᵢ² yᵢ². Validation and test accuracy are measured with ReLU.

    Args:
        initial_x: Where every xᵢ starts, so the decay starts at its square. Zero would be stationary.
        penalty_in_upper: Add r to the upper loss too, as the paper does. The best x is then 0.
        per: One x for each "weight", as in the paper, for each "layer", or for the whole "model".
    """

    def __init__(
        self, initial_x: float = 0.03, penalty_in_upper: bool = True, per: Per = "weight", **kwargs: Any
    ) -> None:
        super().__init__(
            model=LeNet(),
            loss=None,
            per=per,
            initial_decay=check_number("initial_x", initial_x, above=0) ** 2,
            form="square",
            penalty_in_upper=penalty_in_upper,
            num_classes=10,
            **kwargs,
        )
        self.save_hyperparameters()

    def _save_options(self) -> None:
        """This class saves its own arguments, not those that it passes on."""

    def lower_forward(self, inputs: Tensor) -> Tensor:
        logits: Tensor = self.model(inputs, functional.gelu)
        return logits
