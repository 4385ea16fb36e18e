import tarfile
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.retargeting import largest_turn, steps
from mocap.body.retarget.animation import Scene
from mocap.body.retarget.figure import CONVENTIONS, build_figure
from mocap.body.retarget.humanoid import Humanoid
from mocap.body.stage import as_body
from mocap.io.importing import import_path

STRIDES = [[0.4 * max(step - 1, 0), 0, 0] for step in range(7)]


@pytest.fixture(scope="module")
def walk(stepper):
    """A walk whose planted feet drift and sink by about 2 cm, as a detector's do."""
    body = as_body(stepper(STRIDES))
    track = body.people["0"]
    track.pose[:, 3:6] += 0.02 * np.sin(np.outer(track.frames, [0.11, 0.17, 0.13]))
    return body


def figure_of(body):
    return build_figure(Humanoid(body.people["0"].shape), CONVENTIONS["mixamo"])


def worst_step(body, character, clip):
    """Metres of sliding, and from the sole to the floor."""
    posed, scene = character.armature.posed(clip), Scene.on_floor(body.world, True)
    return steps(character, posed, body.people["0"], scene, body.fps).max(axis=0)


@pytest.mark.parametrize("seed", [None, 0, 1])
def test_planted_feet_stand_still_on_the_floor(walk, animate, disguise, seed):
    plain = build_figure(Humanoid(walk.people["0"].shape))
    character = figure_of(walk) if seed is None else disguise(plain, seed)
    assert (worst_step(walk, character, animate(walk, character)) > 0.015).all()
    clip = animate(walk, character, lock=True)
    assert (worst_step(walk, character, clip) < 0.01).all()
    assert largest_turn(clip.rotations) < 25


def test_the_avatars_feet_do_too(walk, animate, avatar):
    clip = animate(walk, avatar.character, lock=True)
    assert (worst_step(walk, avatar.character, clip) < 0.01).all()


def test_on_a_treadmill_a_planted_foot_moves_with_the_belt(walk, animate):
    track = walk.people["0"]
    pose, belt = track.pose.copy(), np.tile([-0.65, 0, 0], (len(track.frames), 1))
    pose[:, 3] -= 0.65 * track.frames / walk.fps
    body = replace(walk, people={"0": replace(track, pose=pose, belt=belt)})
    figure = figure_of(body)
    assert (worst_step(body, figure, animate(body, figure, lock=True)) < 0.01).all()


def test_frames_without_any_joint_hold_the_nearest_pose(walk, animate):
    track = walk.people["0"]
    pose, source = track.pose.copy(), track.source.copy()
    pose[:4], source[:4] = 0, 0
    body = replace(walk, people={"0": replace(track, pose=pose, source=source)})
    clip = animate(body, figure_of(body))
    assert (clip.rotations[:4] == clip.rotations[4]).all() and clip.is_present.all()


def test_stairs_keep_their_heights(stepper, animate):
    body = as_body(stepper([[0.3 * step, 0, 0.17 * max(step - 2, 0)] for step in range(7)]))
    figure = figure_of(body)
    clip = animate(body, figure, lock=True)
    toes = figure.armature.posed(clip)[:, figure.bones["LeftToes"], 1, 3]
    assert toes[[0, 70, -1]] == pytest.approx([0, 0.34, 0.68], abs=0.03)
    assert worst_step(body, figure, clip)[0] < 0.01


def test_steps_on_one_raised_surface_all_come_down_to_the_floor(walk, animate):
    """Their heights, 8 to 12 cm, lie on both sides of the limit for a single step."""
    track, figure = walk.people["0"], figure_of(walk)
    pose = track.pose + 0.1 * np.eye(track.pose.shape[1])[4]
    body = replace(walk, people={"0": replace(track, pose=pose)})
    assert (worst_step(body, figure, animate(body, figure, lock=True)) < 0.01).all()


def test_at_toe_off_the_foot_rolls_on_and_the_hips_stay_up(data, animate, avatar):
    """The avatar's toes' joint is much nearer to its ankle than this person's."""
    body = as_body(import_path(data / "lab/opensim/motion_capture_walk.trc"))
    character = avatar.character
    clips = [animate(body, character, lock) for lock in (False, True)]
    free, locked = (np.ptp(clip.translations[:, 0, 1]) for clip in clips)
    assert locked < free + 0.04
    assert (worst_step(body, character, clips[1]) < 0.01).all()


def test_locking_a_run_turns_no_bone_abruptly(data, animate, tmp_path):
    with tarfile.open(data / "motion/accad.tar.xz", "r|*") as archive:
        member = next(each for each in archive if "Female1_C17" in each.name)
        (tmp_path / "run.bvh").write_bytes(archive.extractfile(member).read())
    body = as_body(import_path(tmp_path / "run.bvh"))
    assert largest_turn(animate(body, figure_of(body), lock=True).rotations) < 45


def test_a_flight_is_kept_and_nothing_sinks_into_the_floor(walk, animate):
    track, figure = walk.people["0"], figure_of(walk)
    for rise in (0.3, -0.7):
        pose = track.pose + rise * np.eye(track.pose.shape[1])[4]
        body = replace(walk, people={"0": replace(track, pose=pose, contacts=0 * track.contacts)})
        free, locked = (figure.armature.posed(animate(body, figure, on)) for on in (False, True))
        assert locked[..., 1, 3].min() > -0.01
        assert np.allclose(locked[..., 3], free[..., 3], atol=1e-4) == (rise > 0)
