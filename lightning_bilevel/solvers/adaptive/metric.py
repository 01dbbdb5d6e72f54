"""A model of H for a y that is one linear layer, whose stiff directions are those of its inputs."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lightning_bilevel.derivatives import Oracle

_RANK = 48


@dataclass
class Metric:
    """H/‖H‖ ≈ C + floor, for each output alike. C is the Nyström approximation of the inputs' covariance, scaled
    to a norm of 1."""

    places: Tensor | None = None
    """The positions in y, by output and input."""
    basis: Tensor | None = None
    """C's eigenvectors, as columns."""
    values: Tensor | None = None
    floor: float = 1.0
    """The mean curvature over ‖H‖. It covers a penalty on y, and the directions that C misses."""

    @property
    def known(self) -> bool:
        return self.places is not None

    @classmethod
    def measure(cls, oracle: Oracle) -> "Metric":
        """The model, from one forward pass. It is not `known` if y is of another form."""
        sketch = oracle._sketch_inputs(_RANK)
        if sketch is None:
            return cls()
        places, *matrices = sketch
        probes, images = (matrix.numpy(force=True).astype(np.float64) for matrix in matrices)
        if not (np.isfinite(images).all() and images.any()):
            return cls()
        images /= np.abs(images).max()
        sizes, turn = np.linalg.eigh(probes.T @ images)
        sound = sizes > 1e-5 * sizes[-1]
        root = images @ (turn[:, sound] / np.sqrt(sizes[sound]))
        values, turn = np.linalg.eigh(root.T @ root)
        sound = values > 1e-4 * values[-1]
        basis = root @ (turn[:, sound] / np.sqrt(values[sound]))
        return cls(places, oracle.y.new_tensor(basis), oracle.y.new_tensor(values[sound] / values[-1]))

    def solve(self, vector: Tensor, shift: float) -> Tensor:
        """(C + floor + shift)⁻¹ times `vector`, as a fresh tensor."""
        assert self.values is not None
        level = max(self.floor + shift, 1e-3)
        return self._filter(vector, self.values / (self.values + level)).sub_(vector).div_(-level)

    def stiffest(self, vector: Tensor) -> Tensor:
        """What several rounds of the power iteration would make of `vector`."""
        assert self.values is not None
        return self._filter(vector, self.values**8)

    def _filter(self, vector: Tensor, gains: Tensor) -> Tensor:
        assert self.places is not None and self.basis is not None
        order = self.places.view(-1)
        matrix = (vector.index_select(0, order).view_as(self.places) @ self.basis * gains) @ self.basis.T
        return torch.empty_like(vector).scatter_(0, order, matrix.view(-1))
