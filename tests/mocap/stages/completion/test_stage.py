from dataclasses import asdict, replace

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from mmdm.checkpoint import save_checkpoint
from mmdm.errors import ModelError
from mmdm.nn.numpy_backend import NumpyBackend
from mmdm.paper.model import build_task
from mmdm.prior.blocks import PriorShape
from mmdm.prior.network import Prior
from mocap import rows
from mocap.data import Source
from mocap.errors import MocapError
from mocap.skeleton import BODY_JOINTS, LIMB_JOINTS
from mocap.stages.completion.masking import mask
from mocap.stages.completion.settings import METHODS, CompleteSettings, MaskSettings, RefineSettings
from mocap.stages.completion.stage import complete, refine

ARM = [BODY_JOINTS.index("left_elbow"), BODY_JOINTS.index("left_wrist")]


def corrupt(truth, fps=30, noise=0.01, gap=(1.5, 2.0)):
    positions = truth + np.random.default_rng(0).normal(0, noise, truth.shape)
    positions[round(gap[0] * fps) : round(gap[1] * fps), ARM] = np.nan
    return positions


def person(motion):
    return motion.people["0"]


def error(motion, truth):
    return np.linalg.norm(person(motion).positions - truth, axis=-1)


def test_the_weight_is_the_papers(walk, motion_of):
    positions = corrupt(walk())
    rng = np.random.default_rng(0)
    confidence, sigma = rng.uniform(0, 3, (120, 19)), rng.random((120, 19))
    motion = motion_of(positions, confidence=confidence, error=sigma)
    track = person(mask(motion, MaskSettings(omega=2, threshold=1)))
    np.testing.assert_allclose(track.weight, 2 * np.exp(-confidence) + sigma, rtol=1e-6)
    np.testing.assert_array_equal(track.mask, (track.weight > 1) | np.isnan(positions[..., 0]))


@pytest.mark.parametrize("method", METHODS)
def test_completion_fills_the_mask_and_touches_nothing_else(walk, motion_of, method):
    truth = walk()
    positions, sigma = corrupt(truth), np.zeros((120, 19))
    positions[90, 11] += 0.5
    sigma[90, 11] = 1
    given = mask(motion_of(positions, error=sigma))
    done, masked = complete(given, CompleteSettings(method)), person(given).mask
    assert masked.sum() == 31
    assert person(done).positions[~masked].tobytes() == person(given).positions[~masked].tobytes()
    expected = np.where(masked, Source.GENERATED, Source.MEASURED)
    np.testing.assert_array_equal(person(done).source, expected)
    assert error(done, truth)[masked].mean() < 0.08 and error(done, truth)[90, 11] < 0.08


def test_uncertainty_peaks_inside_a_gap(walk, motion_of):
    track = person(complete(motion_of(corrupt(walk(), gap=(1.5, 2.5)))))
    np.testing.assert_array_equal(np.isfinite(track.uncertainty), track.mask)
    assert track.uncertainty[55:65, ARM].mean() > 1.5 * track.uncertainty[[45, 74]][:, ARM].mean()


def test_a_draw_depends_on_the_seed_alone_and_survives_refinement(walk, motion_of):
    truth = walk(6)
    given = motion_of(corrupt(truth, gap=(2, 3.5)))
    first, again, other = (complete(given, CompleteSettings(draw=True, seed=s)) for s in (3, 3, 4))
    lost = person(first).mask
    assert person(first).positions.tobytes() == person(again).positions.tobytes()
    apart = error(first, person(other).positions)[lost].mean()
    assert 0.5 < apart / error(first, truth)[lost].mean() < 1.6
    refined = refine(first)
    assert refined.settings["refine"]["draw"]
    assert error(refined, person(first).positions)[lost].max() < 1e-4
    redrawn = refine(complete(given), RefineSettings(draw=True, seed=4))
    assert error(redrawn, person(other).positions)[lost].max() < 1e-4


@pytest.mark.parametrize(("seconds", "filled"), [(2.0, True), (2.1, False), (5, False)])
def test_a_gap_past_the_limit_stays_missing(walk, motion_of, seconds, filled):
    positions = corrupt(walk(8), gap=(1.5, 1.5 + seconds))
    done = refine(complete(motion_of(positions)))
    lost = np.isnan(positions[..., 0])
    np.testing.assert_array_equal(np.isnan(person(done).positions[..., 0]), lost & (not filled))
    assert (person(done).source[lost] == (Source.GENERATED if filled else Source.MISSING)).all()
    assert any("left_wrist" in note for note in done.notes) != filled


def test_a_joint_that_is_never_seen_is_not_invented_but_an_ear_is(walk, motion_of):
    truth = walk(1.5)
    positions = truth.copy()
    positions[:, [1, ARM[1]]] = np.nan
    errors = error(complete(motion_of(positions)), truth)
    assert np.isnan(errors[:, ARM[1]]).all() and errors[:, 1].max() < 0.08


@pytest.mark.parametrize("fps", [15, 25, 50, 59.94, 240])
def test_any_rate_is_denoised_without_seams(walk, motion_of, fps):
    truth = walk(6, fps)
    done = refine(complete(motion_of(corrupt(truth, fps, noise=0.02), fps)))
    assert error(done, truth).mean() < 0.02
    steps = np.linalg.norm(np.diff(person(done).positions - truth, axis=0), axis=-1).mean(1)
    ends = round(0.2 * fps)  # known from one side only, and no seam lies there
    assert steps[ends:-ends].max() < 4 * np.median(steps)


@pytest.mark.parametrize(("seed", "size"), [(0, 0.55), (1, 1.3)])
def test_up_axis_position_and_body_size_do_not_matter(walk, motion_of, seed, size):
    positions = corrupt(walk())
    rotation = Rotation.random(rng=seed).as_matrix()
    plain = person(refine(complete(motion_of(positions)))).positions
    moved = refine(complete(motion_of(size * positions @ rotation.T + 20, up=rotation[:, 2])))
    # Rounding in bfloat16 can tip a choice between two retrieved cycles, inside the gap.
    difference = np.abs((person(moved).positions - 20) @ rotation / size - plain)
    assert np.quantile(difference, 0.99) < 0.003 and difference.max() < 0.015


def test_twelve_joints_in_any_order_and_an_attached_point(walk, motion_of):
    order = [BODY_JOINTS.index(name) for name in LIMB_JOINTS[::-1]]
    truth, names = walk(), (*LIMB_JOINTS[::-1], "left_thumb")
    given, truth = (
        np.concatenate([p[:, order], p[:, ARM[1:]] + [0, 0, -0.05]], axis=1)
        for p in (corrupt(truth), truth)
    )
    done = refine(complete(motion_of(given, names=names)))
    assert error(done, truth).mean() < 0.015
    apart = person(done).positions[:, -1] - person(done).positions[:, names.index("left_wrist")]
    np.testing.assert_allclose(apart, np.tile([0, 0, -0.05], (120, 1)), atol=0.008)


@pytest.mark.parametrize("skipped", [20, 1000])
def test_skipped_frame_numbers_count_as_time(walk, motion_of, skipped):
    truth = walk(5)[np.r_[:60, 80:150]]
    frames = 300 + np.r_[:60, 60 + skipped : 130 + skipped]
    done = refine(motion_of(corrupt(truth, noise=0.005, gap=(0, 0)), frames=frames))
    assert error(done, truth)[55:65].max() < 0.025


@pytest.mark.parametrize("frames", [0, 1, 2, 5])
def test_very_short_and_empty_tracks(walk, motion_of, frames):
    truth = walk()[:frames]
    assert error(refine(complete(motion_of(truth))), truth).max(initial=0) < 0.06
    assert np.isnan(person(refine(complete(motion_of(truth * np.nan)))).positions).all()


def test_block_size_and_spilling_change_nothing(walk, motion_of, monkeypatch, tmp_path):
    given = motion_of(corrupt(walk(8)))
    whole = person(refine(complete(given)))
    monkeypatch.setattr(rows, "BLOCK_ROWS", 7)
    with rows.spill_to(tmp_path):
        for name, values in person(refine(complete(given))).arrays().items():
            np.testing.assert_array_equal(values[:], whole.arrays()[name])


def test_refinement_steadies_bones_and_keeps_clean_motion(walk, motion_of):
    truth = walk()
    refined = person(refine(motion_of(corrupt(truth, noise=0.04, gap=(0, 0))))).positions
    forearm = np.linalg.norm(refined[:, ARM[0]] - refined[:, ARM[1]], axis=-1)
    assert forearm.std() < 0.03 * forearm.mean()
    assert error(refine(motion_of(truth)), truth).mean() < 0.004


@pytest.mark.parametrize(("steps", "kept"), [(1, (0.049, 0.051)), (2, (0.005, 0.045))])
def test_refinement_starts_from_the_generated_joints(walk, motion_of, steps, kept):
    completed = complete(motion_of(corrupt(walk(3), gap=(1, 2))))
    track, lift = person(completed), np.array([0, 0, 0.05], np.float32)
    generated = track.source == Source.GENERATED
    lifted = replace(track, positions=track.positions + generated[..., None] * lift)
    settings = RefineSettings(steps=steps)
    moved = person(refine(replace(completed, people={"0": lifted}), settings)).positions
    moved = (moved - person(refine(completed, settings)).positions)[..., 2]
    assert kept[0] < moved[generated].mean() < kept[1]
    assert np.abs(moved[~generated]).mean() < 0.001


def test_every_refined_joint_has_a_radius_that_widens_at_a_rejected_measurement(walk, motion_of):
    truth, wrist = walk(3), BODY_JOINTS.index("left_wrist")
    positions = truth + np.random.default_rng(0).normal(0, 0.005, truth.shape)
    positions[45, wrist, 2] += 0.2
    track = person(refine(complete(motion_of(positions))))
    assert (track.uncertainty > 0).all() and np.median(track.uncertainty) < 0.02
    assert np.linalg.norm(track.positions[45, wrist] - truth[45, wrist]) < 0.05
    assert track.uncertainty[45, wrist] > 0.05


def test_a_limp_stays_a_limp(motion_of, pose_body):
    """The left knee never straightens. Its own earlier and later cycles show that."""
    step = np.sin(2 * np.pi * np.arange(300) / 36)
    swing = {"left_hip": 20 + 15 * step, "right_hip": -25 * step, "right_knee": 30 + 28 * step}
    truth = pose_body(300, left_knee=55 - 10 * step, elbow=30, **swing)
    positions = truth + np.random.default_rng(0).normal(0, 0.003, truth.shape)
    leg = [BODY_JOINTS.index(f"left_{part}") for part in ("knee", "ankle", "heel", "big_toe")]
    positions[130:175, leg] = np.nan
    assert error(refine(complete(motion_of(positions))), truth)[130:175, leg].mean() < 0.03


def test_the_shipped_weights_fill_a_gap_better_than_an_untrained_network(walk, motion_of, tmp_path):
    shape = PriorShape()
    weights = Prior(NumpyBackend(np.random.default_rng(0)), shape).backend.weights
    save_checkpoint(tmp_path / "untrained", "prior", asdict(shape), weights)
    truth = walk(6)
    positions = corrupt(truth, noise=0.04, gap=(2, 3))
    shipped, untrained = (
        error(
            refine(
                complete(motion_of(positions), CompleteSettings(ckpt=ckpt)),
                RefineSettings(ckpt=ckpt),
            ),
            truth,
        )
        for ckpt in (None, str(tmp_path / "untrained"))
    )
    gap = np.isnan(positions[..., 0])
    assert shipped[gap].mean() < 0.6 * untrained[gap].mean()


def test_a_checkpoint_of_the_papers_model_runs_too(walk, motion_of, tmp_path):
    task = build_task({"decoder_depth": 1, "encoder": {"width": 16, "depth": 1}}, None)
    save_checkpoint(tmp_path / "paper", task.kind, task.describe(), task.state_dict())
    given, ckpt = motion_of(corrupt(walk(3))), str(tmp_path / "paper")
    done = complete(given, CompleteSettings(ckpt=ckpt))
    kept = ~person(done).mask
    np.testing.assert_array_equal(person(done).positions[kept], person(given).positions[kept])
    assert np.isfinite(person(refine(done, RefineSettings(ckpt=ckpt))).positions).all()


def test_bad_input_is_explained(walk, motion_of, tmp_path):
    with pytest.raises(MocapError, match="mapping="):
        complete(motion_of(walk(), names=[f"marker_{i}" for i in range(19)]))
    with pytest.raises(MocapError, match=r"max_gap.*samples"):
        CompleteSettings(max_gap=9, samples=3)
    with pytest.raises(MocapError, match="draw"):
        RefineSettings("classical", draw=True)
    (tmp_path / "notes.txt").write_text("not weights")
    with pytest.raises(ModelError, match=r"notes\.txt"):
        refine(motion_of(walk()), RefineSettings(ckpt=str(tmp_path / "notes.txt")))


def test_the_thread_count_changes_nothing_and_is_left_as_it_was(walk, motion_of):
    motion, usual, results = motion_of(corrupt(walk(9))), torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(person(refine(complete(motion))).positions)
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(usual)
    np.testing.assert_array_equal(*results)
