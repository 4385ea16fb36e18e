"""Each person's fitted body in the viewer, as our figure or as the user's character."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import viser
from viser.transforms import SO3

from mocap.body.retarget.animation import Performance, Scene
from mocap.body.retarget.figure import build_figure
from mocap.body.retarget.humanoid import Humanoid
from mocap.body.retarget.timeline import Timeline
from mocap.data import Body, BodyTrack, Floor
from mocap.geometry.vectors import Y_UP, Z_UP, align_up
from mocap.io.motion.character import Character
from mocap.viz import palette
from mocap.viz.playback import PersonPose

_BLOCK_FRAMES = 64  # posed at a time
_TO_Z_UP = align_up(np.array(Y_UP), Z_UP)
_OPACITY_OVER_JOINTS = 0.5


class BodiesNode:
    """The skinned meshes of the people in one frame.

    viser's page crashes if a skinned mesh is removed, so a mesh is hidden and used again instead.
    """

    def __init__(self, scene: viser.SceneApi, character: Character | None, floor: Floor) -> None:
        # A compressed mesh cannot be read, so our figure stands in for it.
        self._character = character if character and len(character.mesh.vertices) else None
        self._scene, self._floor = scene, floor
        self.shown: dict[str, tuple[_Poser, viser.MeshSkinnedHandle]] = {}
        self._spare: list[viser.MeshSkinnedHandle] = []

    def clear(self) -> None:
        """Forget the people, whose bodies may have changed."""
        self._hide(set(self.shown))

    def show(self, body: Body, people: list[PersonPose], frame: int, translucent: bool) -> None:
        present = {person.name: person for person in people if person.name in body.people}
        self._hide(self.shown.keys() - present.keys())
        for name, person in present.items():
            if name not in self.shown:
                # An edit may move the take's floor a little, while the viewer keeps its own.
                scene = Scene.on_floor(replace(body.world, floor=self._floor))
                poser = _Poser(body.people[name], body.fps, self._character, scene)
                self.shown[name] = poser, self._mesh_for(poser, person.index)
            poser, mesh = self.shown[name]
            mesh.opacity = _OPACITY_OVER_JOINTS if translucent else None
            moves = poser.moves(frame)
            quaternions = SO3.from_matrix(moves[..., :3]).wxyz
            for bone, wxyz, move in zip(mesh.bones, quaternions, moves, strict=True):
                bone.wxyz, bone.position = wxyz, move[:, 3]

    def _hide(self, names: set[str]) -> None:
        for name in names:
            _, mesh = self.shown.pop(name)
            mesh.visible = False
            self._spare.append(mesh)

    def _mesh_for(self, poser: _Poser, index: int) -> viser.MeshSkinnedHandle:
        own, colour = poser.character.mesh, palette.lighten(palette.person_colour(index), 0.25)
        for place, mesh in enumerate(self._spare):
            if np.array_equal(mesh.vertices, own.vertices.astype(np.float32)):
                del self._spare[place]
                mesh.color, mesh.visible = colour, True
                return mesh
        weights = poser.skin_weights()
        return self._scene.add_mesh_skinned(
            f"/bodies/{len(self.shown) + len(self._spare)}",
            own.vertices,
            own.triangles,
            bone_wxyzs=SO3.identity((weights.shape[1],)).wxyz,
            bone_positions=np.zeros((weights.shape[1], 3)),
            skin_weights=weights,
            color=colour,
            cast_shadow=False,
            receive_shadow=False,
        )


class _Poser:
    """One person's motion on a character, for the R bones that it turns."""

    def __init__(
        self, track: BodyTrack, fps: float, character: Character | None, scene: Scene
    ) -> None:
        humanoid = Humanoid(track.shape)
        self.character = character or build_figure(humanoid)
        self._armature, self._fps = self.character.armature, fps
        self._performance = Performance(track, humanoid, self.character, scene)
        self._frames, self._moves = range(0), np.zeros(0)

    def skin_weights(self) -> np.ndarray:
        """[V, R]. A node that is not animated moves with the nearest above it that is."""
        mesh, turned = self.character.mesh, self._performance.target.turned
        bones = np.zeros(len(self._armature.names), int)
        for node in self._armature.order:
            bones[node] = (
                turned.index(node) if node in turned else bones[self._armature.parents[node]]
            )
        weights = np.zeros((len(mesh.vertices), len(turned)), np.float32)
        np.add.at(weights, (np.arange(len(weights))[:, None], bones[mesh.nodes]), mesh.weights)
        return weights

    def moves(self, frame: int) -> np.ndarray:
        """[R, 3, 4] each bone's transform from the mesh at rest to floor coordinates."""
        if frame not in self._frames:
            self._pose_block(frame - frame % _BLOCK_FRAMES)
        return self._moves[self._frames.index(frame)]

    def _pose_block(self, first: int) -> None:
        timeline = Timeline(first, first + _BLOCK_FRAMES - 1, self._fps, self._fps)
        clip = self._performance.clip(timeline)
        assert clip is not None  # the person is in one of these frames
        posed, rest = self._armature.posed(clip)[:, clip.turned], self._armature.rest[clip.turned]
        self._moves = _TO_Z_UP @ (posed @ np.linalg.inv(rest))[:, :, :3]
        self._frames = range(first + clip.start, first + clip.start + len(clip))
