from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from calib.camera import Camera, Rig
from mocap.data import Motion, Source, Track
from mocap.errors import MocapError
from mocap.io.downloads import cache_folder, fetch
from mocap.io.filesystem import file_digest
from mocap.skeleton import BODY_JOINTS, FINGER_JOINTS


def _pose_body(count, **degrees):
    """[count, BODY_JOINTS, 3] of a person with Z up who faces +X, from anatomical angles.

    A name such as `knee` moves both sides, and `left_knee` one.
    """

    def rotate(axis, name, side="", sign=1):
        angle = degrees.get(f"{side}_{name}", degrees.get(name, 0.0))
        return Rotation.from_euler(axis, sign * np.broadcast_to(angle, count)[:, None], True)

    pelvis = rotate("z", "heading") * rotate("y", "lean")
    chest = pelvis * rotate("z", "turn")
    root = np.tile([0.0, 0.0, 0.95], (count, 1))
    neck = root + pelvis.apply([0, 0, 0.5])
    points = {"nose": neck + chest.apply([0.11, 0, 0.177])}
    for side, out in (("left", 1), ("right", -1)):
        thigh = pelvis * rotate("y", "hip", side, -1) * rotate("x", "splay", side, out)
        thigh = thigh * rotate("z", "thigh_twist", side, out)
        shin = thigh * rotate("y", "knee", side)
        foot = shin * rotate("y", "ankle", side, -1)
        arm = chest * rotate("y", "shoulder", side, -1) * rotate("x", "lift", side, out)
        arm = arm * rotate("z", "arm_twist", side, out)
        joints = {"hip": root + pelvis.apply([0, 0.1 * out, 0])}
        joints["knee"] = joints["hip"] + thigh.apply([0, 0, -0.44])
        joints["ankle"] = joints["knee"] + shin.apply([0, 0, -0.42])
        joints["heel"] = joints["ankle"] + foot.apply([-0.05, 0, -0.07])
        joints["big_toe"] = joints["ankle"] + foot.apply([0.16, 0, -0.07])
        joints["shoulder"] = neck + chest.apply([0, 0.18 * out, 0])
        joints["elbow"] = joints["shoulder"] + arm.apply([0, 0, -0.3])
        joints["wrist"] = joints["elbow"] + (arm * rotate("y", "elbow", side, -1)).apply(
            [0, 0, -0.26]
        )
        joints["ear"] = neck + chest.apply([0, 0.075 * out, 0.2])
        points |= {f"{side}_{part}": point for part, point in joints.items()}
    return np.stack([points[name] for name in BODY_JOINTS], axis=1)


def _walker(count=60, fps=30.0, first=0, people=1, up=(0, 0, 1)):
    """People who walk while turning. Each enters 10 frames after the one before."""
    tracks = {}
    for person in range(people):
        frames = first + np.arange(10 * person, count)
        time = (frames - first) / fps
        step = np.sin(2 * np.pi * time + person)
        positions = _pose_body(
            len(frames),
            heading=200 * time,
            turn=10 * step,
            left_hip=25 * step,
            right_hip=-25 * step,
            left_knee=30 - 30 * step,
            right_knee=30 + 30 * step,
            left_shoulder=-30 * step,
            right_shoulder=30 * step,
            lift=10,
            elbow=35 + 30 * step,
        )
        positions += np.outer(np.sin(time), [1.0, 0.3, 0])[:, None] + [0.5, 1.5 * person - 2, 0]
        tilt, _ = Rotation.align_vectors([up], [[0, 0, 1]])
        positions = (positions @ tilt.as_matrix().T).astype(np.float32)
        source = np.full(positions.shape[:2], Source.MEASURED, np.uint8)
        tracks[str(person)] = Track(frames, positions, source)
    up = np.divide(up, np.linalg.norm(up))
    return Motion(joint_names=BODY_JOINTS, fps=fps, stage="refined", up=up, people=tracks)


def _perform(count=40, fps=30.0, size=1.0, names=None, up=(0.0, 1.0, 0.0), **values):
    """The body model's own points, for coordinates in degrees and metres, such as knee_angle_r=30.

    Unless `pelvis_ty` is given, the lowest point of the feet is 2 cm above height 0.
    """
    from mocap.body.landmarks import LANDMARKS
    from mocap.body.model import PELVIS_POSITION, generic_tree, scaled_tree
    from mocap.body.tree import Markers
    from mocap.geometry.vectors import Y_UP, align_up

    names = tuple(names or BODY_JOINTS)
    tree = generic_tree(fingers=not set(names).isdisjoint(FINGER_JOINTS))
    tree = scaled_tree(tree, dict.fromkeys(tree.names, np.full(3, size)))
    poses = np.tile(tree.rest, (count, 1))
    for name, value in values.items():
        in_units = value if name in PELVIS_POSITION else np.radians(value)
        poses[:, tree.coordinates.index(name)] = in_units
    segments = np.array([tree.names.index(LANDMARKS[name].segment) for name in names])
    markers = Markers(segments, size * np.array([LANDMARKS[name].offset for name in names]))
    points = tree.forward(poses, markers).points
    if "pelvis_ty" not in values:
        points[..., 1] += 0.02 - points[..., 1].min(axis=1, keepdims=True)
    positions = (points @ align_up(np.array(up), Y_UP)).astype(np.float32)
    track = Track(np.arange(count), positions, np.ones(positions.shape[:2], np.uint8))
    return Motion(joint_names=names, fps=fps, stage="refined", up=np.array(up), people={"0": track})


@pytest.fixture(scope="session")
def perform():
    return _perform


def _with_fingers(motion, curl=0.0, twist=0.0, flexion=0.0):
    """Add hands to people with bent elbows. At no twist, the thumb is on the shoulder's side.

    `twist` turns the palms up, `flexion` bends the wrists, and `curl` each finger's joints.
    """
    people = {}
    for person, track in motion.people.items():
        at = dict(zip(motion.joint_names, track.positions.swapaxes(0, 1), strict=True))
        points, count = [], len(track.frames)

        def turn(axis, degrees, count=count):
            return Rotation.from_euler(axis, np.broadcast_to(degrees, count)[:, None], True)

        for side, out in (("left", 1), ("right", -1)):
            shoulder, elbow, wrist = (at[f"{side}_{p}"] for p in ("shoulder", "elbow", "wrist"))
            x = out * (wrist - elbow)
            y = np.cross(shoulder - elbow, x)
            axes = np.stack([x, y, np.cross(x, y)], axis=-1)
            palm = Rotation.from_matrix(axes / np.linalg.norm(axes, axis=1, keepdims=True))
            palm = palm * turn("x", -np.asarray(twist)) * turn("z", -out * np.asarray(flexion))
            thumb = np.array([0.02 * out, -0.01, 0.02])
            points += [wrist, *(wrist + palm.apply(i * thumb) for i in range(1, 5))]
            for across in (0.03, 0.01, -0.01, -0.03):
                points.append(wrist + palm.apply([0.09 * out, 0, across]))
                for joint, size in enumerate((0.04, 0.025, 0.02), 1):
                    bone = palm * turn("z", -out * joint * np.asarray(curl))
                    points.append(points[-1] + bone.apply([size * out, 0, 0]))
        positions = np.hstack([track.positions, np.stack(points, axis=1)]).astype(np.float32)
        source = np.full(positions.shape[:2], Source.MEASURED, np.uint8)
        people[person] = Track(track.frames, positions, source)
    return replace(motion, joint_names=(*motion.joint_names, *FINGER_JOINTS), people=people)


@pytest.fixture(scope="session")
def with_fingers():
    return _with_fingers


@pytest.fixture(scope="session")
def pose_body():
    return _pose_body


@pytest.fixture(scope="session")
def walker():
    return _walker


@pytest.fixture(scope="session")
def encode():
    """Writes RGB images as a video. `turn` is the display rotation, anticlockwise in degrees."""
    from fractions import Fraction

    import av

    def write(
        path, images, codec="libx264", fps=30, ticks=None, turn=0, flip=False, aspect=1, **options
    ):
        images, rate = list(images), Fraction(fps).limit_denominator(1001)
        with av.open(f"file:{path}", "w", options=options) as container:
            stream = container.add_stream(codec, rate, options={"g": "10"})
            stream.height, stream.width = images[0].shape[:2]
            stream.codec_context.thread_count = 1
            stream.codec_context.sample_aspect_ratio = Fraction(aspect)
            if "creation_time" in options:
                container.metadata["creation_time"] = options["creation_time"]
            if turn or flip:
                stream.set_display_rotation(turn, hflip=flip)
            for tick, image in zip(ticks or range(len(images)), images, strict=True):
                frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(image), format="rgb24")
                frame.pts, frame.time_base = tick, 1 / rate
                container.mux(stream.encode(frame))
            container.mux(stream.encode())
        return path

    return write


def _fetch_or_skip(bundle):
    """Skips only if the files cannot be obtained. A wrong checksum fails, offline too."""
    try:
        return fetch(bundle)
    except MocapError as error:
        if "wrong checksum" in str(error):
            pytest.fail(str(error))
        for member in bundle.members:
            path = cache_folder() / bundle.folder / member.name
            if path.is_file() and file_digest(path) != member.sha256:
                pytest.fail(f"{path} has the wrong checksum. {error}")
        pytest.skip(str(error))


@pytest.fixture(scope="session")
def fetch_or_skip():
    return _fetch_or_skip


@pytest.fixture(scope="session")
def rajagopal(fetch_or_skip):
    """The path of the OpenSim model. Every test that needs the extra `opensim` depends on it."""
    pytest.importorskip("opensim", reason="the extra is not installed: pip install '.[opensim]'")
    from mocap.body.opensim.model import RAJAGOPAL

    return fetch_or_skip(RAJAGOPAL) / RAJAGOPAL.members[0].name


def _ring(names, size=(320, 240), distance=5.0):
    """Cameras around the walkers, `distance` from them, with a focal length of 400 px."""
    cameras = []
    for index, name in enumerate(names):
        azimuth = 2 * np.pi * index / max(len(names), 3)
        forward = -np.array([np.cos(azimuth), np.sin(azimuth), 0])
        rotation = np.stack([np.cross(forward, [0, 0, 1]), [0, 0, -1], forward])
        centre = np.array([1.0, -1.5, 1.0]) - distance * forward
        matrix = np.array([[400, 0, size[0] / 2], [0, 400, size[1] / 2], [0, 0, 1.0]])
        cameras.append(Camera(name, matrix, np.zeros(4), rotation, -rotation @ centre, size))
    return Rig(tuple(cameras), up=np.array([0.0, 0, 1]))


@pytest.fixture(scope="session")
def with_cameras(walker):
    """Walking people with cameras, given as {name: reprojection error in pixels}."""

    def make(errors=None, **options):
        errors = errors or {"cam1": 1.0, "cam2": 1.2, "cam3": 0.8}
        return replace(walker(**options), rig=_ring(errors), stats={"reprojection_px": errors})

    return make


@pytest.fixture(scope="session")
def cleaned():
    """The motion as if it had been completed: a joint's rows are generated, within 4 cm."""

    def make(motion, joint="left_wrist", rows=slice(20, 35), noise=0.01):
        people, rng = {}, np.random.default_rng(0)
        for name, track in motion.people.items():
            generated = np.zeros(track.source.shape, bool)
            generated[rows, motion.joint_names.index(joint)] = True
            measured = track.positions + rng.normal(0, noise, track.positions.shape)
            people[name] = replace(
                track,
                source=np.where(generated, Source.GENERATED, track.source).astype(np.uint8),
                measured=np.where(generated[..., None], np.nan, measured).astype(np.float32),
                uncertainty=np.where(generated, 0.04, np.nan).astype(np.float32),
            )
        return replace(motion, people=people)

    return make


STEP_FRAMES, SWING_FRAMES = 18, 14


def _stepper(pose_body, footprints, noise=0.0, seed=0):
    """A person who faces +X and steps on footprints [N, 3], left foot first, with exact stances."""
    footprints = np.asarray(footprints, float)
    frames = np.arange(STEP_FRAMES * (len(footprints) - 1))
    rest = dict(zip(BODY_JOINTS, pose_body(1, elbow=20)[0], strict=True))
    soles = []
    for own in (0, 1):
        sole = np.tile(footprints[own], (len(frames), 1))
        for step in range(own + 2, len(footprints), 2):
            phase = np.clip((frames - STEP_FRAMES * (step - 1.5)) / SWING_FRAMES, 0, 1)
            sole += np.outer(
                np.sin(np.pi / 2 * phase) ** 2, footprints[step] - footprints[step - 2]
            )
            sole[:, 2] += 0.1 * np.sin(np.pi * phase) ** 2
        soles.append(sole)
    root = np.mean(soles, axis=0) * [1, 1, 0.5] + np.min(soles, axis=0) * [0, 0, 0.5] - [0, 0, 0.12]
    points = {name: root + point for name, point in rest.items()}
    for side, sole in zip(("left", "right"), soles, strict=True):
        for part in ("ankle", "heel", "big_toe"):
            points[f"{side}_{part}"] = sole + rest[f"{side}_{part}"]
        hip, leg = points[f"{side}_hip"], points[f"{side}_ankle"] - points[f"{side}_hip"]
        reach = np.linalg.norm(leg, axis=1, keepdims=True)
        along, forward = (0.44**2 - 0.42**2 + reach**2) / (2 * reach), np.cross(leg, [0, 1, 0])
        forward /= np.linalg.norm(forward, axis=1, keepdims=True)
        points[f"{side}_knee"] = hip + along * leg / reach + np.sqrt(0.44**2 - along**2) * forward
    positions = np.stack([points[name] for name in BODY_JOINTS], axis=1)
    positions += np.random.default_rng(seed).normal(0, noise, positions.shape)
    source = np.full(positions.shape[:2], Source.MEASURED, np.uint8)
    people = {"0": Track(frames, positions.astype(np.float32), source)}
    up = np.array([0.0, 0, 1])
    return Motion(joint_names=BODY_JOINTS, fps=30.0, stage="refined", up=up, people=people)


@pytest.fixture(scope="session")
def stepper(pose_body):
    return lambda *arguments, **options: _stepper(pose_body, *arguments, **options)
