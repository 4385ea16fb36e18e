"""What a network needs in order to be written once, and to run in NumPy or in PyTorch.

Loading PyTorch takes longer than running the prior on a short take. So the prior is trained in
PyTorch and runs in NumPy. Its code uses the functions that both libraries share, through
`Backend.xp`, and the few methods of `Backend`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

Array = Any  # an array or a tensor, as the backend has them
Initialiser = Callable[[np.random.Generator, tuple[int, ...]], np.ndarray]
LAYER_NORM_EPSILON = 1e-5


class Backend(ABC):
    """An array library, with one network's parameters: stored ones, or else new random ones."""

    xp: ModuleType

    def __init__(self, source: Mapping[str, np.ndarray] | np.random.Generator) -> None:
        self._source = source
        self.weights: dict[str, np.ndarray] = {}  # what each parameter started from

    def parameter(self, name: str, shape: tuple[int, ...], initialise: Initialiser) -> Array:
        if isinstance(self._source, np.random.Generator):
            values = initialise(self._source, shape)
        elif (values := self._source[name]).shape != shape:
            raise ValueError(f"{name} has the shape {values.shape}, not {shape}")
        self.weights[name] = np.ascontiguousarray(values, np.float32)
        return self._register(name, self.weights[name])

    @abstractmethod
    def _register(self, name: str, values: np.ndarray) -> Array: ...

    @abstractmethod
    def from_numpy(self, values: np.ndarray) -> Array:
        """Copy or share an array, on the parameters' device."""

    @abstractmethod
    def to_numpy(self, values: Array) -> np.ndarray: ...

    @abstractmethod
    def detach(self, values: Array) -> Array:
        """Stop the gradient."""

    @abstractmethod
    def to_float32(self, values: Array) -> Array:
        """Leave the reduced precision of mixed-precision training."""

    @abstractmethod
    def linear(self, values: Array, weight: Array, bias: Array | None) -> Array: ...

    @abstractmethod
    def layer_norm(self, values: Array, weight: Array, bias: Array) -> Array: ...

    @abstractmethod
    def gelu(self, values: Array) -> Array: ...

    @abstractmethod
    def silu(self, values: Array) -> Array: ...

    @abstractmethod
    def convolve(self, tokens: Array, taps: Array) -> Array:
        """Convolve each channel of [B, N, J, C] along N with `taps` [3, C], padding with zeros."""

    @abstractmethod
    def attend(self, query: Array, key: Array, value: Array, heads: int, bias: Array) -> Array:
        """Attention of [B, N, H * d] to [B, M, H * d], with a `bias` [H, N, M] or None."""

    @abstractmethod
    def dot(self, a: Array, b: Array) -> Array:
        """[..., 1] the dot products of 3D vectors."""

    @abstractmethod
    def combine(self, weights: Array, vectors: Array) -> Array:
        """[..., 3] the sum of `vectors` [..., K, 3] times their `weights` [..., K]."""


@dataclass(frozen=True)
class Scope:
    """A layer's place in its network. `scope / name` is that of one of its parts."""

    backend: Backend
    prefix: str = ""

    def __truediv__(self, name: str | int) -> Scope:
        return Scope(self.backend, f"{self.prefix}{name}.")

    def parameter(self, name: str, shape: tuple[int, ...], initialise: Initialiser) -> Array:
        return self.backend.parameter(self.prefix + name, shape, initialise)


def constant(value: float | np.ndarray) -> Initialiser:
    return lambda rng, shape: np.full(shape, value)


def normal(sigma: float) -> Initialiser:
    return lambda rng, shape: rng.normal(0, sigma, shape)


def uniform(bound: float) -> Initialiser:
    return lambda rng, shape: rng.uniform(-bound, bound, shape)
