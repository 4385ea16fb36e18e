import shutil

import pytest

import mocap
from calib.formats import read_rig, write_rig
from mocap.errors import MocapError
from mocap.pipeline.batch.study import find_takes, labels_of, nearest_calibration


def test_takes_are_found_at_any_depth_and_in_any_form(tmp_path, touch):
    touch(
        *("s1/t10/videos/1.mp4", "s1/t10/videos/2.mp4", "s1/t10/pose/1/0.json"),
        *("s1/t2/1.MOV", "s1/t2/2.MOV"),
        *("s1/calibration/1.mp4", "s1/calibration/2.mp4", "s1/welcome.mp4"),
        *("s2/images-take/1/0.jpg", "s2/images-take/2/0.jpg"),
        *("s2/openpose/1/0.json", "s2/openpose/2/0.json"),
        *("s2/one-camera/1.mp4", "s2/one-file/1/0.json"),
        *("results/t/overlay.mp4", "old/options.json", "old/overlay.mp4", "notes/a.txt"),
    )
    assert list(find_takes(tmp_path, tmp_path / "results")) == [
        "s1/t2",
        "s1/t10",
        "s2/images-take",
        "s2/one-camera",
        "s2/one-file/1",
        "s2/openpose",
    ]
    with pytest.raises(MocapError, match="No take was found"):
        find_takes(tmp_path / "notes", tmp_path / "results")


def test_the_nearest_calibration_inside_the_study_is_taken(tmp_path, small_take):
    study = tmp_path / "study"
    videos = study / "session" / "take" / "videos"
    videos.mkdir(parents=True)
    shutil.copy(small_take / "calibration.toml", tmp_path)
    assert nearest_calibration(videos, study) is None
    rig = read_rig(small_take / "calibration.toml")
    for index, folder in enumerate((study, study / "session", videos.parent, videos)):
        write_rig(rig.transformed(2 + index), folder / "calibration.toml")
        assert nearest_calibration(videos, study) == folder / "calibration.toml"


def test_each_marker_file_is_a_take_with_its_labels(tmp_path, touch):
    touch(
        *("ann/pre/walk1.trc", "ann/pre/walk1.c3d", "ann/pre/walk1_filt.trc", "ann/pre/run.C3D"),
        *("bob/jump.c3d", "bob/jump.1.avi", "bob/jump.2.avi"),
        *("pair/dance/person_0.trc", "pair/dance/person_1.trc"),
        *("cy/walk/1.mp4", "cy/walk/2.mp4", "cy/walk/result.trc"),
    )
    takes = find_takes(tmp_path, tmp_path / "results")
    assert {name: path.name for name, path in takes.items()} == {
        "ann/pre/walk1": "walk1.trc",
        "ann/pre/run": "run.C3D",
        "bob/jump": "jump.c3d",
        "cy/walk": "walk",
        "pair/dance": "dance",
    }
    labels = [tuple(labels_of(name, tmp_path).values()) for name in ("a/b/c/d", "a/d", "d")]
    assert labels == [("a", "b/c", "d"), ("a", "", "d"), (tmp_path.name, "", "d")]


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ("[subject]\nmass = 60", r"\[subject\], which a batch would ignore"),
        ("[kinetics]\nmass = 60", "all 2 subjects one mass"),
        ("[kinetics]\nforces = 'study.toml'", "the same forces"),
    ],
)
def test_a_config_that_would_be_ignored_or_misused_is_refused(tmp_path, touch, config, cause):
    touch("study/ann/walk.trc", "study/bob/walk.trc")
    (tmp_path / "study.toml").write_text(config)
    with pytest.raises(MocapError, match=cause):
        mocap.batch(tmp_path / "study", tmp_path / "results", config=tmp_path / "study.toml")
    assert not (tmp_path / "results").exists()
