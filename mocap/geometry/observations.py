"""The measurement model: pinhole projection, undistortion by Newton's method, and keypoint noise.

A keypoint (pixels and a confidence) becomes an observation: its position and standard deviation in
normalised image coordinates, that is on the undistorted plane z = 1, and its confidence. Every
threshold of matching and triangulation is a multiple of that standard deviation.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from calib.camera import Camera, Rig
from mocap.data import Matches, Stat
from mocap.errors import MocapError
from mocap.geometry.algebra import Record, Vector, add_scaled, dot, inline, kernel, subtract, vector

X, Y, NOISE, CONFIDENCE = range(4)  # an observation's channels; all are 0 if the joint is unseen
KEYPOINT_CONFIDENCE = 2  # a keypoint's channels are X, Y and this

MAX_CAMERAS = 255  # a joint's number of views is stored in one byte
CAMERA = np.dtype(
    [
        ("right", "f8", 3),  # the camera's axes in the world
        ("down", "f8", 3),
        ("forward", "f8", 3),
        ("centre", "f8", 3),  # metres
        ("typical_distance", "f8"),  # metres to the people; 0 where unknown
        ("half_size", "f8", 2),  # half the image's width and height, in normalised coordinates
        ("typical_confidence", "f8"),
        ("noise", "f8"),  # a typical keypoint's standard deviation, in normalised coordinates
        ("inverse_matrix", "f8", (2, 3)),  # the first two rows of the inverse intrinsic matrix
        ("distortion", "f8", 5),  # k1 k2 p1 p2 k3; NaN for any other distortion model
    ]
)

# These give the form of the noise model. Its levels are measured on each take.
KNOTS = 11  # of the piecewise linear curve from confidence to noise
DEFAULT_CONFIDENCE = 0.8  # a camera's typical confidence where none was measured
_MAX_RELATIVE_CONFIDENCE = 1.25  # Above this times the typical confidence, noise falls no further.
_PIXEL_SHARE = 0.25  # This share of the variance is constant in pixels, and the rest in metres.
# Undistorting an equidistant fisheye stretches the image by 1 + r^2 along the radius and
# by about the root of that across it. This exponent gives their geometric mean.
_FISHEYE_STRETCH = 0.75

# These numerical guards lie far from any real value.
ZERO_CONFIDENCE = 1e-6  # a keypoint with no more than this is unseen, whatever the settings say
_MAX_COORDINATE = 1e7  # pixels
_MIN_NOISE = 1e-3  # pixels
_NEWTON_ITERATIONS = 8
_NEWTON_TOLERANCE = 1e-18  # squared, in normalised coordinates
_MIN_GAIN, _MIN_RADIAL_SLOPE = 0.5, 0.3  # below these the polynomial is close to folding back


@dataclass(frozen=True, eq=False)
class NoiseFactors:
    """The fields of `KeypointNoise` as they are stored, beside `Matches.noise` in pixels."""

    distance_m: np.ndarray
    confidence: np.ndarray
    joint_factor: np.ndarray
    confidence_factor: np.ndarray


NOISE_FACTORS = Stat("noise", NoiseFactors)


@dataclass(frozen=True, eq=False)
class KeypointNoise:
    """The standard deviation of a keypoint's coordinates, by camera, joint and confidence."""

    pixels: np.ndarray  # [V] at the camera's typical distance and confidence
    distance: np.ndarray  # [V] the typical distance to the people, metres
    confidence: np.ndarray  # [V] the typical confidence
    joints: np.ndarray  # [J] a factor for each joint, about 1
    # [KNOTS] Noise is inversely proportional to confidence, times this curve. Its knots run from a
    # relative confidence of 0 to _MAX_RELATIVE_CONFIDENCE.
    curve: np.ndarray = field(default_factory=lambda: np.ones(KNOTS))

    def knots(self, confidence: np.ndarray) -> np.ndarray:
        """The positions of confidences [..., V] on the curve, as fractional knot indices."""
        return np.minimum(confidence / self.confidence / _MAX_RELATIVE_CONFIDENCE, 1) * (KNOTS - 1)

    @property
    def factors(self) -> NoiseFactors:
        return NoiseFactors(self.distance, self.confidence, self.joints, self.curve)

    @classmethod
    def from_matches(cls, matches: Matches) -> KeypointNoise:
        """The noise that matching measured. Without `NOISE_FACTORS` it is constant in pixels."""
        pixels, factors = np.asarray(matches.noise, float), matches.stat(NOISE_FACTORS)
        if factors is None:
            confidence = np.full(len(pixels), DEFAULT_CONFIDENCE)
            return cls(pixels, np.zeros(len(pixels)), confidence, np.ones(len(matches.joint_names)))
        return cls(
            pixels,
            factors.distance_m,
            factors.confidence,
            factors.joint_factor,
            factors.confidence_factor,
        )


def _brown_coefficients(camera: Camera) -> np.ndarray:
    padded = np.append(camera.distortion, np.zeros(5))
    return np.full(5, np.nan) if camera.fisheye or padded[5:].any() else padded[:5]


@inline
def _undistort(lens: np.ndarray, u: float, v: float) -> tuple[float, float]:
    """Invert Brown-Conrady distortion. NaN leaves the point to the slower `Camera.normalise`."""
    k1, k2, p1, p2, k3 = lens[0], lens[1], lens[2], lens[3], lens[4]
    x, y = u, v
    for _ in range(_NEWTON_ITERATIONS):
        r2 = x * x + y * y
        gain = 1.0 + r2 * (k1 + r2 * (k2 + r2 * k3)) + 2.0 * (p1 * y + p2 * x)
        slope = 2.0 * (k1 + r2 * (2.0 * k2 + 3.0 * r2 * k3))
        du, dv = u - x * gain - p2 * r2, v - y * gain - p1 * r2
        if not (gain > _MIN_GAIN and gain + slope * r2 > _MIN_RADIAL_SLOPE):
            break
        if du * du + dv * dv < _NEWTON_TOLERANCE:
            return x, y
        xx, yy = gain + slope * x * x + 4.0 * p2 * x, gain + slope * y * y + 4.0 * p1 * y
        xy = slope * x * y + 2.0 * (p1 * x + p2 * y)
        scale = 1.0 / (xx * yy - xy * xy)
        x, y = x + scale * (yy * du - xy * dv), y + scale * (xx * dv - xy * du)
    return np.nan, np.nan


@kernel
def _observe(
    cameras: np.ndarray,
    views: np.ndarray,
    keypoints: np.ndarray,
    joint_factors: np.ndarray,
    curve: np.ndarray,
    min_confidence: float,
    observed: np.ndarray,
) -> int:
    """Fill `observed` [N, J, 4], and count the keypoints that `_undistort` left as NaN."""
    failed = 0
    for n in range(len(views)):
        camera = cameras[views[n]]
        for j in range(len(joint_factors)):
            x, y = keypoints[n, j, X], keypoints[n, j, Y]
            confidence = keypoints[n, j, KEYPOINT_CONFIDENCE]
            if (
                confidence >= min_confidence
                and confidence > ZERO_CONFIDENCE
                and abs(x) + abs(y) + confidence < _MAX_COORDINATE
                and (x != 0 or y != 0)  # some detectors put their unsure points there
            ):
                inverse = camera.inverse_matrix
                u = inverse[0, 0] * x + inverse[0, 1] * y + inverse[0, 2]
                v = inverse[1, 0] * x + inverse[1, 1] * y + inverse[1, 2]
                observed[n, j, X], observed[n, j, Y] = _undistort(camera.distortion, u, v)
                relative = min(confidence / camera.typical_confidence, _MAX_RELATIVE_CONFIDENCE)
                at = relative / _MAX_RELATIVE_CONFIDENCE * (KNOTS - 1)
                knot = min(int(at), KNOTS - 2)
                factor = joint_factors[j] * (
                    curve[knot] + (at - knot) * (curve[knot + 1] - curve[knot])
                )
                observed[n, j, NOISE] = camera.noise * factor / relative
                observed[n, j, CONFIDENCE] = confidence
                failed += np.isnan(observed[n, j, X])
    return failed


class MeasurementModel:
    """A rig with its keypoint noise, which turns keypoints into observations.

    A keypoint below `min_confidence` counts as unseen. Compiled code reads `cameras`, CAMERA [V].
    """

    def __init__(self, rig: Rig, noise: KeypointNoise, min_confidence: float) -> None:
        if len(rig.cameras) > MAX_CAMERAS:
            raise MocapError(
                f"The take has {len(rig.cameras)} cameras, and the limit is {MAX_CAMERAS}. "
                "Choose some with `cameras=`."
            )
        self.rig, self.noise, self.min_confidence = rig, noise, float(min_confidence)
        self.cameras = cameras = np.zeros(len(rig.cameras), CAMERA)
        matrices = np.array([camera.matrix for camera in rig.cameras], float)
        focals = np.array([camera.focal for camera in rig.cameras])
        axes = np.array([camera.rotation for camera in rig.cameras]).swapaxes(0, 1)
        cameras["right"], cameras["down"], cameras["forward"] = axes
        cameras["centre"] = [camera.centre for camera in rig.cameras]
        cameras["half_size"] = np.abs(matrices[:, :2, 2]) / focals[:, None]
        cameras["typical_distance"] = noise.distance
        cameras["typical_confidence"] = noise.confidence
        cameras["noise"] = np.maximum(noise.pixels, _MIN_NOISE) / focals
        cameras["inverse_matrix"] = np.linalg.inv(matrices)[:, :2]
        cameras["distortion"] = [_brown_coefficients(camera) for camera in rig.cameras]

    @property
    def noise_metres(self) -> np.ndarray:
        """[V] each camera's noise at its typical distance."""
        return self.cameras["noise"] * self.noise.distance

    def with_noise(self, noise: KeypointNoise) -> MeasurementModel:
        return MeasurementModel(self.rig, noise, self.min_confidence)

    def observe(self, views: np.ndarray, keypoints: np.ndarray) -> np.ndarray:
        """Turn keypoints [N, J, 3] of the cameras `views` [N] into observations [N, J, 4]."""
        keypoints, noise = np.array(keypoints, "f4", order="C"), self.noise
        observed = np.zeros((*keypoints.shape[:2], 4))
        if _observe(
            self.cameras, views, keypoints, noise.joints, noise.curve, self.min_confidence, observed
        ):
            failed = np.isnan(observed[..., X])
            for v in np.unique(views[failed.any(1)]):
                camera, own = self.rig.cameras[v], np.nonzero(failed & (views == v)[:, None])
                xy, sigma = camera.normalise(keypoints[own][:, :2]), observed[own][:, NOISE]
                if camera.fisheye:
                    sigma = sigma * (1 + (xy**2).sum(-1)) ** _FISHEYE_STRETCH
                observed[own[0], own[1], :CONFIDENCE] = np.column_stack([xy, sigma])
            observed[np.isnan(observed[..., X])] = 0
        return observed

    def observe_poses(self, keypoints: np.ndarray) -> np.ndarray:
        """Turn one person's keypoints [T, V, J, 3] into observations [T, J, V, 4]."""
        rows, views, joints, _ = keypoints.shape
        observed = self.observe(np.tile(np.arange(views), rows), keypoints.reshape(-1, joints, 3))
        return observed.reshape(rows, views, joints, 4).swapaxes(1, 2).copy()


@inline
def variance_at(camera: Record, noise: float, depth: float) -> float:
    """An observation's variance in m^2 across its ray, `depth` metres from the camera.

    Most of a detector's error scales with the person's size in the image, so it is constant in
    metres. The rest is constant in pixels.
    """
    typical = camera.typical_distance if camera.typical_distance > 0 else depth
    return noise * noise * (_PIXEL_SHARE * depth * depth + (1.0 - _PIXEL_SHARE) * typical * typical)


@inline
def project(camera: Record, point: Vector) -> Vector:
    """Return a world point's normalised image coordinates x and y, and its depth."""
    to = subtract(point, vector(camera.centre))
    depth = dot(to, vector(camera.forward))
    return dot(to, vector(camera.right)) / depth, dot(to, vector(camera.down)) / depth, depth


@inline
def projection_jacobian(camera: Record, x: float, y: float) -> tuple[Vector, Vector]:
    """Return the gradients of `project`'s x and y by the world point, times the depth."""
    right, down, forward = vector(camera.right), vector(camera.down), vector(camera.forward)
    return add_scaled(right, -x, forward), add_scaled(down, -y, forward)


@inline
def back_project(camera: Record, x: float, y: float) -> Vector:
    """Return the unit ray, in world axes, through the normalised image coordinates x and y."""
    s = 1.0 / np.sqrt(1.0 + x * x + y * y)
    return (
        s * (x * camera.right[0] + y * camera.down[0] + camera.forward[0]),
        s * (x * camera.right[1] + y * camera.down[1] + camera.forward[1]),
        s * (x * camera.right[2] + y * camera.down[2] + camera.forward[2]),
    )
