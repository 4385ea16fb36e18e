import pytest

from calib.camera import Rig, ideal_camera
from calib.formats import find_calibration, write_rig
from calib.names import pair_names
from mocap.errors import MocapError
from mocap.pipeline.batch.study import find_takes
from mocap.pipeline.inputs import FOOTAGE, locate, locate_board_footage

# Each tool's files, with @ for a camera's number and # for a take; the take's folder and its
# first video; and the calibration.
SESSIONS = {
    "opencap": (
        "Videos/Cam@/InputMedia/#/#.mov Videos/Cam@/InputMedia/#/#_sync.mp4 "
        "Videos/Cam@/InputMedia/#/#_rotated.avi Videos/Cam@/InputMedia/calibration/a.mov "
        "Videos/Cam@/OutputMedia_default/#/#_rotatedwithKeypoints.avi MarkerData/#.trc",
        "Videos/Cam1/InputMedia/#",
        "#.mov",
        None,
    ),
    "freemocap": (
        "#/synchronized_videos/Camera_00@_synchronized.mp4 #/#_video_output.mp4 "
        "#/annotated_videos/Camera_00@_synchronized_mediapipe.mp4 "
        "recording_1_calibration/synchronized_videos/Camera_00@_synchronized.mp4",
        "#",
        "Camera_001_synchronized.mp4",
        "recording_1_calibration/recording_1_camera_calibration.toml",
    ),
    "opencap, named by ids": (
        "Videos/Cam@/InputMedia/#/0b9f-41aa.mov Videos/Cam@/InputMedia/#/#_sync.mp4",
        "Videos/Cam1/InputMedia/#",
        "0b9f-41aa.mov",
        None,
    ),
    "freemocap 2": (
        "#/videos/synchronized/#.id-804@.idx-@.mp4 #/videos/annotated/#.id-804@.idx-@.mp4",
        "#",
        "#.id-8041.idx-1.mp4",
        "calibration/rig.toml",
    ),
    "a calibration above the trial": ("#/videos/cam@.mp4", "#", "cam1.mp4", "Calibration/a.toml"),
    "pose2sim": (
        "Config.toml #/videos/cam0@.mp4 #/pose/cam0@_pose.mp4 #/pose/cam0@_json/0.json "
        "#/pose-sync/cam0@_json/0.json calibration/intrinsics/cam0@/a.jpg",
        "#",
        "cam01.mp4",
        "calibration/Calib.toml",
    ),
    "caliscope": (
        "recordings/#/port_@.mp4 recordings/#/POSE/port_@_POSE.mp4 "
        "calibration/extrinsic/port_@.mp4",
        "recordings/#",
        "port_1.mp4",
        "config.toml",
    ),
    "easymocap": (
        "#/videos/@.mp4 #/annots/@/0.json #/output/smpl/@.mp4 #/output/detec/0.jpg",
        "#",
        "@.mp4",
        None,
    ),
    "memory cards": ("#/cam@/DCIM/100GOPRO/GX01000@.MP4", "#", "GX010001.MP4", None),
}


@pytest.mark.parametrize("tool", SESSIONS)
def test_a_session_gives_its_takes_and_their_original_videos(tmp_path, touch, tool):
    files, folder, video, calibration = SESSIONS[tool]
    session = tmp_path / "study" / "session"

    def add(take):
        names = [name.replace("#", take).replace("@", n) for name in files.split() for n in "12"]
        touch(*(session / name for name in names))

    add("walk")
    if calibration:
        write_rig(Rig((ideal_camera("1", (64, 48), 50),)), session / calibration)
    take = locate(session / folder.replace("#", "walk"))
    sources = list(take.sources().values())
    assert (take.kind, len(sources)) == (FOOTAGE, 2)
    assert sources[0].name == video.replace("#", "walk").replace("@", "1")
    assert find_calibration(take.path) == (calibration and session / calibration)
    if tool not in ("pose2sim", "easymocap"):  # above their takes, the keypoints come first
        assert locate(session) == take
    add("jump")
    takes = find_takes(tmp_path / "study", tmp_path / "out")
    assert [name.rpartition("/")[2] for name in takes] == ["jump", "walk"]
    assert locate(list(takes.values())[1]) == take
    with pytest.raises(MocapError, match=r"2 takes|several sets"):
        locate(session)


@pytest.mark.parametrize("pattern", ["#-cam@.avi", "cam@_#.mp4"])
def test_trials_that_share_a_folder_are_takes_and_not_cameras(tmp_path, touch, pattern):
    folder = tmp_path / "session" / "videos-raw"
    names = [pattern.replace("#", t).replace("@", c) for t in ("jump", "walk01") for c in "ABC"]
    touch(*(folder / name for name in names))
    (rig,) = write_rig(Rig((ideal_camera("A", (64, 48), 50),)), folder / "../calibration/a.toml")
    takes = find_takes(tmp_path, tmp_path / "out")
    assert takes == {f"session/{trial}": folder / trial for trial in ("jump", "walk01")}
    take = locate(takes["session/walk01"])
    assert [path.name for path in take.sources().values()] == names[3:]
    assert list(pair_names(take.sources(), "ABC").values()) == ["A", "B", "C"]
    assert find_calibration(take.path).samefile(rig)
    with pytest.raises(MocapError, match=r"2 takes.*videos-raw.jump"):
        locate(folder).sources()
    with pytest.raises(MocapError, match="does not exist"):
        locate(folder / "run")


@pytest.mark.parametrize("calibrated", ["@", "board.id-@.idx-0"])
def test_freemocaps_cameras_are_paired_by_their_ids(calibrated):
    ids = ["8042", "ef51", "0007", "1e02"]
    videos = [f"walk_2.id-{own}.idx-{i}" for i, own in enumerate(ids)]
    names = [calibrated.replace("@", own) for own in ids]
    assert list(pair_names(videos, names[::-1]).values()) == names


def test_a_board_is_looked_for_in_each_cameras_calibration_folder(tmp_path, touch):
    touch(*(tmp_path / side / "take.mp4" for side in ("left", "right")))
    assert locate_board_footage(tmp_path, None)["left"] == tmp_path / "left" / "take.mp4"
    photos = {side: tmp_path / side / "calibration_images" for side in ("left", "right")}
    touch(*(folder / f"{i}.png" for folder in photos.values() for i in range(2)))
    assert locate_board_footage(tmp_path, None) == photos
