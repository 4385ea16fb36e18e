"""The PyTorch backend: for training, and for inference on a GPU."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from mmdm.nn.backend import LAYER_NORM_EPSILON, Backend
from mmdm.nn.layers import attend
from mmdm.nn.vectors import dot


class TorchBackend(Backend):
    """Registers the parameters in `owner`, whose state is then that of a checkpoint."""

    xp = torch

    def __init__(
        self, source: Mapping[str, np.ndarray] | np.random.Generator, owner: nn.Module
    ) -> None:
        super().__init__(source)
        self.owner = owner

    def _register(self, name: str, values: np.ndarray) -> Tensor:
        module, (*path, leaf) = self.owner, name.split(".")
        for part in path:
            if not hasattr(module, part):
                module.add_module(part, nn.Module())
            module = module.get_submodule(part)
        self._latest = nn.Parameter(torch.tensor(values))
        module.register_parameter(leaf, self._latest)
        return self._latest

    def from_numpy(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, device=self._latest.device)

    def to_numpy(self, values: Tensor) -> np.ndarray:
        return values.detach().cpu().numpy()

    def detach(self, values: Tensor) -> Tensor:
        return values.detach()

    def to_float32(self, values: Tensor) -> Tensor:
        return values.float()

    def linear(self, values: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        return functional.linear(values, weight, bias)

    def layer_norm(self, values: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
        return functional.layer_norm(values, weight.shape, weight, bias, LAYER_NORM_EPSILON)

    def gelu(self, values: Tensor) -> Tensor:
        return functional.gelu(values)

    def silu(self, values: Tensor) -> Tensor:
        return functional.silu(values)

    def convolve(self, tokens: Tensor, taps: Tensor) -> Tensor:
        padded = functional.pad(tokens, (0, 0, 0, 0, 1, 1))
        return taps[0] * padded[:, :-2] + taps[1] * tokens + taps[2] * padded[:, 2:]

    def attend(
        self, query: Tensor, key: Tensor, value: Tensor, heads: int, bias: Tensor | None
    ) -> Tensor:
        return attend(query, key, value, heads, bias)

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        return dot(a, b)

    def combine(self, weights: Tensor, vectors: Tensor) -> Tensor:
        return (weights[..., None] * vectors).sum(-2)
