from dataclasses import replace

import numpy as np
import pytest

from mocap.errors import MocapError
from mocap.research.evaluation.datasets import load_benchmark
from mocap.research.evaluation.protocol import annotated_joints, score
from mocap.research.simulation.camera_ring import look_at_camera
from mocap.research.simulation.detector import DetectorNoise
from mocap.research.simulation.idf1 import idf1
from mocap.research.simulation.scene import simulate, simulate_detections
from mocap.rig.prepare import prepare_rig
from mocap.rows import spill_to
from mocap.skeleton import BODY_JOINTS, mirror_order
from mocap.stages.matching.joint_set import SWAP_ALL, SWAP_HIPS, SWAP_LEGS, swap_orders
from mocap.stages.matching.settings import MatchSettings
from mocap.stages.matching.stage import match
from mocap.stages.triangulation.stage import triangulate


def run(scene, **settings):
    return match(scene.detections, scene.rig, MatchSettings(**settings))


def purity(people):
    """The share of the matched detections that show their person."""
    own = [who[who > -2] for who in people]
    return sum(np.bincount(who + 1).max() for who in own) / sum(map(len, own))


def with_people(scene, *positions, frames=None, detector_noise=None):
    track = scene.truth.people["0"]
    frames = track.frames if frames is None else frames
    people = {str(i): replace(track, frames=frames, positions=p) for i, p in enumerate(positions)}
    return simulate_detections(replace(scene.truth, people=people), scene.rig, detector_noise)


@pytest.mark.parametrize("cost", ["body", "mid-hip"])
def test_everyone_is_found_once(scene, true_owners, cost):
    matches = run(scene, cost=cost)
    assert list(matches.people) == ["0", "1", "2"] and not matches.notes
    assert purity(true_owners(scene, matches)) > 0.99
    assert idf1(triangulate(matches), scene.truth) > 0.98


def test_eight_people_in_close_contact():
    scene = simulate(people=8, cameras=6, seconds=60, close=True)
    assert idf1(triangulate(run(scene)), scene.truth) >= 0.98


@pytest.mark.parametrize(("cameras", "fps"), [(2, 30), (3, 15), (3, 240), (32, 30)])
def test_any_rig_and_rate(cameras, fps, true_owners):
    scene = simulate(people=3, cameras=cameras, seconds=3, fps=fps)
    matches = run(scene)
    assert len(matches.people) == 3 and purity(true_owners(scene, matches)) > 0.99


def test_a_sprinter_is_tracked():
    scene = simulate(people=1, cameras=4, seconds=1, fps=15)
    wide = replace(scene, rig=scene.rig.transformed(scale=3))
    dash = np.linspace([-4, 0, 0], [4, 0, 0], 15)[:, None]
    scene = with_people(wide, scene.truth.people["0"].positions + dash)
    assert idf1(triangulate(run(scene)), scene.truth) == 1


def test_the_order_of_cameras_changes_nothing(scene):
    order = [3, 0, 4, 2, 1]
    views, cameras = ([x[i] for i in order] for x in (scene.detections.views, scene.rig.cameras))
    shuffled = match(
        replace(scene.detections, views=tuple(views)), replace(scene.rig, cameras=tuple(cameras))
    )
    for a, b in zip(run(scene).people.values(), shuffled.people.values(), strict=True):
        assert np.array_equal(a.detection[:, order], b.detection)
        assert np.array_equal(a.keypoints[:, order], b.keypoints, equal_nan=True)


def test_the_block_size_changes_nothing(scene, monkeypatch, tmp_path):
    whole = triangulate(run(scene))
    monkeypatch.setattr("mocap.rows.BLOCK_ROWS", 7)
    with spill_to(tmp_path):
        parts = triangulate(run(scene))
        assert whole.stats == parts.stats
        for a, b in zip(whole.people.values(), parts.people.values(), strict=True):
            for name, rows in a.arrays().items():
                assert np.array_equal(rows, b.arrays()[name][:], equal_nan=True), name


def test_a_track_is_extended_through_single_view_stretches(scene, edit, true_owners):
    def hide(v, frame, owner, keypoints):
        return (v == 2) | (owner != 1) | ((frame // 30) % 3 == 1)

    scene = edit(scene, hide)
    people = true_owners(scene, run(scene))
    assert len(people) == 3 and purity(people) > 0.99
    assert max((who[:, 2] == 1).sum() for who in people) > 0.97 * (scene.owners[2] == 1).sum()


@pytest.mark.parametrize("seconds", [0.5, 3.0])
def test_people_keep_their_identity_across_a_gap(scene, edit, true_owners, seconds):
    scene = edit(scene, lambda v, frame, owner, _: (frame < 45) | (frame >= 45 + 30 * seconds))
    people = true_owners(scene, run(scene))
    assert len(people) == 3 and purity(people) > 0.99


def test_a_gap_in_the_frame_numbers_counts_as_time(scene, true_owners):
    a, b = (scene.truth.people[name].positions for name in "01")
    # After the gap each stands where the other stood.
    small, tall = (np.concatenate([x[:90], y[90:]]) for x, y in ((a, b), (b, a)))
    for poses, size in ((small, 0.85), (tall, 1.15)):
        floor = poses.mean(1, keepdims=True) * [1, 1, 0]
        poses[:] = floor + (a - a.mean(1, keepdims=True) * [1, 1, 0]) * size
    frames = np.concatenate([np.arange(90), np.arange(400, 490)])
    scene = with_people(scene, small, tall, frames=frames)
    matches = run(scene)
    assert len(matches.people) == 2 and purity(true_owners(scene, matches)) > 0.99
    assert all(np.array_equal(person.frames, frames) for person in matches.people.values())


def test_a_newcomer_is_not_linked_to_someone_who_left(scene):
    poses = scene.truth.people["0"].positions
    first, second = poses.copy(), poses * 0.8
    first[50:], second[:130] = np.nan, np.nan
    assert len(run(with_people(scene, first, second)).people) == 2


def test_a_fragment_is_dropped_and_people_keeps_the_main_ones(scene, edit, true_owners):
    def briefly(frames):
        return edit(scene, lambda v, frame, owner, _: (owner != 0) | (frame < frames))

    assert len(run(briefly(5)).people) == 2
    scene = briefly(60)
    assert len(run(scene).people) == 3
    assert {np.median(who[who >= 0]) for who in true_owners(scene, run(scene, people=2))} == {1, 2}
    assert "found 3" in run(scene, people=4).notes[0]


@pytest.mark.parametrize(("wall", "expected"), [(1.6, 1), (0.0, 2)])
def test_a_mirror_image_is_dropped_but_not_a_partner_who_mirrors(wall, expected):
    scene = simulate(people=1, seconds=3, seed=2)
    positions = [[-4, -2.5, 2], [-4.5, 0, 1.5], [-4, 2.5, 2.2], [4 if wall == 0 else -2, 4, 2]]
    cameras = [
        look_at_camera(str(i), np.array(p), np.array([1, 0, 1.0])) for i, p in enumerate(positions)
    ]
    scene = replace(scene, rig=replace(scene.rig, cameras=tuple(cameras)))
    real = scene.truth.people["0"].positions - [0 if wall else 1.5, 0, 0]
    image = (real * [-1, 1, 1] + [2 * wall, 0, 0])[:, mirror_order(BODY_JOINTS)]
    motion = triangulate(run(with_people(scene, real, image)))
    assert len(motion.people) == expected
    assert min(np.nanmean(abs(p.positions - real)) for p in motion.people.values()) < 0.03


@pytest.mark.parametrize("swap", [SWAP_ALL, SWAP_LEGS | SWAP_HIPS, SWAP_LEGS])
@pytest.mark.parametrize("frames", [range(180), range(40), range(60, 75)])
def test_swaps_are_corrected(edit, swap, frames):
    clean = simulate(people=2, cameras=3, seconds=6, detector_noise=DetectorNoise.noise_only(0.008))

    def exchange(v, frame, owner, keypoints):
        when = np.isin(frame, frames) & (v == 1)
        keypoints[when] = keypoints[when][:, swap_orders(BODY_JOINTS)[swap]]

    def error(**settings):
        people = run(edit(clean, exchange), **settings).people.values()
        errors = [
            [np.nanmean(abs(p.keypoints[frames, 1] - q.keypoints[frames, 1])) for q in wanted]
            for p in people
        ]
        return np.min(errors, axis=1).max()

    wanted = run(clean).people.values()
    assert error() < 0.1 * error(mend_swaps=False)


def test_anatomy_resolves_a_swap_between_two_cameras(edit):
    clean = simulate(people=1, cameras=2, seconds=3, detector_noise=DetectorNoise.noise_only(0.008))
    for view in range(2):

        def exchange(v, frame, owner, keypoints, view=view):
            keypoints[:] = keypoints[:, mirror_order(BODY_JOINTS)] if v == view else keypoints

        found = triangulate(run(edit(clean, exchange))).people["0"].positions
        errors = np.linalg.norm(found - clean.truth.people["0"].positions, axis=-1)
        assert np.mean(errors < 0.06) > 0.9


def test_each_cameras_noise_is_measured(edit):
    rng, wanted = np.random.default_rng(0), np.array([1.5, 2.0, 3.0, 2.0, 6.0])

    def add_noise(v, frame, owner, keypoints):
        keypoints[..., :2] += rng.normal(0, wanted[v], keypoints[..., :2].shape)
        keypoints[..., 2] = 0.9

    matches = run(edit(simulate(2, 5, 4, detector_noise=DetectorNoise.noise_only()), add_noise))
    np.testing.assert_allclose(matches.noise, wanted, rtol=0.25)
    assert not matches.notes


def test_joints_of_no_known_layout(scene):
    names = tuple(f"marker{i}" for i in range(len(BODY_JOINTS)))
    detections = replace(scene.detections, joint_names=names)
    assert len(triangulate(match(detections, scene.rig)).people) == 3
    with pytest.raises(MocapError, match="no hips"):
        match(detections, scene.rig, MatchSettings(cost="mid-hip"))


def test_one_frame_is_enough():
    assert len(triangulate(run(simulate(people=2, seconds=1 / 30))).people) == 2


@pytest.mark.parametrize("seeing", [0, 1])
def test_nobody_in_3d(scene, edit, seeing):
    motion = triangulate(run(edit(scene, lambda v, frame, *_: (frame >= 0) & (v < seeing))))
    assert motion.people == {} and motion.stats["reprojection_px"] == {}


def test_bad_input_is_refused(scene):
    views, rig = scene.detections.views, scene.rig
    late = replace(views[0], frames=views[0].frames + 1)
    for bad, message in (
        (views[:1], "two cameras"),
        (views[::-1], "not those of the detections"),
        ((late, *views[1:]), "different frames"),
    ):
        with pytest.raises(MocapError, match=message):
            match(replace(scene.detections, views=bad), rig)
    with pytest.raises(MocapError, match=r"people is 0.*cost is 'hip'"):
        MatchSettings(people=0, cost="hip")


def test_progress_reaches_its_end(scene):
    calls = []
    match(scene.detections, scene.rig, progress=lambda *call: calls.append(call))
    assert calls == sorted(calls) and calls[-1][0] == calls[-1][1]


def test_shelf(data):
    shelf = load_benchmark("shelf", data)
    motion = triangulate(run(shelf))
    result = score(motion, shelf)
    assert result.pcp >= 97.0 and result.mpjpe <= 46.0 and len(motion.people) == 4
    poses = np.full((4, *shelf.truth.positions[:, :1].shape), np.inf)
    for pose, track in zip(poses, motion.people.values(), strict=True):
        pose[track.frames - 300, 0] = annotated_joints(track.positions, motion.joint_names, "shelf")
    distances = np.fmin(np.linalg.norm(poses - shelf.truth.positions, axis=-1), 1).mean(-1)
    annotated = np.isfinite(shelf.truth.positions).all((2, 3))
    owners = [set(distances.argmin(0)[annotated[:, a], a]) for a in range(3)]
    assert [len(own) for own in owners] == [1, 1, 1] and len(set.union(*owners)) == 3

    views, order = list(shelf.detections.views), mirror_order(motion.joint_names)
    views[2] = replace(views[2], keypoints=views[2].keypoints[:][:, order])
    mirrored = match(replace(shelf.detections, views=tuple(views)), shelf.rig)
    assert abs(score(triangulate(mirrored), shelf).pcp - result.pcp) < 0.5


def test_campus(data):
    campus = load_benchmark("campus", data)
    motion = triangulate(run(campus))
    assert score(motion, campus).pcp >= 95.0


@pytest.mark.parametrize("hidden", [slice(0, 9), slice(9, None)], ids=["legs only", "no hips"])
def test_half_a_body_is_tracked_without_a_warning(edit, hidden):
    def hide(v, frame, owner, keypoints):
        keypoints[:, hidden] = np.nan, np.nan, 0

    scene = edit(simulate(people=1, cameras=3, seconds=2), hide)
    matches = match(scene.detections, scene.rig)
    assert (len(matches.people), matches.notes) == (1, ())


@pytest.mark.parametrize("size", [0.28, 0.36])
def test_an_infant_is_tracked(size):
    scene = simulate(people=1, cameras=2, seconds=2)
    rig, notes = prepare_rig(scene.rig.transformed(size), scene.detections)
    matches = match(scene.detections, rig)
    assert (len(matches.people), notes, matches.notes) == (1, (), ())
