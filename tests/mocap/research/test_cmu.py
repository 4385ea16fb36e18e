"""The CMU split, and the script that builds the CMU folder."""

import sys
from collections import defaultdict

import numpy as np
import pytest

from mmdm.training.settings import TrainSettings
from mocap.io.motion.import_3d import CMU_UNIT
from mocap.research import build_cmu, cmu
from mocap.research.training import inbetween
from mocap.research.training.clips import read_training_clips

# Frames at 30 a second. Each clip is told by its length.
LENGTHS = {"01_01": 40, "64_01": 41, "09_01": 42, "135_01": 43, "02_01": 44, "127_01": 45}
TINY = {"encoder": {"width": 16, "depth": 1, "heads": 1, "head_size": 8, "ffn_size": 16}}


def chain(joints, inner=""):
    for name, offset in reversed(joints.items()):
        channels = "CHANNELS 3 Zrotation Yrotation Xrotation"
        end = inner or "End Site\n{\nOFFSET 0 0 1\n}\n"
        inner = f"JOINT {name}\n{{\nOFFSET {offset}\n{channels}\n{end}}}\n"
    return inner


def write_clip(path, frames, jump_at=None, frame_time=".0083333"):
    """A file like the public ones, in which X counts the frames after the T-pose in tenths."""
    legs = arms = ""
    for side, sign in (("Left", ""), ("Right", "-")):
        leg = {"UpLeg": "1.5 -2 0", "Leg": "2 -7 0", "Foot": "2 -7 0", "ToeBase": "0 0 2"}
        arm = {"Shoulder": "0 0 0", "Arm": "3 1 0", "ForeArm": "5 0 0", "Hand": "4 0 0"}
        legs += chain({side + name: sign + offset for name, offset in leg.items()})
        arms += chain({side + name: sign + offset for name, offset in arm.items()})
    head = chain({"Neck": "0 0 0", "Neck1": "0 2 0", "Head": "0 2 0"})
    body = legs + chain({"Spine": "0 2 0", "Spine1": "0 2 0"}, head + arms)
    channels = "CHANNELS 6 Xposition Yposition Zposition Zrotation Yrotation Xrotation"
    values = np.zeros((1 + 4 * frames, 6 + 3 * body.count("JOINT")))
    values[:, 0] = [-99, *np.arange(4 * frames) / 10]
    if jump_at:
        values[1 + 4 * jump_at :, 1] = 0.6 / CMU_UNIT
    rows = "".join(" ".join(f"{value:g}" for value in row) + "\n" for row in values)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(
        f"HIERARCHY\nROOT Hips\n{{\nOFFSET 0 0 0\n{channels}\n{body}}}\n"
        f"MOTION\nFrames: {len(values)}\nFrame Time: {frame_time}\n{rows}\n",
        newline="\r\n",
    )


@pytest.fixture
def source(tmp_path):
    for name, frames in LENGTHS.items():
        write_clip(tmp_path / "public" / name.partition("_")[0] / f"{name}.bvh", frames)
    index = "“Unknown”\n\nSubject #1 (climb)\n\n01_01\tjump,\tturn around\n64_01\t\n09_01\trun\n"
    (tmp_path / "public" / "cmu-mocap-index-text.txt").write_text(index, encoding="cp1252")
    return tmp_path / "public"


@pytest.fixture
def build(source, tmp_path, monkeypatch):
    def run():
        monkeypatch.setattr(sys, "argv", ["build_cmu", str(source), str(tmp_path / "cmu")])
        build_cmu.main()
        return tmp_path / "cmu"

    return run


def test_clips_lose_the_t_pose_and_get_their_rate_split_and_description(build, capsys):
    folder = build()
    assert "2 train, 2 val, 2 test clips" in capsys.readouterr().out
    splits = {split: list(cmu.read_clips(folder, split)) for split in ("train", "val", "test")}
    assert [clip.name for clips in splits.values() for clip in clips] == list(LENGTHS)
    first, second = splits["train"]
    assert (first.description, second.description) == ("jump, turn around", "")
    assert (first.subject, first.kind, first.bvh.fps) == ("01", "full", 30)
    assert first.bvh.values[:][:, 0] == pytest.approx(0.4 * np.arange(40))


def test_unusable_clips_are_left_out(source, build, capsys):
    write_clip(source / "63_01.bvh", 40)  # a duplicate of subject 64
    write_clip(source / "60_01.bvh", 40)  # recorded at 60 frames a second
    write_clip(source / "01_02.bvh", 29)
    write_clip(source / "01_03.bvh", 40, frame_time=".0333333")
    (source / "01_04.bvh").write_text((source / "63_01.bvh").read_text()[:-500])
    (source / "01_05.bvh").write_text((source / "63_01.bvh").read_text().replace("Hips", "hip"))
    write_clip(source / "01_06.bvh", 40, jump_at=20)
    folder = build()
    glitches = {row["clip"]: row["glitch_frames"] for row in cmu.read_index(folder)}
    assert glitches == dict.fromkeys(LENGTHS, "0") | {"01_06": "1"}
    assert [clip.name for clip in cmu.read_clips(folder, "train")] == ["01_01", "64_01"]
    notes = capsys.readouterr().err
    for note in ("02.bvh lasts less", "03.bvh has 30", "04.bvh is not a valid", "05.bvh has anoth"):
        assert note in notes


def test_bad_folders_get_a_message_and_lose_nothing(source, build, tmp_path):
    write_clip(source / "01_01.bvh", 40)
    with pytest.raises(SystemExit, match="name the same clip"):
        build()
    (source / "01_01.bvh").unlink()
    written = {path: path.read_bytes() for path in build().iterdir()}
    with pytest.raises(SystemExit, match=r"already holds index\.tsv"):
        build()
    assert {path: path.read_bytes() for path in written} == written
    (tmp_path / "cmu" / cmu.INDEX).unlink()
    source.rename(tmp_path / "elsewhere")
    with pytest.raises(SystemExit, match="holds no file named like"):
        build()


def test_the_prior_trains_on_train_alone_and_validates_on_val(build):
    train, val = (
        [len(take.positions) for take, _ in takes] for takes in read_training_clips([build()], 0)
    )
    assert (train, val) == ([40, 41], [42, 43])


def test_inbetweening_trains_on_train_alone_and_never_opens_test(build):
    folder = build()
    (folder / "test.tar.gz").unlink()
    clips = read_training_clips([folder], 0)
    _, batches, validation = inbetween.build(*clips, TINY, TrainSettings(batch_size=2), None)
    assert batches.lengths.tolist() == [40, 41] and validation


def test_no_subject_or_duplicate_of_one_is_in_two_splits():
    assert not set(cmu.HELD_OUT["val"]) & set(cmu.HELD_OUT["test"])
    for group in cmu.DUPLICATE_SUBJECTS:
        assert len(set(map(cmu.split_of, group))) == 1


def test_the_real_index_has_no_subject_or_duplicate_of_one_in_two_splits(data):
    first_of = {subject: group[0] for group in cmu.DUPLICATE_SUBJECTS for subject in group}
    splits = defaultdict(set)
    for row in cmu.read_index(data / "cmu"):
        subject = int(row["subject"])
        assert subject == int(row["clip"].partition("_")[0])
        splits[first_of.get(subject, subject)].add(row["split"])
    assert set(map(frozenset, splits.values())) == {
        frozenset([split]) for split in ("train", "val", "test")
    }


def test_the_script_reproduces_the_split_of_the_real_index(data):
    rows = cmu.read_index(data / "cmu")
    assert rows and [build_cmu.choose_split(r["clip"]) for r in rows] == [r["split"] for r in rows]
