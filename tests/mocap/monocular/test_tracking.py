from dataclasses import replace

import numpy as np

from mocap.monocular.tracking import track_people
from mocap.skeleton import BODY_JOINTS
from mocap.stages.matching.joint_set import SWAP_ALL, SWAP_LEGS, swap_orders
from mocap.stages.matching.settings import MatchSettings


def track(view, **settings):
    return track_people(view, BODY_JOINTS, 30.0, MatchSettings(**settings)).people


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


def test_somebody_who_returns_is_one_person_if_only_one_is_asked_for(film):
    (view,) = film(seconds=6).detections.views
    is_seen = (view.frames < 30) | (view.frames >= 140)
    view = replace(view, counts=is_seen.astype("i4"), keypoints=view.keypoints[is_seen])
    assert len(track(view)) == 2
    (person,) = track(view, people=1)
    assert np.array_equal(person.detection[:, 0] >= 0, is_seen)


def beside(view, other):
    both = np.stack([view.keypoints, other], axis=1).reshape(-1, *other.shape[1:])
    return replace(view, counts=2 * view.counts, keypoints=both.astype("f4"))


def test_a_large_picture_is_less_prominent_than_a_person(film):
    (view,) = film().detections.views
    poster = view.keypoints[:1] * [1.5, 1.5, 1] + [500, 0, 0] + 0 * view.keypoints
    assert not track(beside(view, poster))[0].detection.any()


def test_people_who_cover_each_other_are_reported_as_ambiguous(film):
    (view,) = film().detections.views
    shift = 6 * abs(view.frames - 45)[:, None, None] * [1, 0, 0]
    found = track_people(beside(view, view.keypoints + shift), BODY_JOINTS, 30.0, MatchSettings())
    (ambiguity,) = found.ambiguities
    assert ambiguity.people == ("0", "1")
    assert 30 < ambiguity.first <= 45 <= ambiguity.last < 60


def test_brief_swaps_of_the_sides_are_undone(film):
    (view,) = film().detections.views
    keypoints, orders = view.keypoints.copy(), swap_orders(BODY_JOINTS)
    keypoints[20:24] = keypoints[20:24][:, orders[SWAP_ALL]]
    keypoints[50:53] = keypoints[50:53][:, orders[SWAP_LEGS]]
    (person,) = track(replace(view, keypoints=keypoints))
    np.testing.assert_array_equal(person.keypoints[:, 0], view.keypoints)
