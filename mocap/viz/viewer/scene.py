"""The viewer's viser scene graph, in floor coordinates: the floor, the cameras and the people."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import trimesh.creation
import viser
from viser.transforms import SO3

from calib.camera import Rig
from mocap.data import Floor, Source
from mocap.viz import palette
from mocap.viz.framing import image_size
from mocap.viz.playback import PersonPose, StickFigure

# Lengths are in metres.
_BONE_RADIUS, _BEFORE_RADIUS, _JOINT_RADIUS, _GENERATED_RADIUS = 0.02, 0.008, 0.028, 0.036
DOUBTFUL_METRES = 0.07  # a greater error is marked; halos on every joint would hide the figure
_LABEL_HEIGHT = 0.2  # above a head or a camera
_CAMERA_COLOUR = (70, 80, 96)

_IDENTITY_WXYZ = np.array([1.0, 0, 0, 0])
_SRGB_GAMMA = 2.2  # the usual approximation


@dataclass(frozen=True)
class Layers:
    """What is shown: the motion after and before cleaning, and its uncertainty."""

    after: bool = True
    before: bool = False
    uncertainty: bool = False


def srgb_to_linear(colours: np.ndarray) -> np.ndarray:
    """Convert uint8 [..., 3]: viser takes the colours of batched meshes as linear RGB."""
    return np.rint(255 * (colours / 255) ** _SRGB_GAMMA).astype(np.uint8)


class InstancedMesh:
    """Instances of one mesh, each with its position, rotation, scale and colour."""

    def __init__(
        self, scene: viser.SceneApi, name: str, mesh: trimesh.Trimesh, opacity: float | None = None
    ) -> None:
        self._parts: list[tuple[np.ndarray, ...]] = []
        self.handle = scene.add_batched_meshes_simple(
            name,
            mesh.vertices,
            mesh.faces,
            batched_wxyzs=_IDENTITY_WXYZ[None],
            batched_positions=np.zeros((1, 3)),
            batched_scales=np.ones((1, 3)),
            batched_colors=np.zeros((1, 3), np.uint8),
            lod="off",
            opacity=opacity,
            cast_shadow=False,
            receive_shadow=False,
            visible=False,
        )

    def add_spheres(self, centres: np.ndarray, radii: np.ndarray | float, colours: object) -> None:
        """Add instances of a unit sphere at centres [N, 3]."""
        self._add(centres, _IDENTITY_WXYZ, np.multiply.outer(radii, np.ones(3)), colours)

    def add_cylinders(self, ends: np.ndarray, radius: np.ndarray | float, colours: object) -> None:
        """Add instances of a unit cylinder along Z, between ends [N, 2, 3]."""
        along = ends[:, 1] - ends[:, 0]
        x, y, z = (along * np.where(along[:, 2:] < 0, -1, 1)).T  # a cylinder is symmetric
        length = np.linalg.norm(along, axis=1).clip(1e-6)
        # The quaternion of the shortest rotation from Z to `along`.
        rotations = np.stack([length + z, -y, x, 0 * x], axis=1)
        rotations /= np.linalg.norm(rotations, axis=1, keepdims=True)
        scales = np.stack([0 * x + radius, 0 * x + radius, length], axis=1)
        self._add(ends.mean(axis=1), rotations, scales, colours)

    def _add(
        self, positions: np.ndarray, rotations: np.ndarray, scales: np.ndarray, colours: object
    ) -> None:
        scales, colours = np.broadcast_to(scales, positions.shape), np.asarray(colours)
        known = np.isfinite(positions + scales).all(axis=1)
        rotations = np.broadcast_to(rotations, (len(positions), 4))
        parts = (positions, rotations, scales, np.broadcast_to(colours, positions.shape))
        self._parts.append(tuple(part[known] for part in parts))

    def send(self) -> None:
        """Show what was added since the last call, and nothing else."""
        parts, self._parts = [part for part in self._parts if len(part[0])], []
        if parts:
            positions, rotations, scales, colours = map(np.concatenate, zip(*parts, strict=True))
            self.handle.batched_positions = positions.astype(np.float32)
            self.handle.batched_wxyzs = rotations.astype(np.float32)
            self.handle.batched_scales = scales.astype(np.float32)
            self.handle.batched_colors = srgb_to_linear(colours)
        self.handle.visible = bool(parts)


class PeopleNode:
    """The meshes and labels of everybody in one frame."""

    def __init__(self, scene: viser.SceneApi, figure: StickFigure, floor: Floor) -> None:
        self._scene, self._figure, self._floor = scene, figure, floor
        sphere, cylinder = (
            trimesh.creation.icosphere(2),
            trimesh.creation.cylinder(1, 1, sections=12),
        )
        self.joints = InstancedMesh(scene, "/people/joints", sphere)
        self.bones = InstancedMesh(scene, "/people/bones", cylinder)
        self.halos = InstancedMesh(scene, "/people/uncertainty", sphere, opacity=0.25)
        self.shadows = InstancedMesh(scene, "/people/shadows", cylinder, opacity=0.13)
        self._labels: dict[int, viser.LabelHandle] = {}

    def show(self, people: list[PersonPose], layers: Layers) -> None:
        for person in people:
            self._add(person, layers)
        for instances in (self.joints, self.bones, self.halos, self.shadows):
            instances.send()
        self._update_labels(people)

    def _add(self, person: PersonPose, layers: Layers) -> None:
        pose, ends, thickness = person.pose, self._figure.bones, self._figure.thickness
        widths = thickness[ends[:, 1]]
        if layers.after:
            points, generated = (
                self._floor.from_world(pose.positions),
                pose.source == Source.GENERATED,
            )
            joint_colours, bone_colours = self._figure.colours(person.index, pose.source)
            radii = np.where(generated, _GENERATED_RADIUS, _JOINT_RADIUS)
            self.joints.add_spheres(points, radii * thickness, joint_colours)
            self.bones.add_cylinders(points[ends], _BONE_RADIUS * widths, bone_colours)
            self.shadows.add_cylinders(points[ends] * [1, 1, 0], _JOINT_RADIUS * widths, (0, 0, 0))
            if layers.uncertainty:
                unsure = generated | (pose.uncertainty > DOUBTFUL_METRES)
                colour = palette.person_colour(person.index)
                self.halos.add_spheres(points[unsure], pose.uncertainty[unsure], colour)
        if layers.before:
            points = self._floor.from_world(pose.before)
            radius = _BEFORE_RADIUS if layers.after else _BONE_RADIUS
            self.joints.add_spheres(points, (radius + 0.01) * thickness, palette.BEFORE)
            self.bones.add_cylinders(points[ends], radius * widths, palette.BEFORE)

    def _update_labels(self, people: list[PersonPose]) -> None:
        for index in self._labels.keys() - {person.index for person in people}:
            self._labels.pop(index).remove()
        for person in people:
            if person.index not in self._labels:
                self._labels[person.index] = self._scene.add_label(
                    f"/people/name-{person.index}", person.name, anchor="bottom-center"
                )
            points = self._floor.from_world(person.pose.positions)
            x, y, _ = np.nanmean(points, axis=0)
            self._labels[person.index].position = (x, y, np.nanmax(points[:, 2]) + _LABEL_HEIGHT)


def add_lights(scene: viser.SceneApi) -> None:
    """Plain lights: shadow and environment maps would stall a machine with no graphics card."""
    scene.configure_environment_map(None)
    scene.configure_default_lights(enabled=False, cast_shadow=False)
    scene.add_light_ambient("/lights/ambient", intensity=1.7)
    scene.add_light_directional("/lights/key", intensity=1.8, position=(1.0, -3.0, 3.0))


def add_floor(scene: viser.SceneApi, floor: Floor, rig: Rig | None) -> None:
    """Half-metre squares that reach as far as the people and the cameras."""
    cameras = [floor.from_world(camera.centre) for camera in rig.cameras] if rig else []
    side = 2 * math.ceil(max([floor.radius + 1, *(np.abs(c[:2]).max() + 0.5 for c in cameras)]))
    scene.add_grid(
        "/floor",
        side,
        side,
        cell_color=(214, 220, 228),
        section_color=(176, 185, 198),
        plane_color=(240, 243, 247),
        plane_opacity=0.7,
        shadow_opacity=0.0,
        fade_distance=max(100.0, 10.0 * side),
    )


def add_cameras(scene: viser.SceneApi, floor: Floor, rig: Rig) -> viser.FrameHandle:
    """Add the frustums and return their parent. Paths use indices: a name may contain a slash."""
    group = scene.add_frame("/cameras", show_axes=False)
    for index, camera in enumerate(rig.cameras):
        (width, height), position = image_size(camera), floor.from_world(camera.centre)
        scene.add_camera_frustum(
            f"/cameras/{index}",
            fov=2 * math.atan(height / 2 / camera.focal),
            aspect=width / height,
            scale=0.2,
            thickness=1.5,
            thickness_units="screen",
            color=_CAMERA_COLOUR,
            wxyz=SO3.from_matrix(floor.axes @ camera.rotation.T).wxyz,
            position=position,
            cast_shadow=False,
        )
        above = position + np.array([0, 0, _LABEL_HEIGHT])
        scene.add_label(
            f"/cameras/name-{index}", camera.name, position=above, anchor="bottom-center"
        )
    return group
