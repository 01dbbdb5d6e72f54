"""Folders of images for the tests."""

import numpy as np
from PIL import Image

COLOURS = {"blue": (30, 40, 210), "green": (30, 200, 40), "red": (220, 30, 30)}


def write_colours(folder, count, seed=0, classes=COLOURS, size=8):
    """`count` noisy squares of each colour."""
    generator = np.random.default_rng(seed)
    for name in classes:
        (folder / name).mkdir(parents=True)
        for number in range(count):
            pixels = np.array(COLOURS[name]) + generator.integers(-30, 30, (size, size, 3))
            Image.fromarray(pixels.astype(np.uint8)).save(folder / name / f"{name}-{number}.png")
    return folder


def write_cifar_like(root):
    write_colours(root / "train", 10, size=32)
    write_colours(root / "test", 4, seed=1, size=32)
    return root
