"""Pre-norm transformer layers for either backend. Their scopes' names are a checkpoint's keys."""

from __future__ import annotations

import numpy as np

from mmdm.nn.backend import Array, Scope, constant, uniform

_MAX_PERIOD = 10_000.0  # of the sinusoidal encoding, as in Vaswani et al.


class Linear:
    def __init__(
        self, scope: Scope, inputs: int, outputs: int, *, bias: bool = True, zero: bool = False
    ) -> None:
        self.backend, initialise = scope.backend, constant(0) if zero else uniform(inputs**-0.5)
        self.weight = scope.parameter("weight", (outputs, inputs), initialise)
        self.bias = scope.parameter("bias", (outputs,), initialise) if bias else None

    def __call__(self, values: Array) -> Array:
        return self.backend.linear(values, self.weight, self.bias)


class LayerNorm:
    def __init__(self, scope: Scope, width: int) -> None:
        self.backend = scope.backend
        self.weight = scope.parameter("weight", (width,), constant(1))
        self.bias = scope.parameter("bias", (width,), constant(0))

    def __call__(self, values: Array) -> Array:
        return self.backend.layer_norm(values, self.weight, self.bias)


class Projection:
    """A layer norm, then a linear layer."""

    def __init__(self, scope: Scope, inputs: int, outputs: int) -> None:
        self.norm, self.linear = LayerNorm(scope / 0, inputs), Linear(scope / 1, inputs, outputs)

    def __call__(self, values: Array) -> Array:
        return self.linear(self.norm(values))


class FeedForward:
    """A residual two-layer network."""

    def __init__(self, scope: Scope, width: int, size: int) -> None:
        self.backend, self.expand = scope.backend, Projection(scope / "layers", width, size)
        self.out = Linear(scope / "layers" / 3, size, width)

    def __call__(self, tokens: Array) -> Array:
        return tokens + self.out(self.backend.gelu(self.expand(tokens)))


class SelfAttention:
    """Attention among tokens [B, N, width], then a feed-forward network."""

    def __init__(self, scope: Scope, width: int, heads: int, head_size: int, ffn_size: int) -> None:
        self.backend, self.heads, self.size = scope.backend, heads, heads * head_size
        self.norm = LayerNorm(scope / "norm", width)
        self.qkv = Linear(scope / "qkv", width, 3 * self.size, bias=False)
        self.out = Linear(scope / "out", self.size, width)
        self.feed_forward = FeedForward(scope / "feed_forward", width, ffn_size)

    def __call__(self, tokens: Array, bias: Array = None) -> Array:
        qkv = self.qkv(self.norm(tokens))
        query, key, value = (qkv[..., i * self.size : (i + 1) * self.size] for i in range(3))
        mixed = self.backend.attend(query, key, value, self.heads, bias)
        return self.feed_forward(tokens + self.out(mixed))


class StepEmbedding:
    """The diffusion step [B] as a vector [B, width]: sinusoids through a two-layer network."""

    def __init__(self, scope: Scope, width: int, steps: int) -> None:
        half = (width + 1) // 2
        angles = np.arange(steps)[:, None] * _MAX_PERIOD ** -(np.arange(half) / half)
        self.table = np.hstack([np.sin(angles), np.cos(angles)], dtype=np.float32)[:, :width]
        self.backend = scope.backend
        self.first, self.second = (Linear(scope / "layers" / i, width, width) for i in (0, 2))

    def __call__(self, step: Array) -> Array:
        return self.second(self.backend.silu(self.first(self.backend.from_numpy(self.table)[step])))
