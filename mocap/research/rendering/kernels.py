"""Skinning and a z-buffer rasteriser, compiled with Numba."""

from __future__ import annotations

import numpy as np

from mmdm.compiling import FAST_MATH, compiled


@compiled(fastmath=FAST_MATH)
def skin(blended: np.ndarray, vertices: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Move vertices and normals [N, 3], and return both as [2, N, 3].

    A row of `blended` is a dual quaternion (8), a matrix (9) and a shift (3). The first makes a
    bent joint bulge and the others make it collapse, so a vertex goes to the mean of the two.
    """
    moved = np.empty((2, len(vertices), 3), np.float32)
    for n in range(len(vertices)):
        q = blended[n]
        gain = 2 / (q[0] ** 2 + q[1] ** 2 + q[2] ** 2 + q[3] ** 2)
        for i in range(3):
            j, k = (i + 1) % 3, (i + 2) % 3
            row = (
                1 - gain * (q[j] ** 2 + q[k] ** 2),
                gain * (q[i] * q[j] - q[3] * q[k]),
                gain * (q[i] * q[k] + q[3] * q[j]),
            )
            shift = gain * (q[3] * q[4 + i] - q[7] * q[i] + q[j] * q[4 + k] - q[k] * q[4 + j])
            v, m = vertices[n], normals[n]
            linear = q[8 + 3 * i] * v[0] + q[9 + 3 * i] * v[1] + q[10 + 3 * i] * v[2] + q[17 + i]
            moved[0, n, i] = (row[0] * v[i] + row[1] * v[j] + row[2] * v[k] + shift + linear) / 2
            moved[1, n, i] = row[0] * m[i] + row[1] * m[j] + row[2] * m[k]
    return moved


@compiled(fastmath=FAST_MATH)
def rasterise(
    points: np.ndarray, colours: np.ndarray, faces: np.ndarray, image: np.ndarray
) -> np.ndarray:
    """Draw triangles into an image [H, W, C] with Gouraud shading, and return the depths [H, W].

    `points` [N, 3] are pixels and a depth, and `colours` is [N, C].
    """
    height, width, channels = image.shape
    depths = np.full((height, width), 1e9, np.float32)
    for face in faces:
        a, b, c = face[0], face[1], face[2]
        ax, ay, bx, by = points[a, 0], points[a, 1], points[b, 0], points[b, 1]
        cx, cy = points[c, 0], points[c, 1]
        area = (bx - ax) * (cy - ay) - (by - ay) * (cx - ax)
        if abs(area) < 1e-9:
            continue
        left, right = max(int(np.ceil(min(ax, bx, cx))), 0), min(int(max(ax, bx, cx)), width - 1)
        top, bottom = max(int(np.ceil(min(ay, by, cy))), 0), min(int(max(ay, by, cy)), height - 1)
        for y in range(top, bottom + 1):
            for x in range(left, right + 1):
                u = ((bx - x) * (cy - y) - (by - y) * (cx - x)) / area
                v = ((cx - x) * (ay - y) - (cy - y) * (ax - x)) / area
                w = 1 - u - v
                if min(u, v, w) < -1e-5:
                    continue
                depth = u * points[a, 2] + v * points[b, 2] + w * points[c, 2]
                if depth < depths[y, x]:
                    depths[y, x] = depth
                    for i in range(channels):
                        image[y, x, i] = u * colours[a, i] + v * colours[b, i] + w * colours[c, i]
    return depths
