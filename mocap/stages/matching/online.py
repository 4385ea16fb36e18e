"""Matching a frame at a time, for live capture. It is the tracker without any hindsight."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from calib.camera import Rig
from mocap.data import KEYPOINT, Detections
from mocap.stages.matching.initial_noise import prepare_input
from mocap.stages.matching.inputs import fill_records
from mocap.stages.matching.joint_set import SWAP_ALL, JointSet, swap_orders
from mocap.stages.matching.labels import UNSEEN
from mocap.stages.matching.settings import MatchSettings
from mocap.stages.matching.state import DETECTION
from mocap.stages.matching.tracker import Tracker
from mocap.stages.matching.tracklets import confirm_tracks

_MAX_PERIOD = 0.25  # One frame counts as at most this many seconds of evidence.
_MAX_LABELS = 256  # With more labels than this, those of the ended tracks are dropped.


class OnlineMatcher:
    """Sorts each frame's detections into people. Its memory does not grow with time.

    Args:
        sample: Some aligned frames with people in them, on which the noise is measured.
        rig: The calibration of the sample's cameras, in metres.
        settings: Its `people` is ignored.
    """

    def __init__(self, sample: Detections, rig: Rig, settings: MatchSettings) -> None:
        joints = JointSet.choose(sample.joint_names, settings.cost)
        self._take, _ = prepare_input(sample, rig, joints, settings.min_confidence)
        self._settings, self._orders = settings, swap_orders(sample.joint_names)
        noise = replace(self._take.model.noise, joints=np.ones(len(sample.joint_names)))
        self.model = self._take.model.with_noise(noise)  # for all of the detector's joints
        self._tracker = Tracker(self._take.model.cameras, self._take.body)
        self._numbers: dict[int, int] = {}  # of the confirmed tracks, by the tracker's label
        self._new_numbers = count()
        self._time = -np.inf

    def step(self, time: float, views: Sequence[np.ndarray]) -> dict[int, np.ndarray]:
        """Take each camera's keypoints [P, J, 3] at `time` seconds, which must increase.

        Return the keypoints [V, J, 3] of each confirmed person who is seen, by a number that is
        never given to another. A view that does not see them has (NaN, NaN, 0).
        """
        joints, counts = self._orders.shape[1], [len(view) for view in views]
        cameras = np.repeat(np.arange(len(views)), counts)
        keypoints = np.concatenate(
            [np.reshape(view, (-1, joints, 3)) for view in views], dtype="f4"
        )
        swapped = self._take.swapped[cameras]
        keypoints[swapped] = keypoints[swapped][:, self._orders[SWAP_ALL]]
        records, model = np.zeros(len(cameras), DETECTION), self._take.model
        observed = model.observe(cameras, self._take.joints.select(keypoints))
        fill_records(model.cameras, cameras, observed, np.arange(len(cameras)), records)

        if len(self._tracker.histories) > _MAX_LABELS:
            kept = enumerate(self._tracker.forget_ended().tolist())
            self._numbers = {new: self._numbers[old] for new, old in kept if old in self._numbers}
        period, self._time = min(time - self._time, _MAX_PERIOD), time
        self._tracker.advance(records, np.cumsum([[0, *counts]], axis=1), np.array([time]), period)
        self._confirm(set(records["label"].tolist()) - {-1, *self._numbers})

        people = {}
        for label, number in self._numbers.items():
            for d in np.flatnonzero(records["label"] == label):
                if number not in people:
                    people[number] = np.tile(UNSEEN[KEYPOINT], (len(views), joints, 1))
                swap = records["swap"][d] if self._settings.mend_swaps else 0
                people[number][cameras[d]] = keypoints[d, self._orders[swap]]
        return people

    def _confirm(self, candidates: set[int]) -> None:
        if not candidates:
            return
        labels = np.array(sorted(candidates))
        histories = self._tracker.histories[labels]
        for label in labels[confirm_tracks(histories, self._take.body, self._settings.min_seconds)]:
            self._numbers[int(label)] = next(self._new_numbers)
