"""The rendered benchmark: held-out motion on other bodies than in training, filmed into videos.

A take is a folder as a user would have it, with `videos/` and `calibration.toml`, and `truth.npz`.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import av
import numpy as np

from calib import Rig, write_rig
from calib.camera import Camera
from mocap.body.model import PELVIS_POSITION
from mocap.body.person import shared_generic_tree, tree_of
from mocap.body.stage import fit
from mocap.data import Motion
from mocap.geometry.vectors import Y_UP, axis_angle_rotation, length, ramp
from mocap.io.downloads import cache_folder
from mocap.io.filesystem import atomic_path
from mocap.io.importing import import_path
from mocap.research import cmu
from mocap.research.rendering.figure import Figure
from mocap.research.rendering.motions import (
    Movement,
    cmu_clips,
    fit_movement,
    lab_movement,
    leg_length,
)
from mocap.research.rendering.picture import Light, camera_at, draw_people, draw_room, light_figures
from mocap.skeleton import BODY_JOINTS

TRUTH = "truth.npz"
FRONT_PAIR = ("cam1", "cam2")  # They stand 60 to 90 degrees apart. Any other two are behind.
WALKS = ("walking1", "walking2", "walking3")
# Each unusual gait is filmed like each of the WALKS, and differs most in this coordinate.
GAITS = {
    "limp": "knee_angle_r",
    "crouch": "knee_angle_r",
    "toe-walking": "ankle_angle_r",
    "hyperextension": "knee_angle_r",
}
_CACHE = "rendered-1"  # Raise the number whenever the renders change.
_LAB_FPS, _SECONDS, _SIZE = 50, 3.0, (960, 720)
_LAB_STARTS = dict.fromkeys((*WALKS, "DJ1", "DJ2", "DJ3"), 0.0) | {"squats1": 1.0, "STS1": 1.0}
_EXPOSURES = (0.002, 0.012)  # seconds
_FRONT_SIDE_BACK = (10.0, 90.0, 170.0)  # degrees from the direction of walking
_LEG_TOLERANCE = 0.015  # A figure stands in for a person if their legs differ by fewer metres.


@dataclass(frozen=True)
class _Role:
    """One person's part in a take."""

    clip: str
    start: float = 0.0  # seconds
    heading: float | None = 0.0  # degrees from +X, on average; None for the clip's own
    place: tuple[float, float] = (0.0, 0.0)  # X and Z in lengths of a leg, on average


_CMU_TAKES = {
    # These clips are of the `test` split.
    "everyday/turn": [_Role("16_17", 0.5)],
    "everyday/scoop": [_Role("02_06", 1.0)],
    "everyday/wash": [_Role("02_10", 5.0)],
    "sport/jump": [_Role("16_03")],
    "sport/dance": [_Role("05_04", 3.0)],
    "sport/sword": [_Role("02_07", 4.0)],
    "contact/sparring": [_Role("02_05", 1, 90, (0, 0.45)), _Role("02_05", 7, -90, (0, -0.45))],
    "contact/passing": [_Role("16_21", 0, 0, (0, 0.26)), _Role("02_01", 0, 180, (0, -0.26))],
    # These are of the `val` split. Constants are tuned on them, and on no other take.
    "val/walk": [_Role("09_12", 0.5)],
    "val/sideways": [_Role("09_12", 9.0)],
    "val/balance": [_Role("49_20", 1.0)],
    "val/kata": [_Role("135_06", 5.0)],
}
# A take's name is KIND/TRIAL. "views" has cameras in front, at the side and behind. "forces" plays
# a trial of lab/forces/walker on a figure of that person's size. It and the GAITS have two cameras.
TAKES = (
    *(f"lab/{trial}" for trial in _LAB_STARTS),
    *_CMU_TAKES,
    *(f"{kind}/{walk}" for kind in (*GAITS, "views") for walk in WALKS),
    *(f"forces/{walk}" for walk in ("walking1", "walking2", "walking4")),
)


@dataclass(frozen=True, eq=False)
class Truth:
    """What P people did in T frames, in ground axes."""

    positions: np.ndarray  # [P, T, BODY_JOINTS, 3] metres
    degrees: np.ndarray  # [P, T, Q] the generic body's angles
    heights: np.ndarray  # [P] metres, without shoes

    @classmethod
    def read(cls, take: Path) -> Truth:
        return cls(**np.load(take / TRUTH))

    def angle(self, name: str) -> np.ndarray:
        """[P, T] degrees."""
        return self.degrees[..., shared_generic_tree().coordinates.index(name)]


def rendered_take(name: str, data: Path) -> Path:
    """The cached folder of one of the TAKES. If need be, it is filmed from `data`'s lab and cmu."""
    take, (kind, trial) = cache_folder() / _CACHE / name, name.split("/")
    if (take / TRUTH).exists():
        return take
    rng = np.random.default_rng([1, zlib.crc32(trial.encode())])  # training's seeds start with 0
    figures, fps = [Figure.draw(rng) for _ in _CMU_TAKES.get(name, [trial])], _LAB_FPS
    if name in _CMU_TAKES:
        folder, fps = data / "cmu", int(cmu.FPS)
        wanted = {role.clip for role in _CMU_TAKES[name]}
        clips = dict(cmu_clips(folder, [r for r in cmu.read_index(folder) if r["clip"] in wanted]))
        movements = [_staged(fit_movement(clips[r.clip], fps), r) for r in _CMU_TAKES[name]]
    elif kind == "forces":
        markers = import_path(data / "lab" / "forces" / "walker" / f"{trial}.trc")
        assert isinstance(markers, Motion)
        body = fit(markers)
        leg = leg_length(tree_of(body.people["0"].shape))
        while abs(leg_length(figures[0].body.model.tree) - leg) > _LEG_TOLERANCE:
            figures = [Figure.draw(rng)]
        movements = [_staged(Movement.of_body(body), _Role(trial, heading=None))]
    else:
        movement = lab_movement(data / "lab" / "gait-lab" / f"{trial}.mot")
        movements = [_altered(_staged(movement, _Role(trial, _LAB_STARTS[trial])), kind)]
    front, half = rng.uniform(-20, 20), rng.uniform(30, 45)
    headings = tuple(front + np.array([-half, half, rng.uniform(110, 150), -rng.uniform(110, 150)]))
    if kind == "views":
        headings = _FRONT_SIDE_BACK
    elif kind in (*GAITS, "forces"):
        headings = headings[: len(FRONT_PAIR)]
    film(figures, movements, headings, fps, take, rng, is_grounded=kind in GAITS)
    return take


def _staged(movement: Movement, role: _Role) -> Movement:
    """Cut out the role's seconds, and move them to its place and heading."""
    rows = (movement.times >= role.start) & (movement.times <= role.start + _SECONDS)
    part = Movement(movement.times[rows] - movement.times[rows][0], movement.poses[rows])
    turn = 0 if role.heading is None else role.heading - part.degrees("pelvis_rotation").mean()
    part = part.changed(pelvis_rotation=turn)
    columns = shared_generic_tree().columns(PELVIS_POSITION)
    path = part.poses[:, columns] @ axis_angle_rotation(np.array(Y_UP), np.radians(turn)).T
    path[:, ::2] += role.place - path[:, ::2].mean(axis=0)
    part.poses[:, columns] = path
    return part


def _altered(walk: Movement, gait: str) -> Movement:
    """The walk with one of the GAITS; unchanged for any other name."""
    knee = walk.degrees("knee_angle_r")
    straight = 1 - ramp(knee, 15, 50)
    crouch = {"hip_flexion": 18, "knee_angle": 28, "ankle_angle": 10}
    changes: dict[str, dict[str, float | np.ndarray]] = {
        "limp": {"knee_angle_r": -0.5 * knee},  # a stiff knee
        "crouch": {name + side: size for name, size in crouch.items() for side in ("_l", "_r")},
        "toe-walking": {"ankle_angle_r": -22, "ankle_angle_l": -22},
        "hyperextension": {
            "hip_flexion_r": -10 * straight,
            "knee_angle_r": -20 * straight,
            "ankle_angle_r": -10 * straight,
        },
    }
    return walk.changed(**changes.get(gait, {}))


def film(
    figures: list[Figure],
    movements: list[Movement],
    headings: tuple[float, ...],
    fps: int,
    take: Path,
    rng: np.random.Generator,
    is_grounded: bool = False,
) -> None:
    """Film with a camera at each heading, in degrees. Grounded figures keep a foot on the floor."""
    light, quality = Light.draw(rng), int(rng.integers(20, 29))
    starts = np.arange(0, min(movement.times[-1] for movement in movements), 1 / fps)
    times = (starts[:, None] + rng.uniform(*_EXPOSURES) * np.array([-1, 0, 1]) / 3).ravel()
    poses = [
        figure.on_floor(movement.at(times, figure.body.model.tree), times, is_grounded)
        for figure, movement in zip(figures, movements, strict=True)
    ]
    exposures = np.array(poses).reshape(len(figures), len(starts), 3, -1)
    middles = exposures[:, :, 1]
    positions = np.array([f.points(p, BODY_JOINTS) for f, p in zip(figures, middles, strict=True)])
    # Each camera has a generator of its own, so it does not depend on how many there are.
    generators, reach = rng.spawn(len(headings)), length(positions[..., ::2]).max()
    cameras = tuple(
        _draw_camera(f"cam{number}", heading, reach, own)
        for number, (heading, own) in enumerate(zip(headings, generators, strict=True), 1)
    )
    rig, rooms = (
        Rig(cameras, metric=True, up=np.array(Y_UP)),
        list(map(draw_room, cameras, generators)),
    )

    def frames() -> Iterator[list[np.ndarray]]:
        for instants in exposures.transpose(1, 2, 0, 3):
            meshes = [light_figures(figures, instant, light) for instant in instants]
            yield [draw_people(*view, meshes) for view in zip(rooms, rig.cameras, strict=True)]

    (take / "videos").mkdir(parents=True, exist_ok=True)
    paths = [take / "videos" / f"{name}.mp4" for name in rig.names]
    _encode(frames(), paths, fps, quality)
    write_rig(rig, take / "calibration.toml")
    heights = [figure.body.model.shape.height for figure in figures]
    with atomic_path(take / TRUTH) as partial, partial.open("wb") as file:
        np.savez(file, positions=positions, degrees=np.degrees(middles), heights=heights)


def _draw_camera(name: str, degrees: float, reach: float, rng: np.random.Generator) -> Camera:
    """A camera that sees action within `reach` metres of the origin."""
    distance, heading = rng.uniform(2.9, 3.5) + np.round(reach * 2) / 2, np.radians(degrees)
    centre = [distance * np.cos(heading), rng.uniform(1.0, 2.0), distance * np.sin(heading)]
    return camera_at(name, np.array(centre), np.array([0, 1.0, 0]), focal=950, size=_SIZE)


def _encode(frames: Iterator[list[np.ndarray]], paths: list[Path], fps: int, quality: int) -> None:
    with ExitStack() as stack:
        files = [stack.enter_context(av.open(f"file:{path.absolute()}", "w")) for path in paths]
        options = {"preset": "superfast", "crf": str(quality), "threads": "1"}
        streams = [file.add_stream("libx264", fps, options) for file in files]
        for stream in streams:
            (stream.width, stream.height), stream.pix_fmt = _SIZE, "yuv420p"
        for images in frames:
            for file, stream, image in zip(files, streams, images, strict=True):
                file.mux(stream.encode(av.VideoFrame.from_ndarray(image, format="rgb24")))
        for file, stream in zip(files, streams, strict=True):
            file.mux(stream.encode())
