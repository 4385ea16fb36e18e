"""Turning a calibration's cameras to match footage that is shown upright."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from calib.camera import Rig
from calib.image_size import Size, is_sideways, rotate_image
from calib.names import try_pairing
from mocap.data import Detections

# Clockwise quarter turns by the display matrix: transpose, mirror x, mirror y.
_TURNS = {(True, True, False): 1, (False, True, True): 2, (True, False, True): 3}


def orient_rig(rig: Rig, sizes: Mapping[str, Size | None], videos: Mapping[str, Path]) -> Rig:
    """Turn each camera that was calibrated on its images before they were rotated.

    The rotation is that in the video's metadata, or else the one that the calibration states.
    A half turn does not show in the image size, so only `rig.ignores_rotation` asks for it.
    """
    cameras = dict(zip(rig.names, rig.cameras, strict=True))
    for name, partner in try_pairing(list(sizes), rig.names)[0].items():
        camera, turns = cameras[partner], 0
        sideways = is_sideways(camera, sizes[name])
        if (sideways or rig.ignores_rotation) and name in videos and videos[name].exists():
            from mocap.io.video.reading import probe

            turns = _TURNS.get(probe(videos[name]).orientation, 0)
        if sideways and turns % 2 == 0:
            turns = rig.upright_turns.get(partner, 0)
        if camera.size is not None and sideways == (turns % 2 == 1):
            cameras[partner] = rotate_image(camera, turns)
    return replace(rig, cameras=tuple(cameras.values()), ignores_rotation=False)


def orient_to_views(rig: Rig, detections: Detections) -> Rig:
    """`orient_rig` for detections. Another tool's keypoints may not follow the videos' metadata."""
    views = detections.views
    ours = "import" not in detections.settings
    videos = {view.name: Path(view.path) for view in views if view.path and ours}
    return orient_rig(rig, {view.name: view.size for view in views}, videos)
