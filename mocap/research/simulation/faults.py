"""Seeded takes with one fault of the rig, the clocks or the footage, to test the verdict on."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.interpolate import make_interp_spline

from calib import arrays, rotations
from calib.camera import Camera, Rig
from calib.units import describe_up
from mmdm.body import indices
from mocap.data import Detections, Motion, View
from mocap.geometry.vectors import angle_between, length, rotate, unit
from mocap.research.simulation.camera_ring import UP, look_at_camera
from mocap.research.simulation.crowd import Walker, crowd_poses, walk_paths
from mocap.research.simulation.detector import DetectorNoise, detect_people
from mocap.skeleton import BODY_JOINTS, LIMB_JOINTS, mirror_order

# The numbers span what happens in practice. Pairs are uniform ranges.
FPS, _FRAMES = 30.0, 96
_MARGIN = 20  # frames of motion before and after the take, for cameras that are out of sync
_CAMERA_COUNTS = (2, 2, 3, 3, 4, 5, 6)
_RADIUS, _HEIGHT = (3.8, 5.5), (1.0, 2.6)  # metres
_PAIR_DEGREES, _ARC_DEGREES = (55, 120), (150, 360)  # between two cameras, and spanned by more
_ROLL_DEGREES = 2.0  # a standard deviation
_NOISE_FACTOR = (0.25, 1.3)  # on the simulated detector's default errors
_FLOOR_RADIUS, _SPACING = 1.4, 0.8  # metres
_TWO_PEOPLE_SHARE, _RECORDED_SHARE = 0.15, 0.75
_LIMBS = [BODY_JOINTS.index(name) for name in LIMB_JOINTS]
_LEGS = indices("knee", "ankle", "heel", "toe")


@dataclass(frozen=True, eq=False)
class FaultyTake:
    """What a user would have, and the truth in the same world frame."""

    fault: str
    detections: Detections
    rig: Rig  # as calibrated, in metres, with no up axis
    up_option: str | None  # the user's --up
    poses: np.ndarray  # [T, people, 19, 3] on the first camera's clock
    up: np.ndarray
    true_rig: Rig | None = None  # where the calibration is wrong

    def mean_error(self, motion: Motion) -> float:
        """Metres over the limb joints that have a position, with no alignment; inf for none.

        Each track is compared with the person nearest to it.
        """
        errors = [np.empty(0)]
        for track in motion.people.values():
            inside = (track.frames >= 0) & (track.frames < len(self.poses))
            offsets = self.poses[track.frames[inside]] - track.positions[:][inside, None]
            distances = length(offsets[:, :, _LIMBS])
            own = distances[:, np.nansum(distances, axis=(0, 2)).argmin()]
            errors.append(own[np.isfinite(own)])
        joined = np.concatenate(errors)
        return float(joined.mean()) if len(joined) else np.inf

    def up_error(self, motion: Motion) -> float:
        """In degrees."""
        return float(np.degrees(angle_between(motion.up, self.up)))


@dataclass(eq=False)
class _Setup:
    """A take before it is filmed. Each fault is a method that changes it."""

    rng: np.random.Generator
    poses: np.ndarray  # [T + 2 _MARGIN, people, 19, 3], Z up
    cameras: list[Camera]
    noise: DetectorNoise
    view: int  # the faulty camera; never the first, whose clock numbers the frames
    calibrated: dict[int, Camera] = field(default_factory=dict)  # where that is not the truth
    clock: np.ndarray = field(default_factory=lambda: np.arange(_FRAMES, dtype=float))
    shake: np.ndarray = field(default_factory=lambda: np.zeros((_FRAMES, 3)))  # rotation vectors
    edit: Callable[[int, np.ndarray], None] = lambda view, keypoints: None
    up_option: np.ndarray | None = None

    def draw(self, low: float, high: float) -> float:
        """A magnitude, uniform in its logarithm."""
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def vector(self, low: float, high: float) -> np.ndarray:
        return self.draw(low, high) * unit(self.rng.normal(size=3))

    def later(self) -> np.ndarray:
        """bool [T]: the frames after some moment in the middle of the take."""
        return np.arange(_FRAMES) > self.rng.uniform(0.3, 0.7) * _FRAMES

    def sound(self) -> None:
        pass

    def out_of_sync(self) -> None:
        self.clock += self.rng.choice([-1, 1]) * self.draw(0.5, 15)

    def drifting(self) -> None:
        self.clock *= 1 + self.rng.choice([-1, 1]) * self.draw(0.005, 0.05)

    def dropped_frames(self) -> None:
        self.clock += self.later() * round(self.draw(2, 15))

    def rotated(self) -> None:
        turn = np.radians(self.vector(0.3, 6))
        self.calibrated[self.view] = displace(self.cameras[self.view], turn)

    def moved(self) -> None:
        turn, shift = np.radians(self.vector(0.3, 3)), self.vector(0.05, 0.8)
        self.calibrated[self.view] = displace(self.cameras[self.view], turn, shift)

    def zoomed(self) -> None:
        camera, factor = self.cameras[self.view], self.draw(1.03, 1.4) ** self.rng.choice([-1, 1])
        matrix = camera.matrix @ np.diag([factor, factor, 1])
        self.calibrated[self.view] = replace(camera, matrix=matrix)

    def other_lens(self) -> None:
        """The principal point and the distortion are wrong."""
        camera = self.cameras[self.view]
        matrix, distortion = camera.matrix.copy(), camera.distortion.copy()
        matrix[:2, 2] += self.vector(0.005, 0.05)[:2] * camera.focal
        distortion[0] += self.rng.uniform(-0.15, 0.15)
        self.calibrated[self.view] = replace(camera, matrix=matrix, distortion=distortion)

    def large_skeleton(self) -> None:
        """The detector draws one view's people too large or too small. The rig is sound."""
        factor = self.draw(1.02, 1.06) ** self.rng.choice([-1, 1])

        def resize(view: int, keypoints: np.ndarray) -> None:
            if view == self.view:
                pixels = keypoints[..., :2]
                centres = arrays.median(pixels, axis=1, empty=np.nan)[:, None]
                pixels[:] = centres + factor * (pixels - centres)

        self.edit = resize

    def biased(self) -> None:
        """The detector's errors last long, and neighbouring joints share them. The rig is sound."""
        usual = self.noise.keypoints
        lasting = {"bias": 2 * usual.bias, "slow_drift": usual.drift, "shift": usual.bias / 2}
        self.noise = DetectorNoise(replace(usual, correlation=0.7, **lasting))

    def stale_calibration(self) -> None:
        """Every camera was set up again."""
        size = self.draw(0.5, 5)
        for v, camera in enumerate(self.cameras):
            turn, shift = np.radians(self.vector(0.5, 1.5)), self.vector(0.02, 0.08)
            self.calibrated[v] = displace(camera, size * turn, size * shift)

    def exchanged_names(self) -> None:
        self.calibrated = {0: self.cameras[self.view], self.view: self.cameras[0]}

    def bumped(self) -> None:
        self.shake = self.later()[:, None] * np.radians(self.vector(0.5, 5))

    def handheld(self) -> None:
        phases = self.rng.uniform(1, 4, 3) * np.arange(_FRAMES)[:, None] / FPS
        self.shake = np.radians(self.draw(0.3, 3)) * np.sin(phases + self.rng.uniform(0, 7, 3))

    def mirrored(self) -> None:
        def flip(view: int, keypoints: np.ndarray) -> None:
            if view == self.view:
                keypoints[:] = keypoints[:, mirror_order(BODY_JOINTS)]
                keypoints[..., 0] = 2 * self.cameras[view].matrix[0, 2] - keypoints[..., 0]

        self.edit = flip

    def noisy(self) -> None:
        self.noise = scaled_noise(self.draw(2, 10))

    def occluded(self) -> None:
        rate = self.draw(0.7, 4)
        hidden = replace(
            self.noise.keypoints, occlusion_rate=rate, dropout_rate=rate / 8, gap_rate=rate / 4
        )
        self.noise = replace(self.noise, keypoints=hidden)

    def little_parallax(self) -> None:
        """Two cameras, side by side or face to face."""
        angle = self.rng.choice([0, 180]) + self.draw(3, 20)
        self.cameras, self.view = place_cameras(np.array([0, angle]), self.rng), 1

    def zero_points(self) -> None:
        def zero(view: int, keypoints: np.ndarray) -> None:
            keypoints[keypoints[..., 2] < 0.5] = 0, 0, 0.4

        self.edit = zero

    def half_hidden(self) -> None:
        legs = np.isin(np.arange(len(BODY_JOINTS)), _LEGS)
        upper = np.arange(len(BODY_JOINTS)) < indices("hip").min()
        hidden = (legs, upper)[self.rng.integers(2)]

        def hide(view: int, keypoints: np.ndarray) -> None:
            keypoints[:, hidden] = np.nan, np.nan, 0

        self.edit = hide

    def lying(self) -> None:
        """The first person moves on the spot, on their back."""
        poses = self.poses[:, :1] - self.poses[:, :1, indices("hip")].mean(2, keepdims=True)
        poses = poses @ rotations.from_vector(np.array([0, np.pi / 2, 0]))
        self.poses = poses + np.array([0, 0, self.rng.uniform(0, 0.6) - poses[..., 2].min()])

    def wrong_up(self) -> None:
        axis = unit(self.rng.normal(size=3) * [1, 1, 0])
        self.up_option = rotations.from_vector(np.radians(self.draw(12, 120)) * axis) @ UP

    def film(self, view: int) -> View:
        camera, faulty = self.cameras[view], view == self.view
        path = make_interp_spline(np.arange(len(self.poses)) - _MARGIN, self.poses, k=1)
        poses = path(self.clock if faulty else np.arange(_FRAMES))
        if faulty:  # to turn the camera is to turn the world about it
            turns = rotations.from_vector(self.shake)[:, None, None]
            poses = camera.centre + rotate(turns, poses - camera.centre)
        counts, keypoints, _ = detect_people(poses, camera, FPS, self.noise, self.rng)
        self.edit(view, keypoints)
        frames, counts = np.arange(_FRAMES), counts.astype("i4")
        return View(camera.name, frames, counts, keypoints.astype("f4"), size=camera.size)


# In the order in which consecutive seeds have them.
FAULTS = (
    "sound", "out_of_sync", "drifting", "dropped_frames", "rotated", "moved", "zoomed", "sound",
    "stale_calibration", "exchanged_names", "bumped", "handheld", "mirrored", "sound", "noisy",
    "occluded", "little_parallax", "zero_points", "half_hidden", "lying", "wrong_up",
)  # fmt: skip


def draw_take(
    seed: int, clips: Sequence[np.ndarray] = (), fault: str = "", cameras: int = 0
) -> FaultyTake:
    """Draw a take of about three seconds. The seed also chooses what is not given.

    `clips`, each [T, 19, 3] at FPS with Z up, replace most of the procedural walkers.
    """
    rng, fault = np.random.default_rng([seed, 2]), fault or FAULTS[seed % len(FAULTS)]
    count = cameras or int(rng.choice(_CAMERA_COUNTS))
    step = rng.uniform(*_PAIR_DEGREES) if count == 2 else rng.uniform(*_ARC_DEGREES) / count
    placed = place_cameras(step * np.arange(count), rng)
    noise, view = scaled_noise(rng.uniform(*_NOISE_FACTOR)), int(rng.integers(1, count))
    setup = _Setup(rng, _draw_poses(clips, rng), placed, noise, view)
    getattr(setup, fault)()
    views = tuple(setup.film(v) for v in range(len(setup.cameras)))
    rig = Rig(
        tuple(replace(setup.calibrated.get(v, c), name=c.name) for v, c in enumerate(setup.cameras))
    )
    # The world is on the floor with Z or Y up, or is the first camera's, or that of a tilted board.
    first = setup.cameras[0]
    rotation, shift = (
        (np.eye(3), np.zeros(3)),
        (rotations.from_vector(np.array([-np.pi / 2, 0, 0])).round(), np.zeros(3)),
        (first.rotation, first.translation),
        (rotations.from_vector(setup.vector(0.1, 1)), rng.normal(size=3)),
    )[rng.integers(4)]
    return FaultyTake(
        fault,
        Detections(joint_names=BODY_JOINTS, fps=FPS, views=views),
        rig.transformed(1, rotation, shift),
        None if setup.up_option is None else describe_up(rotation @ setup.up_option),
        setup.poses[_MARGIN:] @ rotation.T + shift,
        rotation @ UP,
        Rig(tuple(setup.cameras)).transformed(1, rotation, shift) if setup.calibrated else None,
    )


def _draw_poses(clips: Sequence[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    frames = np.arange(_FRAMES + 2 * _MARGIN)
    people = 1 + (rng.random() < _TWO_PEOPLE_SHARE)
    clips = [clip for clip in clips if len(clip) >= len(frames)]
    if people == 1 and rng.random() < _RECORDED_SHARE and clips:
        clip = clips[rng.integers(len(clips))]
        poses = clip[frames + rng.integers(len(clip) - len(frames) + 1), None].astype(float)
        return poses - poses.mean((0, 1, 2)) * [1, 1, 0]
    paths = walk_paths(people, len(frames) / FPS, _FLOOR_RADIUS, _SPACING, rng)
    return crowd_poses(paths, [Walker.draw(rng) for _ in range(people)], frames, FPS)


def place_cameras(degrees: np.ndarray, rng: np.random.Generator) -> list[Camera]:
    cameras = []
    for i, angle in enumerate(np.radians(degrees + rng.uniform(0, 360))):
        radius = rng.uniform(*_RADIUS)
        centre = np.array([radius * np.cos(angle), radius * np.sin(angle), rng.uniform(*_HEIGHT)])
        camera = look_at_camera(f"cam{i + 1}", centre, rng.normal((0, 0, 0.9), 0.1))
        cameras.append(displace(camera, np.radians([0, 0, rng.normal(0, _ROLL_DEGREES)])))
    return cameras


def displace(camera: Camera, turn: np.ndarray, shift: np.ndarray | float = 0.0) -> Camera:
    """Turn a camera by a rotation vector in its own axes, and move its centre."""
    rotation = rotations.from_vector(turn) @ camera.rotation
    return replace(camera, rotation=rotation, translation=-rotation @ (camera.centre + shift))


def scaled_noise(factor: float) -> DetectorNoise:
    usual = DetectorNoise().keypoints
    scaled = {name: factor * getattr(usual, name) for name in ("jitter", "drift", "bias")}
    return DetectorNoise(replace(usual, **scaled))
