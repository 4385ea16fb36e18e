from dataclasses import replace

import numpy as np
import pytest

from calib.formats import read_rig
from mmdm.body import JOINTS, REST_POSE
from mocap.io.video.sources import find_sources
from mocap.pipeline.recovery import Reprojector, find_candidates, recover
from mocap.research.evaluation.datasets import load_truth
from mocap.research.evaluation.protocol import score
from mocap.research.simulation.detector import DetectorNoise
from mocap.research.simulation.scene import simulate
from mocap.rig.prepare import prepare_rig
from mocap.stages.detection.stage import detect
from mocap.stages.matching.stage import match
from mocap.stages.triangulation.stage import triangulate


@pytest.mark.parametrize("cameras", [2, 3])
def test_a_person_whom_one_view_misses_is_expected_where_they_are(cameras):
    scene = simulate(
        people=1, cameras=cameras, seconds=2, detector_noise=DetectorNoise.noise_only(0.005)
    )
    *others, view = scene.detections.views
    kept = (view.frames < 28) | (view.frames >= 33)
    view = replace(view, counts=view.counts * kept, keypoints=view.keypoints[:][kept])
    reprojector = Reprojector(replace(scene.detections, views=(*others, view)), scene.rig, None)
    detected, expected = reprojector.project(view, slice(27, 34))
    assert [len(people) for people in detected] == [1, 0, 0, 0, 0, 0, 1]
    (person,) = scene.truth.people.values()
    truth = scene.rig.cameras[-1].project(person.positions[27:34])
    height = np.ptp(truth[..., 1], axis=1).mean()
    assert np.linalg.norm(expected[0] - truth, axis=-1).mean() < 0.02 * height


def test_in_a_still_image_a_person_whom_two_of_five_views_found_is_expected_in_the_others():
    noise = DetectorNoise.noise_only(0.005)
    scene = simulate(people=1, cameras=5, seconds=1, detector_noise=noise)
    views = tuple(
        replace(v, frames=v.frames[:1], counts=np.array([n]), keypoints=v.keypoints[:n], times=None)
        for v, n in zip(scene.detections.views, (1, 1, 0, 0, 0), strict=True)
    )
    reprojector = Reprojector(replace(scene.detections, views=views), scene.rig, None)
    _, expected = reprojector.project(views[-1], slice(0, 1))
    (person,) = scene.truth.people.values()
    truth = scene.rig.cameras[-1].project(person.positions[:1])
    assert np.linalg.norm(expected[0] - truth, axis=-1).mean() < 0.03 * np.ptp(truth[..., 1])


def test_a_pose_that_is_only_shifted_a_little_is_not_detected_again():
    expected = REST_POSE[:, 1:] * (200, -200) + 300
    scattered = np.random.default_rng(0).normal(0, 22, expected.shape)

    def candidates(offset, agreement=0.1):
        detected = np.column_stack([expected + offset, np.ones(len(expected))])
        return len(
            find_candidates(
                detected[None], expected[None], (640, 640), JOINTS, agreement
            ).candidates
        )

    assert [candidates(offset) for offset in (0, (28, 0), scattered, (55, 0))] == [0, 0, 1, 1]
    assert [candidates(scattered / 3, agreement) for agreement in (0.1, 0.03)] == [0, 1]


def test_shelfs_images_give_its_people_within_80_mm(blazepose_weights, data, tmp_path):
    sources, rig = find_sources(data / "shelf"), read_rig(data / "shelf" / "calibration_shelf.json")
    found = detect(sources, rig=rig, second_pass=recover, fps=25, resume_dir=tmp_path)
    assert sum(found.stats["recovered"].values()) > 0
    motion = triangulate(match(found, prepare_rig(rig, found)[0]))
    truth = load_truth("shelf", data)
    shown = truth.frames == 572
    result = score(
        motion, replace(truth, frames=truth.frames[shown], positions=truth.positions[shown])
    )
    assert len(motion.people) == 4
    assert result.mpjpe < 80
    for journal in tmp_path.glob("*.chunks"):
        journal.write_bytes(journal.read_bytes()[:-9])
    again = detect(sources, rig=rig, second_pass=recover, fps=25, resume_dir=tmp_path)
    for first, second in zip(found.views, again.views, strict=True):
        np.testing.assert_array_equal(first.keypoints, second.keypoints)
