import numpy as np
import pytest

from mmdm import body
from mmdm.checkpoint import read_checkpoint
from mmdm.classical.baseline import estimate, rotate_by_heading
from mmdm.evidence import MEASURED, RAY, Evidence, estimate_jitter
from mmdm.nn.backend import Scope
from mmdm.nn.numpy_backend import NumpyBackend
from mmdm.prior.blocks import PriorShape, TrajectoryBlock
from mmdm.prior.context import Context
from mmdm.prior.features import FEATURES, LOCAL_FEATURES, prepare_inputs
from mmdm.prior.guidance import project_to_evidence, project_to_lengths
from mmdm.prior.inference import PriorMethod
from mmdm.prior.network import Prior
from mmdm.prior.retrieval import Exemplars
from mmdm.shipped import weights_path
from mocap.skeleton import BODY_JOINTS, mirror_order

WRIST = body.JOINTS.index("left_wrist")
UNKNOWN = np.full(19, np.nan)
CAMERA = np.array([4.0, 1.0, 1.0])


def walking_poses(frames=32):
    time = np.arange(frames) / 30
    pose = rotate_by_heading(np.tile(body.REST_POSE, (frames, 1, 1)), np.exp(1j * time))
    return pose + np.stack([time, 0 * time, 0 * time], axis=1)[:, None]


def evidence_of(positions, precision=None):
    precision = np.eye(3) / 0.01**2 if precision is None else precision
    return Evidence.from_points(positions, precision, np.zeros(positions.shape[:2], bool))


def own_context(evidence):
    positions, times = estimate(evidence, 30.0).positions, np.arange(len(evidence.kind)) / 30
    return Context(Exemplars.from_positions(positions, evidence.kind == MEASURED, times), 0.0)


def inputs_of(evidence):
    return prepare_inputs(evidence, estimate(evidence, 30.0), 30.0, UNKNOWN, own_context(evidence))


def seen_by_one_camera(truth, lost):
    rays = (truth - CAMERA) / np.linalg.norm(truth - CAMERA, axis=-1, keepdims=True)
    return evidence_of(np.where(lost[..., None], np.nan, truth)).with_rays(
        np.broadcast_to(CAMERA, truth.shape),
        rays,
        np.where(lost, 0.001, np.nan),
        body.bone_lengths(truth[0]),
    )


def test_the_model_and_the_pipeline_agree_on_the_body():
    assert body.JOINTS == BODY_JOINTS
    assert body.MIRROR.tolist() == mirror_order(BODY_JOINTS).tolist()


def test_the_centre_holds_still_when_a_leg_drops_out():
    positions = walking_poses()
    whole = estimate(evidence_of(positions), 30.0).centre
    positions[10:20, body.indices("left_knee", "left_ankle", "left_hip")] = np.nan
    partial = estimate(evidence_of(positions), 30.0).centre
    assert np.abs(np.diff(partial - whole, axis=0)).max() < 0.002


@pytest.mark.parametrize("seed", range(3))
def test_inputs_ignore_position_and_heading_and_follow_a_mirror(seed):
    rng = np.random.default_rng(seed)
    positions = walking_poses() + rng.normal(0, 0.01, (32, 19, 3))
    positions[5:15, WRIST] = np.nan
    roots = rng.normal(0, 30, (32, 19, 3, 3))
    precision = roots @ roots.swapaxes(-1, -2) + 1000 * np.eye(3)
    inputs = inputs_of(evidence_of(positions, precision))

    rotation = rotate_by_heading(np.eye(3)[None], np.exp(1j * rng.uniform(0, 6, 1)))[0]
    moved = evidence_of(positions @ rotation + [50, -3, 2], rotation.T @ precision @ rotation)
    mirror = evidence_of(
        body.mirror(positions), precision[:, body.MIRROR] * np.outer(body.FLIP_Y, body.FLIP_Y)
    )
    # The jitter is measured on a subset of coordinates, and the nose hangs from one ear.
    same = np.s_[:, 1:, np.arange(FEATURES) != LOCAL_FEATURES - 2]
    for evidence, expected in ((moved, inputs), (mirror, inputs.mirror())):
        found = inputs_of(evidence)
        np.testing.assert_allclose(found.features[same], expected.features[same], atol=2e-3)


def test_jitter_measures_white_noise_on_top_of_motion():
    noisy = walking_poses(200) + np.random.default_rng(0).normal(0, 0.03, (200, 19, 3))
    assert estimate_jitter(noisy) == pytest.approx(0.03, rel=0.05)


def test_a_person_whom_one_camera_sees_is_placed_by_their_size():
    truth = walking_poses()
    evidence = seen_by_one_camera(truth, np.ones((32, 19), bool))
    assert (evidence.kind == RAY).all()
    assert np.linalg.norm(evidence.point.mean(1) - truth.mean(1), axis=-1).max() < 0.3


def test_guidance_moves_across_a_ray_and_not_along_it():
    truth, lost = walking_poses(), np.zeros((32, 19), bool)
    lost[:, WRIST] = True
    evidence = seen_by_one_camera(truth, lost)
    along = (truth - CAMERA) / np.linalg.norm(truth - CAMERA, axis=-1, keepdims=True)
    across = np.cross(along, [0, 0, 1])
    guided = project_to_evidence(truth + 0.2 * along + 0.2 * across, evidence, np.ones((32, 19)))
    assert np.linalg.norm(guided - truth - 0.2 * along, axis=-1)[lost].max() < 0.02
    np.testing.assert_array_equal(guided[~lost], (truth + 0.2 * along + 0.2 * across)[~lost])


def test_a_stretched_bone_moves_at_its_less_certain_end():
    lengths, pose, scale = (
        body.link_lengths(body.REST_POSE),
        body.REST_POSE.copy(),
        np.full(19, 0.003),
    )
    pose[WRIST] += 0.5 * (pose[WRIST] - pose[body.PARENTS[WRIST]])
    scale[WRIST] = 0.1
    np.testing.assert_allclose(project_to_lengths(pose, scale, lengths), body.REST_POSE, atol=0.003)


def test_an_uncertain_head_and_trunk_return_to_their_shape():
    bent = body.REST_POSE + np.random.default_rng(0).normal(0, 0.08, (50, 19, 3))
    lengths = body.link_lengths(body.REST_POSE)
    corrected = project_to_lengths(bent, np.full((50, 19), 0.3), lengths)
    before, after = (np.abs(body.link_lengths(pose) - lengths).mean() for pose in (bent, corrected))
    assert after < 0.15 * before


def test_an_untrained_network_gives_the_classical_estimate():
    shape = PriorShape(window=32, pose_width=32, rounds=1, temporal_depth=1)
    network = Prior(NumpyBackend(np.random.default_rng(0)), shape)
    evidence = evidence_of(walking_poses())
    for found in PriorMethod(network)(
        [evidence] * 2, [0, 1], 30.0, np.full(len(body.LINKS), np.nan), [own_context(evidence)] * 2
    ):
        np.testing.assert_allclose(found.positions, estimate(evidence, 30.0).positions, atol=1e-6)


def test_the_shipped_weights_are_small_and_say_how_they_were_trained():
    assert weights_path("prior").stat().st_size <= 15e6
    info = read_checkpoint(weights_path("prior"), "prior").info
    assert info["step"] == info["steps"]


def test_a_trajectory_block_reads_only_the_joints_own_neighbouring_tokens():
    rng = np.random.default_rng(0)
    block, tokens = TrajectoryBlock(Scope(NumpyBackend(rng)), 8), rng.random((1, 7, 3, 8), "f4")
    block.out.weight[:] = rng.normal(size=(8, 8))
    other = tokens.copy()
    other[0, 3, 1] = rng.random(8)
    changed = (block(other) != block(tokens)).any(-1)[0]
    assert np.argwhere(changed).tolist() == [[2, 1], [3, 1], [4, 1]]
