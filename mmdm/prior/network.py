"""The prior's network: a KAA encoder and a conditional diffusion decoder, trained together.

The encoder predicts a correction to the baseline, and the error that remains. The decoder denoises
that residual, standardised by the predicted error. It is given the encoder's tokens and the
geometry of the encoder's estimate, and predicts the clean residual's mean and covariance, so that
few reverse steps give samples of the right spread (Bao et al., 2022). The axes are named as in
`blocks.py`, and `inputs` holds the fields of `features.Inputs`, each with a batch axis.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mmdm import body
from mmdm.nn.backend import Array, Backend, Scope, normal
from mmdm.nn.schedule import VarianceSchedule
from mmdm.prior.blocks import PriorShape, Round, to_frames, to_patches
from mmdm.prior.features import FEATURES, MIRRORED_CYCLES, OBSERVATION, PROPOSALS
from mmdm.prior.layers import FeedForward, Linear, Projection, StepEmbedding

KIND = "prior"
SIGMA_PER_MEAN_ERROR = 0.63  # derived: sqrt(pi / 8), of a 3D Gaussian whose mean length is 1
RADIUS_PER_MEAN_ERROR = 2.0  # the decoder's first guess at the 90% radius

# Every checkpoint depends on these, and on the gains of the decoder's features.
_OUTPUT_GAIN, _LOGIT_GAIN = 0.3, 4.0
_MAX_LOG_SCALE = 5
_WIDTH_PER_HEAD = 48
# The forward process adds noise that is correlated like the residual. White noise would leave the
# residual's slow components visible until the last few steps.
_FRAME_CORRELATION, _BONE_CORRELATION = 0.9, 0.6
_MAX_DIRECTION = 3.0  # expected errors

# The heads' channels for each frame and joint.
_OFFSET = slice(0, 3)  # a free correction, in units of the predicted error
_LOG_SCALE = 3  # the logarithm of the predicted error, or radius, over its first guess
MIXTURE = 4  # the encoder's weights of the proposals start here, and its contact logit comes last
_DECODER_CONTACT, _DECODER_MIXTURE = 4, slice(5, 9)
_ESTIMATE_FEATURES = 23
# The covariance head's channels: the logarithm of the overall spread, a free symmetric matrix, and
# the further spread along the bone, the whole limb, the velocity and the way to the retrieved path.
_LOG_SPREAD, _DIAGONAL_SPREAD, _OFF_DIAGONAL_SPREAD = 0, slice(1, 4), slice(4, 7)
_DIRECTED_SPREAD = slice(7, 11)
_PARENTS, _LIMB_ROOTS = body.PARENTS.tolist(), body.PARENTS[body.PARENTS].tolist()
_MIN_AXIS = 0.05  # a shorter vector has no clear direction


class Encoding(NamedTuple):
    """The encoder's output for a batch of windows."""

    correction: Array  # [B, T, J, 3] to the baseline: metres, in the body frame
    scale: Array  # [B, T, J] its expected error, metres
    contact: Array  # [B, T, J] logits: for the feet, of being at rest; for the hips, of flight
    joints: Array  # [B, N, J, joint_width]
    poses: Array  # [B, N, pose_width] the kinematic condition


class Denoised(NamedTuple):
    """The decoder's output."""

    signal: Array  # [B, T, J, 3] the clean standardised residual
    log_radius: Array  # [B, T, J] of the 90% radius over its first guess; valid at the top step
    contact: Array  # as in Encoding
    # Turns noise [B, T, J, 3] of unit variance into deviations from `signal`.
    deviate: Callable[[Array], Array]


def rotate(backend: Backend, vectors: Array, heading: Array, inverse: bool = False) -> Array:
    """Rotate vectors [B, T, J, 3] from the body frame to the world's by `heading` [B, T, 2]."""
    cos, sin = heading[..., None, 0], heading[..., None, 1] * (-1 if inverse else 1)
    x, y, z = (vectors[..., axis] for axis in range(3))
    return backend.xp.stack([cos * x - sin * y, sin * x + cos * y, z], -1)


class Prior:
    """The whole network. The encoder runs once a window, its `decoder` once a diffusion step."""

    def __init__(self, backend: Backend, shape: PriorShape) -> None:
        self.backend, self.shape = backend, shape
        scope, narrow = Scope(backend), shape.joint_width
        self.embed = Linear(scope / "embed", shape.patch * FEATURES, narrow)
        self.joint_codes = scope.parameter("joint_codes", (len(body.JOINTS), narrow), normal(0.3))
        self.pose_token = scope.parameter("pose_token", (shape.pose_width,), normal(0.1))
        self.rounds = [Round(scope / "rounds" / i, shape) for i in range(shape.rounds)]
        self.mix = FeedForward(scope / "mix", narrow, 2 * narrow)
        self.head = _Head(scope / "head", shape, MIXTURE + PROPOSALS + 1)
        self.decoder = DiffusionDecoder(scope / "decoder", shape)

    def encode(self, inputs: Mapping[str, Array]) -> Encoding:
        backend, xp = self.backend, self.backend.xp
        joints = self.embed(to_patches(inputs["features"], self.shape.patch)) + self.joint_codes
        poses = xp.broadcast_to(self.pose_token, (*joints.shape[:2], self.shape.pose_width))
        for kaa in self.rounds:
            joints, poses = kaa(joints, poses)
        out = self.head(self.mix(joints))
        scale = inputs["base_error"] * xp.exp(_clip_log(out[..., _LOG_SCALE]))
        mixture = backend.combine(out[..., MIXTURE:-1], inputs["proposals"])
        correction = mixture + out[..., _OFFSET] * backend.detach(scale)[..., None]
        return Encoding(correction, scale, _LOGIT_GAIN * out[..., -1], joints, poses)


class DiffusionDecoder:
    """One deep round of KAA that predicts the clean residual from a noisy one."""

    def __init__(self, scope: Scope, shape: PriorShape) -> None:
        self.backend, self.patch = scope.backend, shape.patch
        self.schedule = VarianceSchedule(shape.diffusion_steps)
        kept = self.schedule.alpha_bar
        self._scales = np.sqrt([kept, 1 - kept]).astype(np.float32)[..., None, None, None]
        narrow, wide = shape.joint_width, shape.decoder_width
        self.embed = Linear(scope / "embed", 3 * shape.patch, narrow)
        estimate = _ESTIMATE_FEATURES * shape.patch
        self.embed_estimate = Linear(scope / "embed_estimate", estimate, narrow)
        self.embed_poses = Projection(scope / "embed_poses", shape.pose_width, wide)
        self.step = StepEmbedding(scope / "step", narrow, shape.diffusion_steps)
        self.step_to_poses = Linear(scope / "step_to_poses", narrow, wide)
        deep = replace(shape, pose_width=wide, temporal_depth=shape.decoder_depth)
        deep = replace(deep, heads=wide // _WIDTH_PER_HEAD + 1, trajectory=True)
        self.round = Round(scope / "round", deep)
        self.mix = FeedForward(scope / "mix", narrow, 2 * narrow)
        self.head = _Head(scope / "head", shape, _DECODER_MIXTURE.stop)
        self.spread_head = _Head(scope / "spread_head", shape, _DIRECTED_SPREAD.stop)
        lags = np.abs(np.arange(shape.window)[:, None] - np.arange(shape.window))
        self._frame_factor, self._joint_factor = (
            np.linalg.cholesky(correlation).astype(np.float32)
            for correlation in (
                _FRAME_CORRELATION**lags,
                _BONE_CORRELATION ** body.graph_distances(),
            )
        )

    def scales(self, step: Array) -> Array:
        """[2, B, 1, 1, 1] the factors of signal and of noise at the steps [B]."""
        return self.backend.from_numpy(self._scales)[:, step]

    def colour(self, white: Array) -> Array:
        """Turn standard normal noise [B, T, J, 3] into the noise of the forward process."""
        frames, joints = map(self.backend.from_numpy, (self._frame_factor, self._joint_factor))
        slow = (frames @ white.reshape(*white.shape[:2], -1)).reshape(white.shape)
        return self.backend.to_float32(joints @ slow)

    def prepare(self, encoding: Encoding, inputs: Mapping[str, Array]) -> tuple[Array, ...]:
        """Compute the condition, which is the same at every step."""
        backend, xp, dot = self.backend, self.backend.xp, self.backend.dot
        correction = backend.detach(encoding.correction)
        scale = backend.detach(encoding.scale)[..., None]
        heading, lengths = inputs["heading"], inputs["lengths"][:, None, :, None]
        world = inputs["baseline"] + rotate(backend, correction, heading)
        padded = xp.concatenate([world[:, :1], world, world[:, -1:]], 1)
        bone, limb, velocity = (
            rotate(backend, vectors, heading, inverse=True)
            for vectors in (
                world - world[:, :, _PARENTS],
                world - world[:, :, _LIMB_ROOTS],
                15 * (padded[:, 2:] - padded[:, :-2]),
            )
        )
        # The directions to the bone's own length, the observation, and the two retrieved paths.
        stretch = lengths / xp.sqrt(dot(bone, bone)).clip(1e-4) - 1
        directions = [stretch * (lengths > 0) * bone] + [
            inputs["proposals"][..., index, :] - correction
            for index in range(OBSERVATION, MIRRORED_CYCLES + 1)
        ]
        directions = [d / xp.sqrt(scale**2 + dot(d, d) / _MAX_DIRECTION**2) for d in directions]
        features = [
            *directions,
            5 * bone,
            velocity * (1.5 / xp.sqrt(0.05 + xp.sqrt(dot(velocity, velocity)))),
            xp.asinh(correction / (2 * scale)),
            0.7 * xp.asinh(world[..., 2:] / 0.05),
            xp.log(scale / 0.02),
        ]
        estimate = self.embed_estimate(to_patches(xp.concatenate(features, -1), self.patch))
        poses = backend.to_float32(self.embed_poses(encoding.poses))
        axes = bone, limb, velocity, directions[2]
        return encoding.joints + estimate, poses, xp.stack(directions, -2), *axes

    def __call__(self, noisy: Array, step: Array, condition: tuple[Array, ...]) -> Denoised:
        joints, poses, directions, *axes = condition
        signal_scale, noise_scale = self.scales(step)
        code = self.step(step)
        state = self.embed(to_patches(2 * signal_scale * noisy, self.patch))
        joints = joints + state + code[:, None, None]
        joints, _ = self.round(joints, poses + self.step_to_poses(code)[:, None])
        joints = self.mix(joints)
        out = self.head(joints)
        offset = out[..., _OFFSET] + self.backend.combine(out[..., _DECODER_MIXTURE], directions)
        # For a residual that is distributed like the noise, the first term alone is optimal.
        return Denoised(
            signal_scale * noisy + noise_scale * offset,
            _clip_log(out[..., _LOG_SCALE]),
            _LOGIT_GAIN * out[..., _DECODER_CONTACT],
            partial(self._deviate, joints, axes, noise_scale),
        )

    def _deviate(self, joints: Array, axes: list[Array], noise_scale: Array, noise: Array) -> Array:
        """Multiply `noise` by a square root of the predicted covariance, which is never formed."""
        xp, dot, out = self.backend.xp, self.backend.dot, self.spread_head(joints)
        mixed = out[..., _OFF_DIAGONAL_SPREAD]
        total = noise + out[..., _DIAGONAL_SPREAD] * noise
        total = total + mixed * xp.roll(noise, 1, -1) + xp.roll(mixed * noise, -1, -1)
        for channel, axis in enumerate(axes, _DIRECTED_SPREAD.start):
            along = dot(axis, noise) / (_MIN_AXIS**2 + dot(axis, axis))
            total = total + out[..., channel, None] * along * axis
        return noise_scale * xp.exp(_clip_log(out[..., _LOG_SPREAD, None])) * total


class _Head(Linear):
    """From joint tokens to `channels` values for each frame and joint. It starts at zero."""

    def __init__(self, scope: Scope, shape: PriorShape, channels: int) -> None:
        super().__init__(scope, shape.joint_width, shape.patch * channels, zero=True)
        self.patch = shape.patch

    def __call__(self, values: Array) -> Array:
        out = _OUTPUT_GAIN * super().__call__(values)
        return self.backend.to_float32(to_frames(out, self.patch))


def _clip_log(values: Array) -> Array:
    return values.clip(-_MAX_LOG_SCALE, _MAX_LOG_SCALE)
