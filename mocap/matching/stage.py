"""From each camera's detections to people."""

from __future__ import annotations

from dataclasses import asdict

import numpy as np
from scipy.optimize import linear_sum_assignment

from calib.camera import Rig
from mocap.data import Detections, Matches, Progress, Sightings
from mocap.matching.settings import MatchSettings
from mocap.triangulation.stage import intersect, rays


def _groups(seen: list, centres: np.ndarray) -> list[dict]:
    groups: list[dict] = []
    for v, (d, conf) in enumerate(seen):
        cost = np.zeros((len(groups), len(d)))
        for g, group in enumerate(groups):
            for u, k in group.items():
                normal = np.cross(seen[u][0][k], d)
                gap = abs(normal @ (centres[u] - centres[v]))
                gap = np.minimum(gap / (np.linalg.norm(normal, axis=-1) + 1e-9), 0.3)
                w = conf * seen[u][1][k]
                cost[g] += ((gap * w).sum(-1) + 0.03) / (w.sum(-1) + 0.1) / len(group)
        pairs = {
            k: g for g, k in zip(*linear_sum_assignment(cost), strict=True) if cost[g, k] < 0.1
        }
        for k in range(len(d)):
            if k in pairs:
                groups[pairs[k]][v] = k
            else:
                groups.append({v: k})
    return [g for g in groups if len(g) > 1]


def match(
    detections: Detections,
    rig: Rig,
    settings: MatchSettings | None = None,
    *,
    progress: Progress | None = None,
) -> Matches:
    """Sort aligned detections into people, with a rig from `prepare_rig`."""
    s = settings or MatchSettings()
    views, joints = detections.views, len(detections.joint_names)
    frames, centres = views[0].frames, np.array([c.centre for c in rig.cameras])
    tracks: list[dict] = []
    for t, frame in enumerate(frames):
        points = [v.keypoints[v.starts[t] : v.starts[t + 1]] for v in views]
        seen = [
            (rays(Rig((c,)), k[:, None])[..., 0, :], k[..., 2])
            for c, k in zip(rig.cameras, points, strict=True)
        ]
        groups, places = _groups(seen, centres), []
        for group in groups:
            d = np.stack([seen[v][0][k] for v, k in group.items()], 1)
            w = np.stack([seen[v][1][k] for v, k in group.items()], 1)
            x = intersect(d, centres[list(group)], w)[0][(w > 0).sum(1) > 1]
            places.append(np.median(x, 0) if len(x) else np.zeros(3))
        live = [k for k in tracks if frame - k["frame"] < detections.fps]
        cost = np.array([[min(np.linalg.norm(k["at"] - p), 1) for k in live] for p in places])
        cost = cost.reshape(len(places), len(live))
        old = {
            g: live[k] for g, k in zip(*linear_sum_assignment(cost), strict=True) if cost[g, k] < 1
        }
        for g, group in enumerate(groups):
            if g not in old:
                old[g] = {"rows": {}}
                tracks.append(old[g])
            old[g].update(at=places[g], frame=frame)
            old[g]["rows"][t] = {v: (k, points[v][k]) for v, k in group.items()}
    least = min(s.min_seconds * detections.fps, len(frames) / 2)
    kept = sorted((k["rows"] for k in tracks if len(k["rows"]) >= least), key=len, reverse=True)
    people = {}
    for name, rows in enumerate(kept[: s.people]):
        first, end = min(rows), max(rows) + 1
        which = np.full((end - first, len(views)), -1, np.int16)
        keypoints = np.tile(np.float32([np.nan, np.nan, 0]), (*which.shape, joints, 1))
        for t, row in rows.items():
            for v, found in row.items():
                which[t - first, v], keypoints[t - first, v] = found
        people[str(name)] = Sightings(frames[first:end], which, keypoints)
    reach = np.linalg.norm(centres - centres.mean(0), axis=1)
    return Matches(
        joint_names=detections.joint_names,
        fps=detections.fps,
        settings={**detections.settings, "match": asdict(s)},
        stats=detections.stats,
        notes=detections.notes,
        rig=rig,
        frames=frames,
        noise=np.array([c.focal for c in rig.cameras]) * 0.02 / reach.mean(),
        people=people,
    )
