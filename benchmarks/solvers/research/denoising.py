"""Learning the filters of a variational denoiser (Kunisch and Pock, 2013), on full batches of Fashion-MNIST."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, mse_loss

from benchmarks.running import minimise, silent_trainer
from benchmarks.solvers.everyday.parts import Rows
from benchmarks.solvers.networks.parts import drawn, fashion
from lightning_bilevel import BilevelLightningModule

STEPS, NOISE = 300, 0.1


def energy(images: Tensor, noisy: Tensor, filters: Tensor) -> Tensor:
    """The distance to the noisy images, and a smoothed absolute value of each filter's response."""
    responses = conv2d(images, filters - filters.mean((2, 3), keepdim=True))
    return (images - noisy).square().sum() / 2 + (responses.square() + 1e-4).sqrt().sum()


class Denoising(BilevelLightningModule):
    def __init__(self, clean: Tensor, noisy: Tensor, filters: Tensor, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.register_buffer("clean", clean)
        self.register_buffer("noisy", noisy)
        self.filters, self.images = nn.Parameter(filters.clone()), nn.Parameter(noisy.clone())

    def upper_parameters(self) -> list[Tensor]:
        return [self.filters]

    def upper_loss(self, batch: None) -> Tensor:
        return mse_loss(self.images, self.clean)

    def lower_loss(self, batch: None) -> Tensor:
        return energy(self.images, self.noisy, self.filters)


def _job(seed: int, count: int, size: int) -> tuple[Rows, Rows, Tensor]:
    """Clean and noisy images to learn from, others to test on, and random filters."""
    torch.manual_seed(seed)
    clean = fashion(28)[0]
    train, _, test = drawn((clean, clean + NOISE * torch.randn_like(clean)), 16, 0, 100)
    return train, test, 0.01 * torch.randn(count, 1, size, size)


def ours(seed: int, count: int = 4, size: int = 3, **options: Any) -> float:
    train, test, filters = _job(seed, count, size)
    silent_trainer(STEPS).fit(module := Denoising(*train, filters, **options))
    return _psnr(_solved(test[1], module.filters.detach()), test[0])


def usual(seed: int, rate: float, count: int = 4, size: int = 3) -> float:
    """Adam on the filters, through ten unrolled steps. It is scored by those or by the minimum, whichever is better."""
    (clean, noisy), test, filters = _job(seed, count, size)
    optimizer = torch.optim.Adam([filters.requires_grad_()], rate)
    for _ in range(STEPS):
        optimizer.zero_grad()
        mse_loss(_unrolled(noisy, filters), clean).backward()
        optimizer.step()
    return max(_psnr(denoise(test[1], filters.detach()), test[0]) for denoise in (_unrolled, _solved))


def _unrolled(noisy: Tensor, filters: Tensor) -> Tensor:
    images = noisy.clone().requires_grad_()
    for _ in range(10):
        images = images - 0.3 * torch.autograd.grad(energy(images, noisy, filters), images, create_graph=True)[0]
    return images


def _solved(noisy: Tensor, filters: Tensor) -> Tensor:
    images = noisy.clone().requires_grad_()
    minimise(lambda: energy(images, noisy, filters), [images], max_iter=200)
    return images


def _psnr(images: Tensor, clean: Tensor) -> float:
    return -10 * mse_loss(images, clean).log10().item()
