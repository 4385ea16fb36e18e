import numpy as np

from mocap.stages.triangulation.visibility import find_guesses


def test_an_unsure_ear_is_kept_while_the_head_is_seen_and_an_unsure_wrist_is_not():
    nose, ear, wrist = range(3)
    relative, frames = np.full((200, 2, 3), 0.2), np.arange(200)
    relative[:100, :, nose] = 1
    guesses = find_guesses(relative, frames, 30.0, head=[nose, ear])
    assert not guesses[:100, [nose, ear]].any()
    assert guesses[100:].all() and guesses[:, wrist].all()
