from dataclasses import replace

import numpy as np
import pytest

from mocap.data import Source
from mocap.geometry.vectors import length
from mocap.skeleton import FINGER_JOINTS
from mocap.stages.completion.settings import CompleteSettings, RefineSettings
from mocap.stages.completion.stage import complete, refine
from mocap.stages.finger_lengths import reject_finger_outliers


def test_a_stray_tip_is_dropped_alone_and_a_scrambled_hand_whole(walker, with_fingers):
    motion = with_fingers(walker())
    tip, positions = motion.joint_names.index("left_forefinger4"), motion.people["0"].positions
    positions[5, tip] += 0.05
    positions[9, -21:] += np.random.default_rng(0).normal(0, 0.04, (21, 3))
    track = reject_finger_outliers(motion).people["0"]
    expected = np.zeros(track.source.shape, bool)
    expected[5, tip] = expected[9, -21:] = True
    assert np.array_equal(track.source == Source.MISSING, expected)
    assert np.array_equal(np.isnan(track.positions[..., 0]), expected)


def test_completion_bridges_only_short_gaps_and_keeps_the_lengths(
    walker, with_fingers, monkeypatch
):
    monkeypatch.setattr("mocap.rows.BLOCK_ROWS", 25)
    motion = replace(with_fingers(walker(100), curl=30), stage="triangulated")
    track, fingers = motion.people["0"], slice(-len(FINGER_JOINTS), None)
    track.positions[np.r_[20:32, 50:90], fingers] = np.nan
    track.source[np.isnan(track.positions[..., 0])] = Source.MISSING
    completed = complete(motion, CompleteSettings(method="classical"))
    kept = completed.people["0"].source == Source.MEASURED
    assert np.array_equal(completed.people["0"].positions[kept], track.positions[kept])
    result = refine(completed, RefineSettings(method="classical")).people["0"]
    assert (result.source[20:32, fingers] == Source.GENERATED).all()
    assert (result.source[60:80, fingers] == Source.MISSING).all()
    bone = length(result.positions[:50, -1] - result.positions[:50, -2])
    assert bone == pytest.approx(0.02, abs=1e-5)
