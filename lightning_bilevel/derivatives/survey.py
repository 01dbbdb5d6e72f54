"""One look at each loss before the first step: is it usable, and what does it need?"""

import pickle
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from lightning_bilevel.derivatives import randomness
from lightning_bilevel.derivatives.blocks import Level
from lightning_bilevel.derivatives.distributed import sharding
from lightning_bilevel.derivatives.torch_compat import internals
from lightning_bilevel.errors import SetupError

BATCH_NORM = re.compile(r"(Native|Cudnn)BatchNormBackward0")
_BATCH_STATISTICS = re.compile(r"(Native|Cudnn|Sync)BatchNorm")
# Autograd nodes by what they mean for a Hessian-vector product. A finite difference that straddles a kink
# is off by the jump over the shift, and one check at one point would seldom meet that.
_TRAITS = {
    "kinks": re.compile(
        r"(Relu|LeakyRelu|Prelu|Rrelu|Threshold|Hard|Abs|Clamp|Max|Min|Amax|Amin|AdaptiveMax|Topk|Sort|Median)"
    ),
    "abs": re.compile(r"Abs|LinalgVectorNorm"),
    "batch_norm": BATCH_NORM,
    "attention": re.compile(r"ScaledDotProduct"),
    "compiled": re.compile(r"CompiledFunction"),
    "synchronised": re.compile(r"SyncBatchNorm"),
    "reentrant": re.compile(r"CheckpointFunction"),
}
_VIEW = re.compile(r"View|UnsafeView|Reshape|Slice|Select|Cat|TBackward|Transpose|Permute")
_SUPERVISED = re.compile(r"NllLoss|MseLoss|BinaryCrossEntropy|HuberLoss|SmoothL1Loss|SoftMarginLoss")


@dataclass
class Survey:
    """What one loss does, as seen on one batch."""

    traits: set[str] = field(default_factory=set)
    """Keys of `_TRAITS`, "batch_statistics" for BatchNorm in training mode, "custom" for a hand-written backward pass,
    "recurrent" for such a layer, "random" for a loss that draws from torch's generators, and "half" for one that runs
    only under autocast."""
    parameters: set[str] = field(default_factory=set)
    sparse: set[str] = field(default_factory=set)
    """The parameters whose absolute values it takes."""
    buffers: set[str] = field(default_factory=set)
    """The buffers that a pass changes."""
    samples: set[int] = field(default_factory=set)
    """How many targets each of torch's supervised losses was given, which reveals data kept in the module."""
    generators: set[str] = field(default_factory=set)
    """The random generators besides torch's that a pass draws from."""

    @classmethod
    def union(cls, surveys: Iterable["Survey"]) -> "Survey":
        merged = cls()
        for survey in surveys:
            for name, found in vars(survey).items():
                getattr(merged, name).update(found)
        return merged


def as_loss(value: Any, level: Level) -> Tensor:
    """Check that a loss is a scalar tensor."""
    if type(value) is not Tensor and sharding.is_sharded(value):
        raise SetupError(f"`{level}_loss` returned a DTensor. {sharding.PENALTY_ADVICE}")
    if isinstance(value, Tensor) and value.numel() == 1:
        return value if value.ndim == 0 else value.reshape(())
    if isinstance(value, Tensor):
        raise SetupError(
            f"`{level}_loss` returned a tensor of shape {tuple(value.shape)}, not a scalar. "
            "Reduce it, for example with `.mean()`."
        )
    got = "None" if value is None else f"a {type(value).__name__}"
    raise SetupError(
        f"`{level}_loss` returned {got}. Return a scalar tensor computed from the parameters, without `.item()`."
    )


def survey_loss(module: nn.Module, level: Level, batch: Any, device: torch.device) -> Survey:
    """Run a loss once, and leave the buffers and the random state as they were."""
    before = {name: buffer.clone() for name, buffer in module.named_buffers()}
    survey, sources, layers = Survey(), randomness.torch_sources(device), sharding.sharded_layers(module)
    try:
        with randomness.preserved([*sources, *randomness.OTHERS.values()]):
            states, own = _generator_states(), [source.get_state() for source in sources]
            loss = as_loss(getattr(module, f"{level}_loss")(batch), level)
            survey.generators = {name for name, state in _generator_states().items() if state != states[name]}
            if not all(state.equal(source.get_state()) for state, source in zip(own, sources, strict=True)):
                survey.traits.add("random")
    except (RuntimeError, AssertionError) as error:
        if layers and "DTensor" in str(error):
            raise SetupError(f"`{level}_loss` mixes DTensors and plain ones. {sharding.PENALTY_ADVICE}") from error
        raise
    finally:
        sharding.reshard(layers)
        for name, buffer in module.named_buffers():
            old = before.get(name)
            comparable = old is not None and old.shape == buffer.shape and buffer.layout == torch.strided
            if old is not None and comparable and not buffer.isclose(old, 0, 0, equal_nan=True).all():
                survey.buffers.add(name)
                buffer.data.copy_(old)
    if not loss.requires_grad:
        raise SetupError(
            f"`{level}_loss` returned a tensor that is detached from every trainable parameter. Compute it "
            "from the parameters, without `.detach()`, `.item()`, `torch.no_grad()` or `torch.tensor(...)`."
        )
    names = {id(parameter): name for name, parameter in module.named_parameters()}
    nodes = list(graph_nodes([loss]))
    for node in nodes:
        kind = type(node).__name__
        survey.traits.update(trait for trait, pattern in _TRAITS.items() if pattern.match(kind))
        if _SUPERVISED.match(kind):
            survey.samples.update(len(target) for target in internals.saved(node, "target") or [] if target.ndim)
        if _is_sparsifying(node):
            survey.sparse.update(names[id(leaf)] for leaf in _viewed_leaves(node) if id(leaf) in names)
        if _BATCH_STATISTICS.match(kind) and internals.saved(node, "training") != [False]:
            survey.traits.add("batch_statistics")
        if internals.is_custom(node):
            survey.traits.add("custom")
    for layer in recurrent_layers(module):  # cuDNN keeps a generator of its own for their dropout.
        survey.traits.update(["recurrent", "random"] if layer.dropout and layer.training else ["recurrent"])
    leaves = internals.leaves(nodes) if nodes else [loss]
    if leaves is None or "reentrant" in survey.traits or layers:  # Neither shows the parameters that it uses.
        leaves = list(module.parameters())
    survey.parameters = {names[id(leaf)] for leaf in leaves if id(leaf) in names}
    return survey


def _is_sparsifying(node: Any) -> bool:
    """An absolute value, an L1 norm, or the norms of groups."""
    order, axes = internals.saved(node, "ord", "dim") or (2, None)
    return bool(_TRAITS["abs"].match(kind := type(node).__name__) and (kind.startswith("Abs") or order == 1 or axes))


def _viewed_leaves(node: Any) -> Iterator[Tensor]:
    for parent in (parent for parent, _ in node.next_functions if parent is not None):
        yield from _viewed_leaves(parent) if _VIEW.match(type(parent).__name__) else internals.leaves([parent]) or ()


def recurrent_layers(module: nn.Module) -> list[nn.RNNBase]:
    return [layer for layer in module.modules() if isinstance(layer, nn.RNNBase)]


def norm_buffers(module: nn.Module) -> set[str]:
    """The running statistics of every norm layer, which a first batch may happen to leave unchanged."""
    return {
        name
        for prefix, layer in module.named_modules()
        if getattr(layer, "track_running_stats", False)
        for name, _ in layer.named_buffers(prefix, recurse=False)
    }


def graph_nodes(outputs: Iterable[Any]) -> Iterator[Any]:
    """Each node of the autograd graph behind `outputs`, which are tensors or nodes, once."""
    stack = [output.grad_fn if isinstance(output, Tensor) else output for output in outputs]
    seen = set()
    while stack:
        node = stack.pop()
        if node is not None and node not in seen:
            seen.add(node)
            yield node
            stack.extend(parent for parent, _ in node.next_functions)


def _generator_states() -> dict[str, bytes]:
    return {name: pickle.dumps(source.get_state()) for name, source in randomness.OTHERS.items()}
