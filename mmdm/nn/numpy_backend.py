"""The NumPy backend: inference in float32 on the CPU, with compiled loops where NumPy is slow."""

from __future__ import annotations

import numpy as np

from mmdm.compiling import FAST_MATH, compiled
from mmdm.nn.backend import LAYER_NORM_EPSILON, Backend

# Abramowitz and Stegun, 7.1.28: 1 - erf(x) is this polynomial to the power -16, within 3e-7.
_ERF = (0.0000430638, 0.0002765672, 0.0001520143, 0.0092705272, 0.0422820123, 0.0705230784, 1.0)
_MAX_ERF_ARGUMENT = 5.0  # beyond this the polynomial's power would overflow, and erf is 1
_MIN_SCORE = -40.0  # below a row's highest; lower ones would give denormal numbers, which are slow


class NumpyBackend(Backend):
    xp = np

    def _register(self, name: str, values: np.ndarray) -> np.ndarray:
        return values

    def from_numpy(self, values: np.ndarray) -> np.ndarray:
        return values

    to_numpy = detach = to_float32 = from_numpy

    def linear(self, values: np.ndarray, weight: np.ndarray, bias: np.ndarray | None) -> np.ndarray:
        out = _rows(values) @ weight.T
        if bias is not None:
            _add_bias(out, bias)
        return out.reshape(*values.shape[:-1], -1)

    def layer_norm(self, values: np.ndarray, weight: np.ndarray, bias: np.ndarray) -> np.ndarray:
        return _layer_norm(_rows(values), weight, bias).reshape(values.shape)

    def gelu(self, values: np.ndarray) -> np.ndarray:
        return _gelu(values.ravel()).reshape(values.shape)

    def silu(self, values: np.ndarray) -> np.ndarray:
        half = 0.5 * values
        return half * np.tanh(half) + half

    def convolve(self, tokens: np.ndarray, taps: np.ndarray) -> np.ndarray:
        return _convolve(tokens, taps)

    def attend(
        self,
        query: np.ndarray,
        key: np.ndarray,
        value: np.ndarray,
        heads: int,
        bias: np.ndarray | None,
    ) -> np.ndarray:
        out = np.empty(query.shape, np.float32)
        query, key, value, by_head = (
            x.reshape(*x.shape[:2], heads, -1).swapaxes(1, 2) for x in (query, key, value, out)
        )
        scores = key @ query.mT  # a column for each query, so that the softmax vectorises
        scores *= query.shape[-1] ** -0.5
        if bias is not None:
            scores += bias.mT
        _softmax_columns(scores.reshape(-1, *scores.shape[2:]))
        np.matmul(scores.mT, value, out=by_head)
        return out

    def dot(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (a[..., 0] * b[..., 0] + a[..., 1] * b[..., 1] + a[..., 2] * b[..., 2])[..., None]

    def combine(self, weights: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        rows = _rows(vectors.reshape(*vectors.shape[:-2], -1))
        return _combine(_rows(weights), rows).reshape(*weights.shape[:-1], 3)


def _rows(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(values, np.float32).reshape(-1, values.shape[-1])


@compiled()
def _add_bias(rows: np.ndarray, bias: np.ndarray) -> None:
    for i in range(len(rows)):
        for k in range(len(bias)):
            rows[i, k] += bias[k]


@compiled(fastmath=FAST_MATH)
def _layer_norm(rows: np.ndarray, weight: np.ndarray, bias: np.ndarray) -> np.ndarray:
    out, width = np.empty_like(rows), rows.shape[1]
    for i in range(len(rows)):
        mean = variance = np.float32(0)
        for k in range(width):
            mean += rows[i, k]
        mean /= np.float32(width)
        for k in range(width):
            variance += (rows[i, k] - mean) * (rows[i, k] - mean)
        gain = np.float32(1 / np.sqrt(variance / width + LAYER_NORM_EPSILON))
        for k in range(width):
            out[i, k] = (rows[i, k] - mean) * gain * weight[k] + bias[k]
    return out


@compiled(fastmath=FAST_MATH)
def _gelu(values: np.ndarray) -> np.ndarray:
    out = np.empty_like(values)
    for i in range(len(values)):
        x = min(abs(values[i]) * np.float32(0.5**0.5), np.float32(_MAX_ERF_ARGUMENT))
        power = np.float32(0)
        for coefficient in _ERF:
            power = power * x + np.float32(coefficient)
        for _ in range(4):
            power *= power
        out[i] = max(values[i], np.float32(0)) - np.float32(0.5) * abs(values[i]) / power
    return out


@compiled(fastmath=FAST_MATH)
def _convolve(tokens: np.ndarray, taps: np.ndarray) -> np.ndarray:
    out = np.empty_like(tokens)
    count, length, joints, channels = tokens.shape
    for b in range(count):
        for n in range(length):
            before, after = max(n - 1, 0), min(n + 1, length - 1)
            has_before, has_after = np.float32(n - before), np.float32(after - n)
            for j in range(joints):
                for c in range(channels):
                    out[b, n, j, c] = (
                        has_before * taps[0, c] * tokens[b, before, j, c]
                        + taps[1, c] * tokens[b, n, j, c]
                        + has_after * taps[2, c] * tokens[b, after, j, c]
                    )
    return out


def _softmax_columns(scores: np.ndarray) -> None:
    """The softmax of each column of matrices [N, rows, columns], in place."""
    _subtract_column_maxima(scores)
    np.exp(scores, out=scores)
    scores /= np.ones((1, scores.shape[1]), np.float32) @ scores


@compiled(fastmath=True)
def _subtract_column_maxima(scores: np.ndarray) -> None:
    count, rows, columns = scores.shape
    highest = np.empty(columns, np.float32)
    for n in range(count):
        for k in range(columns):
            highest[k] = scores[n, 0, k]
        for i in range(rows):
            for k in range(columns):
                highest[k] = max(highest[k], scores[n, i, k])
        for i in range(rows):
            for k in range(columns):
                scores[n, i, k] = max(scores[n, i, k] - highest[k], np.float32(_MIN_SCORE))


@compiled()
def _combine(weights: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    out = np.empty((len(weights), 3), np.float32)
    for i in range(len(weights)):
        x = y = z = np.float32(0)
        for k in range(weights.shape[1]):
            x += weights[i, k] * vectors[i, 3 * k]
            y += weights[i, k] * vectors[i, 3 * k + 1]
            z += weights[i, k] * vectors[i, 3 * k + 2]
        out[i, 0], out[i, 1], out[i, 2] = x, y, z
    return out
