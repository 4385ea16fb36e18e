from dataclasses import replace

import av
import numpy as np
import pytest
from PIL import Image

from mocap.data import Detections, View
from mocap.io.stagefile.hdf5 import save
from mocap.rig.correction.findings import Bump, Mirror, RigCheck
from mocap.viz import palette
from mocap.viz.overlay.mosaic import render_mosaics, write_video
from mocap.viz.overlay.tiles import CameraTile
from mocap.viz.playback import Playback, StickFigure
from mocap.world.floor import find_floor


def empty_detections(motion, frames, paths):
    keypoints = np.empty((0, len(motion.joint_names), 3), np.float32)
    views = tuple(
        View(name, frames, np.zeros(len(frames), np.int32), keypoints, path=paths.get(name))
        for name in motion.rig.names
    )
    return Detections(joint_names=motion.joint_names, fps=motion.fps, views=views)


def centroid(image, colour):
    """The middle of the pixels of exactly this colour, as x, y."""
    return np.argwhere((image == colour).all(axis=-1)).mean(axis=0)[::-1]


def test_a_generated_joint_is_amber_where_the_camera_sees_it(with_cameras, cleaned):
    motion = cleaned(with_cameras(), joint="right_ankle")
    camera = replace(motion.rig.cameras[0], distortion=np.array([-0.4, 0, 0, 0]))
    tile = CameraTile(camera, (640, 600), find_floor(motion))
    image = tile.draw(Playback(motion).at(25), StickFigure.from_joint_names(motion.joint_names), -1)
    ankle = motion.people["0"].positions[25, motion.joint_names.index("right_ankle")]
    assert image.shape == (480, 640, 3)
    assert centroid(image, palette.GENERATED) == pytest.approx(
        2 * camera.project(ankle) + 0.5, abs=1
    )


def test_each_tile_shows_its_own_cameras_frame_of_the_same_instant(with_cameras, tmp_path):
    motion = with_cameras(count=4)
    motion.stats["offsets"] = {"cam1": 0.0, "cam2": 2 / 30, "cam3": 0.0}
    for name in ("cam1", "cam2"):
        (tmp_path / name).mkdir()
        for frame in range(4):
            Image.new("RGB", (320, 240), (100 + frame, 0, 9)).save(tmp_path / name / f"{frame}.png")
    paths = {name: str(tmp_path / name) for name in motion.rig.names}
    notes = []
    images = list(
        render_mosaics(motion, empty_detections(motion, np.arange(4), paths), 1, None, notes)
    )
    width = images[0].shape[1] // 2
    reds = [[int(image[60, x, 0]) for image in images] for x in (8, width + 8)]
    assert reds[0][:4] == [100, 101, 102, 103]
    assert reds[1][2:4] == [100, 101]
    assert max(reds[1][:2]) < 100
    assert len(notes) == 1
    assert "cam3" in notes[0]


@pytest.mark.parametrize(("fps", "count", "rate"), [(30000 / 1001, 8, 29.97), (240.0, 2, 60)])
def test_the_video_is_h264_in_real_time(walker, save_take, fps, count, rate):
    path = write_video(save_take(walker(count=8, fps=fps)))
    with av.open(str(path)) as container:
        stream = container.streams.video[0]
        assert (stream.codec_context.name, stream.codec_context.pix_fmt) == ("h264", "yuv420p")
        assert float(stream.average_rate) == pytest.approx(rate, abs=0.001)
        frames = [frame.to_ndarray(format="rgb24") for frame in container.decode(stream)]
    assert len(frames) == count
    assert (np.abs(frames[0] - np.array(palette.person_colour(0))).max(axis=-1) < 40).sum() > 1000
    content = path.read_bytes()
    assert content.index(b"moov") < content.index(b"mdat")


@pytest.mark.parametrize("cameras", [True, False])
def test_an_empty_take_gives_one_frame(command, with_cameras, save_take, cameras):
    motion = with_cameras()
    out = save_take(replace(motion, people={}, rig=motion.rig if cameras else None))
    assert "overlay.mp4" in command("report", "--video").out
    with av.open(str(out / "overlay.mp4")) as container:
        assert len(list(container.decode(video=0))) == 1


def test_a_stage_without_motion_is_refused(command, with_cameras, save_take):
    motion = with_cameras()
    save(empty_detections(motion, np.arange(3), {}), save_take(motion) / "detections.h5")
    assert "holds no 3D motion" in command("report", "--stage", "detections", status=1).err


def test_a_tile_follows_a_mirrored_and_bumped_camera(with_cameras, cleaned):
    motion = cleaned(with_cameras(), joint="right_ankle")
    camera, figure = motion.rig.cameras[0], StickFigure.from_joint_names(motion.joint_names)
    bump = Bump(camera=camera.name, frame=25, degrees=2.9, rotation=(0.05, 0, 0))
    check = RigCheck(corrected=(Mirror(camera=camera.name), bump))
    tile, found = CameraTile(camera, (640, 600), find_floor(motion)), []
    for known, frame in (RigCheck(), 25), (check, 24), (check, 25):
        tile.follow_corrections(known, frame)
        found.append(centroid(tile.draw(Playback(motion).at(25), figure, -1), palette.GENERATED))
    (x, y), mirrored, bumped = found
    assert mirrored == pytest.approx([639 - x, y], abs=1)
    assert bumped == pytest.approx([639 - x, y - 0.05 * 2 * camera.focal], abs=4)
