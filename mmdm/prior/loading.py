"""Loading the prior from a checkpoint, including those of its first architecture.

That architecture has no `decoder_depth` among its settings. Its encoder takes the local features
alone, and its decoder is small. It runs as it is, and training upgrades it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mmdm.body import JOINTS
from mmdm.checkpoint import Checkpoint
from mmdm.nn.backend import Array, Backend, Scope
from mmdm.nn.numpy_backend import NumpyBackend
from mmdm.prior.blocks import PriorShape, TemporalBlock, to_frames, to_patches
from mmdm.prior.features import LOCAL_FEATURES, LOCAL_PROPOSALS
from mmdm.prior.layers import LayerNorm, Linear, Projection, StepEmbedding
from mmdm.prior.network import Denoised, Diffusion, Encoder, Encoding, Prior

_HEAD_SIZE = 16


class SmallDecoder(Diffusion):
    """Cross-attention to the pose tokens, then one temporal block. It denoises white noise."""

    def __init__(self, scope: Scope, shape: PriorShape) -> None:
        super().__init__(scope.backend, shape)
        width, tokens, cross = shape.decoder_width, shape.window // shape.patch, scope / "cross"
        self.embed = Linear(scope / "embed", 3 * shape.patch, width)
        self.condition = Projection(scope / "condition", shape.joint_width, width)
        self.step = StepEmbedding(scope / "step", width, shape.diffusion_steps)
        self.norm = LayerNorm(cross / "norm", width)
        self.context_norm = LayerNorm(cross / "context_norm", shape.pose_width)
        self.query = Linear(cross / "query", width, _HEAD_SIZE, bias=False)
        self.key_value = Linear(cross / "key_value", shape.pose_width, 2 * _HEAD_SIZE, bias=False)
        self.out = Linear(cross / "out", _HEAD_SIZE, width)
        self.temporal = TemporalBlock(scope / "temporal", width, 2, _HEAD_SIZE, 2 * width, tokens)
        self.structural = Linear(scope / "structural", len(JOINTS), len(JOINTS), bias=False)
        self.head = Linear(scope / "head", width, 3 * shape.patch)

    def prepare(self, encoding: Encoding, inputs: Mapping[str, Array]) -> tuple[Array, ...]:
        context = self.key_value(self.context_norm(encoding.poses))
        return self.condition(encoding.joints), context[..., :_HEAD_SIZE], context[..., _HEAD_SIZE:]

    def __call__(self, noisy: Array, step: Array, condition: tuple[Array, ...]) -> Denoised:
        joints, key, value = condition
        tokens = self.embed(to_patches(noisy, self.patch))
        tokens = tokens + self.structural.weight @ tokens + joints + self.step(step)[:, None, None]
        query = self.query(self.norm(tokens)).reshape(len(tokens), -1, _HEAD_SIZE)
        mixed = self.out(self.backend.attend(query, key, value, 1, None))
        paths = (tokens + mixed.reshape(tokens.shape)).swapaxes(1, 2)
        paths = self.temporal(paths.reshape(-1, *paths.shape[2:])).reshape(paths.shape)
        offset = to_frames(self.head(paths.swapaxes(1, 2)), self.patch)
        signal_scale, noise_scale = self.scales(step)
        undecided = self.backend.xp.zeros_like(offset[..., 0])
        signal = signal_scale * noisy + noise_scale * offset
        return Denoised(signal, undecided, undecided, lambda noise: noise_scale * noise)


class FirstPrior(Encoder):
    """The first architecture."""

    def __init__(self, backend: Backend, shape: PriorShape) -> None:
        super().__init__(backend, shape, LOCAL_FEATURES, LOCAL_PROPOSALS, contact=False)
        self.decoder = SmallDecoder(Scope(backend) / "decoder", shape)


def is_first_architecture(settings: Mapping[str, Any]) -> bool:
    return "decoder_depth" not in settings


def restore(checkpoint: Checkpoint, backend: Backend | None = None) -> Prior | FirstPrior:
    """The network in a checkpoint of the kind `prior`. `backend` must have its arrays."""
    architecture = FirstPrior if is_first_architecture(checkpoint.settings) else Prior
    backend = backend or NumpyBackend(checkpoint.arrays)
    with checkpoint.explain_misfit():
        network = architecture(backend, PriorShape(**checkpoint.settings))
        if unused := checkpoint.arrays.keys() - backend.weights.keys():
            raise ValueError(f"{min(unused)} is left over")
    return network


def upgrade(first: FirstPrior, rng: np.random.Generator) -> Prior:
    """A network with the same encoder and an untrained decoder. New inputs have zero weights."""
    shape = replace(first.shape, decoder_width=PriorShape.decoder_width)
    network = Prior(NumpyBackend(rng), shape)
    for name, old in first.backend.weights.items():
        if name.startswith("decoder."):
            continue
        new = network.backend.weights[name]
        new[...] = 0
        if name == "embed.weight":
            columns = new.reshape(len(new), shape.patch, -1)
            columns[..., :LOCAL_FEATURES] = old.reshape(len(old), shape.patch, -1)
        elif name.startswith("head."):
            rows = old.reshape(shape.patch, -1, *old.shape[1:])
            new.reshape(shape.patch, -1, *old.shape[1:])[:, : rows.shape[1]] = rows
        else:
            new[...] = old
    return network
