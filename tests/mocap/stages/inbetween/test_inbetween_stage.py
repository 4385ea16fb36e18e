from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from mocap.data import Source, Track
from mocap.errors import MocapError
from mocap.skeleton import LIMB_BONES
from mocap.stages.inbetween.settings import InbetweenSettings as Settings
from mocap.stages.inbetween.stage import INBETWEEN, InbetweenRecord, inbetween, regenerate

Y_UP = [[0, 1, 0], [0, 0, 1], [1, 0, 0]]
TYPICAL = Settings(variety=0, steps=2)


def points(motion, person="0"):
    return motion.people[person].positions


def distance(motion, a, b):
    first, second = (points(motion)[:, motion.joint_names.index(name)] for name in (a, b))
    return np.linalg.norm(first - second, axis=-1)


@pytest.mark.parametrize("extras", [False, True])
def test_a_walk_is_joined_by_a_walk_and_left_as_it_was(walk, extras):
    a, b, truth = (walk(*span, extras=extras) for span in ((0, 1), (2, 1), (0, 3)))
    result = inbetween(a, b)
    track = result.people["0"]
    assert (result.stage, result.notes) == ("inbetween", ())
    assert np.array_equal(track.frames, np.arange(90))
    assert np.array_equal(track.positions[:30], points(a))
    assert np.array_equal(track.positions[60:], points(b))
    assert (track.source[30:60] == Source.GENERATED).all()
    assert (np.delete(track.source, np.s_[30:60], axis=0) == Source.MEASURED).all()
    line = np.linspace(points(a)[-1], points(b)[0], 32)[1:-1]
    ours, linear = (
        np.linalg.norm(x - points(truth)[30:60], axis=-1).mean()
        for x in (track.positions[30:60], line)
    )
    assert ours < 0.6 * linear
    assert max(np.ptp(distance(result, *bone)) for bone in LIMB_BONES) < 1e-3


@pytest.mark.parametrize(
    ("fps", "frames"), [(15, 15), (25, 30), (30, 1), (30, 7), (30, 75), (60, 30), (240, 240)]
)
def test_speed_does_not_jump_at_the_seams(walk, fps, frames):
    a, b = walk(fps=fps, extras=True), walk(1 + frames / fps, fps=fps, extras=True)
    joined = points(inbetween(a, b, Settings(frames=frames)))
    assert len(joined) == 2 * fps + frames
    change = np.linalg.norm(np.diff(joined, n=2, axis=0), axis=-1).max(axis=1) * fps
    seams = change[[fps - 2, fps + frames - 1]]
    assert seams.max() < 1.5 * change[: fps - 2].max() + 0.2  # m/s


def test_any_axes_position_and_size_give_the_same_transition(walk):
    axes = 0.6 * Rotation.random(random_state=3).as_matrix()
    plain = inbetween(walk(extras=True), walk(2, extras=True), TYPICAL)
    a, b = walk(extras=True, axes=axes), walk(2, extras=True, axes=axes)
    points(a)[:] += 40
    points(b)[:] += 40
    assert np.allclose(points(inbetween(a, b, TYPICAL)), points(plain) @ axes.T + 40, atol=2e-3)


def test_attached_points_follow_their_bones(walk):
    result = inbetween(walk(extras=True), walk(2.3, extras=True))
    for bone in (
        ("left_index", "left_elbow"),
        ("right_marker", "right_knee"),
        ("nose", "left_ear"),
    ):
        assert np.ptp(distance(result, *bone)) < 2e-3


def test_samples_differ_only_in_the_transition_and_follow_the_seed(walk):
    a, b, settings = walk(), walk(2), Settings(samples=3, seed=4)
    result = inbetween(a, b, settings)
    assert result.stat(INBETWEEN) == InbetweenRecord([30, 60], {"0": ["0", "1", "2"]})
    differs = (points(result, "1") != points(result, "2")).any(axis=(1, 2))
    assert np.array_equal(np.flatnonzero(differs), np.arange(30, 60))
    assert np.linalg.norm(points(result, "1") - points(result, "2"), axis=-1).max() > 0.03
    assert np.array_equal(points(inbetween(a, b, settings)), points(result))
    assert not np.array_equal(points(inbetween(a, b, replace(settings, seed=5))), points(result))


@pytest.mark.parametrize(
    "option",
    [{"emphasis": 10.0}, {"guidance": 2.0}, {"steps": 50}, {"plant_feet": False}],
)
def test_each_option_changes_the_transition_within_reason(walk, option):
    plain, other = (points(inbetween(walk(), walk(2), Settings(**o))) for o in ({}, option))
    assert 0 < np.linalg.norm(plain - other, axis=-1)[30:60].mean() < 0.15


def test_regeneration_keeps_all_that_lies_outside_the_range(walk):
    track = walk(0, 3).people["0"]
    track = replace(track, measured=track.positions + 1, views=3 * track.source)
    motion = replace(walk(), people={"0": track, "1": track})
    own, other = regenerate(motion, 30, 31, replace(TYPICAL, person="0")).people.values()
    assert np.array_equal(other.measured, track.measured)
    assert np.isnan(own.measured[30]).all() and not own.views[30].any()
    assert np.array_equal(own.measured[31:], track.measured[31:])


def test_align_moves_b_rigidly_to_where_a_leads(walk):
    a, b = walk(), walk(2, axes=Rotation.from_euler("z", 2.0).as_matrix())
    points(b)[:] += [7, -3, 0.5]
    assert "align=True" in inbetween(a, b, TYPICAL).notes[0]
    result = inbetween(a, b, replace(TYPICAL, align=True))
    assert not result.notes
    assert np.array_equal(points(result)[:30], points(a))
    assert np.allclose(points(result)[60:], points(walk(2)), atol=0.03)


def test_b_takes_the_rate_and_up_of_a_and_no_joint_is_lost(walk, monkeypatch):
    a, b = walk(), walk(2, fps=100, extras=True, axes=Y_UP)
    result = inbetween(a, b, replace(TYPICAL, align=True))
    assert [note.split()[2] for note in result.notes] == ["resampled", "turned"]
    assert result.joint_names[:12] == a.joint_names and set(result.joint_names) == set(
        b.joint_names
    )
    assert np.allclose(points(result)[60:, :12], points(walk(2)), atol=0.03)
    assert np.isnan(points(result)[:60, 12:]).all() and np.isfinite(points(result)[60:]).all()
    assert (result.people["0"].source[:60, 12:] == Source.MISSING).all()
    monkeypatch.setattr("mocap.rows.BLOCK_ROWS", 7)
    again = inbetween(a, b, replace(TYPICAL, align=True))
    assert np.allclose(points(again), points(result), atol=1e-5, equal_nan=True)


def test_a_range_is_generated_again_without_reading_it(walk):
    motion = walk(0, 3)
    motion = replace(motion, people={"0": replace(motion.people["0"], frames=np.arange(300, 390))})
    result = regenerate(motion, 330, 350, TYPICAL)
    changed = (points(result) != points(motion)).any(axis=(1, 2))
    assert np.array_equal(result.people["0"].frames[changed], np.arange(330, 350))
    holed = Track(*(np.delete(x, np.s_[30:50], axis=0) for x in vars(motion.people["0"]).values()
                    if x is not None))  # fmt: skip
    again = regenerate(replace(motion, people={"0": holed}), 330, 350, TYPICAL)
    assert np.array_equal(points(again), points(result))


def test_single_poses_and_gaps_at_the_seam_are_enough(walk):
    assert np.isfinite(points(inbetween(walk(0, 1 / 30), walk(1, 1 / 30)))).all()
    a = walk()
    points(a)[-3:, 2] = points(a)[-1] = np.nan
    result, whole = (points(inbetween(x, walk(2), TYPICAL)) for x in (a, walk()))
    assert np.array_equal(result[:30], points(a), equal_nan=True)
    assert np.linalg.norm(result - whole, axis=-1)[30:60].mean() < 0.08


def test_people_are_joined_by_number_or_as_asked(walk):
    a = replace(walk(), people={"0": walk().people["0"], "1": walk(5).people["0"]})
    b = replace(a, people={"1": walk(7).people["0"], "2": walk(2).people["0"]})
    result = inbetween(a, b, TYPICAL)
    spans = {key: (t.frames[0], len(t.frames)) for key, t in result.people.items()}
    assert spans == {"0": (0, 30), "1": (0, 90), "2": (60, 30)}
    assert "left alone: person 0, 2" in result.notes[-1]
    chosen = inbetween(a, b, replace(TYPICAL, person="0:2"))
    assert np.array_equal(points(chosen), points(inbetween(walk(), walk(2), TYPICAL)))


def test_what_cannot_be_done_is_explained(walk):
    a, armless = walk(), walk()
    points(armless)[15:, 2] = np.nan
    for attempt, message in (
        (lambda: inbetween(armless, a), "no left_wrist .* before"),
        (lambda: inbetween(a, replace(a, joint_names=("x", *a.joint_names[1:]))), "B lacks left_s"),
        (lambda: inbetween(a, replace(a, people={})), "B holds no person"),
        (lambda: inbetween(a, a, Settings(person="3")), "A has no person '3'"),
        (lambda: inbetween(a, a, Settings(frames=301)), "300 frames or fewer"),
        (lambda: regenerate(a, 0, 10), "frames are 0 to 29"),
        (lambda: regenerate(a, 20, 30), "on each side"),
        (lambda: regenerate(a, 9, 9), "empty"),
        (lambda: Settings(variety=float("nan"), samples=0), "samples .* variety"),
    ):
        with pytest.raises(MocapError, match=message):
            attempt()
