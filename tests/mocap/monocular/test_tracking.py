from dataclasses import replace

import numpy as np

from mocap.monocular.tracking import track_people
from mocap.skeleton import BODY_JOINTS
from mocap.stages.matching.joint_set import SWAP_ALL, SWAP_LEGS, swap_orders
from mocap.stages.matching.settings import MatchSettings


def track(view, **settings):
    return track_people(view, BODY_JOINTS, 30.0, MatchSettings(**settings))


def test_people_who_cross_keep_their_identities(film):
    scene = film(people=3, seconds=8, seed=1)
    (view,), (owners,) = scene.detections.views, scene.owners
    people = track(view)
    assert len(people) == 3
    for person in people:
        numbers = person.detection[:, 0]
        indices = (view.starts[person.frames] + numbers)[numbers >= 0]
        assert len(set(owners[indices])) == 1
    assert len(track(view, people=2)) == 2


def test_somebody_who_is_hidden_for_a_second_stays_one_person(film):
    (view,) = film().detections.views
    is_seen = (view.frames < 30) | (view.frames >= 60)
    (person,) = track(replace(view, counts=is_seen.astype("i4"), keypoints=view.keypoints[is_seen]))
    assert np.array_equal(person.detection[:, 0] >= 0, is_seen)
    assert not person.keypoints[~is_seen, 0, :, 2].any()


def test_brief_swaps_of_the_sides_are_undone(film):
    (view,) = film().detections.views
    keypoints, orders = view.keypoints.copy(), swap_orders(BODY_JOINTS)
    keypoints[20:24] = keypoints[20:24][:, orders[SWAP_ALL]]
    keypoints[50:53] = keypoints[50:53][:, orders[SWAP_LEGS]]
    (person,) = track(replace(view, keypoints=keypoints))
    np.testing.assert_array_equal(person.keypoints[:, 0], view.keypoints)
