"""All that the default solver remembers, which is the state of each of its parts."""

from dataclasses import dataclass, field

import torch

from lightning_bilevel.derivatives import Pair
from lightning_bilevel.solvers.adaptive.convexity import ConvexityTest
from lightning_bilevel.solvers.adaptive.coordinates import Coordinates
from lightning_bilevel.solvers.adaptive.double_loop import DoubleLoop
from lightning_bilevel.solvers.adaptive.feasibility import FeasibilityTest
from lightning_bilevel.solvers.adaptive.finish import Finish
from lightning_bilevel.solvers.adaptive.multiplier import Multiplier
from lightning_bilevel.solvers.adaptive.newton_loop import NewtonLoop
from lightning_bilevel.solvers.adaptive.single_loop import SingleLoop
from lightning_bilevel.solvers.adaptive.warm_up import WarmUp
from lightning_bilevel.solvers.adaptive.watchdog import Watchdog
from lightning_bilevel.solvers.base import PhasedState
from lightning_bilevel.solvers.descent import Descent, NoiseTest
from lightning_bilevel.solvers.torch_optimizer import TorchOptimizer


@dataclass(kw_only=True)
class AdaptiveState(PhasedState):
    multiplier: Multiplier
    lower_optimizer: TorchOptimizer | None
    upper_optimizer: TorchOptimizer | None
    noise: NoiseTest = field(default_factory=NoiseTest)
    convexity: ConvexityTest = field(default_factory=ConvexityTest)
    feasibility: FeasibilityTest = field(default_factory=FeasibilityTest)
    descent: Descent = field(default_factory=Descent)
    watchdog: Watchdog = field(default_factory=Watchdog)
    warm_up: WarmUp = field(default_factory=WarmUp)
    coordinates: Coordinates = field(default_factory=Coordinates)
    double_loop: DoubleLoop = field(default_factory=DoubleLoop)
    single_loop: SingleLoop = field(default_factory=SingleLoop)
    newton_loop: NewtonLoop = field(default_factory=NewtonLoop)
    finish: Finish = field(default_factory=Finish)
    selected: bool = False
    """Whether the first step took y to another basin of g."""

    def begin_round(self) -> None:
        """x has taken a long step. A λ from before would lag behind it, and make x overshoot."""
        self.descent.expect_jump()
        old = self.multiplier
        self.multiplier = Multiplier(torch.zeros_like(old.value), peak_gradient=old.peak_gradient)

    def jump(self, point: Pair) -> Pair:
        """Go on from another y, where its momentum no longer applies either."""
        self.begin_round()
        self.descent.forget()
        return point
