import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import mocap
from mocap.data import Motion, Source, Track
from mocap.geometry.vectors import dot, unit
from mocap.skeleton import both_sides

PARTS = ("shoulder", "hip", "knee", "ankle", "heel", "big_toe")


def _stride(
    seconds=6.0, fps=60.0, speed=1.2, period=1.1, stance=0.62, belt=0.0, lead=0.0, lag=0.5,
    turn=0.0, parts=PARTS, up=(0, 0, 1), noise=0.0, slope=0.0, toe_out=0.0,
):  # fmt: skip
    """A person whose feet rest in stance, 0.12 m apart. The left strikes at 0.3 s + k * period.

    The right foot follows `lag` of a period later, and lands `lead` metres farther ahead. The path
    turns by `turn` radians a metre, and rises by `slope` metres a metre.
    """
    time = np.arange(round(seconds * fps)) / fps
    joints, splay = {}, np.tan(np.radians(toe_out))

    def place(along, aside, height, ahead=0.0):
        height, along = height + slope * along, along + ahead
        along = along - belt * time
        if turn:
            radius = 1 / turn - aside
            along, aside = radius * np.sin(turn * along), 1 / turn - radius * np.cos(turn * along)
        return np.column_stack(np.broadcast_arrays(along, aside, height))

    for side, out, delay in (("left", 1, 0.0), ("right", -1, lag)):
        cycle, phase = np.divmod((time - 0.3) / period - delay, 1)
        swing = np.clip((phase - stance) / (1 - stance), 0, 1)
        steps = cycle + delay + stance / 2 + swing**2 * (3 - 2 * swing)
        along, lift = speed * (0.3 + period * steps) + lead * (out < 0), np.sin(np.pi * swing) / 12
        hip, ankle = place(speed * time, 0.09 * out, 0.85), place(along, 0.06 * out, 0.08 + lift)
        bend = np.sqrt(np.clip(0.45**2 - np.sum((hip - ankle) ** 2, axis=1) / 4, 1e-4, None))
        ahead = place(speed * time, 0.09 * out, 0.85, 1.0) - hip
        leg = unit(ankle - hip)
        points = {
            "shoulder": place(speed * time, 0.18 * out, 1.35),
            "hip": hip,
            "knee": (hip + ankle) / 2
            + bend[:, None] * unit(ahead - dot(ahead, leg)[:, None] * leg),
            "ankle": ankle,
            "heel": place(along, (0.06 - 0.06 * splay) * out, 0.02 + lift, -0.06),
            "big_toe": place(along, (0.06 + 0.16 * splay) * out, 0.02 + lift, 0.16),
        }
        joints |= {f"{side}_{part}": point for part, point in points.items()}
    names = both_sides(*parts)
    rotation = Rotation.align_vectors([up], [[0, 0, 1]])[0] * Rotation.from_euler("z", 2.0)
    positions = np.stack([rotation.apply(joints[name]) for name in names], axis=1)
    positions += np.random.default_rng(0).normal(0, noise, positions.shape)
    source = np.full(positions.shape[:2], Source.MEASURED, np.uint8)
    people = {"0": Track(np.arange(len(time)), positions.astype(np.float32), source)}
    up = np.divide(up, np.linalg.norm(up))
    return Motion(joint_names=names, fps=fps, stage="refined", up=up, people=people)


@pytest.fixture(scope="session")
def stride():
    return _stride


@pytest.fixture(scope="session")
def crouch(perform):
    """Makes a person with planted feet from knee angles [T], who leans so as to stay balanced.

    `lift` [T] raises the whole body. `back` [T] moves the hips backwards by leaving the shanks
    upright, as onto a chair. Other keywords are coordinates.
    """

    def make(knee, lift=0.0, back=0.0, fps=50.0, **values):
        ankle = knee * 0.4 * (1 - back)
        lean = knee * 0.4 * (1 - back)
        legs = {"knee_angle": knee, "ankle_angle": ankle, "hip_flexion": knee - ankle + lean}
        legs = {name + side: angle for name, angle in legs.items() for side in ("_l", "_r")}
        motion = perform(len(knee), fps, pelvis_tilt=-lean, **legs | values)
        positions = motion.people["0"].positions
        ankles = positions[:, [motion.joint_names.index(name) for name in both_sides("ankle")]]
        positions -= ankles.mean(axis=1, keepdims=True) - ankles[0].mean(axis=0) * [0, 1, 0]
        positions[..., 1] += np.reshape(lift, (-1, 1))
        return motion

    return make


@pytest.fixture(scope="session")
def squats(crouch):
    """The body of someone who stands for a second, and squats three times in two seconds each."""
    time = np.arange(400) / 50
    return mocap.fit(crouch(5 + 85 * np.sin(np.pi / 2 * (time - 1).clip(0, 6)) ** 2))


@pytest.fixture(scope="session")
def chair(crouch):
    """The body of someone who sits, stands up from 1.5 to 2.5 s, and stays standing."""
    sitting = np.cos(np.pi / 2 * (np.arange(200) / 50 - 1.5).clip(0, 1)) ** 2
    return mocap.fit(crouch(5 + 85 * sitting, back=sitting**4))
