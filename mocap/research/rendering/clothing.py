"""Random skin, hair, clothes and shoes, made by moving and colouring a body's own vertices.

Lengths are in metres, and colours are sRGB from 0 to 1. The ranges only need to cover real people.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull

from mocap.body.model import SUFFIX
from mocap.geometry.vectors import length, ramp, unit
from mocap.research.rendering.bodies import BareBody

_SKIN_TONES = np.array([[0.95, 0.8, 0.7], [0.85, 0.63, 0.5], [0.62, 0.42, 0.3], [0.3, 0.2, 0.15]])
_HAIR_COLOURS = np.array([[6, 5, 5], [14, 10, 8], [30, 20, 12], [70, 55, 32], [65, 65, 65]]) / 100
_DRAPE_SECTORS = 24


@dataclass(frozen=True, eq=False)
class Surface:
    """A dressed body in its rest pose. Each array is float32 [N, 3]."""

    vertices: np.ndarray
    normals: np.ndarray
    colours: np.ndarray


def dress(body: BareBody, rng: np.random.Generator) -> Surface:
    tailor = _Tailor(body, rng)
    tailor.curl_fingers()
    tailor.add_face()
    tailor.add_hair()
    tailor.add_trousers()
    tailor.add_top()
    return tailor.finish_with_shoes()


class _Tailor:
    def __init__(self, body: BareBody, rng: np.random.Generator) -> None:
        self.body, self.rng, self.share = body, rng, body.topology.share
        self.vertices = body.vertices.copy()
        self.x, self.y, self.z = body.vertices.T
        self.outward = body.topology.normals(body.vertices)
        shade = rng.uniform(0, len(_SKIN_TONES) - 1)
        tone = [np.interp(shade, range(len(_SKIN_TONES)), channel) for channel in _SKIN_TONES.T]
        self.colours = tone * (1 + 0.03 * self._noise(0.1)[:, None])
        self.is_cloth = np.zeros(len(self.x), bool)

    def curl_fingers(self) -> None:
        for side, suffix in SUFFIX.items():
            knuckles = (self._point(side, "index") + self._point(side, "pinky")) / 2
            along = unit(knuckles - self._point(side, "wrist"))
            beyond = ((self.vertices - knuckles) @ along).clip(0) * self.share("hand" + suffix)
            self.vertices -= np.outer(beyond * self.rng.uniform(0, 0.7), along)

    def add_face(self) -> None:
        def paint(centre: np.ndarray, radii: tuple[float, ...], colour: np.ndarray) -> None:
            weight = 1 - ramp(length((self.body.vertices - centre) / radii), 0.7, 1.2)
            self.colours += weight[:, None] * (colour - self.colours)

        mouth = self.body.points["nose"] - [0.012, 0.033, 0]
        paint(mouth, (0.03, 0.009, 0.024), self.colours * [0.8, 0.55, 0.58])
        for side in SUFFIX:
            eye = self._point(side, "eye")
            paint(eye, (0.02, 0.006, 0.012), np.full(3, 0.12))
            paint(eye + np.array([0.005, 0.018, 0]), (0.03, 0.006, 0.024), 0.35 * self.colours)

    def add_hair(self) -> None:
        rng, ear, eye = self.rng, self._point("left", "ear"), self._point("left", "eye")
        nape = ear[1] - rng.choice([0.05, 0.16])
        hairline = np.interp(
            self.x,
            [ear[0] - 0.03, ear[0] + 0.01, eye[0] - 0.01],
            [nape, ear[1] + rng.uniform(-0.02, 0.03), eye[1] + rng.uniform(0.035, 0.07)],
        )
        above = np.where(self.share("head", "neck") > 0.3, self.y - hairline, -1)
        colour = rng.choice(_HAIR_COLOURS, p=[0.35, 0.3, 0.2, 0.1, 0.05])
        self.colours[above > 0] = (colour * (1 + 0.2 * self._noise(0.03)[:, None]))[above > 0]
        self.vertices += self.outward * ramp(above, 0, 0.03)[:, None] * rng.uniform(0, 0.025)

    def add_trousers(self) -> None:
        rng = self.rng
        hem = rng.uniform(1.75, 2.0) if rng.random() < 0.55 else rng.uniform(0.25, 1.1)
        radii = np.zeros(2) if rng.random() < 0.3 else rng.uniform([0.07, 0.04], [0.1, 0.07])
        waist = self._point("left", "hip")[1] + rng.uniform(0.06, 0.17)
        covered = (self.y < waist) & (self.share("pelvis", "lumbar", "femur", "tibia") > 0.5)
        for side in SUFFIX:
            is_leg = covered & (self.z * self._point(side, "hip")[2] > 0)
            covered &= ~self._add_tube(side, ("hip", "knee", "ankle"), is_leg, hem, radii)
        self._add_cloth(covered, rng.uniform(0.002, 0.008), plain=0.85)

    def add_top(self) -> None:
        rng, hip = self.rng, self._point("left", "hip")[1]
        shoulder = self._point("left", "shoulder")[1]
        if rng.random() < 0.06:
            return
        is_cropped = rng.random() < 0.1
        hem = hip + (rng.uniform(0.2, 0.3) if is_cropped else rng.uniform(-0.08, 0.12))
        looseness = 0.0 if is_cropped or rng.random() < 0.2 else rng.uniform(0.3, 1)
        is_arm = self.share("humerus", "ulna", "radius", "hand") > 0.5
        covered = (self.y > hem) & ~is_arm & (self.share("head", "neck") < 0.3)
        if looseness:  # A child's cropped top has nothing below the chest to drape.
            self._drape(covered & (self.y < shoulder - 0.12), looseness)
        sleeve = rng.choice([-1, rng.uniform(0.35, 0.8), rng.uniform(1.6, 2)], p=[0.15, 0.5, 0.35])
        radii = looseness * rng.uniform([0.055, 0.03], [0.075, 0.05])
        for side in SUFFIX:
            own = is_arm & (self.z * self._point(side, "hip")[2] > 0) & (self.share("hand") < 0.5)
            covered |= own & ~self._add_tube(
                side, ("shoulder", "elbow", "wrist"), own, sleeve, radii
            )
        self._add_cloth(covered, 0.004 + looseness * rng.uniform(0, 0.014), plain=0.6)

    def finish_with_shoes(self) -> Surface:
        rng = self.rng
        normals = self.body.topology.normals(self.vertices)
        wrinkles = np.column_stack([self._noise(0.07) for _ in range(3)]) * rng.uniform(0.03, 0.25)
        normals += wrinkles * self.is_cloth[:, None]
        ankle, upper, sole = self._point("left", "ankle")[1], self._dye(), self._dye()
        if rng.random() < 0.85:
            socks = (self.y < ankle + rng.uniform(0, 0.12)) & ~self.is_cloth
            self.colours[socks] = self._dye()
        if rng.random() < 0.8:
            collar, margin = ankle + rng.uniform(-0.01, 0.025), rng.uniform(0.003, 0.009)
            front, drop = rng.uniform(0.003, 0.018), rng.uniform(0, 0.012)
            is_shoe = self.y < collar + 0.15 * (self.x - self._point("left", "ankle")[0]).clip(0)
            for own in (is_shoe & (self.z < 0), is_shoe & (self.z > 0)):
                self.vertices[own], normals[own] = _wrap(self.body.vertices[own], margin)
            height = self.vertices[is_shoe, 1]
            thickness = front + drop * (1 - ramp(self.x[is_shoe], 0, 0.15))
            self.vertices[is_shoe, 1] -= thickness * (1 - ramp(height, 0, 0.02))
            upper = upper * (1 + rng.uniform(0, 0.3) * self._noise(0.06)[is_shoe, None])
            self.colours[is_shoe] = np.where(height[:, None] < 0.012, sole, upper)
        arrays = self.vertices, np.nan_to_num(unit(normals)), self.colours.clip(0, 1)
        return Surface(*(np.ascontiguousarray(array, np.float32) for array in arrays))

    def _point(self, side: str, part: str) -> np.ndarray:
        return self.body.points[f"{side}_{part}"]

    def _noise(self, wavelength: float) -> np.ndarray:
        """[N] a smooth random field of unit variance."""
        waves = self.rng.normal(0, 3.6 / wavelength, (3, 8))
        phases = self.body.vertices @ waves + self.rng.uniform(0, 2 * np.pi, 8)
        return np.sin(phases.astype(np.float32)).sum(axis=1) / 2

    def _dye(self) -> np.ndarray:
        """[3] a fabric's colour. Most are dark or dull."""
        lightness = self.rng.choice([0.1, 0.2, 0.45, 0.85], p=[0.3, 0.25, 0.25, 0.2])
        return (lightness * np.exp(self.rng.normal(0, self.rng.choice([0.05, 0.5]), 3))).clip(0, 1)

    def _add_tube(
        self, side: str, joints: tuple[str, ...], own: np.ndarray, end: float, radii: np.ndarray
    ) -> np.ndarray:
        """Widen a limb to `radii` at its first and last joint. Returns its bare vertices, bool [N].

        `end` is the hem's place: 1 at the middle joint, and 2 at the last.
        """
        first, middle, last = (self._point(side, joint) for joint in joints)
        vertices = self.body.vertices[own]
        upper = (vertices - first) @ (middle - first) / length(middle - first) ** 2
        lower = (vertices - middle) @ (last - middle) / length(last - middle) ** 2
        place = np.where(upper + lower < 1, upper, 1 + lower)
        axis = [np.interp(place, range(3), line) for line in np.array([first, middle, last]).T]
        radial = vertices - np.column_stack(axis)
        gap = (np.interp(place, [0, 2], radii) - length(radial)).clip(0)
        gap *= ramp(place, 0.1, 0.5) * (place < end)
        self.vertices[own] += gap[:, None] * (unit(radial) + self.rng.normal(0, 0.25, 3))
        is_bare = own.copy()
        is_bare[own] = place >= end
        return is_bare

    def _drape(self, trunk: np.ndarray, looseness: float) -> None:
        """Let cloth hang straight from the widest place of the trunk."""
        level = self.vertices[trunk] * [1, 0, 1]
        radial = level - (level.min(axis=0) + level.max(axis=0)) / 2
        angle, radius = np.arctan2(radial[:, 2], radial[:, 0]), length(radial)
        sectors = np.linspace(-np.pi, np.pi, _DRAPE_SECTORS, endpoint=False)
        is_near = np.cos(angle - sectors[:, None]) > np.cos(2 * np.pi / _DRAPE_SECTORS)
        widest = np.interp(angle, sectors, (is_near * radius).max(axis=1), period=2 * np.pi)
        top = self.y[trunk].max()
        gap = looseness * (widest - radius).clip(0, 0.05) * ramp(top - self.y[trunk], 0, 0.08)
        self.vertices[trunk] += gap[:, None] * unit(radial)

    def _add_cloth(self, covered: np.ndarray, thickness: float, plain: float) -> None:
        """Smooth, thicken and dye a garment. It has no pattern with the probability `plain`."""
        for _ in range(3):
            self.vertices[covered] = (self.body.topology.neighbour_mean @ self.vertices)[covered]
        folds = 1 + 0.4 * self._noise(0.12)
        self.vertices[covered] += (self.outward * (thickness * folds + 0.003)[:, None])[covered]
        colours = self._dye() * (1 + 0.05 * self._noise(0.08)[:, None])
        if self.rng.random() > plain:
            stripes = np.sin(self.y * self.rng.uniform(30, 120))
            pattern = self._noise(0.15) if self.rng.random() < 0.7 else stripes
            colours[pattern > self.rng.uniform(0, 1.5)] = self._dye()
        self.colours[covered] = colours[covered]
        self.is_cloth |= covered


def _wrap(vertices: np.ndarray, margin: float) -> tuple[np.ndarray, np.ndarray]:
    """Move vertices [N, 3] out to `margin` beyond their convex hull. Also returns the normals."""
    centre = (vertices.min(axis=0) + vertices.max(axis=0)) / 2
    centre[1] = 0.3 * vertices[:, 1].max()
    radial = vertices - centre
    planes = ConvexHull(radial[::4]).equations
    reach = radial @ planes[:, :3].T / (margin - planes[:, 3])
    return centre + radial / reach.max(axis=1)[:, None], planes[reach.argmax(axis=1), :3]
