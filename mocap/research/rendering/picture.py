"""Pictures of posed figures in a cluttered room, with shadows and motion blur."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from calib.camera import Camera
from mocap.geometry.vectors import Y_UP, Z_UP, align_up, orthonormal_frame, unit
from mocap.research.rendering.figure import Figure
from mocap.research.rendering.kernels import rasterise
from mocap.research.simulation.camera_ring import look_at_camera

_SHADOW_CELL, _SHADOW_BIAS = 0.015, 0.04  # metres, of the shadow map
_FLOOR_SHADOW_SCALE = 3  # The floor's shadow is drawn this many times smaller, which softens it.
_MARGIN = 24  # pixels that are drawn around the people and their shadows
_FLOOR_METRES, _FLOOR_PIXELS = 14.0, 512


@dataclass(frozen=True, eq=False)
class Light:
    """A distant lamp, and a sky that lights all things from above."""

    direction: np.ndarray  # [3] to the lamp
    lamp: np.ndarray  # [3] RGB
    sky: np.ndarray  # [3] RGB

    @classmethod
    def draw(cls, rng: np.random.Generator) -> Light:
        direction = unit(np.array([rng.normal(0, 0.6), 1, rng.normal(0, 0.6)]))
        colour = rng.uniform(0.7, 1.4) * np.exp(rng.normal(0, 0.06, 3))
        share = rng.uniform(0.15, 0.7)
        return cls(direction, share * colour, (1 - share) * colour)


@dataclass(frozen=True, eq=False)
class LitMesh:
    """All the people at one instant."""

    vertices: np.ndarray  # float32 [N, 3]
    colours: np.ndarray  # float32 [N, 3] from 0 to 255
    faces: np.ndarray  # int32 [F, 3]
    light: Light


def camera_at(name: str, centre: np.ndarray, target: np.ndarray, **lens: object) -> Camera:
    """`look_at_camera` in ground axes."""
    upright = align_up(np.array(Y_UP), Z_UP)
    camera = look_at_camera(name, upright @ centre, upright @ target, **lens)  # type: ignore[arg-type]
    return replace(camera, rotation=camera.rotation @ upright)


def light_figures(figures: Sequence[Figure], poses: Sequence[np.ndarray], light: Light) -> LitMesh:
    """Pose the figures, and shade their vertices with the shadows that they cast on each other."""
    meshes = [figure.mesh(pose) for figure, pose in zip(figures, poses, strict=True)]
    vertices, normals = np.concatenate(meshes, axis=1)
    topology = figures[0].body.topology
    faces = np.vstack([topology.faces + i * len(topology.weights) for i in range(len(figures))])
    axes = orthonormal_frame(-light.direction, np.eye(3)[0])[:, ::-1]
    seen = (axes / [_SHADOW_CELL, _SHADOW_CELL, 1]).T.astype(np.float32) @ vertices.T
    seen -= seen.min(axis=1, keepdims=True)
    columns, rows = (seen[:2] + 0.5).astype(int)
    nothing = np.zeros((rows.max() + 1, columns.max() + 1, 0), np.float32)
    depths = rasterise(seen.T.copy(), vertices, faces, nothing)
    is_lit = seen[2] < depths[rows, columns] + _SHADOW_BIAS
    lamp = (normals @ light.direction.astype(np.float32)).clip(0) * is_lit
    amounts = np.column_stack([lamp, 0.75 + 0.45 * normals[:, 1]])
    received = amounts @ np.array([light.lamp, light.sky], np.float32)
    albedo = np.vstack([figure.surface.colours for figure in figures])
    return LitMesh(vertices, 255 * albedo * np.sqrt(received), faces, light)


def _dead_leaves(rng: np.random.Generator, height: int, width: int, count: int) -> np.ndarray:
    """Ever smaller ellipses on top of each other: the dead leaves model of natural images."""
    image = np.zeros((height, width, 3), np.uint8)
    for index in range(1, count + 1):
        centre = rng.integers(0, (width, height)).tolist()
        axes = (width * index**-0.5 * rng.uniform(0.2, 0.8, 2)).astype(int).tolist()
        angle, colour = rng.uniform(0, 180), rng.integers(0, 256, 3).tolist()
        cv2.ellipse(image, centre, axes, angle, 0, 360, colour, cv2.FILLED)
    return image


def draw_room(camera: Camera, rng: np.random.Generator) -> np.ndarray:
    """uint8 [H, W, 3] a wall of clutter, and a floor in perspective."""
    assert camera.size is not None

    def clutter(width: int, height: int, contrast: float) -> np.ndarray:
        leaves = _dead_leaves(rng, height, width, int(rng.integers(20, 300)))
        for _ in range(rng.integers(0, 30)):
            corner = rng.integers(0, (width, height))
            far = corner + rng.exponential(0.12, 2) * (width, height)
            colour = rng.integers(0, 256, 3).tolist()
            cv2.rectangle(leaves, corner.tolist(), far.astype(int).tolist(), colour, cv2.FILLED)
        saturation = rng.uniform(0.1, 0.7)
        mixing = contrast * (saturation * np.eye(3) + (1 - saturation) * np.eye(3)[[1, 1, 1]])
        base = (1 - contrast) * rng.uniform(40, 230) * np.exp(rng.normal(0, 0.1, 3))
        return cv2.transform(leaves, np.column_stack([mixing, base]))

    room = clutter(*camera.size, rng.uniform(0.15, 0.9))
    floor = clutter(_FLOOR_PIXELS, _FLOOR_PIXELS, rng.uniform(0.03, 0.4))
    cell, half = _FLOOR_METRES / _FLOOR_PIXELS, _FLOOR_METRES / 2
    to_ground = np.array([[cell, 0, -half], [0, 0, 0], [0, cell, -half], [0, 0, 1]])
    homography = projection_matrix(camera) @ to_ground
    painted = cv2.warpPerspective(
        floor, homography, camera.size, room.copy(), borderMode=cv2.BORDER_TRANSPARENT
    )
    horizon = camera.matrix[1, 2] + camera.focal * camera.rotation[2, 1] / -camera.rotation[1, 1]
    below = int(np.clip(horizon, 0, len(room)))
    room[below:] = painted[below:]
    return room


def draw_people(room: np.ndarray, camera: Camera, instants: Sequence[LitMesh]) -> np.ndarray:
    """uint8 [H, W, 3] the mean of these instants of one exposure. The lens must be ideal."""
    first, projection = instants[0], projection_matrix(camera).astype(np.float32)

    def project(vertices: np.ndarray) -> np.ndarray:
        points = projection[:, :3] @ vertices.T + projection[:, 3:]
        points[:2] /= np.maximum(points[2], 0.1)
        return points

    slant = (first.light.direction / first.light.direction[1]).astype(np.float32)
    shadow = project(first.vertices - first.vertices[:, 1:2] * slant)
    projected = [project(instant.vertices) for instant in instants]
    extent, size = np.hstack([shadow, *projected])[:2], room.shape[1::-1]
    low = np.clip(extent.min(axis=1) - _MARGIN, 0, size).astype(int)
    high = np.clip(extent.max(axis=1) + _MARGIN, 0, size).astype(int)
    image, (width, height) = room.copy(), high - low
    if min(width, height) < _FLOOR_SHADOW_SCALE:
        return image
    box, corner = image[low[1] : high[1], low[0] : high[0]], np.append(low, 0).astype(np.float32)

    shade = np.ones((height // _FLOOR_SHADOW_SCALE, width // _FLOOR_SHADOW_SCALE, 3), np.float32)
    darkness = np.sqrt(first.light.sky / (first.light.sky + first.light.lamp)).mean()
    scale = np.array([shade.shape[1] / width, shade.shape[0] / height, 1], np.float32)
    darkened = np.full_like(first.colours, darkness)
    rasterise(np.ascontiguousarray((shadow.T - corner) * scale), darkened, first.faces, shade)
    behind = cv2.multiply(
        cv2.resize(cv2.blur(shade, (3, 3)), (width, height)), box, dtype=cv2.CV_32F
    )
    total = np.zeros(behind.shape, np.float32)
    for points, instant in zip(projected, instants, strict=True):
        canvas = behind.copy()
        rasterise(np.ascontiguousarray(points.T - corner), instant.colours, instant.faces, canvas)
        total += np.asarray(canvas, np.float32)
    # The blur stands in for a lens, and for anti-aliasing.
    box[:] = cv2.GaussianBlur(cv2.convertScaleAbs(total, alpha=1 / len(instants)), (3, 3), 0.6)
    return image


def projection_matrix(camera: Camera) -> np.ndarray:
    return camera.matrix @ np.column_stack([camera.rotation, camera.translation])
