"""A module's two losses and two parameter sets, with all that lasts from one step to the next."""

import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim import Optimizer

from lightning_bilevel.derivatives import randomness
from lightning_bilevel.derivatives.batches import Part
from lightning_bilevel.derivatives.blocks import Level
from lightning_bilevel.derivatives.constraints.region import Region
from lightning_bilevel.derivatives.distributed import sharding
from lightning_bilevel.derivatives.distributed.ranks import Ranks
from lightning_bilevel.derivatives.optimized import Optimized
from lightning_bilevel.derivatives.parameters import collect_blocks
from lightning_bilevel.derivatives.pass_flag import PassFlag
from lightning_bilevel.derivatives.survey import Survey, norm_buffers, recurrent_layers, survey_loss
from lightning_bilevel.derivatives.torch_compat.kernels import differentiable_in_evaluation
from lightning_bilevel.errors import SetupError

HessianProduct = Literal["auto", "exact", "finite_difference"]


@dataclass
class ProductChoice:
    """How Hessian-vector products are computed now, and why."""

    method: Literal["exact", "finite_difference"]
    reason: str
    shift: float
    """The length of a finite difference, over 1 + ‖y‖."""
    has_exact: bool = False
    """Whether double backward is allowed and known to work."""
    next_check: int | None = None
    """The step at which the choice is checked again."""


class Problem:
    """What a solver may know of a problem before it sees a batch.

    Attributes:
        x: The upper parameters. `x.size` and `x.zeros()` give the size of a flat vector.
        y: The lower parameters.
        optimizers: In a fit, those of the module's `configure_optimizers`.
        upper_samples: How many samples the upper loss is measured on, if that is known.
    """

    def __init__(
        self,
        module: Any,
        *,
        seed: int = 0,
        ranks: Ranks | None = None,
        hessian_product: HessianProduct = "auto",
        clip: float | None = None,
        held: Collection[Tensor] = (),
        optimizers: Sequence[Optimizer] = (),
    ) -> None:
        self.module, self.optimizers = module, optimizers
        if optimizers:
            Optimized.note(module, optimizers)
        self.flag = PassFlag.of(module)
        self.x, self.y = collect_blocks(module, held)
        self.region = Region(module, self.x, self.y)
        self.prox_step: tuple[float, int] | None = None
        """Its value, and the step at which it is measured again."""
        self.everything: list[Tensor] = list(module.parameters())
        self.sharded_layers = sharding.sharded_layers(module)
        self.recurrent_layers = recurrent_layers(module)
        self.seed = seed
        self.ranks = ranks or Ranks()
        self.hessian_product = hessian_product
        self.accepts_differences = hessian_product == "finite_difference"
        self.clip = clip
        self.upper_samples: int | None = None
        self.is_trained = False
        """Whether y comes from an earlier fit."""
        self.seeks_local_solution = False
        """Whether the point itself is wanted, and not an x for another training."""
        self.is_logarithmic: bool = getattr(module, "_is_logarithmic", False)
        """Whether the module states that each entry of x is the logarithm of a coefficient in g."""
        self.is_analytic: bool = getattr(module, "_is_analytic", False)
        """Whether the module states that f holds no data, and so may choose among the minima of g."""
        self.is_adapted: bool = getattr(module, "_is_adapted", False)
        """Whether the optimisers are those of a wrapped module, which was not written for a solver."""
        self.length = 1.0
        """A typical length for y, which counts where y itself is zero."""
        self.all_data: Callable[[Level], Any] | None = None
        self.choice: ProductChoice | None = None
        self.surveys: dict[Level, Survey] = {}
        self.buffer_owners: dict[str, Level] = {}
        self.generators = randomness.torch_sources(self.y.device)
        self.tilt: Tensor | None = None
        if module.tilt:
            direction = self.y.normal("tilt", drawn_as=torch.float64)
            self.tilt = direction * (module.tilt / direction.norm())

    def renewed(self) -> "Problem":
        """The same problem over the parameters that are trainable now."""
        options: dict[str, Any] = {"ranks": self.ranks, "hessian_product": self.hessian_product, "clip": self.clip}
        problem = Problem(self.module, seed=self.seed, held=self.x.parameters, optimizers=self.optimizers, **options)
        problem.upper_samples, problem.all_data = self.upper_samples, self.all_data
        return problem

    def names(self) -> list[str]:
        """The names of the parameters in x and y."""
        own = set(map(id, self.x.parameters + self.y.parameters))
        return [name for name, parameter in self.module.named_parameters() if id(parameter) in own]

    def follow(self) -> None:
        """Call when the module has moved to another device."""
        self.x.follow()
        self.y.follow()
        self.region.follow()
        others = [source for source in self.generators if source in randomness.OTHERS.values()]
        self.generators = randomness.torch_sources(self.y.device) + others
        self.tilt = None if self.tilt is None else self.tilt.to(self.y.device)

    def survey(self, parts: dict[Level, list[Part]], autocast: torch.dtype | None = None) -> None:
        """Look at each loss once, and refuse one that cannot work."""
        surveys: dict[Level, Survey] = {}
        for level in parts:

            def look(level: Level = level) -> Survey:
                with self.flag(first=False), torch.enable_grad(), differentiable_in_evaluation(self.recurrent_layers):
                    try:
                        return survey_loss(self.module, level, parts[level][0].batch, self.y.device)
                    except RuntimeError:
                        if autocast is None:
                            raise
                    with torch.autocast(self.y.device.type, autocast, cache_enabled=False):
                        found = survey_loss(self.module, level, parts[level][0].batch, self.y.device)
                    return Survey.union([found, Survey({"half"})])

            surveys[level] = Survey.union(self.ranks.gather(look))
        both = Survey.union(surveys.values())
        learns_x = "upper" in parts and self.x.parameters[0].requires_grad
        self._check_use(surveys["lower"].parameters, both.parameters | self._in_terms() if learns_x else None)
        upper_only = both.buffers - surveys["lower"].buffers
        self.buffer_owners = {
            name: "upper" if name in upper_only else "lower"
            for name in sorted(both.buffers | norm_buffers(self.module))
        }
        self.generators += [randomness.OTHERS[name] for name in sorted(both.generators)]
        self.surveys = surveys

    def _in_terms(self) -> set[str]:
        """The parameters that the proximal terms depend on."""
        if "lower" not in self.region.mapped:
            return set()
        with torch.enable_grad():
            image = self.region.prox("lower", self.y.read().requires_grad_(), 1.0)
            used = torch.autograd.grad(image.sum(), self.x.parameters, allow_unused=True)
        return {self.region.name(p) for p, found in zip(self.x.parameters, used, strict=True) if found is not None}

    def _check_use(self, in_lower: set[str], in_either: set[str] | None) -> None:
        names = {id(parameter): name for name, parameter in self.module.named_parameters()}
        x, y = ([names[id(parameter)] for parameter in block.parameters] for block in (self.x, self.y))
        if in_lower.isdisjoint(y):
            raise SetupError(
                f"`lower_loss` uses none of the lower parameters ({_some(y)}), so there is nothing to "
                "train. Compute it from them, or correct `lower_parameters`."
            )
        unused = [] if in_either is None else [name for name in x if name not in in_either]
        if len(unused) == len(x):
            raise SetupError(
                f"`upper_parameters` returned {_some(x)}, which neither `upper_loss` nor `lower_loss` uses, "
                "so there is nothing to learn. Use it in a loss, without `.detach()` or `.item()`."
            )
        if unused:
            warnings.warn(
                f"`upper_parameters` returned {_some(unused)}, which neither loss used on the first batch. "
                "It will not be learned unless a later batch does.",
                stacklevel=2,
            )


def _some(names: list[str]) -> str:
    return ", ".join(names[:5]) + (", ..." if len(names) > 5 else "")
