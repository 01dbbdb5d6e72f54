"""Torchvision's classifiers, by name."""

import difflib

from torch import nn

from lightning_bilevel.errors import SetupError, quoted


def check_name(name: str) -> None:
    import torchvision  # Slow to import, and needed only here.

    names = torchvision.models.list_models(torchvision.models)
    if name not in names:
        similar = ", ".join(difflib.get_close_matches(name, names) or ["resnet18"])
        raise SetupError(
            f"`model` got {quoted(name)}, which is neither a torchvision classifier nor a class that could be imported "
            f"and built. Pass a name such as {similar}, or the import path of your own `nn.Module`."
        )


def build(name: str, num_classes: int, pretrained: bool) -> nn.Module:
    """The model, with ImageNet weights in all but its last layer if `pretrained`."""
    import torchvision

    model: nn.Module = torchvision.models.get_model(name, num_classes=num_classes)
    if pretrained:
        try:
            source = torchvision.models.get_model(name, weights="DEFAULT").state_dict()
        except OSError as error:
            url = torchvision.models.get_model_weights(name)["DEFAULT"].url
            raise SetupError(
                f"The pretrained weights of {name} could not be downloaded ({error}). Put {url} into "
                "torch's hub cache, or leave `pretrained` out."
            ) from error
        shapes = {key: tensor.shape for key, tensor in model.state_dict().items()}
        model.load_state_dict({key: t for key, t in source.items() if shapes.get(key) == t.shape}, strict=False)
    return model
