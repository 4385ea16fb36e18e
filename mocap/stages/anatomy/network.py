"""The multilayer perceptron that says where each joint centre lies from its keypoint.

It is written once for NumPy and for PyTorch, in which it is trained.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np

from mmdm.checkpoint import read_checkpoint
from mmdm.shipped import weights_path
from mocap.stages.anatomy.features import MOVED

KIND = "anatomy"
HIDDEN_LAYERS = 2
# Each keypoint's outputs: its offset, and the log of the standard deviation of what error is left.
OFFSET, LOG_SIGMA, OUTPUTS = slice(0, 2), 2, 3
UNIT = 0.02  # The outputs' lengths are in this many metres.
_MAX_INPUT = 5.0  # standard deviations. A pose unlike any in training is not extrapolated to.


def forward(weights: Mapping[str, Any], features: Any, activation: Callable[[Any], Any]) -> Any:
    """The outputs [N, MOVED, OUTPUTS] for features [N, F]."""

    def linear(name: str, values: Any) -> Any:
        return values @ weights[f"{name}.weight"].T + weights[f"{name}.bias"]

    values = ((features - weights["mean"]) / weights["spread"]).clip(-_MAX_INPUT, _MAX_INPUT)
    for layer in range(HIDDEN_LAYERS):
        values = activation(linear(str(layer), values))
    return linear("output", values).reshape(len(features), len(MOVED), OUTPUTS)


def predict(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The complex offsets and the standard deviations [N, MOVED], in the metres of `Features`."""
    outputs = forward(shipped_weights(), features, _silu)
    x, y = np.moveaxis(outputs[..., OFFSET], -1, 0)
    return UNIT * (x + 1j * y), UNIT * np.exp(outputs[..., LOG_SIGMA])


def _silu(values: np.ndarray) -> np.ndarray:
    return values * (1 + np.tanh(values / 2)) / 2


@cache
def shipped_weights() -> dict[str, np.ndarray]:
    return read_checkpoint(weights_path(KIND), KIND).arrays
