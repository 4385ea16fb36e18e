import os
import shutil

import pytest

from calib.errors import CalibrationError
from mocap.errors import MocapError
from mocap.pipeline.inputs import (
    FOOTAGE,
    KEYPOINTS,
    MOTION,
    Input,
    input_digest,
    locate,
    locate_footage,
)


@pytest.mark.parametrize(
    ("files", "kind", "where"),
    [
        (["1.mp4", "2.MOV"], FOOTAGE, "."),
        (["1/0.jpg", "2/0.jpg"], FOOTAGE, "."),
        (["Videos/1.mp4", "Videos/2.mp4", "board/0.jpg", "more/0.jpg"], FOOTAGE, "Videos"),
        (["1.mp4", "2.mp4", "1/0.json", "2/0.json"], KEYPOINTS, "."),
        (
            ["1/0.jpg", "2/0.jpg", "keypoints/1/0.json", "keypoints/2/0.json"],
            KEYPOINTS,
            "keypoints",
        ),
        (["walk.TRC"], MOTION, "."),
    ],
)
def test_the_input_is_recognised(tmp_path, touch, files, kind, where):
    touch(*files)
    assert locate(tmp_path) == Input(kind, tmp_path / where)


@pytest.mark.parametrize(
    ("name", "message"),
    [("gone", "does not exist"), (".", "holds no videos"), ("a.txt", "holds no keypoints")],
)
def test_a_path_without_input_is_refused(tmp_path, name, message):
    (tmp_path / "a.txt").write_text("notes")
    with pytest.raises(MocapError, match=message):
        locate(tmp_path / name)


def test_the_digest_follows_the_contents_of_the_cameras_used(tmp_path, touch):
    touch("a/1.mp4", "a/2.mp4", "a/3.mp4")

    def digest(folder="a", cameras=None):
        return input_digest(Input(FOOTAGE, tmp_path / folder), cameras, tmp_path / "cache.json")

    whole, pair = digest(), digest(cameras=["cam1", "cam2"])
    touch("a/notes.txt", "a/._1.mp4", "a/1.mp4")
    shutil.copytree(tmp_path / "a", tmp_path / "b")
    assert digest("b") == digest() == whole != pair

    video = tmp_path / "a" / "3.mp4"
    status = video.stat()
    video.write_bytes(video.read_bytes()[::-1])
    os.utime(video, ns=(status.st_atime_ns, status.st_mtime_ns + 1))
    assert digest() != whole
    assert digest(cameras=["1", "2"]) == pair
    assert digest("gone") is None


@pytest.mark.parametrize("name", ["a.trc", "a.csv", "a.json", "cam1.mp4", "kp/1/1.json"])
def test_a_huge_file_is_refused_before_it_is_hashed(tmp_path, touch, monkeypatch, name):
    touch(name, "kp/1/0.json")
    os.truncate(tmp_path / name, 17 * 2**30)
    monkeypatch.setattr("mocap.pipeline.inputs._READ_BYTES", "never read")
    with pytest.raises(MocapError, match=r"the limit is|not a readable video"):
        path = tmp_path if name.endswith("mp4") else tmp_path / name.partition("/")[0]
        input_digest(
            locate_footage(path) if path == tmp_path else locate(path), None, tmp_path / "c"
        )


@pytest.mark.skipif(os.name == "nt", reason="files are not sparse there")
@pytest.mark.parametrize(
    ("name", "start"),
    [
        *((f"a.{suffix}", b"") for suffix in ("trc", "bvh", "c3d", "csv", "npy", "json")),
        ("a.trc", b"some text\n" * 20_000),
        ("a.trc", b"DataRate\n" * 20_000),
    ],
    ids=range(8),
)
def test_gigabytes_of_zeros_are_refused_before_they_are_hashed(tmp_path, monkeypatch, name, start):
    monkeypatch.setattr("mocap.pipeline.inputs._READ_BYTES", "")  # Hashing would fail.
    with (tmp_path / name).open("wb") as file:
        file.write(start)
        file.truncate(15 * 2**30)
    with pytest.raises((MocapError, CalibrationError), match=name):
        input_digest(locate(tmp_path / name), None, tmp_path / "digest.json")
