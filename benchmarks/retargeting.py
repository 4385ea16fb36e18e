"""How faithfully a take's body drives our figure and a character, and how still their feet stand.

python -m benchmarks.retargeting [--cache DIR]
"""

from __future__ import annotations

import argparse
import os
import tarfile
import tempfile
from dataclasses import dataclass
from itertools import starmap
from pathlib import Path

import numpy as np
from scipy.ndimage import maximum_filter1d

from benchmarks import processes
from benchmarks.results import publish
from mocap.body.person import tree_of
from mocap.body.retarget.animation import Performance, Scene
from mocap.body.retarget.figure import BVH_CONVENTIONS, CONVENTIONS, build_figure
from mocap.body.retarget.humanoid import Humanoid
from mocap.body.retarget.target import Target
from mocap.body.retarget.timeline import Timeline
from mocap.body.signals import true_runs
from mocap.body.stage import as_body
from mocap.data import Body, BodyTrack
from mocap.geometry.vectors import angle_between, length
from mocap.io.importing import import_path
from mocap.io.motion.bvh import parse_bvh
from mocap.io.motion.character import SIDES, Character, SkinnedMesh
from mocap.io.motion.character_file import read_character
from mocap.pipeline.body import opened_body

# Each take's input below the data folder, and its options.
TAKES = {
    "opencap-walk": ["opencap-walk/videos"],
    "treadmill-one": ["treadmill-one/openpose-body25b", "--fps", "60"],
    "treadmill-two": ["treadmill-two/videos"],
    "zju": ["zju/videos"],
    "shelf": ["shelf/keypoints", "--fps", "25"],
    "campus": ["campus/keypoints", "--fps", "25"],
    "boxing": ["boxing/videos", "--height", "1.75"],
    "desk": ["desk/videos", "--hands"],
    "phone-walk": ["phone/walk/videos", "--height", "1.6"],
    "phone-squat": ["phone/squat/videos", "--height", "1.68"],
}
_JUMP = 45  # degrees in one frame
_TOUCHING = 0.005  # metres above the lowest vertex
_LIMBS = (
    {"UpperArm": "humerus", "LowerArm": "ulna", "Hand": "hand"},
    {"UpperLeg": "femur", "LowerLeg": "tibia", "Foot": "talus"},
)


def limb_errors(track: BodyTrack, scene: Scene, bones: dict[str, np.ndarray]) -> np.ndarray:
    """[8, T] degrees between the directions of the character's limb bones and the body's."""
    tree = tree_of(track.shape)
    origins = tree.forward(track.pose[:]).origins @ scene.from_ground[:, :3].T
    errors = []
    for side, suffix in zip(SIDES, ("_l", "_r"), strict=True):
        for limb in _LIMBS:
            theirs = np.diff([bones[side + bone] for bone in limb], axis=0)
            ours = np.diff(
                [origins[:, tree.names.index(s + suffix)] for s in limb.values()], axis=0
            )
            errors += list(np.degrees(angle_between(theirs, ours)))
    return np.array(errors)


def steps(
    character: Character, posed: np.ndarray, track: BodyTrack, scene: Scene, fps: float
) -> np.ndarray:
    """[steps, 2] metres: how far the sole slides, and how far it is at most from the floor.

    In each frame the sole slides as far as the stillest of its vertices that touch the ground.
    """
    mesh, found = character.mesh, []
    rest = Humanoid(track.shape).rest
    scale = Target(character, rest).rest.hip_height / rest.hip_height  # of the steps, and the belt
    belt = scale * track.belt[:] @ scene.from_ground[:, :3].T / fps
    for index, side in enumerate(SIDES):
        nodes = [
            character.bones[side + part]
            for part in ("Foot", "Toes")
            if side + part in character.bones
        ]
        own = (np.isin(mesh.nodes, nodes) * mesh.weights).sum(axis=1) > 0.5
        foot = SkinnedMesh(mesh.vertices[own], mesh.triangles, mesh.nodes[own], mesh.weights[own])
        vertices = np.array([foot.deformed(character.armature.rest, each) for each in posed])
        heights = vertices[..., 1].min(axis=1)
        moves = (np.diff(vertices, axis=0, prepend=vertices[:1]) - belt[:, None])[..., ::2]
        touches = vertices[..., 1] < heights[:, None] + _TOUCHING
        stillest = np.where(touches, np.linalg.norm(moves, axis=2), np.inf).argmin(axis=1)
        slip = moves[np.arange(len(moves)), stillest]
        is_resting = track.contacts[:][:, index].max(axis=1) > 0.5
        is_resting[1:] &= np.diff(track.frames) == 1
        for step in starmap(slice, true_runs(is_resting)):
            path = np.cumsum([np.zeros(2), *slip[step][1:]], axis=0)
            found.append([length(np.ptp(path, axis=0)), abs(heights[step]).max()])
    return np.reshape(found, (-1, 2))


def turns(rotations: np.ndarray) -> np.ndarray:
    """[T - 1, B] degrees between consecutive rotations [T, B, 3, 3]."""
    cosines = ((rotations[1:] * rotations[:-1]).sum(axis=(2, 3)) - 1) / 2
    return np.degrees(np.arccos(cosines.clip(-1, 1)))


def largest_turn(rotations: np.ndarray) -> float:
    return float(turns(rotations).max(initial=0))


@dataclass(frozen=True)
class Score:
    limbs: np.ndarray  # degrees, for each limb bone in each frame
    steps: np.ndarray  # [steps, 2] centimetres: the slide, and the sole's distance from the floor
    turn: float  # degrees


def score(body: Body, person: str, avatar: Character | None, lock: bool) -> Score:
    scene, track = Scene.on_floor(body.world, lock), body.people[person]
    humanoid = Humanoid(track.shape, fingers="hands" in body.settings)
    character = avatar or build_figure(humanoid, CONVENTIONS["mixamo"])
    timeline = Timeline(track.frames[0], track.frames[-1], body.fps, body.fps)
    clip = Performance(track, humanoid, character, scene).clip(timeline)
    assert clip is not None
    posed = character.armature.posed(clip)[track.frames - track.frames[0]]
    bones = {bone: posed[:, node, :3, 3] for bone, node in character.bones.items()}
    limbs = limb_errors(track, scene, bones)[:, track.source[:].any(axis=1)]
    feet = 100 * steps(character, posed, track, scene, body.fps)
    return Score(limbs.ravel(), feet, largest_turn(clip.rotations[:]))


def take_folder(name: str, cache: Path) -> Path:
    """The output folder of one of TAKES. It is computed unless the cache has it."""
    (source, *options), out = TAKES[name], cache / name
    if not (out / "body.h5").exists():
        processes.mocap("run", Path(os.environ["MOCAP_DATA"], source), *options, "--out", out)
    return out


def _both(values: np.ndarray) -> str:
    return f"{values.mean():.1f} / {values.max():.1f}" if len(values) else ""


def _publish_walk(body: Body, avatar: Character) -> None:
    rows = []
    for name, character in (("our figure", None), ("the avatar", avatar)):
        for lock in (False, True):
            found = score(body, "0", character, lock)
            cells = map(_both, (found.limbs, *found.steps.T))
            rows.append([name, "yes" if lock else "no", *cells])
    publish(
        "Characters",
        "A walk on our figure and on an avatar",
        ["character", "feet locked", "limbs (degrees)", "slide (cm)", "sole (cm)"],
        rows,
        "`opencap-walk`, as mean / largest. Limbs: the angle between each of the eight limb "
        "bones and the body's. Slide: how far the stillest vertex that touches the ground moves "
        "in a step. Sole: the lowest vertex's greatest distance from the floor in a step.",
    )


def _take_row(name: str, body: Body) -> list[str]:
    free, locked = ([score(body, p, None, lock) for p in body.people] for lock in (False, True))
    largest = (f"{max(each.turn for each in scores):.0f}" for scores in (free, locked))
    soles = (f"{np.median(each.steps[:, 1]):.1f}" for each in locked if len(each.steps))
    return [name, f"{body.fps:.0f}", *largest, ", ".join(soles)]


def _jumps(path: Path) -> list[list[str]]:
    """Where a bone jumps and the performer's in this BVH does not: with free and locked feet."""
    bvh, body = parse_bvh(path.read_text(), path.name), as_body(import_path(path))
    theirs = maximum_filter1d(turns(bvh.local()[1]), 3, axis=0)  # in this frame or beside it
    (track,), found = body.people.values(), []
    humanoid = Humanoid(track.shape, fingers=False)
    figure = build_figure(humanoid, BVH_CONVENTIONS["mixamo"])
    timeline, names = Timeline(0, len(bvh) - 1, body.fps, body.fps), figure.armature.names
    for lock in (False, True):
        clip = Performance(track, humanoid, figure, Scene.on_floor(body.world, lock)).clip(timeline)
        assert clip is not None
        ours = turns(clip.rotations[:])
        found.append(
            [
                f"{path.stem}, frame {row}, {names[bone]}: {ours[row, bone]:.0f}"
                for row, bone in np.argwhere(ours > _JUMP)
                if names[bone] not in bvh.names
                or theirs[row, bvh.names.index(names[bone])] <= _JUMP
            ]
        )
    return found


def _publish_jumps(archive: Path, scratch: Path) -> None:
    with tarfile.open(archive) as clips:
        clips.extractall(scratch, filter="data")
    found = [_jumps(path) for path in sorted(scratch.rglob("*.bvh"))]
    jumps = [[jump for clip in found for jump in clip[lock]] for lock in (0, 1)]
    publish(
        "Characters",
        "Bones that jump where the performer's do not",
        ["feet locked", "jumps", "clip, frame, bone: degrees"],
        [
            [lock, len(each), "; ".join(each)]
            for lock, each in zip(("no", "yes"), jumps, strict=True)
        ],
        f"Turns of over {_JUMP} degrees in a frame, in the body that is fitted to the joints of "
        f"each of ACCAD's {len(found)} clips at 30 Hz.",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cache", type=Path, help="keeps the takes' output folders")
    cache = parser.parse_args().cache
    data, rows = Path(os.environ["MOCAP_DATA"]), []
    avatar = read_character(data / "character/brunette-t.glb").character
    with tempfile.TemporaryDirectory() as scratch:
        for name in TAKES:
            with opened_body(take_folder(name, cache or Path(scratch))) as body:
                if name == "opencap-walk":
                    _publish_walk(body, avatar)
                rows.append(_take_row(name, body))
        _publish_jumps(data / "motion/accad.tar.xz", Path(scratch, "accad"))
    publish(
        "Characters",
        "The largest turn of a bone in one frame",
        ["take", "fps", "turn (degrees)", "with feet locked", "each person's sole (cm)"],
        rows,
        "On our figure, relative to the parent bone. `desk` includes the fingers. The sole is the "
        "median step's distance from the floor, with the feet locked. The last person of each "
        "treadmill take is a bystander on the lower floor beside it.",
    )


if __name__ == "__main__":
    main()
