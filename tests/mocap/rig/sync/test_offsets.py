import json
from dataclasses import replace

import numpy as np
import pytest

from mocap.data import View
from mocap.errors import MocapError
from mocap.research.simulation.scene import simulate
from mocap.rig.sync.offsets import find_offsets, offsets_by_sound, parse_offsets
from mocap.rig.sync.pairwise import MIN_CERTAINTY

RATE = 16000
BLANK = [np.zeros((32, 32, 3), np.uint8)] * 4


@pytest.fixture(scope="module")
def scene():
    return simulate(people=2, cameras=3, seconds=5, seed=1)


def started_late(detections, frames):
    views = [replace(v, frames=v.frames - n) for v, n in zip(detections.views, frames, strict=True)]
    return replace(detections, views=tuple(views))


@pytest.mark.parametrize("calibrated", [True, False])
def test_offsets_from_keypoints(scene, calibrated):
    shifted = started_late(scene.detections, [0, 17, -29])
    found = find_offsets(shifted, scene.rig if calibrated else None, max_offset=1.5)
    assert found.trusted and found.methods["cam2"] == "keypoints"
    assert np.array(list(found.offsets.values())) * 30 == pytest.approx([0, 17, -29], abs=0.4)


def test_another_takes_camera_and_an_empty_one_are_left_alone(scene):
    other = simulate(people=2, cameras=3, seconds=5, seed=2, rig=scene.rig).detections.views[2]
    empty = View(other.name, other.frames, 0 * other.counts, other.keypoints[:0])
    for third in (other, empty):
        mixed = replace(scene.detections, views=(*scene.detections.views[:2], third))
        found = find_offsets(started_late(mixed, [0, 9, 0]), scene.rig, max_offset=2)
        assert found.certainty["cam3"] < MIN_CERTAINTY <= found.certainty["cam2"]
        assert found.offsets == pytest.approx({"cam1": 0, "cam2": 0.3, "cam3": 0}, abs=0.012)
        assert "No clear offset for cam3" in found.notes[-1]


def room(seed, claps):
    """Eight seconds: claps at these times or, with none, a murmur."""
    rng, t = np.random.default_rng(seed), np.arange(8 * RATE) / RATE
    loudness = sum((t >= c) * np.exp(-np.abs(t - c) * 30) for c in claps)
    if not claps:
        loudness = np.repeat(rng.random(80) ** 3, RATE // 10)
    return 0.3 * rng.normal(size=len(t)) * loudness


def phones(folder, record, sounds, starts):
    rng = np.random.default_rng(5)
    paths = {}
    for i, (sound, start) in enumerate(zip(sounds, starts, strict=True)):
        own = None if sound is None else sound[round(start * RATE) :] * rng.uniform(0.2, 1)
        own = None if own is None else own + rng.normal(0, 0.005, len(own))
        paths[f"cam{i + 1}"] = record(folder / f"cam{i + 1}.MOV", BLANK, 30, own)
    return paths


@pytest.mark.parametrize("claps", [[4.0], [3.5, 4.2, 5.5], []])
def test_sync_by_sound_needs_no_detection(tmp_path, record, command, claps):
    phones(tmp_path / "my take", record, [room(0, claps)] * 3, [1.0, 0.0, 2.7184])
    found = json.loads(command("sync", "my take", "--json").out)
    assert found["offsets"] == pytest.approx({"cam1": 0, "cam2": -1, "cam3": 1.7184}, abs=0.003)
    assert found["methods"]["cam3"] == "sound"
    assert not (tmp_path / "mocap-out" / "detections.h5").exists()
    assert "mocap run 'my take'" in command("sync", "my take").out.replace('"', "'")


@pytest.mark.parametrize("fps", [30, 240])
def test_sound_counts_in_the_takes_time_when_it_is_slow_motion(tmp_path, record, scene, fps):
    paths = phones(tmp_path, record, [room(0, [4.0])] * 3, [0, 2, 1])
    views = [
        replace(v, path=str(paths[v.name]), times=v.frames / fps) for v in scene.detections.views
    ]
    found = find_offsets(replace(scene.detections, views=views, fps=fps))
    assert found.offsets["cam2"] * fps == pytest.approx(60, abs=0.1)


def test_unrelated_silent_and_absent_sound_give_no_offset(tmp_path, record):
    sounds = [room(0, []), room(1, []), np.zeros(4 * RATE), None]
    found = offsets_by_sound(phones(tmp_path, record, sounds, [0] * 4))
    assert list(found.methods.values()) == ["reference", "none", "none", "none"]
    assert not any(found.offsets.values())


def test_offsets_given_as_text(tmp_path):
    names = ["cam01", "cam02", "cam03"]
    assert parse_offsets("2=0,5, cam3=-1", names).offsets == {"cam01": 0, "cam02": 0.5, "cam03": -1}
    (tmp_path / "a.json").write_text('{"offsets": {"cam01": "soon"}}')
    for value in ["cam2=x", "cam2=1,cam2=2", "yes", str(tmp_path / "a.json")]:
        with pytest.raises(MocapError):
            parse_offsets(value, names)
