import json
import subprocess
import sys
from dataclasses import dataclass, fields, is_dataclass, replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from calib.camera import Camera, Rig
from mocap.data import Detections, MatchedPerson, Matches, Motion, Stat, Track, View
from mocap.errors import MocapError
from mocap.io.filesystem import atomic_path, lock_folder, remove_partial
from mocap.io.stagefile.hdf5 import load, opened, read_inputs, save, verify
from mocap.rows import RowWriter, spill_to

VERSION_1 = Path(__file__).parent / "version1"
UP = np.array([0.0, 0.0, 1.0])


def ramp(*shape, dtype=np.float32):
    return (np.arange(np.prod(shape)).reshape(shape) % 97).astype(dtype)


def values(length=3):
    """A value of each kind with every field set. The files in version1/ hold these very ones."""
    frames = 300 + 2 * np.arange(length)
    camera = Camera("caméra/1", np.diag([900.0, 900, 1]), np.ones(5), np.eye(3), UP, (640, 480))
    rig = Rig((camera, replace(camera, name="2", size=None)), up=UP)
    common = {
        "joint_names": ("nose", "left_ear"),
        "fps": 29.97,
        "settings": {"match": {"people": 2}},
        "stats": {"reprojection_px": {"2": 1.5}},
        "notes": ("a note",),
    }
    counts = ramp(length, dtype=np.int32) % 3
    seen = ramp(counts.sum(), 2, 3)
    views = (
        View("caméra/1", frames, counts, seen, frames / 30, (640, 480), "videos/1.mp4"),
        View("2", frames, 0 * counts, seen[:0]),
    )
    sightings = MatchedPerson(frames, ramp(length, 2, dtype=np.int16) - 1, ramp(length, 2, 2, 3))
    points, number, small = ramp(length, 2, 3), ramp(length, 2), ramp(length, 2, dtype=np.uint8) % 3
    positions = np.where(small[..., None] == 0, np.float32("nan"), points)
    track = Track(
        frames,
        positions,
        small,
        confidence=number,
        error=number + 1,
        views=small + 1,
        covariance=ramp(length, 2, 3, 3),
        ray_camera=ramp(length, 2, dtype=np.int16),
        ray_direction=points + 1,
        ray_noise=number + 2,
        weight=number + 3,
        mask=small == 0,
        measured=points + 2,
        uncertainty=number + 4,
    )
    people = {"2": track, "10": Track(frames, positions, small)}
    return {
        "detections": Detections(views=views, **common),
        "matches": Matches(rig=rig, frames=frames, noise=UP[1:], people={"0": sightings}, **common),
        "completed": Motion(stage="completed", up=UP, people=people, rig=rig, **common),
    }


def assert_same(a, b):
    assert type(a) is type(b)
    if is_dataclass(a):
        for field in fields(a):
            assert_same(getattr(a, field.name), getattr(b, field.name))
    elif isinstance(a, dict):
        assert_same(tuple(a.items()), tuple(b.items()))
    elif isinstance(a, tuple):
        for pair in zip(a, b, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(a, b, strict=True)


@pytest.mark.parametrize("length", [0, 1, 5000])
@pytest.mark.parametrize("stage", ["detections", "matches", "completed"])
def test_a_value_comes_back_as_it_was_saved(tmp_path, stage, length):
    value = values(length)[stage]
    assert_same(load(save(value, tmp_path / "a.h5")), value)


@pytest.mark.parametrize("stage", ["detections", "matches", "completed"])
def test_files_of_format_version_1_stay_readable(stage):
    assert_same(load(VERSION_1 / f"{stage}.h5"), values()[stage])


@pytest.mark.parametrize("stage", ["matches", "completed"])
def test_any_text_may_be_a_persons_id(tmp_path, stage):
    value = values()[stage]
    ids = ["a/b", "a", "", ".", "/", "é 1"]
    value = replace(value, people=dict.fromkeys(ids, next(iter(value.people.values()))))
    assert list(load(save(value, tmp_path / "a.h5")).people) == ids


@dataclass(frozen=True, eq=False)
class Lengths:
    links: np.ndarray
    size: float
    names: tuple[str, ...] = ()


def test_a_typed_stat_is_stored_as_plain_json_and_checked_when_read(tmp_path):
    stat, motion = Stat("lengths", dict[str, Lengths]), values()["completed"]
    assert motion.stat(stat) is None
    lengths = {"0": Lengths(np.array([0.5, np.nan]), np.float32(1.5), ("a", "b"))}
    stored = load(save(motion.with_stat(stat, lengths), tmp_path / "a.h5"))
    assert stored.stats == motion.stats | {
        "lengths": {"0": {"links": [0.5, None], "size": 1.5, "names": ["a", "b"]}}
    }
    assert_same(stored.stat(stat), {"0": replace(lengths["0"], size=1.5)})
    with pytest.raises(MocapError, match=r"'lengths'.*size"):
        replace(motion, stats={"lengths": {"0": {"links": []}}}).stat(stat)


def test_a_wrong_attribute_is_damage_and_a_bug_is_not(tmp_path, monkeypatch):
    path = save(values()["completed"], tmp_path / "a.h5")
    monkeypatch.setattr("mocap.io.stagefile.hdf5.Track", lambda: None)
    with pytest.raises(TypeError):
        load(path)
    with h5py.File(path, "r+") as file:
        file.attrs["settings"] = 5
    with pytest.raises(MocapError, match="attribute settings"):
        load(path)


def test_motion_is_laid_out_as_documented(tmp_path):
    path = save(values()["completed"], tmp_path / "a.h5", inputs={"masked.h5": "abc"})
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 1
        assert (file.attrs["stage"], file.attrs["fps"]) == ("completed", 29.97)
        assert list(file.attrs["joint_names"]) == ["nose", "left_ear"]
        assert list(file.attrs["up"]) == [0, 0, 1]
        assert json.loads(file.attrs["settings"]) == {"match": {"people": 2}}
        assert json.loads(file.attrs["calibration"])["cameras"][1]["name"] == "2"
        assert len(file.attrs["fingerprint"]) == 64
        person = file["people/2"]
        assert list(person["frames"]) == [300, 302, 304]
        assert (person["positions"].dtype, person["positions"].shape) == (np.float32, (3, 2, 3))
        assert person["source"].dtype == np.uint8
        assert all(rows.chunks and rows.compression == "gzip" for rows in person.values())
    assert read_inputs(path) == {"masked.h5": "abc"}


def test_another_programs_file_needs_only_the_documented_parts(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.attrs.update(format_version=1, stage=np.bytes_("triangulated"), fps=25, up=[0, 1, 0])
        file.attrs["joint_names"] = np.array([b"nose"])
        file["people/a/frames"] = np.arange(2, dtype=np.int32)
        file["people/a/positions"] = np.ones((2, 1, 3))
        file["people/a/source"] = np.ones((2, 1), int)
    motion = load(tmp_path / "a.h5")
    assert (motion.stage, motion.joint_names, motion.rig) == ("triangulated", ("nose",), None)
    assert motion.people["a"].positions.dtype == np.float32


def test_rows_go_from_scratch_to_file_and_back_by_slices(tmp_path):
    motion = values(5000)["completed"]
    track = motion.people["10"]
    with spill_to(tmp_path):
        writer = RowWriter((2, 3), np.float32)
        writer.append(track.positions)
        spilled = replace(track, positions=writer.finish())
        save(replace(motion, people={"0": spilled}), tmp_path / "a.h5")
    with opened(tmp_path / "a.h5") as stored:
        rows = stored.people["0"].positions
        assert not isinstance(rows, np.ndarray)
        np.testing.assert_array_equal(rows[2000:2100], track.positions[2000:2100])


def test_the_same_value_gives_the_same_bytes(tmp_path):
    first, second = (save(values()["matches"], tmp_path / name) for name in ("a.h5", "b.h5"))
    assert first.read_bytes() == second.read_bytes()


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_file_that_the_user_has_open_is_read_and_stays_open(tmp_path, mode):
    path = save(values()["completed"], tmp_path / "a.h5")
    with h5py.File(path, mode) as file:
        assert_same(load(path), values()["completed"])
        assert file["people/2/frames"][0] == 300


def test_a_file_that_is_being_written_is_neither_called_damaged_nor_replaced(tmp_path):
    fcntl = pytest.importorskip("fcntl")
    with lock_folder(tmp_path):
        path = save(values()["completed"], tmp_path / "a.h5")
        with h5py.File(path, "r+"), pytest.raises(MocapError, match="has it open"):
            save(values()["matches"], path)
    with path.open("r+b") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        file.truncate(2000)
        with pytest.raises(MocapError, match="open for writing"):
            load(path)


def test_a_newer_format_is_refused(tmp_path):
    path = save(values()["completed"], tmp_path / "a.h5")
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(MocapError, match=r"a\.h5 has format version 2.*Upgrade"):
        load(path)


@pytest.mark.parametrize("kept", [0, 0.1, 0.5, 0.99])
def test_a_truncated_file_is_reported_as_damaged(tmp_path, kept):
    path = save(values()["completed"], tmp_path / "a.h5")
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(MocapError, match=r"a\.h5 is damaged"):
        load(path)


def test_a_flipped_bit_in_a_dataset_is_found(tmp_path):
    path = save(values(5000)["completed"], tmp_path / "a.h5")
    with h5py.File(path) as file:
        chunk = file["people/2/covariance"].id.get_chunk_info(1)
    content = bytearray(path.read_bytes())
    content[chunk.byte_offset + chunk.size // 2] ^= 1
    path.write_bytes(content)
    with pytest.raises(MocapError, match=r"a\.h5 is damaged"):
        verify(path)


def test_arrays_that_do_not_fit_together_are_refused(tmp_path):
    path = save(values()["completed"], tmp_path / "a.h5")
    with h5py.File(path, "r+") as file:
        del file["people/2/source"]
        file["people/2/source"] = np.ones((2, 2), np.uint8)
    with pytest.raises(MocapError, match=r"/people/2/source has the shape \(2, 2\)"):
        load(path)


FILL_THE_DISK = """
import resource, sys
from mocap import MocapError, load, save
value = load(sys.argv[1])
for limit in map(int, sys.argv[3:]):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    try:
        save(value, sys.argv[2])
    except MocapError as error:
        print(error)
"""


def test_running_out_of_disk_space_at_any_point_keeps_the_old_file(tmp_path):
    pytest.importorskip("resource")
    new = save(values(5000)["completed"], tmp_path / "new.h5")
    old = save(values()["completed"], tmp_path / "out" / "old.h5")
    before, size = old.read_bytes(), new.stat().st_size
    limits = [0, size - 1, *np.random.default_rng(0).integers(size, size=10)]
    script = [sys.executable, "-c", FILL_THE_DISK, new, old, *map(str, limits)]
    done = subprocess.run(script, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.count("the disk is full") == len(limits)
    assert old.read_bytes() == before
    assert list(old.parent.iterdir()) == [old]


def test_an_interrupted_write_leaves_nothing_behind(tmp_path):
    with pytest.raises(KeyboardInterrupt), atomic_path(tmp_path / "a[1].txt") as partial:
        partial.write_text("half")
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())
    partial.write_text("as after a kill")
    remove_partial(tmp_path / "a[1].txt")
    assert not list(tmp_path.iterdir())
