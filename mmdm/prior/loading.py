"""Loading the prior from a checkpoint, and migrating one of its first architecture.

That architecture has no `decoder_depth` among its settings. Its encoder took the local features
alone, and its decoder was small.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from mmdm.checkpoint import Checkpoint
from mmdm.nn.backend import Backend
from mmdm.nn.numpy_backend import NumpyBackend
from mmdm.prior.blocks import PriorShape
from mmdm.prior.features import LOCAL_FEATURES
from mmdm.prior.network import Prior


def is_first_architecture(settings: Mapping[str, Any]) -> bool:
    return "decoder_depth" not in settings


def migrate(checkpoint: Checkpoint) -> Checkpoint:
    """A checkpoint of the kind `prior` in today's architecture.

    An older encoder computes what it did, since its new inputs get zero weights. It gets an
    untrained decoder, which changes nothing of its estimate.
    """
    if not is_first_architecture(checkpoint.settings):
        return checkpoint
    with checkpoint.explain_misfit():
        shape = replace(PriorShape(**checkpoint.settings), decoder_width=PriorShape.decoder_width)
        weights = Prior(NumpyBackend(np.random.default_rng(0)), shape).backend.weights
        for name, new in weights.items():
            if not name.startswith("decoder."):
                _copy_encoder_weight(name, checkpoint.arrays[name], new, shape.patch)
    return replace(checkpoint, settings=asdict(shape), arrays=weights)


def _copy_encoder_weight(name: str, old: np.ndarray, new: np.ndarray, patch: int) -> None:
    new[...] = 0
    if name == "embed.weight":
        new.reshape(len(new), patch, -1)[..., :LOCAL_FEATURES] = old.reshape(len(old), patch, -1)
    elif name.startswith("head."):
        rows = old.reshape(patch, -1, *old.shape[1:])
        new.reshape(patch, -1, *old.shape[1:])[:, : rows.shape[1]] = rows
    else:
        new[...] = old


def restore(checkpoint: Checkpoint, backend: Backend | None = None) -> Prior:
    """The network in a migrated checkpoint. `backend` must have its arrays."""
    backend = backend or NumpyBackend(checkpoint.arrays)
    with checkpoint.explain_misfit():
        network = Prior(backend, PriorShape(**checkpoint.settings))
        if unused := checkpoint.arrays.keys() - backend.weights.keys():
            raise ValueError(f"{min(unused)} is left over")
    return network
