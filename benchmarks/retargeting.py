"""How faithfully a take's body drives our figure and a character, and how still their feet stand.

python -m benchmarks.retargeting CHARACTER.glb OUT_FOLDER...
"""

from __future__ import annotations

import sys
from itertools import starmap
from pathlib import Path

import numpy as np

from mocap.body.person import tree_of
from mocap.body.retarget.animation import Performance, Scene
from mocap.body.retarget.figure import CONVENTIONS, build_figure
from mocap.body.retarget.humanoid import Humanoid
from mocap.body.retarget.timeline import Timeline
from mocap.body.signals import true_runs
from mocap.data import Body, BodyTrack
from mocap.geometry.vectors import angle_between, length
from mocap.io.motion.character import SIDES, Character, SkinnedMesh
from mocap.io.motion.character_file import read_character
from mocap.pipeline.body import opened_body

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
    belt = track.belt[:] @ scene.from_ground[:, :3].T / fps
    for index, side in enumerate(SIDES):
        nodes = [character.bones[side + part] for part in ("Foot", "Toes")]
        own = (np.isin(mesh.nodes, nodes) * mesh.weights).sum(axis=1) > 0.5
        foot = SkinnedMesh(mesh.vertices[own], mesh.triangles, mesh.nodes[own], mesh.weights[own])
        vertices = np.array([foot.deformed(character.armature.rest, each) for each in posed])
        heights = vertices[..., 1].min(axis=1)
        moves = (np.diff(vertices, axis=0, prepend=vertices[:1]) - belt[:, None])[..., ::2]
        touches = vertices[..., 1] < heights[:, None] + _TOUCHING
        stillest = np.where(touches, np.linalg.norm(moves, axis=2), np.inf).argmin(axis=1)
        slip = moves[np.arange(len(moves)), stillest]
        is_resting = (track.contacts[:][:, index] > 0.5).any(axis=1)
        is_resting[1:] &= np.diff(track.frames) == 1
        for step in starmap(slice, true_runs(is_resting)):
            path = np.cumsum([np.zeros(2), *slip[step][1:]], axis=0)
            found.append([length(np.ptp(path, axis=0)), abs(heights[step]).max()])
    return np.reshape(found, (-1, 2))


def largest_turn(rotations: np.ndarray) -> float:
    """Degrees, between consecutive rotations [T, B, 3, 3]."""
    cosines = ((rotations[1:] * rotations[:-1]).sum(axis=(2, 3)) - 1) / 2
    return float(np.degrees(np.arccos(cosines.min(initial=1).clip(-1, 1))))


def score(body: Body, avatar: Character | None, lock: bool) -> str:
    scene, errors, feet, turns = Scene.on_floor(body.world, lock), [], [], []
    for track in body.people.values():
        humanoid = Humanoid(track.shape)
        character = avatar or build_figure(humanoid, CONVENTIONS["mixamo"])
        timeline = Timeline(track.frames[0], track.frames[-1], body.fps, body.fps)
        clip = Performance(track, humanoid, character, scene).clip(timeline)
        assert clip is not None
        posed = character.armature.posed(clip)[track.frames - track.frames[0]]
        bones = {bone: posed[:, node, :3, 3] for bone, node in character.bones.items()}
        errors.append(limb_errors(track, scene, bones)[:, track.source[:].any(axis=1)].ravel())
        feet.append(steps(character, posed, track, scene, body.fps))
        turns.append(largest_turn(clip.rotations[:]))
    degrees, (slides, heights) = np.concatenate(errors), 100 * np.concatenate(feet).T
    line = f"limbs {degrees.mean():.1f} / {degrees.max():.1f} deg, turn {max(turns):.0f} deg"
    for name, values in (("slide", slides), ("sole", heights)):
        line += f", {name} {np.median(values):.2f} / {values.max():.2f} cm" if len(values) else ""
    return line


def main() -> None:
    avatar = read_character(sys.argv[1]).character
    print("limbs: mean / most; slide and sole: median / most over the steps")
    for folder in map(Path, sys.argv[2:]):
        with opened_body(folder) as body:
            for name, character in (("figure", None), ("character", avatar)):
                for lock in (False, True):
                    label = f"{folder.name} {name}{' locked' if lock else ''}"
                    print(f"{label:32}{score(body, character, lock)}", flush=True)


if __name__ == "__main__":
    main()
