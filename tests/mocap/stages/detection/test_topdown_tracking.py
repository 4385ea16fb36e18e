"""Between searches, a top-down model follows the people by their own joints."""

import numpy as np

from mmdm.body import JOINTS, REST_POSE
from mocap.io.video.reading import Frame
from mocap.stages.detection.topdown import TrackingTopDown

POSE = REST_POSE[:, 1:] * (100, -100)  # pixels from the middle of the torso
ROW = 100  # of that middle


def film(*paths):
    """Each person is a white trunk that stands at a column, or is absent for None."""
    for number, columns in enumerate(zip(*paths, strict=True)):
        image = np.zeros((240, 480, 3), np.uint8)
        for column in filter(None, columns):
            image[ROW - 20 : ROW + 21, column - 10 : column + 11] = 255
        yield Frame(number, None, image.copy)


def trunks(image):
    edges = np.flatnonzero(np.diff(image[ROW, :, 0] > 0))
    return edges.reshape(-1, 2).mean(1) + 0.5


class Model:
    joint_names = JOINTS

    def __call__(self, image, boxes):
        people = np.zeros((len(boxes), len(JOINTS), 3))
        for person, (left, _, right, _) in zip(people, boxes, strict=True):
            if inside := [column for column in trunks(image) if left < column < right]:
                person[:] = np.column_stack([POSE + np.array([inside[0], ROW]), np.ones(len(POSE))])
        return people


def run(*paths):
    """Each frame's people by their columns, and the frames that were searched."""
    searched = []

    def search(frames, _):
        for frame in frames:
            searched.append(frame.number)
            yield (
                frame,
                np.reshape([(x - 30, 40, x + 30, 220) for x in trunks(frame.image)], (-1, 4)),
            )

    people, _ = TrackingTopDown(search, Model())(film(*paths), {})
    return [rows[:, 0, 0].tolist() for rows in people], searched


def test_a_person_who_walks_on_is_searched_for_once():
    assert run([100, 105, 110, 115]) == ([[100], [105], [110], [115]], [0])


def test_a_newcomer_is_found_in_their_first_frame():
    assert run([100] * 4, [None, None, 300, 300]) == ([[100]] * 2 + [[100, 300]] * 2, [0, 2])


def test_a_person_who_jumps_out_of_their_box_or_leaves_is_searched_for():
    assert run([100, 250, 250, None]) == ([[100], [250], [250], []], [0, 1, 3])
